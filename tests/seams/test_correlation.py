"""A correlation in one class, against its own formula: in both engines, and after saving."""

from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from known_fit import Truth, world
from scipy import stats
from scipy.spatial.distance import cdist
from shortened import few_simulations

import htsm
from htsm import InputError, answers
from htsm.dependence.fields.field import build_field
from htsm.dependence.fields.sites import locate
from htsm.dependence.process import Process
from htsm.model.files import load_model
from htsm.model.parameters import Parameters
from htsm.results.storage import parts
from htsm.results.storage.description import check_same_model, describe

MODELS = Path(__file__).parents[2] / "models"
POINTS = np.random.default_rng(0).random((9, 2))
DELTA, TAU, RHO = 0.35, 1.0, 0.25


def formula(distance, rho=RHO):
    """Cauchy's. It falls so slowly that no Matérn of this range could pass for it."""
    return (1 + (distance / rho) ** 2) ** -0.3


class Cauchy(htsm.Correlation):
    def __init__(self, rho):
        super().__init__(rho=rho)

    def __call__(self, distance):
        return formula(distance, self.rho)


class CauchyOnMatern(htsm.Matern):
    """As users wrote it before there was a base class, with a constant of its own."""

    def __init__(self, rho, power=0.3):
        super().__init__(rho, 0.5)
        self.power = power

    def __call__(self, distance):
        return (1 + (distance / self.rho) ** 2) ** -self.power


@dataclass(frozen=True)
class CauchyTruth(Truth):
    def correlation(self, first, second):
        return formula(cdist(first, second), self.rho)


def model_with(correlation, **parts):
    def model(peaks):
        rho = numpyro.sample("rho", dist.LogNormal(-1.0, 1.0))
        mixture = parts.get("mixture", htsm.HuserWadsworth)(DELTA, TAU)
        margin = parts["margin"](peaks.threshold, 1.0, 0.1) if "margin" in parts else None
        htsm.observe(peaks, mixture=mixture, correlation=correlation(rho), margin=margin)

    return model


@pytest.fixture(scope="module")
def place():
    return world(CauchyTruth(tail=DELTA, tau=TAU, rho=RHO), 8, 250)


@pytest.fixture(scope="module")
def peaks(place):
    return htsm.censor(place.network, quantile=0.8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "kind", "neighbours"),
    [
        ("rw", CauchyOnMatern, 0),
        ("simulation", Cauchy, 5),
        *(
            pytest.param(*case, marks=pytest.mark.study)
            for case in [
                ("rw", Cauchy, 5),
                ("walk", Cauchy, 0),
                ("nuts", Cauchy, 0),
                ("simulation", CauchyOnMatern, 0),
            ]
        ),
    ],
)
def test_its_answers_follow_its_formula(kernel, kind, neighbours, place, tmp_path, optimised):
    model, path = model_with(kind), tmp_path / "fit.nc"
    options = {} if kernel == "simulation" else {"min_ess": 100, "chains": 2}
    options |= {"quantile": 0.8, "neighbours": neighbours, "output": path, "progress": False}
    fit = htsm.fit(place.network, model, kernel=kernel, **options)
    rho = fit.idata["posterior"]["rho"].values.ravel()
    assert np.quantile(rho, 0.001) < RHO < np.quantile(rho, 0.999) and np.log(rho).std() < 0.5

    # The same posterior, simulated with none of htsm's code.
    rng, line = np.random.default_rng(1), np.array([[0, 0], [0.1, 0], [0.9, 0]])
    truths = [CauchyTruth(tail=DELTA, tau=TAU, rho=x) for x in np.quantile(rho, np.r_[0.05:1:0.1])]
    above = np.vstack([truth.chances(line, 100_000, rng) < 0.05 for truth in truths])
    chi = above[above[:, 0], 1:].mean(axis=0)
    counts = np.hstack([(x.chances(place.coordinates, 100_000, rng) < 0.02).sum(1) for x in truths])

    bare = htsm.load(path)
    assert bare.record["correlation_name"] == kind.__name__ and repr(bare) == repr(fit)
    with pytest.raises(InputError, match=f"its own {kind.__name__}.*model="):
        answers.model_chi(bare)
    for each in (fit, htsm.load(path, model)):
        found = answers.model_chi(each, distances=line[1:, 0], levels=0.95, draws=40)["chi"]
        np.testing.assert_allclose(found[:, 0], chi, atol=0.015)
        risk = answers.joint_risk(each, period=50, per_year=1, k=6, draws=50, fields=50_000)
        assert risk["chance"].item() == pytest.approx(np.mean(counts >= 6), rel=0.1)


def test_a_changed_formula_is_not_taken_for_the_fitted_one(peaks):
    saved = describe(model_with(CauchyOnMatern), peaks)
    check_same_model(saved, describe(model_with(CauchyOnMatern), peaks), "")
    for other in (lambda rho: CauchyOnMatern(rho, 0.31), lambda rho: htsm.Matern(rho, 0.5)):
        with pytest.raises(InputError, match="not the one that was fitted.*CauchyOnMatern"):
            check_same_model(saved, describe(model_with(other), peaks), "")


def two_exponentials(rho, weight=0.7):
    return weight * htsm.Matern(rho, 0.5) + htsm.Matern(4 * rho, 0.5, ratio=0.5) * np.float64(0.2)


@pytest.mark.parametrize("neighbours", [0, 8])
def test_a_weighted_sum_gives_the_density_of_the_summed_fields(neighbours):
    matrix = 0.7 * np.exp(-cdist(POINTS, POINTS) / 0.1)
    matrix += 0.2 * np.exp(-cdist(*[POINTS / [0.4, 0.2]] * 2)) + 0.1 * np.eye(9)
    sites = locate(POINTS, False).with_neighbours(neighbours)
    z = np.random.default_rng(2).standard_normal((9, 3))
    density = jax.jit(lambda own: build_field(own, sites).log_prob(z[sites.order]))
    expected = stats.multivariate_normal(cov=matrix).logpdf(z.T)
    np.testing.assert_allclose(density(two_exponentials(0.1)), expected, rtol=1e-5)


def test_a_sum_of_materns_is_rebuilt_without_its_model():
    process = Process(htsm.HuserWadsworth(0.4, 1.0), two_exponentials(0.1))
    record = parts.kinds(process)
    found = parts.process_in(parts.columns(process), record, *parts.shipped(record))
    np.testing.assert_array_equal(*(x.correlation.matrix(POINTS) for x in (found, process)))
    assert not parts.own_parts(record)
    mixed = Process(process.mixture, 0.5 * htsm.Matern(1.0, 0.5) + 0.5 * Cauchy(1.0))
    assert parts.own_parts(parts.kinds(mixed)) == ["Matern + Cauchy"]


@pytest.mark.parametrize("name", ["powered_exponential", "two_ranges"])
def test_the_model_files_have_a_gradient_on_the_diagonal_too(name, peaks):
    parameters = Parameters(load_model(MODELS / f"{name}.py"), (peaks,))

    def total(vector):
        return parameters(vector).parts.correlation.matrix(POINTS).sum()

    vector, steps = np.full(parameters.size, -1.0), 1e-6 * np.eye(parameters.size)
    ahead, behind = (jax.jit(jax.vmap(total))(vector + sign * steps) for sign in (1, -1))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(vector), (ahead - behind) / 2e-6, atol=1e-5)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:Approximate posterior:htsm.HtsmWarning")
@pytest.mark.filterwarnings("ignore:The fit has not converged:htsm.HtsmWarning")
@pytest.mark.parametrize("name", ["powered_exponential", "two_ranges"])
def test_every_section_of_the_report_takes_them(name, peaks, tmp_path, monkeypatch):
    few_simulations(monkeypatch.setattr, 3000)
    fit = htsm.fit(peaks, MODELS / f"{name}.py", kernel="simulation", progress=False)
    assert "could not be computed" not in answers.report(fit, tmp_path / "page.html").read_text()


class InNumpy(Cauchy):
    def __call__(self, distance):
        return np.exp(-distance / self.rho)


class OtherRadius(htsm.HuserWadsworth):
    def radial(self):
        return dist.LogNormal()


class WithSetting(htsm.HuserWadsworth):
    power = 1

    def __init__(self, delta, tau):
        super().__init__(delta, tau)
        self.power = 2


class OtherMargin(htsm.GeneralizedPareto):
    def log_sf(self, value):
        return 2 * super().log_sf(value)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (model_with(lambda rho: Cauchy(rho) + Cauchy(1.0)), "is 2 at distance 0"),
        (model_with(lambda rho: two_exponentials(rho, -0.1)), "the weight -0.1"),
        (model_with(lambda rho: Cauchy(rho * jnp.ones(2))), "rho has shape"),
        (model_with(lambda rho: Cauchy("far")), "rho is 'far'"),
        (model_with(InNumpy), "line .*Tracer"),
        (model_with(lambda rho: formula), "`correlation` is a function"),
        (model_with(Cauchy, mixture=OtherRadius), "changes the law of R"),
        (model_with(Cauchy, mixture=WithSetting), "sets `power`"),
        (model_with(Cauchy, margin=OtherMargin), "margin of your own"),
    ],
)
def test_a_part_that_would_be_wrong_or_swapped_is_refused(model, cause, peaks):
    with pytest.raises(InputError, match=cause):
        htsm.fit(peaks, model)


def test_a_formula_that_is_not_positive_definite_is_refused():
    class Box(Cauchy):
        def __call__(self, distance):
            return jnp.where(distance < self.rho, 1.0, 0.0)

    with pytest.raises(InputError, match="not positive definite"):
        htsm.simulate(30, 5, mixture=htsm.HuserWadsworth(0.5), correlation=Box(0.4))


def test_a_mixture_with_another_radius_does_not_inherit_a_tail_class():
    class Light(htsm.StudentTMixture):
        def radial(self):
            return dist.Weibull(1.0, 2.0)

    assert htsm.StudentTMixture(4.0).chi(1.0, 0.5) > 0.2 and Light(4.0).chi(1.0, 0.5) == 0
