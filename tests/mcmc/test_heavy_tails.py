"""Near delta = 1 the largest R ranges over dozens of decades, and the nugget is a few units."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import htsm
from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.moves.heights import LargestEvents
from htsm.model.coordinates.anchored import Frame
from htsm.model.coordinates.cells import Layout
from htsm.model.parameters import Parameters

MIXTURE = htsm.HuserWadsworth(0.93, 1.0)


def model(peaks):
    rho = numpyro.sample("rho", dist.LogNormal(-1.0, 0.3))
    htsm.observe(peaks, mixture=MIXTURE, correlation=htsm.Matern(rho, 0.5))


@pytest.mark.slow
def test_a_leap_of_the_largest_event_keeps_the_field_and_the_nuggets():
    network = htsm.simulate(4, 60, mixture=MIXTURE, correlation=htsm.Matern(0.3, 0.5), seed=0)
    kernel = Kernel((LargestEvents(),))

    @jax.jit
    def run(peaks):
        parameters = Parameters(model, (peaks,))
        chain = kernel.start(jax.random.key(0), parameters, 0, None)
        chain = chain._replace(tuning={"largest": {"log_step": jnp.full(6, 3.5, float)}})
        parts = parameters(chain.vector).parts
        layout = Layout.of(parts)

        def step(chain, key):
            cells, frame = chain.latents.cells, Frame.of(parts, layout, chain.latents)
            nuggets = jnp.where(layout.exceeds, MIXTURE.link.residual(cells, frame.anchors), 0)
            seen = jnp.exp(chain.latents.radial.max()), frame.field(cells), nuggets
            return kernel.iterate(key, parameters, chain, 0)[0], seen

        return jax.lax.scan(step, chain, jax.random.split(jax.random.key(1), 500))[1]

    log_largest, field, nuggets = map(np.asarray, run(htsm.censor(network, margins="ranks")))
    assert np.diff(log_largest).min() < -np.log(1e16)
    assert np.abs(field - field[0]).max() < 1e-6
    assert np.abs(nuggets - nuggets[0]).max() < 1e-6
