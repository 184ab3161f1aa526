"""Damaged files, bad paths, scarce memory and signals end in a message, and lose nothing."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import htsm
from htsm import InputError, cli, interrupts, memory
from htsm.files import check_writable, replacing, reserved
from htsm.inference import cache
from htsm.inference.settings import check_size
from htsm.results.storage import fit_file

SAVED = Path(__file__).parent / "release" / "3" / "sitewise.nc"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and file modes")


def run(code):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def test_a_zeroed_block_never_gives_other_draws(tmp_path):
    content, whole, refused = SAVED.read_bytes(), fit_file.read(SAVED), 0
    heap = content.index(b"GCOL") + 64
    for at in [heap, *np.random.default_rng(0).integers(len(content) - 512, size=12)]:
        (tmp_path / "fit.nc").write_bytes(content[:at] + bytes(512) + content[at + 512 :])
        try:
            found = fit_file.read(tmp_path / "fit.nc")
        except InputError as error:
            refused += "damaged" in str(error)
        else:
            assert all(found[name].identical(group) for name, group in whole.items())
    assert refused > 6


def test_a_changed_draw_is_named(tmp_path):
    path = shutil.copy(SAVED, tmp_path)
    with h5py.File(path, "r+") as file:
        file["posterior/delta"][0, 0] = 0
    with pytest.raises(InputError, match="posterior/delta does not match its checksum"):
        htsm.load(path)


def test_one_output_has_one_writer(tmp_path):
    with reserved(tmp_path / "fit.nc"), pytest.raises(InputError, match="Another fit is running"):
        htsm.fit(htsm.example(), output=tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


@posix
def test_the_next_write_clears_what_a_kill_left_and_nothing_else(tmp_path):
    code = "import os; from htsm.files import replacing\n"
    code += f"with replacing({str(tmp_path / 'events.nc')!r}) as part:\n"
    code += "    part.write_text('half'); os.kill(os.getpid(), 9)"
    assert run(code).returncode == -9 and list(tmp_path.glob(".*.part.nc"))
    (tmp_path / ".notes.part.txt").write_text("the user's")
    with replacing(tmp_path / "slow.csv") as slow:
        slow.write_text("slow")
        with replacing(tmp_path / "quick.csv") as quick:
            quick.write_text("quick")
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == {".notes.part.txt": "the user's", "slow.csv": "slow", "quick.csv": "quick"}


def test_a_fit_that_is_saved_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(InputError, match="holds a fit"), replacing(tmp_path / "a.nc") as part:
        part.write_text("events")
        shutil.copy(SAVED, tmp_path / "a.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [SAVED.read_bytes()]


def test_a_copy_by_arviz_names_the_way_to_save(tmp_path):
    htsm.load(SAVED).idata.to_netcdf(str(tmp_path / "copy.nc"), engine="h5netcdf")
    with pytest.raises(InputError, match=r"fit\.save"):
        htsm.load(tmp_path / "copy.nc")


def test_a_long_name_is_refused_only_if_the_system_refuses_it(tmp_path):
    check_writable(tmp_path / f"{'a' * 250}.nc")
    path = tmp_path / f"{'a' * 300}.nc"
    for use in (htsm.read, htsm.load, check_writable):
        with pytest.raises(InputError, match="Cannot (read|write)|no fit file"):
            use(path)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError(), "ran out of memory"),
        (RuntimeError("RESOURCE_EXHAUSTED: allocating 9 GB"), "ran out of memory"),
        (PermissionError(13, "Permission denied", "maps"), "maps: Permission denied"),
    ],
)
def test_a_fault_of_the_machine_has_no_traceback(error, words, monkeypatch, capsys):
    def fail(_):
        raise error

    monkeypatch.setattr("htsm.cli.inspection.load_network", fail)
    with pytest.raises(SystemExit, match="2"):
        cli.main(["inspect", "any.csv"])
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/\n", {"memory.max": "900000000"}),
        ("0::/job/step\n", {"job/memory.max": "900000000", "job/step/memory.max": "max"}),
        ("3:cpu:/x\n4:memory:/docker/1\n", {"memory/memory.limit_in_bytes": "900000000"}),
    ],
)
def test_the_memory_check_respects_a_container(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    with pytest.raises(InputError, match="container has 0.9 GB"):
        check_size(100, 10, 2)


@posix
@pytest.mark.parametrize("then_end", [False, True])
def test_sigterm_waits_until_the_work_is_saved(then_end):
    steps = []
    try:
        with interrupts.deferred(then_end) as asked:
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)
            steps.append(asked.is_set())
    except SystemExit as ending:
        steps.append(ending.code)
    assert steps == [True, 143][: 1 + then_end]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@posix
def test_the_cache_is_private_and_bounded(tmp_path):
    folder = tmp_path / "htsm"
    folder.mkdir()
    folder.chmod(0o777)
    (folder / "planted-cache").write_bytes(b"code")
    assert cache._make_private(folder)
    assert folder.stat().st_mode & 0o777 == 0o700 and not list(folder.iterdir())
    for age in range(5):
        (folder / f"{age}-cache").write_bytes(bytes(100))
        os.utime(folder / f"{age}-cache", (1e9 - age, 1e9 - age))
    cache._trim(folder, 250)
    assert sorted(path.name for path in folder.iterdir()) == ["0-cache", "1-cache"]


@pytest.mark.parametrize("several", [False, True])
def test_several_processes_use_no_cache_that_their_hosts_may_not_share(several, monkeypatch):
    chosen, unset = [], SimpleNamespace(jax_compilation_cache_dir=None)
    distributed = SimpleNamespace(is_initialized=lambda: several)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=unset, distributed=distributed))
    monkeypatch.setattr(cache.compilation_cache, "set_cache_dir", chosen.append)
    cache.keep_compiled_code()
    assert bool(chosen) != several


@pytest.mark.parametrize("first", ["", "import jax;"])
def test_importing_gives_64_bits_and_leaves_the_environment_alone(first):
    code = f"{first}import os; before = dict(os.environ); import htsm; same = os.environ == before"
    code += "; import jax.numpy as jnp; print(same, jnp.ones(1).dtype)"
    assert run(code).stdout.split() == ["True", "float64"]
