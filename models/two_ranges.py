"""A field with two ranges, such as those of showers and of the fronts that carry them.

htsm fit readings.csv --stations sites.csv --model models/two_ranges.py -o fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import htsm


def model(peaks):
    delta = numpyro.sample("delta", dist.Uniform(0, 1))
    tau2 = numpyro.sample("tau2", dist.HalfNormal(3))
    long = numpyro.sample("long_range", dist.HalfCauchy(peaks.typical_distance))
    # As a share of the long one, so that the two cannot change places.
    short = numpyro.deterministic("short_range", long * numpyro.sample("ratio", dist.Beta(1, 4)))
    weight = numpyro.sample("short_weight", dist.Uniform(0, 1))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, jnp.sqrt(tau2)),
        correlation=weight * htsm.Matern(short, 0.5) + (1 - weight) * htsm.Matern(long, 1.5),
    )
