"""The law of a weighted mean over places, from weighted simulation."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from htsm.answers import arguments
from htsm.answers.places.margins import at_stations, interpolate
from htsm.answers.places.places import resolve_places
from htsm.answers.question import Question
from htsm.answers.risk.rare_events import weighted_replicates
from htsm.errors import InputError
from htsm.model.draw import Draw
from htsm.results.draws import Draws
from htsm.results.verdict import Topic

LEAST_REPORTING = 0.8


class Law:
    """The upper tail of a weighted sample."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(-values)
        self.values, self.weights = values[order], weights[order]
        self.log_chance = np.log(np.cumsum(self.weights) - self.weights / 2)

    def level(self, chance: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.interp(np.log(chance), self.log_chance, self.values)

    def chance(self, levels: np.ndarray) -> np.ndarray:
        return (self.values > levels[:, None]) @ self.weights

    def support(self, chance: float) -> float:
        """The effective number of replicates beyond the level with this chance."""
        weights = self.weights[: np.searchsorted(self.log_chance, np.log(chance)) + 1]
        return float(weights.sum() ** 2 / (weights @ weights))


def ladder(rarest: float, sites: int, steps: int = 3) -> np.ndarray:
    """Chances for `weighted_replicates` that reach from common events to the rarest."""
    return np.geomspace(0.05, min(rarest, 0.005), steps)[:, None, None] * np.ones(sites)


def laws_of_means(
    draw: Draw, shares: np.ndarray, rarest: float, count: int, rng: np.random.Generator
) -> list[list[Law]]:
    """By date, and then by each row of `shares`, (means, sites), which sums to 1."""
    means, weights, sizes = [], [], [date.size("moment") for date in draw.margins]
    # A step serves chances down to about a tenth of its own. Sparser ones bias the levels low.
    steps = max(int(np.ceil(-np.log10(rarest))), 3)
    chances, typical = ladder(rarest, shares.shape[1], steps), shares.mean(axis=0)
    for batch in weighted_replicates(draw, chances, typical / typical.max(), count, rng):
        log_chance, moment = draw.process.log_sf(batch.x), rng.random(len(batch.x))
        dates = [draw.margin_at((moment * size).astype(int), k) for k, size in enumerate(sizes)]
        means.append([shares @ margin.isf(log_chance).T for margin in dates])
        weights.append(batch.weight)
    weight = np.concatenate(weights)
    return [[Law(values, weight) for values in date] for date in np.concatenate(means, axis=-1)]


class Region(NamedTuple):
    """Stations, with their `columns`, or the cells of a grid; and each one's share of the mean."""

    shares: np.ndarray
    columns: np.ndarray | None = None
    grid: xr.Dataset | None = None

    def place(self, question: Question, draws: Draws, covariates: Iterable[str] | None) -> Draws:
        if len(self.shares) > 1:
            question.rest_on(Topic.DEPENDENCE)
        if self.columns is not None:
            return at_stations(question, draws, self.columns)
        where = resolve_places(question.network, self.grid)
        found = interpolate(question, draws, where, covariates, question.rng)
        found.state_threshold_error(question)
        return found.draws

    def observed(self, question: Question) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the stations that report in each replicate, and their share of it."""
        values = question.network.values[:, self.columns]
        reporting = ~np.isnan(values) @ self.shares
        return np.nan_to_num(values) @ self.shares / np.maximum(reporting, 1e-300), reporting


def region_of(question: Question, sites: Any, weights: Any, grid: Any = None) -> Region:
    if grid is not None:
        if sites is not None or weights is not None:
            raise InputError("A grid's cells count by their areas. Leave out sites and weights.")
        if not isinstance(grid, xr.Dataset):
            raise InputError("An area needs cells, not points. Give a grid from htsm.answers.grid.")
        areas = resolve_places(question.network, grid).table["area"].to_numpy(float)
        return Region(areas / areas.sum(), grid=grid)
    if weights is None:
        columns = arguments.station_columns(question.network, sites)
        return Region(np.full(len(columns), 1 / len(columns)), columns)
    if not isinstance(weights, Mapping | pd.Series) or sites is not None:
        raise InputError("Give the weights by station id, as in {'A': 2, 'B': 1}, and no sites.")
    ids = [name for name, _ in weights.items()]
    given = np.array([arguments.number(x, f"the weight of {k}") for k, x in weights.items()])
    columns = arguments.station_columns(question.network, ids)
    if given.min() < 0 or not given.any():
        raise InputError(
            f"The weight of {ids[given.argmin()]} is {given.min():g}. Give positive ones."
        )
    return Region(given[given > 0] / given.sum(), columns[given > 0])
