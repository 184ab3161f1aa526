"""The margin-only fit, which shares strength between stations, and its errors.

Each station has a vector of parameters: its family's coordinates, and slopes on covariates in time.
Each parameter is a `Surface`. The estimate maximises the likelihood of independent readings times
those priors. Its errors allow for the dependence between stations.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import linalg, stats

from htsm.margins.estimation.likelihood import FAR_BELOW, LOCATION, SCALE, SHAPE, Family
from htsm.margins.estimation.shape import ScaleEffects, integrated_shape
from htsm.margins.estimation.surfaces import Surface

_ROUNDS, _ROUND_DRAWS = 3, 400
_MANY = 100  # excesses at the median station; from there on the scales need no integrating
_ROUGHLY = (
    0.005  # a gain in log likelihood for each station, at which any fit but the last may stop
)
# A fit of maxima can run away, as the law's lower end closes on the lowest. It stops, unsettled,
# at this shape, which is past any in nature. Excesses have no such end, and may be as heavy as X.
_WALL = np.log1p(2.0)
_HELD = 1e7  # the precision of a prior that holds a term
_OUTLYING = 3  # squared standard errors: the most that one reading may say of a station
_LARGEST_ERROR = 0.5  # a standard deviation, past which the first-order bias is no guide
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(5)
_LAGUERRE = np.polynomial.laguerre.lagvander(_NODES, 2).T * _WEIGHTS


class Readings(NamedTuple):
    """What the fit sees, in units of about the law's scale.

    Attributes:
        low, high: each reading; an interval where they differ.
        site, block: its site, and its group of replicates. Groups are independent.
        design: (readings, parameters): ones for the family's coordinates, and then covariates.
        target: (parameters,): the coordinate to which each adds.
        step: (sites,), of the rounding.
    """

    low: np.ndarray
    high: np.ndarray
    site: np.ndarray
    block: np.ndarray
    design: np.ndarray
    target: np.ndarray
    step: np.ndarray


class _System(NamedTuple):
    """The curvature of the objective, with each station's own effects eliminated.

    Attributes:
        inverse: (sites, parameters, parameters): of their curvature, prior included.
        passed: likewise: how much of a change in its prior mean reaches a station's parameters.
        common: (terms, terms): the inverse of the curvature that is left for the surfaces' terms.
        precision: (terms,), of their priors.
    """

    inverse: np.ndarray
    passed: np.ndarray
    common: np.ndarray
    precision: np.ndarray


def _matrix_power(matrices: np.ndarray, power: float, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, least)[..., None, :] ** power @ vectors.mT


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("sij,...sj->...si", matrices, vectors)


def _student_stretch(noise: np.ndarray) -> np.ndarray:
    """(parameters,): the error that the stations share has a variance that rests on a few large
    events. This is how much wider Student's 90% interval is, with Satterthwaite's freedom."""
    variances = (noise.sum(axis=1) ** 2).reshape(3, -1, noise.shape[-1]).sum(axis=0) + 1e-100
    freedom = np.maximum(variances.sum(axis=0) ** 2 / (variances**2).sum(axis=0), 4.0)
    return stats.t.ppf(0.95, freedom) / stats.norm.ppf(0.95)


class PooledFit:
    """The fit, made on construction from a `start`, (sites, parameters), that the readings allow.

    The surfaces' spreads are first guesses, until `pool` estimates them.

    Attributes:
        terms: the coefficients of all the surfaces' bases, end to end.
        effects: (sites, parameters), the stations' own.
        unsettled: (sites,), the log likelihood that Newton's last step still promised there.
    """

    def __init__(
        self, family: Family, data: Readings, surfaces: list[Surface], start: np.ndarray
    ) -> None:
        self.family, self.data, self._surfaces = family, data, surfaces
        self._counts = np.bincount(data.site, minlength=len(start))
        self._cut = self._by_site(data.low == FAR_BELOW) / np.maximum(self._counts, 1)
        stacked = linalg.block_diag(*(surface.basis for surface in surfaces))
        self._basis = stacked.reshape(len(surfaces), len(start), -1).swapaxes(0, 1).copy()
        self.terms, self.effects = np.zeros(stacked.shape[1]), start
        self._spreads, self._tilt = [s.at(0.5) for s in surfaces], np.zeros(start.shape)
        self._shape_term, self._held = surfaces[SCALE].basis.shape[1], np.zeros_like(self.terms)
        few = np.median(self._counts[self._counts > 0]) < _MANY
        self._holds = bool(surfaces[SCALE].prior and few and family.size <= LOCATION)
        self._minimise(_ROUGHLY)

    def pool(self) -> Self:
        for _ in range(_ROUNDS if self._surfaces[SCALE].prior else 0):
            noise, rng = self._noise(), np.random.default_rng(0)
            noise = noise[noise.any(axis=(1, 2))]  # so that an empty block moves no estimate
            self._estimate_spreads(noise)
            weights = rng.standard_normal((_ROUND_DRAWS, len(noise)))
            errors = self._changes(np.tensordot(weights, noise, 1), rng)[1]
            if self._holds:
                self._integrate_shape(self._mean_shape(errors).std())
            self._allow_for_bias(errors)
            self._minimise(_ROUGHLY)
        self._minimise(1e-8)
        return self

    def losses(self, parameters: np.ndarray) -> np.ndarray:
        """(sites,): minus the log likelihood."""
        at = self.coordinates(parameters)
        return self._by_site(self.family.loss(self.data.low, self.data.high, at))

    def _estimate_spreads(self, noise: np.ndarray) -> None:
        inverse = np.linalg.inv(self._information())
        alone = self.parameters - _times(inverse, self._gradient())
        errors, variances = _times(inverse, noise).T, np.einsum("sjj->js", inverse).copy()
        # One outlying reading must not pass for a station whose shape differs.
        own = self._by_site(_times(inverse[self.data.site], self._gradients().T)[:, SHAPE] ** 2)
        excess = np.maximum(own / variances[SHAPE] / _OUTLYING, 1)
        variances[SHAPE] *= excess
        errors[SHAPE] *= np.sqrt(excess)[:, None]
        each = zip(self._surfaces, alone.T, variances, errors, strict=True)
        self._spreads = [surface.spreads(y, v, e.T) for surface, y, v, e in each]

    def _allow_for_bias(self, errors: np.ndarray) -> None:
        """From the errors of the family's coordinates at each station's own mean covariates."""
        design = self._by_site(self.data.design.T) / np.maximum(self._counts, 1)[:, None]
        errors = errors * design @ np.eye(self.family.size)[self.data.target]
        size = errors[..., :LOCATION].std(axis=0).max(axis=1, keepdims=True)
        errors = errors / np.maximum(size / _LARGEST_ERROR, 1)
        covariance = np.einsum("nsi,nsj->sij", errors, errors) / len(errors)
        bias = self.family.bias(covariance, self.parameters.T[: self.family.size])
        # Most of the bias comes from the lowest readings, so it goes where they are censored.
        self._tilt[:, : self.family.size] = (self._counts * (self._cut < 0.1))[:, None] * bias

    def _mean_shape(self, parameters: np.ndarray) -> np.ndarray:
        return np.average(parameters[..., SHAPE], axis=-1, weights=self._counts)

    def _integrate_shape(self, error: float) -> None:
        """Hold the common shape at its estimate, which has this standard error."""
        data, at, spreads = self.data, self.coordinates(self.parameters), self._spreads[SCALE]
        common = self._mean_shape(self.parameters)

        def losses(change: np.ndarray, value: float) -> np.ndarray:
            moved = np.array([at[SCALE] + change[data.site], at[SHAPE] + value - common])
            return self._by_site(np.minimum(self.family.loss(data.low, data.high, moved), 1e3))

        # A likelihood sharpened by a dispersion under 1 would let a short tail collapse.
        law = np.sqrt(spreads.own * spreads.dispersion), max(spreads.dispersion, 1.0)
        scales = ScaleEffects(
            self.effects[:, SCALE], self._counts, *law, self._surfaces[SCALE].prior
        )
        prior_sd, term = np.sqrt(self._surfaces[SHAPE].fixed[0]), self._shape_term
        # From n independent excesses the shape has a variance of 1 / n, and a bias of -3 / n.
        bias = -3 * min(error, _LARGEST_ERROR / 2) ** 2
        found = integrated_shape(losses, scales, error / 20, prior_sd) - bias
        self._held[term] = self.terms[term] + found - common

    @property
    def parameters(self) -> np.ndarray:
        """(sites, parameters)"""
        return self._basis @ self.terms + self.effects

    def coordinates(self, parameters: np.ndarray) -> np.ndarray:
        """The family's, at each reading."""
        data = self.data
        return np.eye(self.family.size)[:, data.target] @ (parameters[data.site] * data.design).T

    def resample(
        self, weights: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of `terms` and `parameters`: one Newton step for each row of weights on blocks."""
        noise = self._noise()
        within = rng.standard_normal((len(weights), len(noise) - weights.shape[1]))
        terms, parameters = self._changes(
            np.tensordot(np.hstack([weights - 1, within]), noise, 1), rng
        )
        shared = np.average(parameters, axis=1, weights=self._counts, keepdims=True)
        parameters += (_student_stretch(noise) - 1) * shared
        return self.terms + terms, self.parameters + parameters

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """The change in `terms` without each station's readings, (sites, terms); and the change
        in each station's parameters for a unit of each term, (sites, parameters, terms)."""
        system, basis = self._system(self._curvature()), self._basis
        reach = basis @ system.common
        weight = (np.eye(basis.shape[1]) - system.inverse * self._own) * self._own[:, None]
        kept = np.eye(basis.shape[1]) - weight @ reach @ basis.mT
        gradient = self._gradient()
        if self._holds:  # less what presses on the shape everywhere, which the integral allows for
            gradient[:, SHAPE] -= self._counts * gradient[:, SHAPE].sum() / self._counts.sum()
        pull = np.linalg.solve(kept, gradient[..., None])
        return (pull * reach).sum(axis=1), system.passed @ basis

    @property
    def _own(self) -> np.ndarray:
        return 1 / np.array([spreads.own for spreads in self._spreads])

    def _precision(self, held: bool) -> np.ndarray:
        pairs = zip(self._surfaces, self._spreads, strict=True)
        found = 1 / np.concatenate([np.r_[a.fixed, b.patterns] for a, b in pairs])
        found[self._shape_term] += _HELD * held
        return found

    def _by_site(self, values: np.ndarray) -> np.ndarray:
        """Sums over the last axis, with the sites first."""
        rows = values.reshape(-1, values.shape[-1])
        sums = [np.bincount(self.data.site, row, len(self._counts)) for row in rows]
        return np.transpose(sums).reshape(-1, *values.shape[:-1])

    def _gradient(self) -> np.ndarray:
        return self._by_site(self._gradients()) + self._tilt

    def _gradients(self) -> np.ndarray:
        """(parameters, readings)"""
        data = self.data
        found = self.family.gradient(data.low, data.high, self.coordinates(self.parameters))
        return found[data.target] * data.design.T

    def _information_each(self) -> np.ndarray:
        """Under a short tail much of Fisher's lies farther out than m readings reach. What they
        do hold is close to Fisher's at 1 - 1 / sqrt(m) times the shape. The 1 / 4m is the rest of
        the variance of the log of m exponentials' mean."""
        at = self.parameters.T[: self.family.size]
        shape, counts = np.expm1(at[SHAPE]), np.maximum(self._counts, 1)
        at[SHAPE] = np.log1p(shape - np.minimum(shape, 0) / np.sqrt(counts) + 0.25 / counts)
        return self.family.information(self.data.step, at, self._cut)

    def _information(self) -> np.ndarray:
        design, target = self.data.design.T, self.data.target
        found = self._information_each()[:, target][..., target]
        return found * self._by_site(design[:, None] * design) + 1e-6 * np.eye(len(target))

    def _curvature(self) -> np.ndarray:
        """The observed one, but in no direction under a tenth of the expected."""
        data, design = self.data, self.data.design.T
        found = self.family.curvature(data.low, data.high, self.coordinates(self.parameters))
        found = self._by_site(found[data.target][:, data.target] * design[:, None] * design)
        inverse = np.linalg.inv(root := np.linalg.cholesky(self._information()))
        return root @ _matrix_power(inverse @ found @ inverse.mT, 1, 0.1) @ root.mT

    def _system(self, curvature: np.ndarray, held: bool = False) -> _System:
        inverse, basis = np.linalg.inv(curvature + np.diag(self._own)), self._basis
        passed = inverse * self._own
        left = np.tensordot(basis, curvature @ passed @ basis, ([0, 1], [0, 1]))
        precision = self._precision(held)
        return _System(inverse, passed, np.linalg.inv(left + np.diag(precision)), precision)

    def _step(
        self, system: _System, gradient: np.ndarray, terms: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, in the terms and the parameters, from where they stand against their priors."""
        own = -_times(system.inverse, gradient + self._own * effects)
        curved = _times(system.passed.mT, gradient) - self._own * (
            effects - _times(system.passed, effects)
        )
        pull = np.tensordot(curved, self._basis, 2) + system.precision * terms
        change = -pull @ system.common
        return change, own + _times(system.passed, np.tensordot(change, self._basis, (-1, -1)))

    def _objective(self, terms: np.ndarray, effects: np.ndarray) -> float:
        parameters = self._basis @ terms + effects
        if self.family.size > LOCATION and parameters[:, SHAPE].max() > _WALL:
            return np.inf
        prior = self._precision(self._holds) @ (terms - self._held) ** 2
        prior += np.sum(self._own * effects**2)
        return float(self.losses(parameters).sum() + prior / 2 + np.sum(self._tilt * parameters))

    def _minimise(self, least_gain: float) -> None:
        """Newton's method with halved steps, so that no reading ever leaves the support."""
        value = self._objective(self.terms, self.effects)
        for _ in range(100):
            curvature, off = self._curvature(), self.terms - self._held
            system = self._system(curvature, self._holds)
            terms, parameters = self._step(system, self._gradient(), off, self.effects)
            self.unsettled = np.sum(parameters * _times(curvature, parameters), axis=1) / 2
            effects = parameters - self._basis @ terms
            for length in 0.5 ** np.arange(30):
                trial = self.terms + length * terms, self.effects + length * effects
                if (found := self._objective(*trial)) <= value:
                    break
            else:
                return
            (self.terms, self.effects), gain, value = trial, value - found, found
            if gain < least_gain * len(effects):
                return

    def _noise(self) -> np.ndarray:
        """(3 * blocks, sites, parameters): independent parts of the error of the gradient.

        A record that missed a large event has small gradients, and would seem the more certain for
        it. So each station's have the variance that its law implies, and only their correlation
        comes from the record. A reading may lie anywhere in the range of chances of its rank, and
        the readings of a block lie alike. A block's three rows are the mean over that range, and
        two Laguerre terms of the variation in it. The means come first.
        """
        data, family, counts = self.data, self.family, np.maximum(self._counts, 1)
        middle, at = (data.low + data.high) / 2, self.coordinates(self.parameters)
        ranks = pd.Series(-family.cumulative_hazard(middle, at)).groupby(data.site)
        above, last = ranks.rank(method="min").to_numpy() - 1, ranks.rank(method="max").to_numpy()
        chance = (above + (last - above) * np.exp(-_NODES[:, None])) / counts[data.site]
        typical = np.zeros((family.size, 1, 1))
        typical[SHAPE] = self._mean_shape(self.parameters)
        root = np.linalg.cholesky(family.information(np.zeros(1), typical[..., 0])[0])
        scores = _LAGUERRE @ family.gradient_at(chance, 0.0, typical, self._cut[data.site])
        scores = np.tensordot(np.linalg.inv(root), scores, 1)
        scores[:, 0] -= (self._by_site(scores[:, 0]) / counts[:, None])[data.site].T
        found = self._by_site(np.einsum("ikn,jkn->ijn", scores, scores)) / counts[:, None, None]
        colour = np.linalg.cholesky(self._information_each()) @ _matrix_power(found, -0.5, 1e-3)
        scores = _times(colour[data.site], np.moveaxis(scores, 0, -1))
        noise = np.zeros((3, data.block.max() + 1, *self.effects.shape))
        cells: Any = slice(None), data.block, data.site
        np.add.at(noise, cells, scores[..., data.target] * data.design)
        return noise.reshape(-1, *self.effects.shape)

    def _changes(
        self, gradients: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors that follow from these in the gradient, and from pooling itself: each draw
        takes its own spreads from their posterior, and its own prior means from the prior."""
        count, terms, own = len(gradients), [], []
        for surface, spreads in zip(self._surfaces, self._spreads, strict=True):
            sd = rng.choice(spreads.grid, count, p=spreads.posterior)
            fixed = np.tile(surface.fixed, (count, 1))
            terms.append(np.sqrt(np.hstack([fixed, sd[:, 1:] ** 2 * surface.shares])))
            own.append(sd[:, 0])
        means = np.hstack(terms) * rng.standard_normal((count, len(self.terms)))
        effects = np.transpose(own)[:, None] * rng.standard_normal(gradients.shape)
        return self._step(self._system(self._information()), gradients, means, effects)
