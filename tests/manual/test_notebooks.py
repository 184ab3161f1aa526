"""The notebooks run, at a reduced length, and are stored with their outputs."""

import os
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def pictures(notebook):
    cells = code_cells(notebook)
    return [sum("image/png" in out.get("data", ()) for out in cell.outputs) for cell in cells]


def test_it_was_stored_after_one_run_from_the_top(path):
    cells = code_cells(nbformat.read(path, 4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(out.output_type != "error" for cell in cells for out in cell.outputs)


@pytest.mark.slow
def test_it_runs_and_draws_its_figures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    setup = "import shortened; shortened.shorten(setattr); shortened.one_move(setattr)"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    nbclient.execute(notebook, cwd=str(tmp_path))
    assert pictures(notebook)[1:] == stored
