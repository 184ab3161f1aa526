"""Tail dependence by distance, lag and level, as the record shows it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, stats
from scipy.spatial.distance import cdist

from htsm.answers import arguments
from htsm.answers.summaries import by_block, check_interval, resample, summarise
from htsm.data.network import Network
from htsm.data.positions import cartesian, some_distances
from htsm.data.time.steps import clock_of
from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.results.fit import Fit

_LEVELS = np.array([0.8, 0.85, 0.9, 0.925, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999])
_PAIR_SHARES = np.array([0.01, 0.03, 0.07, 0.15, 0.28, 0.45, 0.65, 0.85])
_BLOCK = 256


def default_levels(network: Network) -> np.ndarray:
    """Those that a typical station exceeds at least twice."""
    length = np.median((~np.isnan(network.values)).sum(axis=0))
    return _LEVELS[((1 - _LEVELS) * length >= 2) | (_LEVELS <= 0.85)]


def typical_distances(network: Network) -> np.ndarray:
    network.require_positions()
    coordinates = cartesian(network.positions, network.geographic)
    if len(coordinates) < 2:
        raise InputError("Tail dependence needs two stations or more. Give a larger network.")
    return some_distances(coordinates)


def _default_edges(network: Network) -> np.ndarray:
    distances = typical_distances(network)
    inner = np.quantile(distances, _PAIR_SHARES[_PAIR_SHARES * len(distances) >= 8])
    return np.unique([0.0, *inner, np.inf])


def comparable(peaks: Peaks) -> np.ndarray:
    """The readings, fit for ranking: without the changes in time that the margins explain."""
    values = peaks.margins.network.values - np.asarray(peaks.threshold)
    cells = peaks.exceedances
    if peaks.margins.time_covariates and cells.log_tail_low is not None:
        values[cells.replicate, cells.site] = -np.asarray(cells.log_tail_low)
    return values


def _pairs(
    network: Network, edges: np.ndarray, own: bool
) -> Iterator[tuple[int, slice, Any, np.ndarray]]:
    """For each bin and block of sites: their partners as a sparse matrix, and the distances.

    With `own`, the first bin pairs each site with itself.
    """
    coordinates = cartesian(network.positions, network.geographic)
    for start in range(0, len(coordinates), _BLOCK):
        rows = slice(start, start + _BLOCK)
        distance = cdist(coordinates[rows], coordinates)
        bins = np.searchsorted(edges, distance) - 1
        np.fill_diagonal(bins[:, rows], 0 if own else -1)
        for index in range(len(edges) - 1):
            chosen = bins == index
            if chosen.any():
                yield index, rows, sparse.csr_array(chosen, dtype=np.float32), distance[chosen]


def _lagged(network: Network, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of replicates that are so many steps apart."""
    rows = np.arange(len(network.times))
    if not lag:
        return rows, rows
    clock = clock_of(network.times, network.timeline)
    later = np.minimum(np.searchsorted(clock, clock + lag - 0.25), rows[-1])
    if not (apart := np.abs(clock[later] - clock - lag) <= 0.25).any():
        raise InputError(f"No two replicates are {lag} steps apart. Give a shorter lag.")
    return rows[apart], later[apart]


def empirical_chi(
    data: Fit | Network,
    *,
    bins: Any = None,
    levels: Any = None,
    lag: int = 0,
    interval: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """How often pairs of stations exceed their quantiles together.

    Each station is ranked within its own readings, and a pair counts only when both report.

    Args:
        data: a fit or a network.
        bins: the edges of the distance classes, in km or the units of `x` and `y`. A class
            includes its upper edge. Classes without a pair are left out.
        levels: the quantiles, between 0 and 1.
        lag: take the second station so many steps later, by the dates. The first class, at
            distance 0, is then the same station.

    Returns:
        `chi` and `chibar` by `distance` (the mean in each class) and `level`. `_lower` and
        `_upper` come from resampling whole replicates. `_binomial_lower` and `_binomial_upper`
        are the paper's band, which treats pairs as independent and so is too narrow.
    """
    network = data if isinstance(data, Network) else data.network
    interval, rng = check_interval(interval), arguments.generator(seed)
    edges = _default_edges(network)
    if bins is not None:
        edges = arguments.distances(bins, "the edges of the distance classes")
    first, second = _lagged(network, lag := arguments.count(lag, "the lag", 0))
    edges = np.append(edges[0], edges) if lag else edges
    levels = default_levels(network) if levels is None else levels
    levels = arguments.numbers(levels, "levels", 0, 1)

    values = (data.values if isinstance(data, Network) else comparable(data.peaks)).T
    observed = ~np.isnan(values)
    share = stats.rankdata(values, axis=1, nan_policy="omit") / (observed.sum(1, keepdims=True) + 1)
    exceeding = [
        [sparse.csr_array((share > level)[:, times], dtype=np.float32) for times in (first, second)]
        for level in levels
    ]
    reporting = [observed[:, times].astype(np.float32) for times in (first, second)]
    # Ordered pairs in each replicate: both report; the first exceeds too; both exceed.
    counts = np.zeros((3, len(edges) - 1, len(levels), len(first)))
    pairs, total = np.zeros((2, len(edges) - 1))
    farthest = 0.0
    for index, rows, partners, distances in _pairs(network, edges, lag > 0):
        pairs[index] += len(distances)
        total[index] += distances.sum()
        farthest = max(farthest, distances.max())
        present = (partners @ reporting[1]).astype(float)
        counts[0, index] += (reporting[0][rows] * present).sum(axis=0)
        for level, (above, then) in enumerate(exceeding):
            counts[1, index, level] += above[rows].multiply(present).sum(axis=0)
            counts[2, index, level] += above[rows].multiply(partners @ then).sum(axis=0)
    used = pairs > 0
    if not used.any():
        raise InputError(
            f"No pair of stations falls between the edges {', '.join(f'{e:g}' for e in edges)}. "
            f"Give two edges or more, up to about {typical_distances(network).max():.3g}."
        )

    shortest, longest = edges[:-1].copy(), np.where(np.isinf(edges), farthest, edges)[1:]
    if lag:
        shortest[0] = longest[0] = 0
    result = xr.Dataset(
        _estimates(counts[:, used], 1 if lag else 2, interval, rng),
        {
            "distance": ("distance", total[used] / pairs[used], distance_attributes(network)),
            "level": levels,
            "shortest": ("distance", shortest[used]),
            "longest": ("distance", longest[used]),
            "pairs": ("distance", (pairs[used] / (1 if lag else 2)).astype(int)),
        },
        {"interval": interval, "notes": ""} | ({"lag": lag} if lag else {}),
    )
    rate = counts[1].sum(axis=(0, 2)) / np.maximum(counts[0].sum(axis=(0, 2)), 1)
    off = np.abs(rate - (1 - levels)) > 0.25 * (1 - levels)
    if off.any():
        result.attrs["notes"] = (
            f"Because of ties or a short record, the level {levels[off][0]:g} is exceeded by "
            f"{rate[off][0]:.2%} of the readings, not by {1 - levels[off][0]:.2%}."
        )
    return result


def distance_attributes(network: Network) -> dict[str, str]:
    return {"units": "km"} if network.geographic else {}


def _measures(reporting: np.ndarray, one: np.ndarray, both: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore"):
        chibar = 2 * np.log(one / reporting) / np.log(both / reporting) - 1
        return {"chi": both / one, "chibar": chibar}


def _estimates(
    counts: np.ndarray, repeats: int, interval: float, rng: np.random.Generator
) -> dict[str, Any]:
    resampled = _measures(*np.moveaxis(resample(by_block(counts), rng), 0, 1))

    reporting, one, both = counts.sum(axis=-1) / repeats
    variables = {"joint_exceedances": both}
    for name, estimate in _measures(reporting, one, both).items():
        variables |= summarise(resampled[name], interval, name) | {name: estimate}
        trials = one if name == "chi" else reporting
        low = np.where(both > 0, stats.beta.ppf((1 - interval) / 2, both, trials - both + 1), 0)
        high = stats.beta.isf((1 - interval) / 2, both + 1, trials - both)
        high = np.where(both < trials, high, 1)
        for end, share in (("lower", low), ("upper", high)):
            bound = _measures(reporting, one, np.minimum(share * trials, one))[name]
            variables[f"{name}_binomial_{end}"] = bound
    return {name: (("distance", "level"), values) for name, values in variables.items()}
