"""The density that samplers see, against the paper's formulas in SciPy."""

import jax
import jax.numpy as jnp
import mixture_reference
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy_reference
from margin_networks import network
from numpyro.infer.util import log_density
from scipy import integrate, optimize, stats
from scipy.spatial.distance import cdist

import htsm
from htsm.model.coordinates import anchored as coordinates
from htsm.model.coordinates.anchored import Frame, Latents
from htsm.model.coordinates.cells import Layout, transform
from htsm.model.observe import generic_deviation
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts

NAN = np.nan
READINGS = np.array([[1.3, 0.2, NAN], [0.1, 2.4, 0.7], [4.2, 2.1, 9.5], [0.5, 0.3, 0.9]])
THRESHOLD, P = np.array([1.0, 2.0, 1.5]), np.array([0.7, 0.8, 0.75])


def censored(readings=READINGS, rounding="none"):
    options = {"threshold": THRESHOLD, "prob_below": P, "margins": "joint", "rounding": rounding}
    return htsm.censor(network(readings), **options)


def parts_of(peaks, mixture, sigma=1.3):
    margin = htsm.GeneralizedPareto(peaks.threshold, sigma, 0.2)
    return Parts(peaks, mixture, htsm.Matern(0.4, 1.2), margin, peaks.prob_below)


@jax.jit
def density(parts, radial, cells):
    """Through `observe`, as NUTS gets it."""

    def model():
        htsm.observe(parts.peaks, **{k: getattr(parts, k) for k in parts._fields[1:-1]})

    return log_density(model, (), {}, {"_htsm_radial": radial, "_htsm_cells": cells})[0]


def natural(parts, point):
    """R and Z, in one vector, at anchored coordinates."""
    layout = Layout.of(parts)
    anchored = Latents(point[:4], point[4:].reshape(3, 4), None)
    _, stored = coordinates.log_density(
        parts, layout, anchored, generic_deviation(layout), lambda _: 0
    )
    z, radial = coordinates.latent_fields(parts, stored)
    return jnp.concatenate([radial, z.ravel()])


def in_natural_coordinates(parts):
    point = np.random.default_rng(0).normal(size=16)
    values, jacobian = jax.jit(lambda x: (natural(parts, x), jax.jacfwd(natural, 1)(parts, x)))(
        point
    )
    found = density(parts, point[:4], point[4:].reshape(3, 4)) - np.linalg.slogdet(jacobian)[1]
    positions = parts.peaks.network.positions
    correlation = scipy_reference.matern(cdist(positions, positions), 0.4, 1.2)
    return float(found), np.reshape(values[4:], (4, 3)), np.asarray(values[:4]), correlation


def test_huser_wadsworth_is_the_papers_density():
    found, *latents = in_natural_coordinates(parts_of(censored(), htsm.HuserWadsworth(0.6, 2.0)))
    truth = {"delta": 0.6, "tau": 2.0, "threshold": THRESHOLD, "p": P, "sigma": 1.3, "xi": 0.2}
    assert found == pytest.approx(
        scipy_reference.hw_log_joint(READINGS, *latents, **truth), abs=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("family", "tail"), [("hot", 0.5), ("t", 4.0)])
def test_gaussian_mixtures_are_the_papers_density(family, tail):
    parts = parts_of(censored(), mixture_reference.build(family, tail, 0.3))
    found, z, radial, correlation = in_natural_coordinates(parts)

    def law(x):
        return mixture_reference.sf_and_pdf(x, family, tail, 0.3)

    expected = stats.multivariate_normal(cov=correlation).logpdf(z).sum()
    if family == "t":
        expected += np.sum(
            stats.invgamma(tail / 2, scale=tail / 2).logpdf(radial**2) + np.log(2 * radial)
        )
    else:
        expected += np.sum((tail - 1) * np.log(radial) - (radial**tail - 1) / tail)
    for time, site in zip(*np.nonzero(~np.isnan(READINGS)), strict=True):
        y, margin = READINGS[time, site], stats.genpareto(0.2, THRESHOLD[site], 1.3)
        chance = (1 - P[site]) * margin.sf(y)
        x = optimize.brentq(lambda x, c=chance: law(x)[0] - c, 0, 100)
        nugget = stats.norm(radial[time] * z[time, site], 0.3)
        if y <= THRESHOLD[site]:
            expected += nugget.logcdf(x)
        else:
            expected += nugget.logpdf(x) + np.log((1 - P[site]) * margin.pdf(y) / law(x)[1])
    assert found == pytest.approx(expected, abs=2e-3)


def test_a_rounded_reading_has_the_probability_of_its_interval():
    peaks = censored(np.array([[3.0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 2, 0]]), rounding=1.0)
    parts, smooth = parts_of(peaks, htsm.HuserWadsworth(0.6, 2.0)), 15.0
    layout, fractions = Layout.of(parts), np.linspace(-25, 25, 1001)

    def integrand(place):
        found = transform(parts, layout, jnp.full(layout.row.shape, place))
        log_nugget = jax.scipy.stats.norm.logpdf(layout.take(found.x)[0], smooth, 2.0)
        return jnp.exp(log_nugget + found.log_jacobian[0])

    tails = (1 - P[0]) * stats.genpareto(0.2, peaks.threshold[0], 1.3).sf([2.5, 3.5])
    ends = [scipy_reference.hw_isf(tail, 0.6, 2.0) for tail in tails]
    expected = np.diff(stats.norm(smooth, 2.0).cdf(ends))[0]
    found = integrate.trapezoid(jax.jit(jax.vmap(integrand))(fractions), fractions)
    assert found == pytest.approx(expected, rel=2e-3)


def test_values_below_the_threshold_change_neither_density_nor_gradient():
    point = np.random.default_rng(1).normal(size=16)

    @jax.jit
    @jax.value_and_grad
    def at(x, peaks):
        parts = parts_of(peaks, htsm.HuserWadsworth(0.6 + 0.01 * x[0], 2.0), 1.3 + 0.1 * x[1])
        return density(parts, x[:4], x[4:].reshape(3, 4))

    first = at(point, censored())
    second = at(point, censored(np.where(READINGS < 1, READINGS - 50, READINGS)))
    assert np.isfinite(first[1]).all()
    np.testing.assert_equal(jax.device_get(first), jax.device_get(second))


def test_an_empty_replicate_leaves_only_its_prior():
    mixture, point = htsm.HuserWadsworth(0.6, 2.0), np.random.default_rng(2).normal(size=16)
    readings = np.vstack([READINGS[:3], [NAN] * 3])
    changes = [
        density(parts_of(censored(readings), mixture, sigma), point[:4], point[4:].reshape(3, 4))
        - density(
            parts_of(censored(readings[:3]), mixture, sigma),
            point[:3],
            point[4:].reshape(3, 4)[:, :3],
        )
        for sigma in (1.3, 3.0)
    ]
    assert abs(changes[0] - changes[1]) < 1e-4


def test_a_censored_cell_forty_deviations_above_the_threshold():
    mixture = htsm.HuserWadsworth(0.6, 2.0)
    layout = Layout(np.array([[False]]), np.array([[True]]), None, None)
    frame = Frame.at(mixture, layout, jnp.array([[10.0]]), jnp.log(jnp.log(jnp.array([3.0]))))
    offset = np.log((10 + 40 * 2.0) / 3 - 1) - frame.anchors.position
    value, gradient = jax.value_and_grad(lambda o: frame.log_likelihood(o).sum())(offset)
    assert value == pytest.approx(-804.608442, abs=1e-6)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("long_tail", [True, False])
@pytest.mark.parametrize(
    "mixture", [htsm.HuserWadsworth(0.8, 0.05), htsm.StudentTMixture(3.0, 2.0)]
)
def test_anchored_coordinates_invert_at_any_level(mixture, long_tail):
    rng, kind = np.random.default_rng(3), np.random.default_rng(4).integers(3, size=(30, 40))
    layout = Layout(kind == 2, kind == 1, None, None, long_tail=long_tail)
    x = np.where(layout.exceeds, 5 * 10 ** rng.uniform(0, 20, kind.shape), 5.0)
    frame = Frame.at(
        mixture, layout, np.minimum(x, 1e20 if mixture.tau < 1 else 50), rng.normal(size=40) - 1
    )
    anchored, deviation = 3 * rng.normal(size=kind.shape), rng.uniform(0.02, 1, 30)
    offset, _ = jax.jit(frame.from_anchored)(anchored, deviation)
    np.testing.assert_allclose(jax.jit(frame.to_anchored)(offset, deviation), anchored, atol=1e-6)


def _model(**changes):
    def model(peaks):
        tau = numpyro.sample("tau", dist.HalfNormal(1))
        given = parts_of(peaks, htsm.HuserWadsworth(0.5, tau))._asdict()
        del given["extensions"]
        htsm.observe(**(given | changes))

    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda peaks: numpyro.sample("a", dist.Normal()), "calls htsm.observe 0 times"),
        (lambda peaks: numpyro.sample("k", dist.Poisson(2)), "'k' is discrete"),
        (_model(mixture=dist.Normal()), "`mixture` is a Normal"),
        (_model(mixture=htsm.HuserWadsworth(0.5, 0.0)), "needs a nugget"),
        (_model(prob_below=0.3), r"must lie in \[0.5, 1\)"),
        (_model(margin=None), "passes no `margin`"),
        (_model(margin=htsm.GeneralizedPareto(0.0, 1.0, 0.1)), "start at the threshold"),
        (_model(margin=htsm.GeneralizedPareto(THRESHOLD[0], np.ones(4), 0.1)), "broadcast"),
        (_model(correlation=htsm.Matern(np.ones(3), 0.5)), "whole region"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(model, message):
    with pytest.raises(htsm.InputError, match=message):
        Parameters(model, (censored(),))
