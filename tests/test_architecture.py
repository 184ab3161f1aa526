"""Imports go one way, the public names are the promised ones, and the README shows the demo."""

import ast
import graphlib
import re
from pathlib import Path

import htsm

ROOT = Path(__file__).parents[1]
LAYERS = ["data", "dependence", "margins", "model", "results", "inference", "answers", "cli"]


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
        own, *used = (rank.get(f"{module}.".split(".")[1], -1) for module in (name, *others))
        assert own >= max(used, default=-1), (name, others)


def test_there_is_no_import_circle():
    graphlib.TopologicalSorter(imports()).prepare()


def test_answers_reach_no_private_part_of_a_fit():
    for path in [*ROOT.glob("htsm/answers/**/*.py"), *ROOT.glob("htsm/cli/*.py")]:
        assert not re.search(r"fit\._[a-z]", path.read_text("utf-8")), path


def test_the_public_names_are_the_promised_ones():
    """A name can be added here, and never taken away."""
    top = """AdaptiveRandomWalk GaussianScaleMixture GeneralizedPareto HtsmWarning HuserOpitzThibaud
        HuserWadsworth InputError Matern PaperGibbs StudentTMixture answers censor example explore
        fit init_to_warm_start load observe read simulate"""
    answers = """area_risk areal_reduction attribution compare conditional_risk cross_validate
        empirical_chi event_set grid joint_risk losses margins model_chi plot_chi plot_losses
        plot_map plot_quantiles plot_return_levels plot_risk plot_scores regional_mean report
        return_levels save scan_thresholds simulate_fields spell_risk tail_class validate"""
    assert htsm.__all__ == top.split()
    assert htsm.answers.__all__ == answers.split()


def test_the_readme_shows_the_demo():
    assert (ROOT / "docs/example.py").read_text() in (ROOT / "README.md").read_text("utf-8")
