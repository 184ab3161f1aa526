import os
import tempfile
from importlib import metadata
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
if metadata.version("jax").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")  # compiles faster

import htsm  # noqa: E402, F401  (turns on 64-bit floats before any test makes an array)


def pytest_configure(config):
    """Workers and child processes share compiled code, away from the user's own cache."""
    if not hasattr(config, "workerinput"):
        level = int("not study" not in config.option.markexpr)  # compiling outlasts running
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level={level} {flags}"
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = os.environ["LOCALAPPDATA"] = folder.name

    from htsm.inference.cache import keep_compiled_code

    keep_compiled_code()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share their fits, and so a worker. Whole fits are dealt out singly.

    The folders with the longest tests go first, so that the workers finish together.
    """
    for item in items:
        if item.path.parent.name != "studies" and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}-{item.path.stem}"))
    items.sort(key=lambda item: item.path.parent.name not in ("inference", "manual", "mcmc"))


@pytest.fixture(scope="module")
def optimised():
    from shortened import optimise

    with pytest.MonkeyPatch.context() as patch:
        optimise(patch.setattr)
        yield


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data are not on this machine")
    return folder
