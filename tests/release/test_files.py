"""The files of every release open whole, give that release's answers, and resume to its draws."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import h5py
import jax
import numpy as np
import pytest
import released
import xarray as xr
from shortened import unoptimised

import htsm
from htsm.inference.mcmc.chains import saved_names
from htsm.inference.mcmc.kernel import Chain
from htsm.inference.mcmc.kernels import DEFAULT
from htsm.results.data_storage import peaks_to_datasets
from htsm.results.format import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::htsm.errors.FitWarning")

FIRST = released.FOLDER / "1"
# The force of a trajectory is in 32 bits, so compilers differ in it, and each iteration amplifies
# that. Any change to a move, or to the order of its random numbers, shows in the first digits.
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
        return found, dict(file.attrs)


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
    groups = {name: fit.idata[name] for name in ("posterior", "sample_stats", "parts", "latent")}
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


@pytest.mark.parametrize("kind", released.KINDS)
def test_it_gives_the_releases_answers(kind):
    found = released.ask(kind, opened(FIRST / f"{kind}.nc"))
    for answer, variables in json.loads((FIRST / f"{kind}.json").read_text()).items():
        for name, expected in variables.items():
            # A regressed threshold passes through readings, and rounding error ranks those ties.
            if kind == "covariates" and name.endswith("(statistic, rank)"):
                assert len(found[answer][name]) == len(expected)
                continue
            if isinstance(expected, list) and expected and isinstance(expected[0], float):
                np.testing.assert_allclose(
                    found[answer][name], expected, err_msg=f"{answer} {name}", **ANSWERS
                )
            else:
                assert found[answer][name] == expected, (answer, name)


def assert_goes_on_as_released(kind, folder, **options):
    """From the release's checkpoint, and then from the seed alone."""
    expected = xr.load_datatree(FIRST / f"{kind}.nc", decode_timedelta=False)
    network = opened(FIRST / f"{kind}.nc").network
    shutil.copy(FIRST / f"{kind}.checkpoint.nc", folder / "resumed.nc.checkpoint")
    options |= released.LENGTH | released.KINDS[kind]
    for name in ("resumed.nc", "afresh.nc"):
        htsm.fit(network, output=folder / name, resume=True, **options)
        found = xr.load_datatree(folder / name, decode_timedelta=False)
        for group in expected.children:
            # The release also saved this tuning for kernels that have no use for it.
            unused = {"tuning.knee"} - set(found[group])
            wanted = expected[group].to_dataset().drop_vars(unused, errors="ignore")
            written = found[group].to_dataset()[list(wanted)]
            xr.testing.assert_allclose(written, wanted, **DRAWS)
            assert dict(written.dtypes) == dict(wanted.dtypes)


QUICK = "sitewise", "paper"  # the others are studies, as each compiles a sampler of its own


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(k, marks=[] if k in QUICK else pytest.mark.study)
        for k in released.KINDS
        if k != "devices"
    ],
)
def test_a_checkpoint_resumes_and_a_seed_gives_the_releases_draws(kind, tmp_path, monkeypatch):
    unoptimised(monkeypatch.setattr)
    assert_goes_on_as_released(kind, tmp_path)


def test_a_field_that_the_format_does_not_name_is_never_saved():
    class Renamed(NamedTuple):
        step: float

    chain = Chain(0.0, None, {"shared": Renamed(0.1)}, 0, False)
    with pytest.raises(KeyError, match="tuning.shared.step has no name"):
        saved_names(DEFAULT, chain)


@pytest.mark.study
def test_a_checkpoint_of_two_devices_resumes(tmp_path):
    settings = {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, __file__, tmp_path], env=os.environ | settings, check=True)


@pytest.mark.parametrize("kind", ["sitewise", "rounded"])
def test_a_seed_simulates_the_releases_network(kind):
    saved = opened(FIRST / f"{kind}.nc").network.values
    np.testing.assert_allclose(released.fitted_part(kind).values, saved, **ANSWERS)


if __name__ == "__main__":
    assert_goes_on_as_released("devices", Path(sys.argv[1]), devices=jax.devices())
