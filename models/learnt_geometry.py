"""Distances that are learnt from the record, for stations that mountains or rivers group together.

htsm fit readings.csv --stations sites.csv --model models/learnt_geometry.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm


def model(peaks):
    delta = numpyro.sample("delta", dist.Uniform(0, 1))
    tau2 = numpyro.sample("tau2", dist.HalfNormal(3))
    rho = numpyro.sample("rho", dist.HalfCauchy(peaks.typical_distance))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, jnp.sqrt(tau2)),
        correlation=htsm.Matern(rho, nu=0.5),
        geometry="learnt",
    )
