"""The maps of a trajectory, against 60-digit arithmetic and numerical Jacobians."""

from decimal import Decimal, localcontext
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from htsm.inference.mcmc.hmc.warps import warped
from htsm.model.coordinates import long_tail
from htsm.model.coordinates.heights import Heights


def exact_offset(value, narrowed, skew):
    def softplus(y):
        return y + (1 + (-y).exp()).ln() if y > 0 else (1 + y.exp()).ln() if y > -60 else y.exp()

    with localcontext(prec=60):
        value, narrowed, skew = map(Decimal, (value, narrowed, skew))
        level = Decimal(long_tail.TAIL) / narrowed
        return narrowed / skew * (softplus(level * (1 + skew * value)) / softplus(level)).ln()


@pytest.mark.parametrize(
    ("narrowed", "skew"), [(1.0, 0.8), (0.25, 0.35), (0.01, 1e-6), (1e-3, 1.5e-3), (1e-20, 1e-20)]
)
def test_the_long_tail_keeps_its_digits_and_inverts(narrowed, skew):
    values = np.array([-900.0, -40, -8, -2.5, -0.3, 1e-3, 1, 7, 300])
    given = np.full_like(values, narrowed), np.full_like(values, skew)
    offsets, slopes = long_tail.offset_at(values, *given)
    exact, above = ([exact_offset(v, narrowed, skew) for v in x] for x in (values, values + 1e-7))
    np.testing.assert_allclose(offsets, np.array(exact, float), rtol=1e-9)
    np.testing.assert_allclose(slopes, np.subtract(above, exact).astype(float) / 1e-7, rtol=1e-5)
    np.testing.assert_allclose(long_tail.value_at(offsets, *given), values, rtol=1e-7)


def test_warps_of_the_heights_add_up_and_have_their_jacobian():
    rng, site = np.random.default_rng(0), np.array([0, 0, 0, 2, 3, 3])
    found = SimpleNamespace(site=site, valid=np.ones(6, bool))
    peaks = SimpleNamespace(exceedances=found, ranked=np.bincount(site))

    def moved(values, change):
        heights = Heights(values, jnp.array([values[0], 0.0, values[3], values[4]]))
        one_device = SimpleNamespace(total=lambda x: x)
        heights, log_slope = warped(one_device, peaks, heights, change[:2], change[2:])
        return heights.exceedances, log_slope

    values, (first, second) = np.sort(rng.normal(size=6)), 0.4 * rng.normal(size=(2, 6))
    jacobian, log_slope = jax.jacfwd(moved, has_aux=True)(values, first)
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_slope)
    in_turn = moved(moved(values, first)[0], second)[0]
    np.testing.assert_allclose(in_turn, moved(values, first + second)[0])
