"""The losses that the record's own events would have caused."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from htsm.answers.events.years import Year, starts
from htsm.answers.loss.portfolio import Portfolio
from htsm.answers.question import Question
from htsm.margins.prediction.margin import Margin
from htsm.results.draws import Draws

_NEAREST, _LEAST_COVERAGE = 10, 0.8
_METHOD = (
    "A recorded event's value at an asset is as rare there as the reading at the nearest station "
    "that reported. Its losses are for the {} years with at least {:.0%} of their replicates, with "
    "no change of climate."
)


def _typical(draws: Draws) -> Margin:
    return draws.margins[0].median("draw").median("moment")


def recorded_years(
    question: Question,
    portfolio: Portfolio,
    draws: tuple[Draws, Draws],
    year: Year,
    spell_share: float | None,
) -> pd.DataFrame:
    """Each whole year's largest loss, `oep`, and total, `aep`. `draws` are at the stations and at
    the places."""
    places, values, (stations, own) = (
        portfolio.places,
        question.network.values,
        map(_typical, draws),
    )
    count = min(_NEAREST, len(places.stations))
    near = KDTree(places.stations).query(places.coordinates, range(1, count + 1))[1]
    clock = np.arange(len(values)) if draws[0].clock is None else draws[0].clock
    found, every = [], np.arange(len(places))
    for number in np.unique(year.recorded):
        rows = np.flatnonzero((year.recorded == number) & ~np.isnan(values).all(axis=1))
        readings, seen = values[rows], ~np.isnan(values[rows])
        source = near[every, seen[:, near].argmax(axis=2)]
        reported = np.take_along_axis(seen, source, axis=1)
        if (
            not len(rows)
            or (reported @ portfolio.values).sum()
            < _LEAST_COVERAGE * year.length * portfolio.values.sum()
        ):
            continue
        chance = np.clip(stations.sf(np.nan_to_num(readings)), 1e-9, 1)
        moved = own.isf(np.log(np.take_along_axis(chance, source, axis=1)))
        exact = places.on_station & (source == places.nearest)
        moved = np.where(exact, np.take_along_axis(readings, source, axis=1), moved)
        moved[~reported] = np.nan
        active = (moved > own.threshold).mean(axis=1) >= (spell_share or np.inf) - 1e-9
        losses = portfolio.loss(np.fmax.reduceat(moved, starts(active, clock[rows])))
        found.append([losses.max(), losses.sum()])
    question.note(_METHOD.format(len(found), _LEAST_COVERAGE))
    return pd.DataFrame(found, columns=["oep", "aep"], dtype=float)
