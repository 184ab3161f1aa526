"""The grid to which each station's readings were rounded."""

from typing import NamedTuple

import numpy as np

# A step below this share of the mean excess changes no estimate that matters.
NEGLIGIBLE = 0.05

# Least `_agreement` with a grid whose points were converted to other units and rounded again.
# Hundredths of an inch written as tenths of a millimetre reach 0.77.
_RE_ROUNDED = 0.7


class Resolution(NamedTuple):
    """Site s can report only `origin[s] + k * step[s]`, for whole k. A step of 0 means exact."""

    step: np.ndarray
    origin: np.ndarray

    def cell(self, values: np.ndarray, site: np.ndarray | int) -> np.ndarray:
        """The k of the grid point nearest to each value. Meaningless at an exact site."""
        step = np.where(self.step > 0, self.step, 1.0)[site]
        return np.ceil((values - self.origin[site]) / step - 0.5)

    def upper_edge(self, cell: np.ndarray, site: np.ndarray | int) -> np.ndarray:
        """The point halfway from grid point k to grid point k + 1."""
        return self.origin[site] + (cell + 0.5) * self.step[site]


def resolutions(values: np.ndarray) -> np.ndarray:
    """Each station's rounding step, or 0 where few readings tie. `values` is (times, sites)."""
    return detect_resolution(values).step


def detect_resolution(values: np.ndarray) -> Resolution:
    """Find each station's grid from its upper readings, which are the ones that are modelled."""
    uppers = [_upper_readings(column) for column in np.asarray(values, float).T]
    step, origin = np.array([_detect(*upper) for upper in uppers]).reshape(-1, 2).T
    found = np.sort(step[step > 0])
    if 2 * len(found) >= len(step) > 0:
        # A short record says little about its grid, so it takes the network's if that fits.
        # A small river's readings would fit a large one's grid by all lying in one cell.
        usual = found[len(found) // 2]
        for site, (levels, counts) in enumerate(uppers):
            if (
                len(levels) > 1
                and np.ptp(levels) > usual / 2
                and (step[site] == 0 or len(levels) < 6)
            ):
                agreement, phase = _agreement(levels, counts, usual)
                if agreement > 0.9:
                    step[site], origin[site] = usual, phase
    return Resolution(step, origin)


def stated_resolution(values: np.ndarray, step: float) -> Resolution:
    """Grids of a known step, shifted to pass through each station's readings."""
    origin = np.zeros(values.shape[1])
    for site, column in enumerate(values.T):
        levels, counts = _upper_readings(column)
        if step > 0 and len(levels):
            agreement, phase = _agreement(levels, counts, step)
            origin[site] = phase if agreement > _RE_ROUNDED else 0.0
    return Resolution(np.full(len(origin), float(step)), origin)


def without_negligible(resolution: Resolution, values: np.ndarray) -> Resolution:
    """Make exact the sites whose step is tiny beside the spread of their highest tenth."""
    step = resolution.step.copy()
    for site in np.flatnonzero(step):
        column = np.sort(values[~np.isnan(values[:, site]), site])
        top = column[-max(len(column) // 10, 15) :]
        if step[site] < NEGLIGIBLE * (top.mean() - top[0]):
            step[site] = 0.0
    return Resolution(step, resolution.origin)


def describe_steps(steps: np.ndarray) -> str:
    """For example "2.54 at 12 stations and 0.254 at 52 stations"."""
    groups: list[list[float]] = []
    for step in np.sort(steps[steps > 0])[::-1]:
        if groups and step > 0.98 * groups[-1][0]:
            groups[-1].append(step)
        else:
            groups.append([step])
    return " and ".join(
        f"{np.median(group):.3g} at {len(group)} station{'s' * (len(group) > 1)}"
        for group in groups
    )


def _upper_readings(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of the upper half (or the top 100), and how often each occurs."""
    readings = np.sort(column[np.isfinite(column)])
    if len(readings) and np.mean(readings == readings[0]) > 0.25:
        readings = readings[readings > readings[0]]  # Dry days tie without any rounding.
    if not len(readings):
        return readings, np.zeros(0, int)
    readings = readings[readings >= readings[-max(len(readings) // 2, min(len(readings), 100))]]
    # Single precision and arithmetic leave equal readings slightly apart.
    starts = np.flatnonzero(np.diff(readings, prepend=-np.inf) > 1e-7 * np.ptp(readings))
    return readings[starts], np.diff(starts, append=len(readings))


def _agreement(levels: np.ndarray, counts: np.ndarray, step: float) -> tuple[float, float]:
    """The length of the mean of exp(2 pi i y / step), 1 on a perfect grid, and its origin."""
    mean = np.average(np.exp(2j * np.pi * levels / step), weights=counts)
    return float(abs(mean)), float(np.round(np.angle(mean) / (2 * np.pi), 9) * step)


def _detect(levels: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    if len(levels) < 3 or counts[counts > 1].sum() < 0.5 * counts.sum():
        return 0.0, 0.0
    # Ties in a few heaps, such as a cap or a filler, are not rounding.
    if (counts > 1).sum() < min(3, len(levels) - 1):
        return 0.0, 0.0
    common = counts >= 0.2 * np.sort(counts)[-3]
    candidates = [
        _fit_step(levels[common], levels, counts),
        _fit_step(levels, levels, counts),
        float(np.diff(levels).min()),
    ]
    # Among a few values, some grid or other always fits roughly.
    needed = _RE_ROUNDED if len(levels) >= 8 and counts.sum() >= 50 else 0.98
    for step in sorted(candidates, reverse=True):
        step = float(f"{step:.10g}")
        agreement, origin = _agreement(levels, counts, step)
        if agreement > needed and step > 1e-4 * np.ptp(levels):
            return step, origin
    return 0.0, 0.0


def _fit_step(guide: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> float:
    """Guess the step from the smaller gaps in `guide`, then refine it on all the levels."""
    gaps = np.diff(guide)
    small = np.quantile(gaps, 0.25, method="lower")
    step = gaps[(gaps > 0.6 * small) & (gaps < 1.6 * small)].mean()
    index = np.concatenate([[0], np.cumsum(np.round(gaps / step))])
    step, origin = np.polyfit(index, guide, 1)
    for _ in range(2):
        position = (levels - origin) / step
        index = np.round(position)
        near = np.abs(position - index) < 0.3
        if len(np.unique(index[near])) < 2:
            break
        step, origin = np.polyfit(index[near], levels[near], 1, w=np.sqrt(counts[near]))
    # On a grid that was rounded only once, the usual gap is the step, and no stray reading
    # pulls at it.
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    loss = _agreement(levels, counts, step)[0] - _agreement(levels, counts, usual)[0]
    return usual if abs(usual / step - 1) < 0.01 and loss < 1e-3 else float(step)
