import os
import tempfile
from importlib import metadata
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
if metadata.version("jax").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")  # compiles faster

import htsm  # noqa: E402, F401  (turns on 64-bit floats before any test makes an array)


def pytest_configure(config):
    """Workers and child processes share compiled code, away from the user's own cache."""
    if not hasattr(config, "workerinput"):
        if "not study" in config.option.markexpr:  # these spend longer compiling than running
            flags = os.environ.get("XLA_FLAGS", "")
            os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=1 {flags}"
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = os.environ["LOCALAPPDATA"] = folder.name


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data are not on this machine")
    return folder
