"""The files in models/ are the built-in models, written out."""

from pathlib import Path

import jax
import numpy as np
import pytest
from problems import application, huser_wadsworth
from scipy import stats

import htsm
from htsm.model.builtin import BuiltinModel, SquaredHalfCauchy
from htsm.model.files import load_model
from htsm.model.parameters import Parameters

MODELS = Path(__file__).parents[2] / "models"


@pytest.mark.parametrize(
    ("name", "mixture"),
    [("huser_wadsworth", "hw"), ("huser_opitz_thibaud", "hot"), ("student_t", "t")],
)
def test_the_papers_models(name, mixture):
    peaks = htsm.censor(huser_wadsworth(0.5, 0, 6, 30).network, threshold=11, margins="joint")
    models = load_model(MODELS / f"{name}.py"), BuiltinModel(mixture, True, 1.5, "paper")
    vector = np.random.default_rng(0).normal(size=5)
    own, builtin = (jax.jit(Parameters(model, (peaks,)))(vector) for model in models)
    assert type(own.parts.mixture) is type(builtin.parts.mixture)
    for first, second in zip(jax.tree.leaves(own), jax.tree.leaves(builtin), strict=True):
        np.testing.assert_allclose(first, second)


def test_the_nuggets_prior_is_the_square_of_a_cauchy():
    tau2 = np.logspace(-20, 8, 15)
    np.testing.assert_allclose(SquaredHalfCauchy().log_prob(tau2), stats.f(1, 1).logpdf(tau2))


def test_trend_surfaces_are_positive_planes_in_the_users_units():
    network = application(0, 6, 300).network
    peaks, (lon, lat) = htsm.censor(network, margins="joint"), network.positions.T
    builtin = BuiltinModel("hw", True, scale_covariates=("lon", "lat"), scale_link="linear")
    for model, names in [
        (load_model(MODELS / "fire_weather.py"), ["beta0", "beta1", "beta2"]),
        (builtin, ["sigma_at_zero", "sigma_per_lon", "sigma_per_lat"]),
    ]:
        evaluate = jax.jit(Parameters(model, (peaks,)))
        log_prior, parts, values = evaluate(np.full(8, 0.05))
        plane = np.array([values[name] for name in names]) @ [np.ones(6), lon, lat]
        np.testing.assert_allclose(parts.margin.scale, plane)
        assert np.isfinite(log_prior)
        assert evaluate(np.append(np.zeros(6), [5.0, 5.0])).log_prior == -np.inf


@pytest.mark.parametrize(
    ("text", "message"),
    [("x = 1", "defines no function `model`"), ("x = 1\n1 / 0", "line 2: ZeroDivisionError")],
)
def test_a_broken_file_is_explained(tmp_path, text, message):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(htsm.InputError, match=message):
        load_model(tmp_path / "mine.py")
