"""The hand-derived force, against automatic differentiation of the exact density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import htsm
from htsm.dependence.fields.field import build_field, regressions_of
from htsm.inference.mcmc.hmc.force import steering_density
from htsm.model.coordinates.anchored import Latents, log_density, staying_of
from htsm.model.coordinates.cells import Layout
from htsm.model.parts import Parts

MIXTURES = {
    "hw": lambda shift: htsm.HuserWadsworth(0.6 + shift[0], 2.0 + shift[1]),
    "t": lambda shift: htsm.StudentTMixture(4.0 + shift[0], 0.3 + shift[1]),
}


@pytest.mark.parametrize(("family", "rounding", "neighbours"), [("hw", 0.5, 0), ("t", "none", 4)])
@pytest.mark.slow
def test_the_force_is_the_gradient(family, rounding, neighbours):
    rng, correlation = np.random.default_rng(0), htsm.Matern(0.3, 0.5)
    network = htsm.simulate(
        12,
        30,
        mixture=MIXTURES[family]([0, 0]),
        correlation=correlation,
        margin=htsm.GeneralizedPareto(10.25, 2.0, 0.1),
    )
    if rounding != "none":
        network.values[:] = np.round(network.values / rounding) * rounding
    network.values[rng.uniform(size=network.values.shape) < 0.1] = np.nan
    options = {"threshold": 10.25, "prob_below": 0.8, "margins": "joint"}
    peaks = htsm.censor(network, rounding=rounding, neighbours=neighbours, **options)
    layout = Layout.of(Parts(peaks, None, None, None, None))
    layout = layout._replace(staying=staying_of(layout, np.full((12, 1), 0.7)))
    fractions = None if rounding == "none" else rng.normal(size=layout.row.shape)

    def arguments(shift, radial, cells, scale):
        margin = htsm.GeneralizedPareto(peaks.threshold, 2.0 + shift[2], 0.1 + shift[3])
        moved = htsm.Matern(0.3 + shift[4], 0.5)
        parts = Parts(peaks, MIXTURES[family](shift), moved, margin, peaks.prob_below)
        field = build_field(moved, peaks.sites)
        widths = scale * field.precision().deviation
        return parts, layout, Latents(radial, cells, fractions), widths, field

    def exact(*point):
        *given, field = arguments(*point)
        return log_density(*given, field.log_prob)[0]

    def tangent(*point):
        *given, field = arguments(*point)
        single = (x.astype(jnp.float32) for x in field.regressions()[:2])
        return steering_density(*given, regressions_of(*single, peaks.sites))

    @jax.jit
    def gradients(*point):
        found = (jax.grad(f, (0, 1, 2, 3))(*point) for f in (exact, tangent))
        return [(shift[:4], shift[4], *others) for shift, *others in found]

    # A short scale, as beside a very close neighbour, puts cells hundreds of reaches past a bound.
    for scale in (1.0, 1.0, 0.3, 0.003, 0.003):
        point = 0.03 * rng.normal(size=5), rng.normal(size=30), rng.normal(size=(12, 30)) / scale
        for expected, found in zip(*gradients(*point, scale), strict=True):
            assert jnp.linalg.norm(found - expected) < 1e-3 * jnp.linalg.norm(expected)
