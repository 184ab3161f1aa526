import numpy as np
import pandas as pd
import pytest
from known_fit import SCALE, Truth, known_fit, stations, world
from matplotlib import pyplot


@pytest.fixture(scope="session")
def plain():
    return world()


@pytest.fixture(scope="session")
def fit(plain):
    """Twelve stations and 400 days, with exact margins."""
    return known_fit(plain)


@pytest.fixture(scope="session")
def warming():
    """Thirty years of monthly readings, whose scale grows by 2% a year. Returns its scale too."""
    times = pd.date_range("1991-01-01", periods=360, freq="MS")
    years = np.asarray(times.year + (times.day_of_year - 1) / (365 + times.is_leap_year))

    def scale(year):
        return SCALE * np.exp(0.02 * (year - 2000)) / np.exp(0.02 * (years - 2000)).mean()

    return known_fit(world(times=times, scale=scale(years)[:, None]), slope=0.02), scale


@pytest.fixture(scope="session")
def hills():
    """Thresholds that fall by 20 for each unit of a height that no map could interpolate."""
    rng = np.random.default_rng(1)
    table = stations(40, rng, height=rng.uniform(size=40))
    threshold = 30 - 20 * table["height"].to_numpy()
    whole = world(Truth(), table, 600, threshold=threshold)
    return whole, known_fit(whole, whole.network.select(keep=table.index[:30]), quantile=0.9)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
