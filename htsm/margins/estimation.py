"""The margins' coefficients and their bootstrap draws, each computed when first needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from htsm.margins.peaks import EXCEEDANCE, MISSING, Exceedances, at_cells, in_time
from htsm.margins.pooling import Excesses, PooledFit
from htsm.margins.thresholds import Regression, perturb, share_below

DRAWS = 200


class Coefficients(NamedTuple):
    """Margins in the user's units. Bootstrap draws have one more axis, in front.

    Attributes:
        threshold, scale: (sites,), with every time covariate at its mean.
        shape, prob_below: (sites,).
        threshold_slope: (sites, threshold covariates), per unit of each.
        log_scale_slope: (scale covariates,), per unit of each. The effect of a station's
            covariates is already in `scale`.
    """

    threshold: np.ndarray
    scale: np.ndarray
    shape: np.ndarray
    prob_below: np.ndarray
    threshold_slope: np.ndarray
    log_scale_slope: np.ndarray


class Estimated(NamedTuple):
    """What an `Estimator` computed, as read back from a file."""

    estimate: Coefficients
    bootstrap: Coefficients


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
        cells: the exceedances, without padding.
        known_rate: whether the user gave `prob_below`.
        regression, threshold_units: how thresholds follow covariates, if they do, and the
            standard deviation of each of those.
        scale_covariates: each (sites,) or (replicates, 1).
        vary: whether sites have effects of their own.
    """

    kind: np.ndarray
    threshold: np.ndarray
    prob_below: np.ndarray
    cells: Exceedances
    known_rate: bool
    regression: Regression | None
    threshold_units: np.ndarray
    scale_covariates: list[np.ndarray]
    vary: bool
    seed: int

    @cached_property
    def estimate(self) -> Coefficients:
        return self._in_units(self._fit.common, self._fit.effects, self._lines, self.prob_below)

    @cached_property
    def bootstrap(self) -> Coefficients:
        """A fixed threshold keeps its place while its rate varies; a regressed one the reverse."""
        rng = np.random.default_rng([self.seed, 1])
        weights = block_weights(len(self.kind), DRAWS, rng)
        by_replicate = weights[:, blocks(len(self.kind))]
        lines = np.repeat(self._lines[None], DRAWS, axis=0)
        prob_below = np.repeat(self.prob_below[None], DRAWS, axis=0)
        if self.regression is not None:
            lines += self._line_changes(self.regression, by_replicate)
        elif not self.known_rate:
            prob_below = share_below(
                by_replicate @ (self.kind == EXCEEDANCE),
                by_replicate @ (self.kind != MISSING),
                np.maximum(rng.gamma(0.5, size=prob_below.shape), 1e-6),
            )
        return self._in_units(*self._fit.resample(weights, rng), lines, prob_below)

    @property
    def _lines(self) -> np.ndarray:
        return self.threshold[:, None] if self.regression is None else self.regression.coefficients

    @cached_property
    def _fit(self) -> PooledFit:
        replicate, site = self.cells.replicate, self.cells.site

        columns = [
            at_cells((x - x.mean()) / x.std(), replicate, site) for x in self.scale_covariates
        ]
        threshold = at_cells(self.threshold, replicate, site)
        data = Excesses(
            low=self.cells.low - threshold,
            high=self.cells.high - threshold,
            site=site,
            block=blocks(len(self.kind))[replicate],
            design=np.reshape(columns, (len(columns), len(site))).T,
            sites=self.kind.shape[1],
        )
        return PooledFit(data, self.vary)

    @staticmethod
    def _line_changes(regression: Regression, weights: np.ndarray) -> np.ndarray:
        quantile, design, coefficients, readings, own = regression
        changes = np.zeros((len(weights), *coefficients.shape))
        for site in np.flatnonzero(own):
            rows = ~np.isnan(readings[:, site])
            residuals = readings[rows, site] - design[rows] @ coefficients[site]
            changes[:, site] = perturb(residuals, design[rows], quantile, weights[:, rows])
        # A site without slopes of its own is at least as uncertain as the least certain other.
        widest = np.argmax(changes[:, :, 0].std(axis=0))
        changes[:, ~own] = changes[:, [widest]]
        return changes

    def _in_units(
        self, common: np.ndarray, effects: np.ndarray, lines: np.ndarray, prob_below: np.ndarray
    ) -> Coefficients:
        slopes = common[..., 2:] / np.array([x.std() for x in self.scale_covariates])
        log_scale = common[..., :1] + effects[..., 0]
        for index, x in enumerate(self.scale_covariates):
            if not in_time(x):
                log_scale = log_scale + slopes[..., [index]] * (x - x.mean())
        return Coefficients(
            threshold=lines[..., 0],
            scale=np.exp(log_scale),
            shape=np.expm1(common[..., 1:2] + effects[..., 1]),
            prob_below=prob_below,
            threshold_slope=lines[..., 1:] / self.threshold_units,
            log_scale_slope=slopes,
        )
