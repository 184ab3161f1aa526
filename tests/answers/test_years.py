"""The test on held-out years, and intervals that allow for a measured miss."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_fit import Truth, known_fit, world
from scipy import stats

import htsm
from htsm import answers
from htsm.answers.checks import years
from htsm.answers.checks.refits import censor_alike
from htsm.cli import main
from htsm.results.fit import Fit
from htsm.results.storage import fit_file

TRUTH = Truth(tail=0.6)


@pytest.fixture(scope="module")
def place():
    return world(TRUTH, 10, pd.date_range("2001-01-01", "2010-12-31", freq="3D"))


@pytest.fixture(scope="module")
def fit(place):
    return known_fit(place, quantile=0.9)


def refit_as(truth, place, monkeypatch):
    """In place of the sampler. It keeps the data that it was given."""
    given = []

    def fit_model(peaks, **_):
        given.append(peaks.network)
        rows = place.network.times.isin(peaks.network.times)
        part = replace(place, field=place.field[rows], radial=place.radial[rows])
        return known_fit(part, peaks.network, truth=truth, quantile=0.9)

    monkeypatch.setattr(years, "fit_model", fit_model)
    monkeypatch.setattr(years, "_DRAWS", 3)
    return given


def test_years_alternate_or_months_in_a_short_record(place):
    fitted, held = years.split_years(place.network)
    assert set(fitted.times.year % 2) == {1} and set(held.times.year % 2) == {0}
    assert set(years.split_years(place.network, 8)[0].times.year) == {2001, 2009}
    short = years.split_years(place.network.select(end=2003))[1].times
    assert set(short.month[(short.day > 5) & (short.day < 25)] % 2) == {0}


def test_counting_and_its_deviance_are_the_textbooks(place):
    fitted, held = years.split_years(place.network)
    test = years.HeldOutYears(fitted, held)

    def half_at_once(part):
        highest = stats.rankdata(-part.values, axis=0) <= round(0.1 * len(part.values))
        return (highest.sum(axis=1) >= 5).sum()

    seen, counted = half_at_once(held), half_at_once(fitted) * len(held.times) / len(fitted.times)
    assert test.record.observed[0, -1] == seen and test.counting[0, -1] == pytest.approx(counted)
    deviance = 2 * (stats.poisson.logpmf(seen, seen) - stats.poisson.logpmf(seen, counted))
    assert test.deviance(test.counting)[0, -1] == pytest.approx(deviance)
    assert test.score(test.counting) == 1


def test_the_true_model_predicts_better_than_a_wrong_one(place, fit, monkeypatch):
    found = []
    for truth in (TRUTH, Truth(tail=0.2, rho=0.1)):
        given = refit_as(truth, place, monkeypatch)
        found.append(answers.validate_years(fit).attrs)
    assert set(given[0].times.year % 2) == {1}
    assert 5 * found[0]["score"] < found[1]["score"] and found[1]["score"] > 1
    assert found[0]["within"] > 0.85 > found[1]["within"]


def test_the_command_writes_its_table_and_plot(place, fit, monkeypatch, tmp_path, capsys):
    refit_as(TRUTH, place, monkeypatch)
    fit.save(path := tmp_path / "fit.nc")
    table, plot = tmp_path / "years.csv", tmp_path / "years.svg"

    def status(*options):
        with pytest.raises(SystemExit) as stop:
            main(["validate", str(path), *map(str, options)])
        return stop.value.code

    assert status("--years", "-o", table, "--plot", plot) == 0
    assert "that of counting" in " ".join(capsys.readouterr().out.split())
    assert len(pd.read_csv(table)) == 11 * 3 and "predicted over observed" in plot.read_text()
    for wrong in (["--years", "--hold-out", "2"], ["--plot", plot]):
        assert status(*wrong) == 2
        assert "--years" in capsys.readouterr().err


def test_a_short_record_is_refused_before_any_fit():
    with pytest.raises(htsm.InputError, match="too short to hold out years"):
        answers.validate_years(known_fit(world(times=70)))


def test_a_refit_keeps_the_lower_level_of_the_dependence(place):
    fit = known_fit(place, quantile=0.95)
    margins = replace(fit.peaks.margins, dependence_quantile=0.9)
    fit = Fit(fit._groups, None, replace(fit.peaks, margins=margins))
    assert censor_alike(fit, fit.network).margins.dependence_quantile == 0.9
    assert censor_alike(fit, fit.network, 0.8).margins.dependence_quantile is None


def with_spread(fit, spreads):
    """A fit whose check found these spreads for close stations and for the whole region."""
    sizes = {"neighbours": (0.05, 3), "whole": (0.4, 10)}
    counts = dict.fromkeys(("observed", "expected"), 9) | {"lower": 8, "upper": 10}
    rows = [
        {"kind": kind, "share": 1.0, "chance": chance, "spread": spread * (chance == 0.1)}
        | dict(zip(("radius", "stations"), sizes[kind], strict=True), **counts)
        for kind, spread in zip(sizes, spreads, strict=True)
        for chance in (0.1, 0.01)
    ]
    saved = {"table": pd.DataFrame(rows).to_dict("list"), "worst": {}}
    groups = {name: group.copy() for name, group in fit._groups.items()}
    fit_file.add_to_record(groups, regional_counts=saved)
    return Fit(groups, None, fit.peaks)


def test_intervals_widen_by_the_miss_of_regions_like_the_questions(fit):
    sizes = {"draws": 20, "fields": 8000}
    found = {}
    for spreads in ((0, 0), (0, 0.4), (0.4, 0)):
        found[spreads] = answers.joint_risk(with_spread(fit, spreads), period=2, k=5, **sizes)
    alone = answers.joint_risk(with_spread(fit, (0.4, 0.4)), ["S00"], period=2, **sizes)
    plain, wide, other = found.values()
    pd.testing.assert_frame_equal(other, plain)
    assert "factor of up to 2.2" in wide.attrs["notes"]
    assert all("factor of" not in table.attrs["notes"] for table in (plain, other, alone))
    for name in ("chance", "return_period"):
        assert wide[name].equals(plain[name])
        for end in ("_lower", "_upper"):
            before, after = (np.log(x[name + end] / x[name]).item() for x in (plain, wide))
            assert abs(after) == pytest.approx(np.hypot(before, stats.norm.ppf(0.975) * 0.4))


def test_a_regional_means_interval_reaches_the_levels_of_the_missed_chances(fit):
    sizes, spread = {"draws": 20, "fields": 10_000}, np.log(10) / stats.norm.ppf(0.975)
    plain = answers.regional_mean(fit, [0.1, 1, 10], **sizes)
    wide = answers.regional_mean(with_spread(fit, (0, spread)), 1, **sizes)
    found = [wide[f"return_level{end}"].item() for end in ("_lower", "", "_upper")]
    # The miss is far the larger error, so the ends are the levels of these other periods.
    assert (plain["return_level_lower"] <= found).all()
    assert (plain["return_level_upper"] >= found).all()
