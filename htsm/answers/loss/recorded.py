"""The losses that the record's own events would have caused."""

import numpy as np
from scipy.spatial import KDTree

from htsm.answers.events.years import Year, starts
from htsm.answers.loss.portfolio import Portfolio
from htsm.answers.question import Question
from htsm.console import progress
from htsm.results.draws import Draws

_NEAREST, _LEAST_COVERAGE = 10, 0.8
_VALUES, _AT_ONCE, _FEWEST_DRAWS = 1e8, 1e6, 10  # some seconds' work, in little memory
_METHOD = (
    "A recorded event's value at an asset is as rare there as the reading at the nearest station "
    "that reported. Its losses are for the {} years with at least {:.0%} of their replicates, with "
    "no change of climate."
)


def recorded_years(
    question: Question,
    portfolio: Portfolio,
    draws: tuple[Draws, Draws],
    year: Year,
    spell_share: float | None,
) -> dict[str, np.ndarray]:
    """Each whole year's largest loss, `oep`, and total, `aep`, as (years, draws of the margins).

    `draws` are at the stations and at the places. A place's median margin would not do: damage is
    convex, so the places that are more exposed than expected add more than the others take away.
    """
    places, values = portfolio.places, question.network.values
    stations = draws[0].margins[0].median("draw").median("moment")
    count = min(len(draws[1]), max(int(_VALUES / len(values) / len(places)), _FEWEST_DRAWS))
    chosen = np.arange(count) * len(draws[1]) // count
    parts = np.array_split(
        chosen, min(int(count * year.length * len(places) / _AT_ONCE) + 1, count)
    )
    margins = [draws[1].margins[0].take(draw=part).median("moment") for part in parts]
    nearest = range(1, min(_NEAREST, len(places.stations)) + 1)
    near = KDTree(places.stations).query(places.coordinates, nearest)[1]
    clock = np.arange(len(values)) if draws[0].clock is None else draws[0].clock
    found, every = [], np.arange(len(places))
    for number in progress(np.unique(year.recorded), "Costing the record", logged=True):
        rows = np.flatnonzero((year.recorded == number) & ~np.isnan(values).all(axis=1))
        source = near[every, np.isnan(values[rows])[:, near].argmin(axis=2)]
        readings = np.take_along_axis(values[rows], source, axis=1)
        covered = (~np.isnan(readings) @ portfolio.values).sum() / portfolio.values.sum()
        if covered < _LEAST_COVERAGE * year.length:
            continue
        active = (readings > stations.threshold[source]).mean(axis=1)
        opens = starts(active >= (spell_share or np.inf) - 1e-9, clock[rows])
        chance = np.take_along_axis(stations.sf(np.nan_to_num(values[rows])), source, axis=1)
        exact = places.on_station & (source == places.nearest)
        own = np.fmax.reduceat(np.where(exact, readings, np.nan), opens)[:, None]
        rarest = np.minimum.reduceat(np.where(exact | np.isnan(readings), np.inf, chance), opens)
        borrowed, log_chance = rarest[:, None] <= 1, np.log(np.clip(rarest[:, None], 1e-9, 1))
        moved = (np.where(borrowed, margin.isf(log_chance), np.nan) for margin in margins)
        losses = np.hstack([portfolio.loss(np.fmax(own, peaks)) for peaks in moved])
        found.append([losses.max(axis=0), losses.sum(axis=0)])
    question.note(_METHOD.format(len(found), _LEAST_COVERAGE))
    return dict(zip(("oep", "aep"), np.reshape(found, (-1, 2, count)).swapaxes(0, 1), strict=True))
