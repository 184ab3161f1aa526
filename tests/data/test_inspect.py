"""The command line's view of the data, and faults planted in a clean network."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from htsm import InputError, read
from htsm.cli.inspection import inspect
from htsm.data.screening import screen


def field(seed):
    rng = np.random.default_rng(seed)
    ids = list("ABCDEFGHIJKL")
    places = pd.DataFrame({"x": np.arange(12) % 4, "y": np.arange(12) // 4}, ids)
    values = 20 + 3 * rng.normal(size=(400, 1)) + rng.normal(size=(400, 12))
    return pd.DataFrame(values, pd.date_range("2000-01-01", periods=400), ids), places


@pytest.mark.parametrize("seed", range(5))
def test_a_clean_network_has_no_findings(seed):
    assert screen(read(*field(seed))) == []


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        (lambda f: f.mask(f.index == "2000-03-01", 60), "spike", "60 at 2000-03-01"),
        (lambda f: f.mask(f.index == "2000-03-01", -30), "spike", "-30 at 2000-03-01"),
        (lambda f: f.shift(1), "a day apart", "--shift F=-1"),
        (lambda f: f.shift(-1), "a day apart", "--shift F=+1"),
        (lambda f: f.to_numpy()[::-1], "unlike neighbours", "rank correlation"),
        (lambda f: f.mask(f < 18, 0), "unlike neighbours", "zero"),
        (lambda f: 1.8 * f + 32, "unlike neighbours", "median"),
        (lambda f: np.nan, "empty", "F"),
        (lambda f: 3.0, "constant", "F"),
    ],
)
def test_a_planted_fault_is_found_at_its_station_alone(fault, kind, words):
    frame, places = field(0)
    findings = screen(read(frame.assign(F=fault(frame["F"])), places))
    assert any(finding.kind == kind and words in finding.message for finding in findings)
    assert {station for finding in findings for station in finding.stations} == {"F"}


def test_a_storm_over_all_stations_is_no_spike():
    frame, places = field(0)
    frame.iloc[50] += 40
    assert screen(read(frame, places)) == []


def run(*arguments):
    return CliRunner().invoke(inspect, list(map(str, arguments)), catch_exceptions=False).stdout


def test_json_without_coordinates(write):
    facts = json.loads(run(write("time,007,B\n1,0,NA\n2,5,1\n"), "--json"))
    expected = {"sites": 2, "replicates": 2, "missing": 1, "station_ids": ["007", "B"], "mean": 2}
    assert {name: facts[name] for name in expected} == expected
    assert [finding["kind"] for finding in facts["findings"]] == ["no coordinates"]


def test_text_tells_rounding_notes_and_findings(write):
    frame, places = field(0)
    places.loc["B"] = places.loc["A"]
    text = run(
        write("A title\n" + frame.round().to_csv()), "--stations", write(places.to_csv(), "s")
    )
    assert "1 at 12 stations" in text
    assert "above the header" in text
    assert "A and B coincide" in text


def test_flags_prepare_in_their_documented_order(write):
    frame, _ = field(0)
    flags = (
        "--keep A,B --keep C --exclude B --shift C=-1 --running-sum 2 --end 2000 --season jun:jul"
    )
    covariates = write("year,z\n2000,1\n", "z.csv")
    arguments = [*flags.split(), "--block-maxima", "month", "--time-covariates", covariates]
    facts = json.loads(run(write(frame.to_csv()), *arguments, "--json"))
    expected = frame[["A"]].assign(C=frame["C"].shift(-1)).rolling(2).sum()["2000-06":"2000-07"]
    assert facts["mean"] == pytest.approx(
        expected.resample("MS").max().to_numpy().mean(), rel=1e-10
    )
    assert (facts["station_ids"], facts["time_covariates"]) == (["A", "C"], ["z"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "either files"),
        ("--example midwest-ozone --variable x", "--variable applies to files"),
        ("--example midwest-ozone --season 06-08", "FROM:TO"),
        ("--example midwest-ozone --shift 170010006", "ID=-1"),
        ("--example midwest-ozone --block-coverage 0.5", "--block-maxima"),
    ],
)
def test_flags_that_make_no_sense(flags, message):
    with pytest.raises(InputError, match=message):
        run(*flags.split())
