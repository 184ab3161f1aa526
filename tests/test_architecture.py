"""Imports go one way, and the README shows the demo."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = ["data", "dependence", "margins", "model", "results", "inference", "answers"]
LAYERS += ["plots", "exploration", "report", "cli"]


def imports():
    """Each module's own imports from htsm, in functions and for type checkers too."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("htsm/**/*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("htsm"):
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {each if each in paths else node.module for each in inner}
    return graph


def test_a_folder_imports_only_from_those_above_it():
    rank = {layer: index for index, layer in enumerate(LAYERS)} | {"__main__": len(LAYERS)}
    folders = {path.parent.name for path in ROOT.glob("htsm/*/__init__.py")}
    assert folders == set(LAYERS)
    for name, others in imports().items():
        if name == "htsm.answers.figures":  # only a list of public names
            continue
        own, *used = (rank.get(f"{module}.".split(".")[1], -1) for module in (name, *others))
        assert own >= max(used, default=-1), (name, others)


def test_there_is_no_import_circle():
    graphlib.TopologicalSorter(imports()).prepare()


def test_answers_reach_no_private_part_of_a_fit():
    users = LAYERS[LAYERS.index("answers") :]
    for path in (path for layer in users for path in ROOT.glob(f"htsm/{layer}/**/*.py")):
        assert not re.search(r"fit\._[a-z]", path.read_text("utf-8")), path


def test_the_readme_shows_the_demo():
    assert (ROOT / "docs/example.py").read_text() in (ROOT / "README.md").read_text("utf-8")
