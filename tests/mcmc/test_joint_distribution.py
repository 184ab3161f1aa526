"""The whole kernel, and each update alone, against the model's own joint distribution."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import joint_distribution as geweke
import numpyro
import numpyro.distributions as dist
import pytest

import htsm
from htsm.inference.mcmc import paper
from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.kernels import DEFAULT, WITHOUT_GRADIENTS
from htsm.inference.mcmc.moves.calm import CalmReplicates
from htsm.inference.mcmc.moves.field import ReflectedField
from htsm.inference.mcmc.moves.hamiltonian import HAMILTONIAN
from htsm.inference.mcmc.moves.heights import LargestEvents, StationWalks
from htsm.inference.mcmc.moves.shift import FieldShift
from htsm.inference.mcmc.moves.walks import AnchoredWalks, CellWalk, SharedWalk
from htsm.model.coordinates.anchored import Frame, latent_fields
from htsm.model.coordinates.cells import Layout

pytestmark = pytest.mark.slow

LaplaceMixture = runpy.run_path(Path(__file__).parents[2] / "models/laplace.py")["LaplaceMixture"]


def positive(name, median, spread=0.4):
    return numpyro.sample(name, dist.LogNormal(jnp.log(median), spread))


def margin(peaks, trend=0.0):
    scale = positive("sigma", 1.0) * jnp.exp(trend)
    return htsm.GeneralizedPareto(
        peaks.threshold, scale, numpyro.sample("xi", dist.Uniform(0, 0.4))
    )


def huser_wadsworth(peaks):
    delta = numpyro.sample("delta", dist.Uniform(0.2, 0.7))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, jnp.sqrt(positive("tau2", 2.0, 1.5))),
        correlation=htsm.Matern(positive("rho", 0.4), positive("nu", 0.8)),
        margin=margin(peaks),
        prob_below=numpyro.sample("p", dist.Uniform(0.55, 0.8)),
    )


def huser_opitz_thibaud(peaks):
    shape = {"angle": 30.0, "ratio": positive("ratio", 0.7), "nugget": 0.1}
    htsm.observe(
        peaks,
        mixture=htsm.HuserOpitzThibaud(positive("beta", 0.8), 1.0, positive("tau", 0.3, 0.7)),
        correlation=htsm.Matern(positive("rho", 0.4), 1.5, **shape),
    )


def student_t(peaks):
    trend = numpyro.sample("slope", dist.Normal(0, 0.2)) * peaks.covariates["year"]
    htsm.observe(
        peaks,
        mixture=htsm.StudentTMixture(positive("df", 4.0), positive("tau", 0.3, 0.7)),
        correlation=htsm.Matern(positive("rho", 0.4), 0.5),
        margin=margin(peaks, trend),
    )


def laplace(peaks):
    """One parameter reaches both the mixture and the correlation."""
    both = positive("both", 0.4)
    htsm.observe(peaks, mixture=LaplaceMixture(both), correlation=htsm.Matern(both, 0.5))


def plain(peaks):
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(
            numpyro.sample("delta", dist.Uniform(0.2, 0.6)), positive("tau", 2.0)
        ),
        correlation=htsm.Matern(positive("rho", 0.4), 0.5),
        margin=margin(peaks),
    )


@pytest.mark.study
@pytest.mark.parametrize(
    ("model", "rounded", "gradients"),
    [
        (huser_wadsworth, True, True),
        (student_t, False, False),
        (huser_opitz_thibaud, False, True),
        (laplace, False, False),
        (huser_wadsworth, False, False),
        (student_t, True, True),
        (laplace, False, True),
    ],
)
def test_whole_kernel(model, rounded, gradients):
    scores, renewed = geweke.run(
        model,
        DEFAULT if gradients else WITHOUT_GRADIENTS,
        rounded=rounded,
        chains=1200,
        cycles=3 if gradients else 8,
    )
    assert geweke.worst(scores) < geweke.LIMIT, scores
    assert min(share for name, share in renewed.items() if name[:-2] == "parameter") > 0.25


@pytest.mark.study
@pytest.mark.parametrize(
    ("move", "model", "moved"),
    [
        (FieldShift(), plain, "parameter 0"),
        (CellWalk(), plain, "field 0"),
        (AnchoredWalks(), plain, "parameter 0"),
        (FieldShift(), student_t, "radial 0"),
        (ReflectedField(), plain, "parameter 2"),
        (ReflectedField(), huser_wadsworth, "parameter 2"),
        (CalmReplicates(), plain, "radial 1"),
        (CalmReplicates(), student_t, "field 0, radial 1"),
        (SharedWalk(), laplace, "parameter 0"),
    ],
)
def test_each_update_alone(move, model, moved):
    scores, renewed = geweke.run(
        model,
        Kernel((move,)),
        rounded=move.name in ("field", "cells", "shift"),
        neighbours=4 * (move.name == "shift"),
    )
    assert geweke.worst(scores) < geweke.LIMIT, scores
    assert min(renewed[name] for name in moved.split(", ")) > 0.1, renewed


@pytest.mark.study
@pytest.mark.parametrize(("model", "neighbours"), [(plain, 0), (huser_wadsworth, 4)])
def test_the_trajectory_alone(model, neighbours):
    scores, renewed = geweke.run(model, Kernel(HAMILTONIAN), neighbours=neighbours)
    assert geweke.worst(scores) < geweke.LIMIT, scores
    assert min(renewed["parameter 1"], renewed["parameter 2"]) > 0.1


def unknown_margins(peaks, stated=False):
    delta = numpyro.sample("delta", dist.Uniform(0.2, 0.8))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, positive("tau", 1.5, 0.7)),
        correlation=htsm.Matern(positive("rho", 0.4), 0.5),
        prob_below=numpyro.sample("p", dist.Uniform(0.55, 0.8)) if stated else None,
    )


def stated_rate(peaks):
    unknown_margins(peaks, stated=True)


def shared_parameter(peaks):
    """`both` reaches the nugget and the correlation."""
    delta, both = numpyro.sample("delta", dist.Uniform(0.2, 0.8)), positive("both", 1.0, 0.3)
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, both * positive("tau", 1.5, 0.7)),
        correlation=htsm.Matern(both * positive("rho", 0.4), 0.5),
    )


# Tests of one model and field share a worker, and so the compiled simulator.
GROUPS = {"dense": (unknown_margins, 0), "vecchia": (shared_parameter, 4)}
# Each move of the default kernel, its group, its cycles, and the statistics that it must renew.
ALONE = [
    ((SharedWalk(),), "vecchia", 4, "parameter 1"),
    (HAMILTONIAN, "vecchia", 3, "parameter 0, parameter 2, parameter 3, threshold 0"),
    ((CalmReplicates(),), "dense", 8, "radial 1"),
    ((ReflectedField(),), "vecchia", 4, "parameter 3, field 0, height 0"),
    ((FieldShift(),), "vecchia", 4, "parameter 0, radial 0"),
    ((StationWalks(steps=2),), "dense", 16, "threshold 0, height 0"),
    ((LargestEvents(),), "dense", 8, "largest radial 1"),
]


def in_group(name):
    return pytest.mark.xdist_group(f"joint-distribution-{name}")


def run_in(group, moves, cycles):
    model, neighbours = GROUPS[group]
    return geweke.run(
        model, Kernel(moves), ranked=True, neighbours=neighbours, chains=1500, cycles=cycles
    )


def assert_invariant(scores, renewed, moved):
    assert geweke.worst(scores) < geweke.LIMIT, scores
    assert scores["order 0"] == 0
    assert min(renewed[name] for name in moved.split(", ")) > 0.1, renewed


@in_group("dense")
def test_the_default_kernel():
    assert_invariant(*run_in("dense", DEFAULT.moves, 4), "parameter 0")


@pytest.mark.parametrize(
    ("moves", "group", "cycles", "moved"),
    [pytest.param(*case, marks=in_group(case[1]), id=case[0][0].name) for case in ALONE],
)
def test_each_move_of_the_default_kernel(moves, group, cycles, moved):
    assert_invariant(*run_in(group, moves, cycles), moved)


@in_group("dense")
def test_no_move_of_the_default_kernel_is_left_out():
    assert {type(move) for move in DEFAULT.moves} == {type(m) for case in ALONE for m in case[0]}


@in_group("dense")
def test_a_move_of_the_default_kernel_fails_without_a_jacobian(monkeypatch):
    true = Frame.from_anchored

    def without_slope(self, anchored, deviation):
        offset, slope = true(self, anchored, deviation)
        return offset, jnp.ones_like(slope)

    monkeypatch.setattr(Frame, "from_anchored", without_slope)
    (case,) = (case for case in ALONE if isinstance(case[0][0], StationWalks))
    scores, _ = run_in(case[1], case[0], case[2])
    assert geweke.worst(scores) > 2 * geweke.LIMIT


@pytest.mark.study
@pytest.mark.parametrize(
    ("kernel", "model", "neighbours", "moved"),
    [
        (DEFAULT, huser_opitz_thibaud, 4, "parameter 0"),
        (DEFAULT, stated_rate, 0, "parameter 3"),
        (WITHOUT_GRADIENTS, laplace, 0, "parameter 0"),
        (Kernel((ReflectedField(),)), unknown_margins, 0, "parameter 2, height 0"),
        (Kernel((CalmReplicates(),)), unknown_margins, 0, "radial 1"),
        (Kernel(HAMILTONIAN), unknown_margins, 0, "threshold 0"),
        (Kernel((StationWalks(steps=2),)), unknown_margins, 0, "height 0"),
        (Kernel((LargestEvents(),)), unknown_margins, 0, "largest radial 1"),
    ],
)
def test_the_rank_likelihood(kernel, model, neighbours, moved):
    length = {"chains": 1500} if len(kernel.moves) > 3 else {"chains": 4000, "cycles": 8}
    found = geweke.run(model, kernel, ranked=True, neighbours=neighbours, **length)
    assert_invariant(*found, moved)


@pytest.mark.study
@pytest.mark.parametrize("ranked", [False, True])
def test_the_papers_sampler(ranked):
    def update(key, parameters, chain):
        parts = parameters(chain.vector).parts
        mixture, order = parts.mixture, parts.peaks.sites.order
        z, radial = latent_fields(parts, chain.latents)
        smooth = radial * mixture.link(z.T[order])
        state = paper.PAPER.chain_at(parameters, chain.vector, chain.latents._replace(cells=smooth))
        state = state._replace(tuning=jax.tree.map(lambda a: jnp.full(a.shape, -0.7), state.tuning))
        state = paper.PAPER.iterate(key, parameters, state._replace(count=chain.count), 0)[0]

        parts, latents = (
            parameters(state.vector).parts,
            state.latents,
        )
        frame = Frame.of(parts, Layout.of(parts), latents)
        radial = mixture.link.radial(latents.radial, mixture.radial())[0]
        cells = jnp.log(latents.cells / radial - 1) - frame.anchors.position
        return chain._replace(vector=state.vector, latents=latents._replace(cells=cells))

    scores, renewed = geweke.run(
        unknown_margins if ranked else plain,
        Kernel(),
        rounded=not ranked,
        ranked=ranked,
        cycles=12 if ranked else 4,
        update=update,
    )
    assert geweke.worst(scores) < geweke.LIMIT, scores
    assert renewed["parameter 1"] > 0.1
