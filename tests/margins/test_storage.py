from dataclasses import replace

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from margin_networks import network, simulated

from htsm.errors import InputError
from htsm.margins.censoring.censor import censor
from htsm.results.storage.datasets import peaks_from_datasets, peaks_to_datasets

DAYS = pd.date_range("2001-01-01", periods=200, freq="9D", name="date")
TRENDS = {"threshold_covariates": ["season"], "scale_covariates": ["height/m", "year"]}


def awkward(times, decimals):
    values = simulated(sites=4).values.round(decimals)
    values[::9, 1] = np.nan
    columns = {
        "height/m": [1.0, 5, 2, 9],
        "height m": [1, np.nan, 3, 4],
        "name": ["Zürich", None, "=1+1", ""],
        "columns": [1, 2, 3, 4],
        "rural": [True, False, True, True],
    }
    data = network(values, times, {"threshold": np.linspace(0, 1, 200) ** 2}, **columns)
    data = replace(data, season_limits=((1, 1), (12, 31)))
    ids = pd.Index(["007", "<b>", "é", "7"], name="station")
    return replace(data, stations=data.stations.set_axis(ids), units="days", notes=("One.", "Two."))


def test_a_model_calendar_is_kept(tmp_path):
    times = xr.date_range("2090", periods=200, freq="9D", calendar="360_day", use_cftime=True)
    data = replace(awkward(pd.Index(list(map(str, times))), 2), calendar="360_day")
    with xr.open_datatree(write(censor(data), tmp_path / "fit.nc")) as tree:
        back = peaks_from_datasets(tree).network
    assert back.calendar == "360_day" and len(back.block_maxima("year").times) == 5


def write(peaks, path):
    xr.DataTree.from_dict(peaks_to_datasets(peaks)).to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.parametrize(
    ("times", "decimals", "options"),
    [
        (DAYS, 0, TRENDS),
        (DAYS.tz_localize("Europe/Dublin"), 12, {"margins": "joint", "threshold": 11}),
        (pd.Index(np.arange(1801, 2001)), 0, {"margins": "ranks"}),
        (pd.Index([f"storm {i}" for i in range(200)]), 12, {}),
    ],
)
def test_round_trip_through_a_file(times, decimals, options, tmp_path):
    peaks = censor(awkward(times, decimals), **options)
    with xr.open_datatree(write(peaks, tmp_path / "peaks.nc"), engine="h5netcdf") as tree:
        back = peaks_from_datasets(
            {name: node.to_dataset() for name, node in tree.children.items()}
        )

    assert jax.tree.structure(back) == jax.tree.structure(peaks)
    for a, b in zip(jax.tree.leaves(back), jax.tree.leaves(peaks), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)
    at = "2030-05-01" if options is TRENDS else None
    np.testing.assert_array_equal(back.margins.draws(200, at), peaks.margins.draws(200, at))
    pd.testing.assert_frame_equal(back.margins.coefficients(), peaks.margins.coefficients())
    assert repr(back.margins) == repr(peaks.margins) and back.margins.notes == peaks.margins.notes

    new, old = back.network, peaks.network
    np.testing.assert_array_equal(new.values, old.values)
    assert new.times.tolist() == old.times.tolist() and new.times.name == old.times.name
    pd.testing.assert_frame_equal(new.stations, old.stations)
    assert new.time_covariates.to_dict() == old.time_covariates.to_dict()
    assert new.season_limits == old.season_limits
    assert (new.variable, new.units, new.notes) == (old.variable, old.units, old.notes)


def test_arviz_opens_the_groups(tmp_path):
    peaks = censor(awkward(DAYS, 0), **TRENDS)
    opened = arviz.from_netcdf(str(write(peaks, tmp_path / "peaks.nc")))
    assert (
        opened.observed_data["reading"].sel(station="007", time=DAYS[3])
        == peaks.network.values[3, 0]
    )
    assert opened.margin_draws["scale"].dims == ("draw", "station")


def test_reading_takes_the_files_word():
    groups = peaks_to_datasets(censor(simulated()))
    groups["margin_draws"]["shape"] = xr.full_like(groups["margin_draws"]["shape"], 0.25)
    assert (peaks_from_datasets(groups).margins.draws(3).shape == 0.25).all()
    del groups["observed_data"]["exceedance_low"]
    with pytest.raises(InputError, match="incomplete or damaged"):
        peaks_from_datasets(groups)
