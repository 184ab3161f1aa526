"""Answers under generalized extreme-value margins."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_fit import known_fit, world
from scipy import stats

import htsm
from htsm import answers

TRUE = stats.genextreme(-0.1, 30, 4)


@pytest.fixture(scope="module")
def fit():
    whole = world(times=pd.RangeIndex(1701, 2001))
    network = replace(whole.network, values=TRUE.isf(whole.truth.sf(whole.x)))
    return known_fit(whole, network, margin_law="gev")


@pytest.mark.parametrize("per_year", [1, 12])
def test_levels_are_quantiles_of_the_years_maximum_at_short_periods_too(fit, per_year):
    periods, draws = np.array([1.2, 2, 100]), fit.peaks.margins.draws(200)
    found = answers.return_levels(fit, periods, per_year=per_year)
    below = (1 - 1 / periods[:, None, None]) ** (1 / per_year)
    levels = stats.genextreme.ppf(below, -draws.shape, draws.location, draws.scale)
    np.testing.assert_allclose(found["return_level"], np.sort(levels, axis=1)[:, 99])
    with pytest.raises(htsm.InputError, match="above 1 year"):
        answers.return_levels(fit, 1, per_year=per_year)


def test_a_risk_by_level_is_the_laws(fit):
    draws = fit.peaks.margins.draws(200)
    exact = np.median(stats.genextreme.sf(50, -draws.shape, draws.location, draws.scale)[:, 0])
    found = answers.joint_risk(fit, ["S00"], level=50)
    assert found["chance"].item() == pytest.approx(exact, rel=0.03)
    with pytest.warns(htsm.HtsmWarning, match="dependence was not fitted there"):
        answers.joint_risk(fit, period=2, fields=2000)


def test_maps_and_files_have_the_laws_parameters(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    places = pd.DataFrame({"x": [0.5], "y": [0.5]})
    found = answers.margins(htsm.load(tmp_path / "fit.nc"), places, interval=0.99)
    assert found.identical(answers.margins(fit, places, interval=0.99))
    for name, value in {"location": 30, "scale": 4, "shape": 0.1}.items():
        assert found[f"{name}_lower"] < value < found[f"{name}_upper"]
    assert found["threshold_lower"] < TRUE.isf(0.1) < found["threshold_upper"]
