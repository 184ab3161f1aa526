"""The notebooks run, at a reduced length, and are stored with their outputs."""

import os
from pathlib import Path

import nbclient
import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync

ROOT = Path(__file__).parents[2]
PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"))
STUDIES = (
    "2-your-own-model",
    "3-kernels",
    "4-fire-weather",
    "6-reach-and-spells",
)  # each compiles several fits


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def pictures(notebook):
    cells = code_cells(notebook)
    return [sum("image/png" in out.get("data", ()) for out in cell.outputs) for cell in cells]


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_it_was_stored_after_one_run_from_the_top(path):
    cells = code_cells(nbformat.read(path, 4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(out.output_type != "error" for cell in cells for out in cell.outputs)


@pytest.fixture(scope="module")
def kernel():
    """One for all the notebooks, which then share their imports and compiled code."""
    paths = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    settings = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager = AsyncKernelManager()
    run_sync(manager.start_kernel)(env=settings | {"PYTHONPATH": paths})
    setup = "import shortened; shortened.shorten(setattr); shortened.one_move(setattr)"
    run(nbformat.v4.new_notebook(), setup, manager)
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


def run(notebook, setup, manager):
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    client = nbclient.NotebookClient(notebook, km=manager)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [pytest.param(x, marks=[pytest.mark.study] * (x.stem in STUDIES), id=x.stem) for x in PATHS],
)
def test_it_runs_and_draws_its_figures(path, kernel, tmp_path):
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    run(notebook, f"%cd {tmp_path}\n%reset -f", kernel)
    assert pictures(notebook)[1:] == stored
