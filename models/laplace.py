"""A mixture that htsm does not ship: the Laplace field, whose variance is exponential."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import htsm


class LaplaceMixture(htsm.GaussianScaleMixture):
    """X = R * Z + N(0, tau^2), where R^2 is exponential with mean 2: R * Z is standard Laplace."""

    arg_constraints = {"tau": constraints.nonnegative}

    def __init__(self, tau=0.0, *, validate_args=None):
        super().__init__(tau=tau, validate_args=validate_args)

    def radial(self):
        return dist.Weibull(scale=jnp.sqrt(2.0), concentration=2.0)


def model(peaks):
    tau = numpyro.sample("tau", dist.LogNormal(-1, 1))
    rho = numpyro.sample("rho", dist.HalfCauchy(peaks.typical_distance))
    htsm.observe(peaks, mixture=LaplaceMixture(tau), correlation=htsm.Matern(rho, nu=1.5))
