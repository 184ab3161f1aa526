"""The paper's Gaussian scale mixture, with the priors of its simulations on the unit square.

    htsm fit readings.csv --stations sites.csv --threshold 11 --prob-below 0.8 \\
        --model models/huser_opitz_thibaud.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm


def model(peaks):
    beta = numpyro.sample("beta", dist.HalfCauchy(1))
    tau2 = numpyro.sample("tau2", dist.InverseGamma(0.1, 0.1))
    rho = numpyro.sample("rho", dist.HalfCauchy(1))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(1))
    xi = numpyro.sample("xi", dist.Uniform(-0.5, 0.5))
    htsm.observe(
        peaks,
        mixture=htsm.HuserOpitzThibaud(beta, 1.0, jnp.sqrt(tau2)),
        correlation=htsm.Matern(rho, nu=1.5),
        margin=htsm.GeneralizedPareto(peaks.threshold, sigma, xi),
    )
