"""The files of every release open whole, give that release's answers, and resume."""

import json
import re
from functools import cache

import h5py
import numpy as np
import pytest
import released
import xarray as xr

import htsm
from htsm.results.storage.datasets import peaks_to_datasets
from htsm.results.storage.format import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::htsm.errors.FitWarning")

FIRST = released.FOLDER / "1"
FROZEN = [f"{version}/{kind}" for version, kinds in released.VERSIONS.items() for kind in kinds]
DRAWS, ANSWERS = {"rtol": 1e-3, "atol": 1e-3}, {"rtol": 1e-6, "atol": 1e-9}


def test_every_format_version_has_its_files():
    assert all(any(released.FOLDER.glob(f"{k}/*.nc")) for k in range(1, VERSION + 1))


def contents(path):
    """Every array in a file, as HDF5 itself reads it."""
    found = {}

    def visit(name, item):
        if isinstance(item, h5py.Dataset):
            found[name] = item[()]

    with h5py.File(path) as file:
        file.visititems(visit)
        return found, {k: v for k, v in file.attrs.items() if k != "_NCProperties"}


@cache
def opened(path):
    return htsm.load(path, released.own_model if path.name == "own.nc" else None)


@pytest.mark.parametrize("path", sorted(released.FOLDER.glob("*/*.nc")), ids=lambda p: p.name)
def test_it_opens_whole(path):
    fit, (raw, attributes) = opened(path), contents(path)
    assert attributes["htsm_format_version"] == int(path.parent.name)
    np.testing.assert_array_equal(fit.network.values, raw["observed_data/reading"])
    for name in fit.record["parameters"]:
        if (draws := raw.get(f"posterior/{name}", np.empty(0))).ndim == 2 and draws.size:
            assert fit.summary().loc[name, "mean"] == pytest.approx(draws.mean())
    # The data are written out again from what they were read into, so none can have been lost.
    empty = ("sample_stats", "latent") if "simulation" in fit.record else ()
    for name in [name for name in raw if name.startswith(empty)]:
        assert name.split("/")[1] in ("chain", "draw", "time", "station")
        del raw[name]
    drawn = {"posterior", "sample_stats", "parts", "latent"}.difference(empty)
    groups = {name: fit.idata[name] for name in drawn}
    groups |= peaks_to_datasets(fit.peaks)
    for name, values in raw.items():
        group, variable = name.split("/")
        if group != "sampler_state" and variable not in groups[group].dims:
            if values.dtype.kind != "O":
                np.testing.assert_array_equal(groups[group][variable], values, name)
            else:
                assert variable in groups[group]


@pytest.mark.parametrize("name", ["joint.nc", "vecchia.checkpoint.nc"])
def test_it_saves_again(name, tmp_path):
    opened(FIRST / name).save(tmp_path / name)
    np.testing.assert_equal(contents(tmp_path / name), contents(FIRST / name))
    assert repr(htsm.load(tmp_path / name)) == repr(opened(FIRST / name))


def test_joint_levels_are_those_of_the_saved_draws():
    fit = opened(FIRST / "joint.nc")
    sigma, xi = (fit.idata["posterior"][name].values for name in ("sigma", "xi"))
    exact = 11 + sigma / xi * ((50 * 9 * 0.2) ** xi - 1)
    with pytest.warns(htsm.HtsmWarning, match="not converged"):
        level = htsm.answers.return_levels(fit, 50, per_year=9)["return_level"]
    assert np.quantile(exact, 0.3) < float(level.mean()) < np.quantile(exact, 0.8)


def as_number(text):
    return float(text) if re.fullmatch(r"\d+\.\d+", str(text)) else text


def test_a_fit_that_took_its_margins_as_exact_says_so():
    for name, warned in {"1/sitewise": 1, "1/ranks": 1, "1/joint": 0, "2/sitewise": 0}.items():
        found = opened(released.FOLDER / f"{name}.nc").warnings
        assert sum("as exact" in sentence for sentence in found) == warned


@pytest.mark.parametrize("name", FROZEN)
def test_it_gives_the_releases_answers(name):
    """Later releases may add notes. Before version 3, a hull's area grew with the spacing."""
    path = released.FOLDER / f"{name}.nc"
    kind = path.stem
    frozen = json.loads(path.with_suffix(".json").read_text())
    grid = htsm.answers.grid(opened(path), spacing=25)
    if int(path.parent.name) < 3:
        lon, lat, area = (frozen["grid"][k] for k in ("lon(lon)", "lat(lat)", "area(lat, lon)"))
        cells = {"area": (("lat", "lon"), np.reshape(area, (len(lat), -1)))}
        grid = xr.Dataset(cells, {"lon": lon, "lat": lat}, grid.attrs)
    found = released.ask(kind, opened(path), grid)
    for answer, variables in frozen.items():
        for name, expected in variables.items():
            # A regressed threshold passes through readings, and rounding error ranks those ties.
            if kind == "covariates" and name.endswith("(statistic, rank)"):
                assert len(found[answer][name]) == len(expected)
                continue
            # Those releases counted the record against the levels of the three draws asked for.
            if answer == "conditional_risk" and name.startswith(("observed", "replicates")):
                continue
            if isinstance(expected, list) and expected and isinstance(expected[0], float):
                np.testing.assert_allclose(
                    found[answer][name], expected, err_msg=f"{answer} {name}", **ANSWERS
                )
            elif name == "notes":
                assert set(expected) <= set(found[answer][name])
            elif name == "attrs":
                notes = [x.pop("notes", "").splitlines() for x in (expected, found[answer][name])]
                assert set(notes[0]) <= set(notes[1])
                today = {key: as_number(found[answer][name].get(key)) for key in expected}
                assert today == pytest.approx({k: as_number(x) for k, x in expected.items()})
            else:
                assert found[answer][name] == expected, (answer, name)
