"""One verdict for every fit, and the doubts that reach each answer."""

import warnings

import numpy as np
import pytest
from known_fit import Truth, known_fit, world

import htsm
from htsm import answers
from htsm.results.fit import Fit, keep_comparison
from htsm.results.storage import fit_file

UNLIKE, UNSETTLED = "unlike the model's simulations", "has not converged"
QUESTIONS = {
    "level": lambda fit: answers.return_levels(fit, 2),
    "risk": lambda fit: answers.joint_risk(fit, period=1, k=2, draws=2, fields=4000),
    "tail class": answers.tail_class,
}


def doubted(fit, words):
    """The answers that warn with these words. They must keep them in their notes too."""
    found = set()
    for name, ask in QUESTIONS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            notes = ask(fit).attrs["notes"]
        assert any(words in str(warning.message) for warning in caught) == (words in notes)
        found |= {name} if words in notes else set()
    return found


@pytest.fixture(scope="module")
def place():
    return world(Truth(tail=0.7), 12)


def test_an_exact_fit_that_misfits_is_not_reliable_and_its_file_says_so(place, tmp_path):
    fit = known_fit(place, truth=Truth(tail=0.2, rho=0.05), checked=True, quantile=0.9)
    keep_comparison(fit)
    fit.save(tmp_path / "fit.nc")
    fit = htsm.load(tmp_path / "fit.nc")
    assert "regional_counts" in fit.record
    assert fit.converged and not fit.reliable and fit.verdict.startswith("NOT RELIABLE")
    assert doubted(fit, UNLIKE) == {"risk", "tail class"}


def test_the_true_model_is_reliable(place):
    fit = known_fit(place, checked=True, quantile=0.9)
    assert fit.reliable and fit.verdict.startswith("Converged") and not doubted(fit, UNLIKE)


def test_only_margins_that_were_sampled_wait_for_the_chains(place):
    assert doubted(known_fit(place, converged=False), UNSETTLED) == set(QUESTIONS)
    sitewise = known_fit(place, converged=False, quantile=0.9)
    assert doubted(sitewise, UNSETTLED) == {"risk", "tail class"}


def test_a_doubt_about_the_record_reaches_every_answer(place):
    fit = known_fit(place, quantile=0.9)
    fit_file.add_to_record(fit._groups, warnings=["Exceedances cluster in time."])
    fit = Fit(fit._groups, None, fit.peaks)
    assert fit.reliable and doubted(fit, "cluster in time") == set(QUESTIONS)


def test_margins_that_the_dependence_pulled_are_no_doubt_about_the_tail_class(place):
    fit = known_fit(place)
    fit._groups["parts"]["margin_scale"].values[:] *= np.exp(1)
    assert doubted(fit, "pulled the margins") == {"level", "risk"}
