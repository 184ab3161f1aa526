"""A tail class that changes from west to east.

htsm fit readings.csv --stations sites.csv --model models/varying_delta.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm


def model(peaks):
    east = "lon" if "lon" in peaks.covariates else "x"
    delta = numpyro.sample("delta", dist.Uniform(0, 1))  # at the stations' mean position
    change = numpyro.sample("change", dist.Normal(0, 2))  # in its logit, across the network
    tau2 = numpyro.sample("tau2", dist.HalfNormal(3))
    rho = numpyro.sample("rho", dist.HalfCauchy(peaks.typical_distance))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, jnp.sqrt(tau2)),
        correlation=htsm.Matern(rho, nu=0.5),
        delta_slopes={east: change / jnp.ptp(peaks.covariates[east])},
    )
