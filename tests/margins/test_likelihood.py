import numpy as np
import pytest
from scipy import stats

from htsm.margins.laws.pareto import GeneralizedPareto
from htsm.margins.likelihood import loss, loss_derivatives

SHAPES = [-0.4, -1e-4, -1e-12, 0.0, 1e-12, 1e-4, 0.3, 1.2]


def cases(shape):
    rng = np.random.default_rng(1)
    scale = rng.uniform(0.5, 3, 40)
    low = stats.genpareto.ppf(rng.uniform(0, 0.99, 40), shape, scale=scale)
    high = low + np.tile([0, 0.3, 0, 2.0], 10)
    return low, high, np.log(scale), np.full(40, np.log1p(shape))


@pytest.mark.parametrize("shape", SHAPES)
def test_loss_is_scipys_density_or_interval_probability(shape):
    low, high, log_scale, log1p_shape = cases(shape)
    law = stats.genpareto(shape, scale=np.exp(log_scale))
    expected = np.where(high > low, law.sf(low) - law.sf(high), law.pdf(low))
    np.testing.assert_allclose(np.exp(-loss(low, high, log_scale, log1p_shape)), expected, 1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_derivatives_match_differences(shape):
    low, high, a, e = cases(shape)
    step = 1e-6

    def slopes(f):
        by_a = f(low, high, a + step, e) - f(low, high, a - step, e)
        by_e = f(low, high, a, e + step) - f(low, high, a, e - step)
        return by_a / (2 * step), by_e / (2 * step)

    by_a, by_e = slopes(loss_derivatives)
    expected = [*slopes(loss), by_a[0], by_e[0], by_e[1]]
    np.testing.assert_allclose(loss_derivatives(low, high, a, e), expected, rtol=1e-4, atol=1e-4)


def test_far_tail_and_beyond_the_end():
    hazard = GeneralizedPareto.cumulative_hazard(
        np.array([1e10, 3.0]), np.ones(2), np.array([0.01, -0.5])
    )
    np.testing.assert_allclose(hazard, [1842.0680753952, np.inf], rtol=1e-12)
