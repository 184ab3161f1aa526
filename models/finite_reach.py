"""A t process whose scale is local, so that only near stations are asymptotically dependent.

htsm fit readings.csv --stations sites.csv --model models/finite_reach.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm


def model(peaks):
    df = numpyro.sample("df", dist.Gamma(2, 0.1))
    tau2 = numpyro.sample("tau2", dist.HalfNormal(0.3))
    rho = numpyro.sample("rho", dist.HalfCauchy(peaks.typical_distance))
    reach = numpyro.sample("reach", dist.LogNormal(jnp.log(peaks.typical_distance), 1))
    htsm.observe(
        peaks,
        mixture=htsm.StudentTMixture(df, jnp.sqrt(tau2)),
        correlation=htsm.Matern(rho, nu=0.5),
        reach=reach,
    )
