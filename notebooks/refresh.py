"""Run notebooks at full length in an empty folder, and keep their outputs.

python notebooks/refresh.py [NOTEBOOK ...]
"""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

os.environ["IPYKERNEL_CELL_NAME"] = "notebook"  # or else warnings name a temporary file
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # tqdm's, where ipywidgets is absent

for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    nbformat.write(notebook, path)
    print(path)
