"""A file of every released format opens whole. `test_fit.py` resumes them."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import htsm
from htsm.inference.storage import FORMAT_VERSION

FOLDER = Path(__file__).with_name("formats")

pytestmark = pytest.mark.filterwarnings("ignore::htsm.errors.HtsmWarning")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_old_file_opens_answers_and_saves(version, tmp_path):
    path = FOLDER / f"{version}.nc"
    fit, raw = htsm.load(path), xr.load_datatree(path)
    assert raw.attrs["htsm_format_version"] == version
    for name, draws in raw["posterior"].data_vars.items():
        assert fit.summary().loc[name, "mean"] == pytest.approx(float(draws.mean()))
    np.testing.assert_array_equal(fit.network.values, raw["observed_data"]["reading"])

    sigma, xi = (raw["posterior"][name].values for name in ("sigma", "xi"))
    exact = 11 + sigma / xi * ((50 * 9 * 0.2) ** xi - 1)
    level = htsm.answers.return_levels(fit, 50, per_year=9)["return_level"]
    assert np.quantile(exact, 0.3) < float(level.mean()) < np.quantile(exact, 0.8)

    fit.save(tmp_path / "again.nc")
    assert repr(htsm.load(tmp_path / "again.nc")) == repr(fit)
