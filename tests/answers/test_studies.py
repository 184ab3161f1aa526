import pytest
from known_fit import Truth, known_fit, world
from shortened import as_for_users

from htsm import answers

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore:.*not converged")]


@pytest.fixture(autouse=True)
def _as_for_users(monkeypatch):
    as_for_users(monkeypatch.setattr)


@pytest.mark.parametrize("truth", [Truth(tail=0.6), Truth("t", 4.0, 0.5)], ids=str)
def test_intervals_of_a_real_fit_cover_held_out_stations(truth):
    """Margins and dependence are both estimated from 20 stations, and 10 others are predicted."""
    whole = world(truth, 30, 400)
    sampling = {"warmup": 300, "draws": 500}
    found = answers.validate(known_fit(whole, quantile=0.9), 10, sampling=sampling)
    row = answers.compare({"fit": found}).iloc[0]
    print(row.to_string())
    for name in ("coverage", "tail_coverage"):
        assert row[name] == pytest.approx(0.9, abs=3 * row[f"{name}_se"])
