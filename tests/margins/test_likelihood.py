import numpy as np
import pytest
from scipy import stats

from htsm.margins.estimation.likelihood import FAMILIES
from htsm.margins.laws.pareto import GeneralizedPareto

SHAPES = [-0.4, -1e-4, -1e-12, 0.0, 1e-12, 1e-4, 0.3, 1.2]


def scipys(name, at):
    shape = np.expm1(at[1])
    if name == "gpd":
        return stats.genpareto(shape, scale=np.exp(at[0]) / (1 + shape))
    return stats.genextreme(-shape, at[2], np.exp(at[0]))


def cases(name, shape):
    rng = np.random.default_rng(1)
    at = np.array([rng.uniform(-1, 1, 40), np.full(40, np.log1p(shape)), rng.normal(size=40)])
    low = scipys(name, at).ppf(rng.uniform(0.01, 0.99, 40))
    return low, low + np.tile([0, 0.3, 0, 2.0], 10), at[: FAMILIES[name].size]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("shape", SHAPES)
def test_loss_is_scipys_density_or_interval_probability(name, shape):
    low, high, at = cases(name, shape)
    law = scipys(name, at)
    expected = np.where(high > low, law.sf(low) - law.sf(high), law.pdf(low))
    np.testing.assert_allclose(np.exp(-FAMILIES[name].loss(low, high, at)), expected, 1e-9)


@pytest.mark.parametrize("shape", [-0.1, 0.0, 0.3])
def test_the_paretos_information_is_the_closed_form(shape):
    found = FAMILIES["gpd"].information(np.zeros(1), np.array([[0.4], [np.log1p(shape)]]))
    np.testing.assert_allclose(found[0], np.diag([1 / (1 + 2 * shape), 1]), atol=2e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_mean_curvature_is_the_information(name):
    family, at = FAMILIES[name], np.array([[0.4], [np.log1p(0.1)], [2.0]])
    values = scipys(name, at).ppf((np.arange(100_000) + 0.5) / 100_000)
    at = at[: family.size]
    np.testing.assert_allclose(family.gradient(values, values, at).mean(axis=1), 0, atol=1e-3)
    found = family.curvature(values, values, at).mean(axis=2)
    np.testing.assert_allclose(found, family.information(np.zeros(1), at)[0], atol=1e-2)


def test_far_tail_and_beyond_the_end():
    hazard = GeneralizedPareto.cumulative_hazard(
        np.array([1e10, 3.0]), np.ones(2), np.array([0.01, -0.5])
    )
    np.testing.assert_allclose(hazard, [1842.0680753952, np.inf], rtol=1e-12)
