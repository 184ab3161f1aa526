from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_fit import THRESHOLD, Truth, known_fit, level, readings, world

from htsm import HtsmWarning, InputError, answers
from htsm.answers.events import simulation

pytestmark = pytest.mark.filterwarnings("ignore:.* events hold values above")


@pytest.fixture(scope="module")
def winters():
    lon, lat = np.random.default_rng(0).uniform((5, 50), (8, 53), (8, 2)).T
    table = pd.DataFrame(
        {"lon": lon, "lat": lat}, pd.Index(list("0123456") + ["=1"], name="station")
    )
    days = pd.date_range("2001-07-01", "2007-06-30")
    return known_fit(world(Truth(rho=100.0), table, days[days.month.isin([12, 1])]))


@pytest.mark.parametrize("watched", [300, 4])
def test_events_come_at_the_models_rates(plain, fit, monkeypatch, watched):
    """Also where most places are completed from a few."""
    monkeypatch.setattr(simulation, "WATCHED", watched)
    found = answers.event_set(fit, 1000, per_year=100, draws=2)
    x, own = found["intensity"].values, simulation.watched_places(plain.coordinates)
    truth = readings(plain.truth.chances(plain.coordinates, 100_000, np.random.default_rng(1)))
    truth = truth[(truth[:, own] > THRESHOLD).any(axis=1)]
    assert found["frequency"].sum() == pytest.approx(len(truth) / 1000, rel=0.03)
    for least in (1, 6):
        ours, theirs = (((y > level(0.02)).sum(axis=1) >= least).sum() for y in (x, truth))
        assert abs(ours - theirs) < 4 * np.sqrt(2 * theirs)
    below = [np.quantile(y[y < THRESHOLD], [0.2, 0.5, 0.8]) for y in (x, truth)]
    np.testing.assert_allclose(*below, atol=0.15)
    assert "below the threshold" in found.attrs["notes"]


def test_events_keep_the_season_and_their_dates_agree(winters):
    found = answers.event_set(winters, 50, period=0.5, draws=5).drop_dims("station").to_pandas()
    assert set(found["month"]) == {12, 1} and found["year"].between(1, 50).all()
    assert found["event_id"].tolist() == list(range(1, len(found) + 1))
    assert found["draw"].nunique() == 5 and (found["frequency"] == 1 / 50).all()
    days = [date(*map(int, row)).toordinal() for row in found[["year", "month", "day"]].to_numpy()]
    assert found["date"].tolist() == days


def test_events_take_the_chosen_climate(warming):
    fit, scale = warming
    for year in (1995, 2018):
        x = answers.event_set(fit, 3000, at=year, draws=2)["intensity"].values
        assert np.mean(x[x > THRESHOLD] - THRESHOLD) == pytest.approx(scale(year + 0.5) / 0.9, 0.07)


def test_a_file_holds_what_memory_does_in_the_layout_of_climada(winters, tmp_path):
    options = {"places": answers.grid(winters, 60), "draws": 3}
    kept = answers.event_set(winters, 10, **options)
    answers.event_set(winters, 10, output=tmp_path / "events.nc", **options).close()
    with xr.open_dataset(tmp_path / "events.nc") as read:
        assert read["intensity"].dims == ("time", "latitude", "longitude")
        xr.testing.assert_equal(read[list(kept)], kept)


def test_the_oasis_tables_hold_the_same_events(winters, tmp_path):
    with pytest.warns(HtsmWarning, match="formula"):
        found = answers.event_set(winters, 10, output=tmp_path / "e.nc", oasis=tmp_path, draws=2)
    footprint, bins, when, areas = (
        pd.read_csv(tmp_path / f"{name}.csv", dtype={"place": str})
        for name in ("footprint", "intensity_bin_dict", "occurrence", "areaperil_dict")
    )
    with found:
        x = found["intensity"].values
        assert when["period_no"].tolist() == found["year"].values.tolist()
    pairs = [[event + 1, area + 1] for event, area in np.ndindex(x.shape)]
    assert footprint[["event_id", "areaperil_id"]].to_numpy().tolist() == pairs
    own = bins.set_index("bin_index").loc[footprint["intensity_bin_id"]]
    assert ((own["bin_from"] - 1e-4 <= x.ravel()) & (x.ravel() <= own["bin_to"] + 1e-4)).all()
    assert (footprint["probability"] == 1).all() and areas["place"].tolist()[-2:] == ["6", "'=1"]


def test_far_values_warn_and_a_bound_is_never_passed(fit):
    with pytest.warns(HtsmWarning, match="events hold values above .* of the 2 draws"):
        answers.event_set(fit, 300, period=1, draws=2)
    top = np.nanmax(fit.network.values) + 1
    found = answers.event_set(fit, 300, period=1, upper_bound=top, draws=2)
    assert top - 1 < found["peak"].max() < top and "truncated" in found.attrs["notes"]


def test_a_failed_run_leaves_an_earlier_file(fit, tmp_path):
    (path := tmp_path / "events.nc").write_text("earlier")
    with pytest.raises(InputError, match="no event"):
        answers.event_set(fit, 1, output=path, period=1e6, draws=1)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_places_with_one_position_get_one_value(hills):
    fit, places = hills[1], pd.DataFrame({"x": [0.3, 0.6, 0.3], "y": 0.5}, list("abc"))
    with pytest.warns(HtsmWarning, match="covariate"):
        found = [
            answers.return_levels(fit, 10, places, draws=9)["return_level_upper"],
            answers.simulate_fields(fit, places, fields=9)["latent"],
            answers.event_set(fit, 2, places)["intensity"],
        ]
    for x in found:
        assert (x.sel(place="a") == x.sel(place="c")).all() and (x[..., 0] != x[..., 1]).any()
