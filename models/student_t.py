"""The t process that the paper compares with. It states no prior for the degrees of freedom.

    htsm fit readings.csv --stations sites.csv --threshold 11 --prob-below 0.8 \\
        --model models/student_t.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm


def model(peaks):
    df = numpyro.sample("df", dist.Gamma(2, 0.1))
    tau2 = numpyro.sample("tau2", dist.InverseGamma(0.1, 0.1))
    rho = numpyro.sample("rho", dist.HalfCauchy(1))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(1))
    xi = numpyro.sample("xi", dist.Uniform(-0.5, 0.5))
    htsm.observe(
        peaks,
        mixture=htsm.StudentTMixture(df, jnp.sqrt(tau2)),
        correlation=htsm.Matern(rho, nu=1.5),
        margin=htsm.GeneralizedPareto(peaks.threshold, sigma, xi),
    )
