"""Imports go one way, the public names are the promised ones, and the README shows the demo."""

import ast
from pathlib import Path

import htsm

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


def test_the_public_names_are_the_promised_ones():
    """A name can be added here, and never taken away."""
    top = """AdaptiveRandomWalk GaussianScaleMixture GeneralizedPareto HtsmWarning HuserOpitzThibaud
        HuserWadsworth InputError Matern PaperGibbs StudentTMixture answers censor example explore
        fit init_to_warm_start load observe read simulate"""
    answers = """area_risk compare conditional_risk cross_validate empirical_chi grid joint_risk
        margins model_chi plot_chi plot_map plot_quantiles plot_return_levels plot_risk plot_scores
        regional_mean report return_levels save scan_thresholds simulate_fields validate"""
    assert htsm.__all__ == top.split()
    assert htsm.answers.__all__ == answers.split()


def test_the_readme_shows_the_demo():
    assert (ROOT / "docs/example.py").read_text() in (ROOT / "README.md").read_text("utf-8")
