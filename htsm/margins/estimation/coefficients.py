"""The margins' coefficients and their bootstrap draws, each computed when first needed."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from htsm.dependence.fields.sites import Sites
from htsm.margins.censoring.peaks import EXCEEDANCE, MISSING, Exceedances, at_cells, in_time
from htsm.margins.censoring.thresholds import Regression, perturb, share_below
from htsm.margins.estimation.likelihood import FAMILIES, LOCATION, SCALE, Family
from htsm.margins.estimation.low_maxima import without_low_maxima
from htsm.margins.estimation.pooling import PooledFit, Readings
from htsm.margins.estimation.sizes import upper_half
from htsm.margins.estimation.surfaces import Surface, spatial_features

DRAWS = 200
# For the scale's and the shape's coordinates: the deviation of the normal prior of their mean,
# which matters only with almost no data, and the scale of the half-normal one of their spreads.
_SCALE_PRIOR, _SHAPE_PRIOR = (3.0, 0.5), (0.5, 0.1)
_SLOPE_SD = 1.0  # for each standard deviation of a covariate


class Coefficients(NamedTuple):
    """Margins in the user's units. Bootstrap draws have one more axis, in front.

    Attributes:
        threshold, scale: (sites,), with every time covariate at its mean.
        shape, prob_below: (sites,).
        threshold_slope: (sites, threshold covariates), per unit of each.
        log_scale_slope: (scale covariates,), per unit of each. The effect of a station's
            covariates is already in `scale`.
        location, location_slope: of a generalized extreme-value law, like the threshold's; or None.
    """

    threshold: np.ndarray
    scale: np.ndarray
    shape: np.ndarray
    prob_below: np.ndarray
    threshold_slope: np.ndarray
    log_scale_slope: np.ndarray
    location: Any = None
    location_slope: Any = None


class Influence(NamedTuple):
    """Without station s, the others' margins would change by `response @ without[s]`.

    Attributes:
        without: (sites, terms).
        response: (sites, 2 or 3, terms): of the log scale, the shape and any location.
    """

    without: np.ndarray
    response: np.ndarray


class Estimated(NamedTuple):
    """What an `Estimator` computed, as read back from a file."""

    estimate: Coefficients
    bootstrap: Coefficients
    influence: Influence | None


def blocks(replicates: int) -> np.ndarray:
    """Each replicate's bootstrap block: itself, or in a long record one of 200 to 400 runs.

    Runs cost little precision there, and they keep a spell of several days together.
    """
    return np.arange(replicates) // max(replicates // 200, 1)


def block_weights(replicates: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, blocks): Bayesian bootstrap weights, with mean 1. None is ever zero."""
    weights = rng.standard_exponential((draws, blocks(replicates)[-1] + 1))
    return weights / weights.mean(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Estimator:
    """Fits the margins to censored data.

    Attributes:
        kind, threshold, prob_below: as in `Peaks`.
        values, sizes: the readings, and the stations' `relative_sizes`.
        law: a key of `FAMILIES`.
        cells: what it is fitted to, without padding: the exceedances, or all the maxima.
        step: (sites,), of the rounding.
        known_rate: whether the user gave `prob_below`.
        at_reading: (replicates, sites), the exact readings that were taken as thresholds.
        regression, threshold_units: how thresholds follow covariates, if they do, and the
            standard deviation of each of those.
        scale_covariates: each (sites,) or (replicates, 1).
        vary: whether sites have effects of their own.
    """

    kind: np.ndarray
    threshold: np.ndarray
    prob_below: np.ndarray
    sites: Sites
    values: np.ndarray
    sizes: np.ndarray
    law: str
    cells: Exceedances
    step: np.ndarray
    known_rate: bool
    at_reading: np.ndarray
    regression: Regression | None
    threshold_units: np.ndarray
    scale_covariates: list[np.ndarray]
    vary: bool
    seed: int

    @cached_property
    def estimate(self) -> Coefficients:
        return self._in_units(
            self.pooled.terms, self.pooled.parameters, self._lines, self.prob_below
        )

    @cached_property
    def bootstrap(self) -> Coefficients:
        """A fixed threshold keeps its place while its rate varies; a regressed one the reverse.

        The law of maxima gives the rate itself, at any threshold.
        """
        rng = np.random.default_rng([self.seed, 1])
        weights = block_weights(len(self.kind), DRAWS, rng)
        by_replicate = weights[:, blocks(len(self.kind))]
        lines = np.repeat(self._lines[None], DRAWS, axis=0)
        prob_below = np.repeat(self.prob_below[None], DRAWS, axis=0)
        if self.regression is not None and not self._maxima:
            lines += self._line_changes(self.regression, by_replicate)
        elif not (self.known_rate or self._maxima):
            # With m readings above it and one on it, a threshold has a rate of Beta(m + 1, n - m).
            itself = by_replicate @ (self.at_reading / np.maximum(self.at_reading.sum(axis=0), 1))
            rest = rng.standard_exponential(itself.shape) * (itself > 0)
            prob_below = share_below(
                by_replicate @ (self.kind == EXCEEDANCE) + itself,
                by_replicate @ (self.kind != MISSING) + rest,
                np.maximum(rng.gamma(0.5, size=prob_below.shape), 1e-6),
            )
        terms, parameters = self.pooled.resample(weights[:, : self._blocks.max() + 1], rng)
        if self._sized:  # the fit took the sizes as known, and the scales follow their errors
            variation = (self._moments["scale"] / self._moments["size"]).fillna(1).to_numpy()
            error = variation / np.sqrt(np.maximum(np.sum(self.kind != MISSING, axis=0), 1))
            parameters[..., SCALE] += error * rng.standard_normal(prob_below.shape)
        found = self._in_units(terms, parameters, lines, prob_below)
        return found._replace(shape=found.shape * [self._shrinkage(x) for x in parameters])

    @cached_property
    def influence(self) -> Influence:
        without, response = self.pooled.influence()
        response = response[:, : self._family.size]
        response[:, SCALE] -= 0 if self._maxima else response[:, 1]
        response[:, 1] *= 1 + self.estimate.shape[:, None]
        response[:, LOCATION:] *= self._units[1][:, None, None]
        return Influence(without.astype(np.float32), response.astype(np.float32))

    def _shrinkage(self, parameters: np.ndarray) -> np.ndarray:
        """(sites,): for the shape of a draw whose law would end short of one of its readings.
        It then ends just past that reading."""
        location, scale, shape = self._family.natural(self.pooled.coordinates(parameters))
        low, high = self.pooled.data[:2]
        overshoot = np.ones(len(parameters))
        reach = -shape * (np.where(shape < 0, low, high) - location) / scale
        np.maximum.at(overshoot, self.cells.site, reach * 1.001)
        return 1 / overshoot

    @property
    def _maxima(self) -> bool:
        return self.law == "gev"

    @property
    def _family(self) -> Family:
        return FAMILIES[self.law]

    @property
    def _blocks(self) -> np.ndarray:
        return blocks(len(self.kind))[self.cells.replicate]

    @cached_property
    def _moments(self) -> pd.DataFrame:
        return upper_half(self.values)

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        """Each site's zero and unit: with these, nothing depends on the data's. An excess has its
        threshold as zero, and a station whose size matters its own location."""
        if not self._maxima:
            excess = (self.cells.low + self.cells.high) / 2 - self._thresholds
            return 0 * self.sizes, self.sizes * np.mean(excess / self.sizes[self.cells.site])
        location, unit = self._moments["location"], (self._moments["scale"] / self.sizes).median()
        zero = location.where(self._sized & location.notna(), (location / self.sizes).mean())
        return zero.to_numpy(), self.sizes * np.nan_to_num(unit, nan=np.nanstd(self.values))

    @property
    def _sized(self) -> bool:
        return bool(np.ptp(self.sizes))

    @property
    def _thresholds(self) -> np.ndarray:
        return at_cells(self.threshold, self.cells.replicate, self.cells.site)

    @property
    def _lines(self) -> np.ndarray:
        return self.threshold[:, None] if self.regression is None else self.regression.coefficients

    @cached_property
    def pooled(self) -> PooledFit:
        """The parameters are the family's coordinates, the log scale's slopes in time, and then
        any location's. The stations' covariates are the scale's terms after the first."""
        replicate, site, count = self.cells.replicate, self.cells.site, len(self.step)
        used = np.bincount(site, minlength=count) > 0
        vary = self.vary and used.sum() > 1
        scaled = [(x - x.mean()) / x.std() for x in self.scale_covariates]
        trends = [x[replicate, 0] for x in scaled if in_time(x)]
        ones, features = np.ones((count, 1)), spatial_features(self.sites, used)
        surface = partial(Surface.of, features=features, used=used)
        columns = np.column_stack([ones, *(x for x in scaled if not in_time(x))])
        slopes = [_SLOPE_SD] * (columns.shape[1] - 1)
        surfaces = [
            surface(columns, [_SCALE_PRIOR[0], *slopes], vary * _SCALE_PRIOR[1]),
            surface(ones, [_SHAPE_PRIOR[0]], vary * _SHAPE_PRIOR[1]),
        ]
        start, drifts, (zero, unit) = np.zeros((count, self._family.size)), [], self._units
        if self._maxima:
            start[:, LOCATION] = np.nan_to_num((self._moments["location"] - zero) / unit)
            start[:, SCALE] = np.nan_to_num(np.log(self._moments["scale"] / unit)) * vary
            spread = max(start[:, LOCATION].std(), 0.3)
            pooled = surface(columns, [10 * spread] * len(columns.T), spread)
            # A size is all but the location itself, which would so be pooled with itself.
            surfaces.append(
                Surface(ones, np.ones(1), np.zeros(0), 10.0, False) if self._sized else pooled
            )
            drifts = (
                [] if self.regression is None else list(self.regression.design[replicate].T[1:])
            )
        surfaces += [surface(ones, [_SLOPE_SD], 0.0)] * len(trends)
        surfaces += [surface(ones, [3 * _SLOPE_SD], vary * 0.5)] * len(drifts)
        origin = zero[site] if self._maxima else self._thresholds
        data = Readings(
            (self.cells.low - origin) / unit[site],
            (self.cells.high - origin) / unit[site],
            site,
            self._blocks,
            np.column_stack([np.ones((len(site), self._family.size)), *trends, *drifts]),
            np.r_[: self._family.size, [SCALE] * len(trends), [LOCATION] * len(drifts)].astype(int),
            self.step / unit,
        )
        # With a shape of 0 the law has no end, so every reading starts possible.
        start = np.pad(start, [(0, 0), (0, len(trends) + len(drifts))])

        def fit(data: Readings, start: np.ndarray = start) -> PooledFit:
            return PooledFit(self._family, data, surfaces, start)

        if not self._maxima:
            return fit(data).pool()
        dry = ((self.values == 0) & ~(self.values < 0).any(axis=0))[replicate, site]
        return without_low_maxima(fit, data, self._thresholds / unit[site], dry)

    def _line_changes(self, regression: Regression, weights: np.ndarray) -> np.ndarray:
        quantile, design, coefficients, readings, own = regression
        changes = np.zeros((len(weights), *coefficients.shape))
        for site in np.unique(self.cells.site):
            rows, terms = ~np.isnan(readings[:, site]), slice(None if own[site] else 1)
            residuals = readings[rows, site] - design[rows] @ coefficients[site]
            changes[:, site, terms] = perturb(
                residuals, design[rows, terms], quantile, weights[:, rows]
            )
        # Slopes that a site borrows are as uncertain as the least certain of the others.
        relative = changes / self.sizes[:, None]
        widest = np.argmax(relative[:, :, 0].std(axis=0) * own)
        changes[:, ~own] += relative[:, [widest]] * self.sizes[~own, None]
        return changes

    def _in_units(
        self, terms: np.ndarray, parameters: np.ndarray, lines: np.ndarray, prob_below: np.ndarray
    ) -> Coefficients:
        size, (zero, unit) = self._family.size, self._units
        location, scale, shape = self._family.natural(np.moveaxis(parameters[..., :size], -1, 0))
        timed = np.array([in_time(x) for x in self.scale_covariates], bool)
        slopes = np.zeros((*terms.shape[:-1], len(timed)))
        slopes[..., timed] = parameters[..., size : size + timed.sum()].mean(axis=-2)
        # The terms are net of the sizes, whose own slopes belong to the scale's.
        columns = [x / x.std() for x in self.scale_covariates if not in_time(x)]
        of_sizes = np.linalg.lstsq(np.column_stack([unit**0, *columns]), np.log(self.sizes))[0]
        slopes[..., ~timed] = terms[..., 1 : len(of_sizes)] + of_sizes[1:]
        found = Coefficients(
            threshold=lines[..., 0],
            scale=unit * scale,
            shape=shape,
            prob_below=prob_below,
            threshold_slope=lines[..., 1:] / self.threshold_units,
            log_scale_slope=slopes / np.array([x.std() for x in self.scale_covariates]),
        )
        if not self._maxima:
            return found
        drifts = unit[:, None] * parameters[..., size + timed.sum() :] / self.threshold_units
        return found._replace(location=zero + unit * location, location_slope=drifts)
