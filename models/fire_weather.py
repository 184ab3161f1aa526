"""The paper's fire-weather model: a free smoothness, and a scale that is a plane in lon and lat.

htsm fit index.csv --stations sites.csv --quantile 0.98 --model models/fire_weather.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm

KM_PER_DEGREE = 111.0  # the paper's range is in degrees, and htsm's in km


def model(peaks):
    delta = numpyro.sample("delta", dist.Uniform(0, 1))
    tau2 = numpyro.sample("tau2", dist.InverseGamma(0.1, 0.1))
    rho = numpyro.sample("rho", dist.HalfCauchy(KM_PER_DEGREE))
    nu = numpyro.sample("nu", dist.HalfCauchy(1))
    xi = numpyro.sample("xi", dist.Uniform(-0.5, 0.5))

    # The plane pivots at the network's centre, where its height is independent of its slopes.
    lon, lat = peaks.covariates["lon"], peaks.covariates["lat"]
    centre = numpyro.sample("sigma_at_centre", dist.HalfCauchy(peaks.typical_excess))
    beta1 = numpyro.sample("beta1", dist.Normal(0, peaks.typical_excess / lon.std()))
    beta2 = numpyro.sample("beta2", dist.Normal(0, peaks.typical_excess / lat.std()))
    beta0 = numpyro.deterministic("beta0", centre - beta1 * lon.mean() - beta2 * lat.mean())
    sigma = beta0 + beta1 * lon + beta2 * lat
    numpyro.factor("positive_scale", jnp.where(sigma.min() > 0, 0.0, -jnp.inf))

    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, jnp.sqrt(tau2)),
        correlation=htsm.Matern(rho, nu),
        margin=htsm.GeneralizedPareto(peaks.threshold, sigma, xi, validate_args=False),
    )
