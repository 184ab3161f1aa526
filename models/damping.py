"""Damping, so that extremes can become local faster than any delta allows, as rain does.

htsm fit readings.csv --stations sites.csv --model models/damping.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm


def model(peaks):
    delta = numpyro.sample("delta", dist.Uniform(0, 1))
    rho = numpyro.sample("rho", dist.HalfCauchy(peaks.typical_distance))
    damping = numpyro.sample("damping", dist.Exponential(0.5))
    extent = numpyro.sample("damping_range", dist.LogNormal(jnp.log(2 * peaks.typical_distance), 1))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta),
        correlation=htsm.Matern(rho, nu=0.5),
        damping=damping,
        damping_range=extent,
    )
