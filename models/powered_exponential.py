"""A correlation that htsm does not ship: the powered exponential.

htsm fit readings.csv --stations sites.csv --model models/powered_exponential.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm


class PoweredExponential(htsm.Correlation):
    """exp(-(distance / rho)^power), for a power above 0 and at most 2."""

    def __init__(self, rho, power):
        super().__init__(rho=rho, power=power)

    def __call__(self, distance):
        return jnp.exp(-((distance / self.rho) ** self.power))


def model(peaks):
    delta = numpyro.sample("delta", dist.Uniform(0, 1))
    tau2 = numpyro.sample("tau2", dist.HalfNormal(3))
    rho = numpyro.sample("rho", dist.HalfCauchy(peaks.typical_distance))
    power = numpyro.sample("power", dist.Uniform(0, 2))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, jnp.sqrt(tau2)),
        correlation=PoweredExponential(rho, power),
    )
