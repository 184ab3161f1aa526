from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_fit import Truth, known_fit, level, readings, world
from scipy import stats

from htsm import HtsmWarning, InputError, answers
from htsm.answers.loss.annual import total_levels
from htsm.answers.risk.means import Law

pytestmark = pytest.mark.filterwarnings("ignore:.*far beyond the record")

LINEAR = pd.DataFrame({"intensity": [0, 1000], "fraction": [0, 1]})
STEEP = pd.DataFrame({"intensity": [9, 12, 20, 40], "fraction": [0, 0.01, 0.2, 1]})
PERIODS, PER_YEAR = np.array([2, 10, 50]), 20


def assets(fit, values):
    return fit.network.stations[: len(values)].assign(value=values).rename_axis("id").reset_index()


def damage(x, values):
    return np.interp(x, STEEP["intensity"], STEEP["fraction"]) @ values


def curves(losses):
    """From (years, events)."""
    return [np.quantile(x, 1 - 1 / PERIODS) for x in (losses.max(axis=1), losses.sum(axis=1))]


def test_one_asset_with_linear_damage_has_its_stations_return_levels(fit):
    periods = np.array([10, 100, 1000])
    found = answers.losses(fit, assets(fit, [1000.0]), LINEAR, 2000, periods, draws=4)
    exact = level(1 - (1 - 1 / periods) ** (1 / 365.25))
    for name in ("oep", "oep_independent", "oep_dependent"):
        np.testing.assert_allclose(found[name], exact, rtol=0.01)
    levels = answers.return_levels(fit, periods, draws=4)["return_level"][:, 0]
    np.testing.assert_allclose(found["oep"], levels, rtol=0.015)


@pytest.mark.slow
def test_a_portfolio_matches_plain_simulation_and_so_do_its_two_limits(plain, fit):
    rng, values, years = np.random.default_rng(0), np.arange(1.0, 7), 20_000
    options = {"per_year": PER_YEAR, "draws": 4}
    found = answers.losses(fit, assets(fit, values), STEEP, 20_000, PERIODS, **options)
    count = years * PER_YEAR
    chances = {
        "": plain.truth.chances(plain.coordinates[:6], count, rng),
        "_independent": rng.random((count, 6)),
        "_dependent": rng.random((count, 1)) * np.ones(6),
    }
    for kind, chance in chances.items():
        losses = damage(readings(chance), values).reshape(years, -1)
        for name, expected in zip(("oep", "aep"), curves(losses), strict=True):
            np.testing.assert_allclose(found[name + kind], expected, rtol=0.06, err_msg=name + kind)
        assert found["aal"].iloc[0] == pytest.approx(losses.sum(axis=1).mean(), rel=0.04)


@pytest.mark.slow
def test_a_spell_is_one_loss_at_each_places_peak(plain):
    """The event set follows whole years, where the losses follow a spell out from its worst day."""
    fit, values = known_fit(plain, extensions={"persistence": 0.8}), np.arange(1.0, 13)
    curve = STEEP.assign(intensity=[10, 12, 20, 40])
    found = answers.losses(fit, assets(fit, values), curve, 3000, PERIODS[:2], draws=2)
    events = answers.event_set(fit, 3000, draws=2)
    each = np.interp(events["intensity"], curve["intensity"], curve["fraction"]) @ values
    yearly = pd.Series(each).groupby(events["year"].values)
    assert events["duration"].max() > 5
    assert found["aal"].iloc[0] == pytest.approx(each.sum() / 3000, rel=0.05)
    np.testing.assert_allclose(found["oep"], yearly.max().quantile([0.5, 0.9]), rtol=0.07)


def test_a_total_of_exponential_losses_is_gamma():
    size = 200_000
    law = Law(stats.expon.isf((np.arange(size) + 0.5) / size), np.full(size, 1 / size))
    chances = np.array([0.5, 0.1, 0.002])
    np.testing.assert_allclose(
        total_levels(law, 12, chances, 60), stats.gamma.isf(chances, 12), 2e-3
    )


def test_recorded_losses_are_those_of_the_readings():
    whole = world(times=pd.date_range("1991-01-01", periods=240, freq="MS"))
    fit, values = known_fit(whole), np.arange(1.0, 13)
    found = answers.losses(fit, assets(fit, values), STEEP, 100, [3, 21, 50], draws=2)
    losses = damage(whole.network.values, values).reshape(20, 12)
    assert found["aal_recorded"].iloc[0] == pytest.approx(losses.sum() / 20)
    np.testing.assert_allclose(
        found["oep_recorded"], [np.sort(losses.max(1))[-7], losses.max(), np.nan]
    )
    ax = answers.plot_losses(found, "aep")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), np.sort(losses.sum(axis=1)))


@pytest.mark.slow
def test_the_simulations_error_is_the_spread_between_seeds(fit):
    table = assets(fit, np.ones(5))
    each = [answers.losses(fit, table, STEEP, 200, 20, draws=20, seed=k) for k in range(12)]
    for name in ("oep", "aal"):
        stated = np.mean([x[f"{name}_simulation_error"] for x in each])
        assert 0.5 < np.std([x[name] for x in each], ddof=1) / stated < 1.6


def test_values_far_beyond_the_record_warn_and_a_stated_bound_truncates_them(fit):
    table, top = assets(fit, [1000.0]), np.nanmax(fit.network.values) + 1
    with pytest.warns(HtsmWarning, match="far beyond the record's highest"):
        answers.losses(fit, table, LINEAR, 500, 1000, draws=2)
    found = answers.losses(fit, table, LINEAR, 2000, [2, 1000], upper_bound=top, draws=2)
    beyond = 0.1 * stats.genpareto.sf(top, 0.1, 10, 2)
    chance = 1 - (1 - 1 / found.index.to_numpy()) ** (1 / 365.25)
    np.testing.assert_allclose(found["oep"], level(beyond + (1 - beyond) * chance), rtol=0.01)
    assert "truncated" in found.attrs["notes"]
    with pytest.raises(InputError, match="below the record's highest"):
        answers.losses(fit, table, LINEAR, upper_bound=top - 2)


EXPOSURE, DAMAGE = (
    "id,x,y,value\n007,0.5,0.5,10\n1e3,0.2,0.3,20\n",
    "intensity,fraction\n9,0\n30,1\n",
)


def from_files(fit, folder, exposure=EXPOSURE, curve=DAMAGE):
    (folder / "assets.csv").write_text(exposure, "utf-8")
    (folder / "curve.csv").write_text(curve, "utf-8")
    return answers.losses(fit, folder / "assets.csv", folder / "curve.csv", 100, 5, draws=2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("value", "worth", "no column value"),
        (",20", ",-20", r"line 3 \(1e3\): the value is negative"),
        (",10", ",", r"line 2 \(007\): the value is missing"),
        ("0.2,0.3", ",0.3", "1e3"),
        ("x,y", "a,b", "x and y"),
        ("fraction", "share", "no column fraction"),
        ("30,1", "8,1", "line 3: the intensity is not above"),
        ("30,1", "30,100", "line 3: the fraction is outside"),
    ],
)
def test_a_bad_table_is_refused_by_its_row(fit, tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        from_files(fit, tmp_path, EXPOSURE.replace(old, new), DAMAGE.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.5,0.5", "50,0.5", r"line 2 \(007\): far outside the network.* 33.3%"),
        ("1e3", "007", "an id is repeated"),
        ("9,0\n30", "900,0\n3000", "Check that the units"),
        ("9,0\n", "9,0.1\n", "even calm weather"),
    ],
)
def test_a_doubtful_table_warns_by_its_row(fit, tmp_path, old, new, message):
    with pytest.warns(HtsmWarning, match=message):
        from_files(fit, tmp_path, EXPOSURE.replace(old, new), DAMAGE.replace(old, new))


def test_a_spreadsheets_spelling_or_a_split_asset_changes_nothing(fit, tmp_path):
    clean = from_files(fit, tmp_path)
    typed = "\ufeffID;X;Y;Value\r\n007;0,5;0,5;4\r\n\r\n1e3;0,2;0,3;20\r\nb;0,5;0,5;6\r\n"
    pd.testing.assert_frame_equal(from_files(fit, tmp_path, typed), clean)


@pytest.mark.slow
def test_weaker_dependence_lowers_the_rare_loss_and_not_the_average(plain, fit):
    weak = known_fit(plain, truth=replace(Truth(), tail=0.1, rho=0.02))
    near, apart = (
        answers.losses(x, assets(x, np.ones(12)), STEEP, 4000, 100, draws=2).iloc[0]
        for x in (fit, weak)
    )
    assert apart["oep"] < 0.5 * near["oep"] and apart["aal"] == pytest.approx(near["aal"], rel=0.05)
