"""Imports go one way, and the README's example is the one that the demo runs."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "distributions",
    "spatial",
    "data",
    "margins",
    "model",
    "kernels",
    "inference",
    "analysis",
    "plots",
    "cli",
]


def test_a_folder_imports_only_from_those_above_it():
    for index, layer in enumerate(LAYERS):
        for path in (ROOT / "htsm" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("htsm."):
                    assert node.module.split(".")[1] not in LAYERS[index + 1 :], (path, node.module)


def test_the_readme_shows_the_demo():
    assert (ROOT / "docs/example.py").read_text() in (ROOT / "README.md").read_text("utf-8")
