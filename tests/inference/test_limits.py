"""Memory is bounded, and a fit that cannot be held is refused at once."""

import gc
import subprocess
import sys
import tracemalloc
import weakref
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr

import htsm
from htsm.inference.kept import Thinned
from htsm.inference.settings import MOST_FIELDS, Sampling, check_size, memory_needed
from htsm.results.storage import fit_file


def test_thinning_keeps_the_same_draws_however_a_run_is_cut():
    for seed in range(20):
        kept, done = Thinned(16), 0
        for length in np.random.default_rng(seed).integers(1, 40, 30):
            kept.add(np.arange(done + 1, done + length + 1)[None], done := done + length)
        np.testing.assert_array_equal(
            kept.arrays[0], np.arange(1, done // kept.stride + 1) * kept.stride
        )
        assert 8 <= kept.kept <= 16


def test_memory_does_not_grow_with_draws_times_cells():
    field, kept = np.zeros((1, 1, 400, 500), np.float32), Thinned(MOST_FIELDS)
    tracemalloc.start()
    for draw in range(1, 4001):
        if draw % kept.stride == 0:
            kept.add(field, draw)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * MOST_FIELDS * field.nbytes
    assert memory_needed(400, 500, 2) < 2e9


def test_a_checkpoint_does_not_hold_its_fields_until_a_collection(tmp_path):
    groups = {"latent": xr.Dataset({"field": ("draw", np.zeros(5))})}
    groups["posterior"] = xr.Dataset(attrs={"htsm_format_version": fit_file.VERSION})
    field = weakref.ref(groups["latent"]["field"].values)
    gc.disable()
    try:
        fit_file.write(groups, tmp_path / "fit.nc")
        assert field() is not None
        del groups
        assert field() is None
    finally:
        gc.enable()


def test_a_fit_too_large_is_refused_with_a_remedy(monkeypatch):
    with pytest.raises(htsm.InputError, match="limit.*block maxima"):
        check_size(100_000, 1000, 2)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2e9))
    check_size(40, 200, 2)
    with pytest.raises(htsm.InputError, match="needs about .* GB.*fewer chains"):
        check_size(5000, 400, 2)


@pytest.mark.parametrize(
    ("draws", "given", "cells", "minutes"),
    [(None, None, 8000, 60), (None, None, 2e5, 200), (None, 5, 2e5, 5), (9, None, 8000, np.inf)],
)
def test_the_default_time_limit_grows_with_the_data(draws, given, cells, minutes):
    assert Sampling(draws=draws, max_minutes=given).settings().minutes_for(cells) == minutes


def test_help_and_import_leave_jax_alone():
    code = "import sys, htsm.cli; htsm.cli.group.main(['fit', '--help'], standalone_mode=False)"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'jax' not in sys.modules"], check=True)


@pytest.mark.slow
def test_loading_every_name_creates_no_array():
    code = "from htsm import *; import jax; assert jax.config.x64_enabled and not jax.live_arrays()"
    subprocess.run([sys.executable, "-c", code], check=True)
