"""A generalized Pareto fit that shares strength between sites.

For an excess at site s with centred covariates x:

    log(scale)     = common[0] + x @ common[2:] + effects[s, 0]
    log(1 + shape) = common[1]                  + effects[s, 1]

The two columns of `effects` are normal about 0, with standard deviations (`spreads`) that the
data choose. Nothing here depends on the units of the readings.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from htsm.margins.likelihood import integrated_shape, loss, loss_derivatives

# Normal priors on the common terms; they matter only when there is almost no data.
_COMMON_SD = (3.0, 0.5)
_SLOPE_SD = 1.0

# Half-normal priors on the spreads, and the values at which their posterior is evaluated.
_SPREAD_PRIOR = np.array([0.5, 0.1])
_SPREADS = np.stack(
    np.meshgrid(np.geomspace(0.01, 3, 24), np.geomspace(0.005, 0.4, 10)), axis=-1
).reshape(-1, 2)
_NO_SPREAD = np.array([1e-6, 1e-6])

# With this many excesses at the median site, integrating the scales out changes nothing.
_MANY = 100


class Excesses(NamedTuple):
    """What the fit sees: one entry for each exceedance.

    Attributes:
        low, high: the excess over the threshold; an interval where they differ.
        site: its site, below `sites`.
        block: its group of replicates. Groups are independent; the sites within one are not.
        design: (excesses, covariates), standardised covariates of the log scale.
    """

    low: np.ndarray
    high: np.ndarray
    site: np.ndarray
    block: np.ndarray
    design: np.ndarray
    sites: int


class _Quadratic(NamedTuple):
    """Gradient and curvature of the loss, by common terms (p) and by each site's effects (2)."""

    common_gradient: np.ndarray  # (p,)
    site_gradient: np.ndarray  # (sites, 2)
    common_curvature: np.ndarray  # (p, p)
    cross_curvature: np.ndarray  # (sites, 2, p)
    site_curvature: np.ndarray  # (sites, 2, 2)


class PooledFit:
    """The fit, made on construction. With `vary=False` all sites share scale and shape.

    Attributes:
        common, effects, spreads: as in the module's formula.
        dispersion: the variance of differences between sites, relative to what independent
            excesses would give. Events that reach all sites at once bring it below 1.
    """

    def __init__(self, data: Excesses, vary: bool = True) -> None:
        self.data = data
        self.vary = vary and len(np.unique(data.site)) > 1
        self._counts = np.bincount(data.site, minlength=data.sites)
        slopes = data.design.shape[1]
        self._common_precision = np.array([*_COMMON_SD, *[_SLOPE_SD] * slopes]) ** -2.0
        # The exponential distribution has no upper end, so every excess starts possible.
        self._start = np.r_[np.log(np.mean(data.low + data.high) / 2), np.zeros(1 + slopes)]
        self.common, self.effects = self._start, np.zeros((data.sites, 2))
        self.spreads = np.array([0.5, 0.05]) if self.vary else _NO_SPREAD
        self.dispersion = 1.0
        self._pull = np.zeros(len(self.common))
        integrate = self.vary and np.median(self._counts[self._counts > 0]) < _MANY
        self._held = 0.0 if integrate else None
        self._minimise()
        for _ in range(3 if self.vary else 0):
            if integrate:
                self._hold_shape()
            self.dispersion = self._estimate_dispersion()
            self._spread_posterior = self._weigh_spreads()
            self.spreads = self._spread_posterior @ _SPREADS
            self._minimise()
        if integrate:
            # Free the shape for the bootstrap, with the force that keeps it where it is.
            self._held = None
            gradient = self._gradients(self._derivatives()[:2])[0]
            self._pull[1] = gradient[1] + self._common_precision[1] * self.common[1]

    def resample(
        self, weights: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of (common, effects): one Newton step for each row of weights on the blocks.

        Reweighting alone would miss the error that pooling itself makes, so each draw also
        takes its own spreads from their posterior, and its own prior means from the prior.
        """
        derivatives = self._derivatives()
        curved = self._curved(derivatives)
        weights = self._widened(weights, derivatives)
        commons, effects = [], []
        for row in weights:
            spreads = rng.choice(_SPREADS, p=self._spread_posterior) if self.vary else self.spreads
            gradients = self._gradients(derivatives[:2] * row[self.data.block])
            common_step, site_step, _ = self._step(
                curved._replace(common_gradient=gradients[0], site_gradient=gradients[1]),
                spreads,
                rng.standard_normal(self.common.shape) / np.sqrt(self._common_precision),
                rng.standard_normal(self.effects.shape) * spreads,
            )
            # One step in the logarithm overshoots what a refit would do, once it is large.
            rise = np.maximum(common_step[0] + site_step[:, 0], 0)
            site_step[:, 0] += np.arcsinh(rise) - rise
            common, effect = self._possible(self.common + common_step, self.effects + site_step)
            commons.append(common)
            effects.append(effect)
        return np.array(commons), np.array(effects)

    def _widened(self, weights: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Weights that allow for a record whose tail rests on a few large events.

        The fit bends towards such an event, which hides its influence: a block with leverage h
        has its weight's departure from 1 divided by 1 - h. The variance is then itself
        uncertain, so draws widen as Student's 90% interval does, with Satterthwaite's degrees
        of freedom.
        """
        by_a, by_e, by_aa, by_ae, by_ee = (
            np.bincount(self.data.block, row, weights.shape[1]) for row in derivatives
        )
        # Along this direction the shape changes while the mean excess stays.
        curvature = np.maximum(by_ee - 2 * by_ae + by_aa, 0)
        leverage = np.minimum(curvature / max(curvature.sum(), 1e-300), 0.5)
        variances = ((by_e - by_a) / (1 - leverage)) ** 2 + 1e-100
        freedom = max(variances.sum() ** 2 / (variances**2).sum(), 4.0)
        stretch = special.stdtrit(freedom, 0.95) / special.ndtri(0.95)
        return 1 + (weights - 1) / (1 - leverage) * stretch

    def _hold_shape(self) -> None:
        """Fix the common shape at its estimate with the sites' scales integrated out."""
        data = self.data
        shrink = np.exp(-data.design @ self.common[2:])
        self._held = integrated_shape(
            data.low * shrink,
            data.high * shrink,
            data.site,
            self.common[:2].sum() + self.effects[:, 0],
            self.effects[:, 1],
            self.spreads[0],
            self.dispersion,
            _COMMON_SD[1],
        )
        common = np.r_[self.common[:2].sum() - self._held, self._held, self.common[2:]]
        self.common, self.effects = self._possible(common, self.effects)
        self._minimise()

    def _predictors(self, common: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at_site = (common[:2] + effects)[self.data.site]
        return at_site[:, 0] + self.data.design @ common[2:], at_site[:, 1]

    def _possible(self, common: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lengthen the tail of any site that would end below one of its own readings."""
        largest = np.zeros(self.data.sites)
        scaled = self.data.low * np.exp(-self._predictors(common, effects)[0])
        np.maximum.at(largest, self.data.site, scaled)
        shape = np.expm1(common[1] + effects[:, 1])
        overshoot = -shape * largest
        short = overshoot >= 1
        effects = effects.copy()
        # Mirror the end point about the reading, in ratio.
        mirrored = shape[short] / (overshoot[short] ** 2 * (1 + 1e-9))
        effects[short, 1] = np.log1p(mirrored) - common[1]
        return common, effects

    def _tilt(self) -> np.ndarray:
        """(sites, 2): the linear term that moves each site's effects from mode towards mean.

        It is half the trace of the effects' covariance with the loss's expected third
        derivatives, both taken at the exponential distribution.
        """
        size = self._counts / self.dispersion
        information = size[:, None, None] * np.array([[1.0, 1.0], [1.0, 2.0]])
        covariance = np.linalg.inv(information + np.diag(self.spreads**-2.0))
        third = np.array([[[1.0, 3.0], [3.0, 7.0]], [[3.0, 7.0], [7.0, 18.0]]])
        return size[:, None] / 2 * np.einsum("sij,kij->sk", covariance, third)

    def _objective(self, common: np.ndarray, effects: np.ndarray, tilt: np.ndarray) -> float:
        with np.errstate(all="ignore"):  # A wild trial step is refused by its value.
            fit = loss(self.data.low, self.data.high, *self._predictors(common, effects)).sum()
        prior = self._common_precision @ (common - self._start) ** 2
        prior += ((effects / self.spreads) ** 2).sum()
        return float(fit / self.dispersion + prior / 2 - (tilt * (common[:2] + effects)).sum())

    def _minimise(self) -> None:
        """Newton's method with halved steps, so that no excess ever leaves the support."""
        self._current_tilt = tilt = self._tilt()
        value = self._objective(self.common, self.effects, tilt)
        for _ in range(200):
            common_step, site_step, _ = self._step(self._curved(self._derivatives()), self.spreads)
            for length in 0.5 ** np.arange(40):
                trial = self.common + length * common_step, self.effects + length * site_step
                trial_value = self._objective(*trial, tilt)
                if trial_value <= value:
                    break
            else:
                return
            (self.common, self.effects), gain, value = trial, value - trial_value, trial_value
            if gain < 1e-9:
                return

    def _derivatives(self) -> np.ndarray:
        predictors = self._predictors(self.common, self.effects)
        return loss_derivatives(self.data.low, self.data.high, *predictors) / self.dispersion

    def _by_site(self, rows: np.ndarray) -> np.ndarray:
        sums = [np.bincount(self.data.site, row, self.data.sites) for row in rows]
        return np.array(sums).reshape(-1, self.data.sites).T

    def _gradients(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_site = self._by_site(first) - self._current_tilt
        return np.r_[by_site.sum(axis=0), first[0] @ self.data.design] - self._pull, by_site

    def _quadratic(self, derivatives: np.ndarray) -> _Quadratic:
        design = self.data.design
        by_aa, by_ae, _ = derivatives[2:]
        site = self._by_site(derivatives[2:])[:, [[0, 1], [1, 2]]]
        slopes = np.stack([self._by_site(design.T * by_aa), self._by_site(design.T * by_ae)], 1)
        cross = np.concatenate([site, slopes], axis=2)
        top = cross.sum(axis=0)
        common = np.vstack([top, np.hstack([top[:, 2:].T, design.T * by_aa @ design])])
        return _Quadratic(*self._gradients(derivatives[:2]), common, cross, site)

    def _expected(self, derivatives: np.ndarray) -> np.ndarray:
        """`derivatives` with Fisher's information in place of the observed curvature."""
        shape = np.maximum(np.expm1(self.common[1] + self.effects[self.data.site, 1]), -0.4)
        unit = 1 / (1 + 2 * shape) / self.dispersion
        return np.vstack([derivatives[:2], unit, unit, 2 * (1 + shape) * unit])

    def _curved(self, derivatives: np.ndarray) -> _Quadratic:
        """The observed curvature, mixed with the expected as far as needed to have a minimum."""
        expected = self._expected(derivatives)
        widest = _SPREADS.max(axis=0) if self.vary else self.spreads
        observed = self._by_site(derivatives[2:])[:, [[0, 1], [1, 2]]] + np.diag(widest**-2.0)
        flat = (np.linalg.eigvalsh(observed)[:, 0] <= 0)[self.data.site]
        for share in (0.0, 0.1, 0.5):
            mixed = derivatives + np.where(flat, 1.0, share) * (expected - derivatives)
            quadratic = self._quadratic(mixed)
            if np.linalg.eigvalsh(self._eliminate(quadratic, widest)[2])[0] > 0:
                return quadratic
        return self._quadratic(expected)

    def _eliminate(
        self, quadratic: _Quadratic, spreads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each site's inverse curvature, its response to the common terms, and what is left."""
        inverse = np.linalg.inv(quadratic.site_curvature + np.diag(spreads**-2.0))
        response = inverse @ quadratic.cross_curvature
        absorbed = np.einsum("sip,siq->pq", quadratic.cross_curvature, response)
        left = quadratic.common_curvature + np.diag(self._common_precision) - absorbed
        if self._held is not None:
            left[1, 1] += 1e14
        return inverse, response, left

    def _step(
        self,
        quadratic: _Quadratic,
        spreads: np.ndarray,
        common_shift: np.ndarray | float = 0.0,
        site_shift: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The Newton step under shifted prior means, and Laplace's log evidence for `spreads`."""
        inverse, response, left = self._eliminate(quadratic, spreads)
        offset = self.common - self._start - common_shift
        common = quadratic.common_gradient + self._common_precision * offset
        site = quadratic.site_gradient + (self.effects - site_shift) / spreads**2
        common_step = np.linalg.solve(left, np.einsum("sip,si->p", response, site) - common)
        site_step = -np.einsum("sij,sj->si", inverse, site) - response @ common_step
        evidence = (
            -((self.effects / spreads) ** 2).sum()
            - (common @ common_step + (site * site_step).sum())
            + np.log(np.linalg.det(inverse) / spreads.prod() ** 2).sum()
            - np.linalg.slogdet(left)[1]
        ) / 2
        return common_step, site_step, float(evidence)

    def _weigh_spreads(self) -> np.ndarray:
        quadratic = self._quadratic(self._expected(self._derivatives()))
        evidence = np.array([self._step(quadratic, spreads)[2] for spreads in _SPREADS])
        prior = (np.log(_SPREADS) - (_SPREADS / _SPREAD_PRIOR) ** 2 / 2).sum(axis=1)
        weight = np.exp(evidence + prior - (evidence + prior).max())
        return weight / weight.sum()

    def _estimate_dispersion(self) -> float:
        data = self.data
        score = self._derivatives()[0]
        score = score - (self._by_site(score[None])[:, 0] / np.maximum(self._counts, 1))[data.site]
        table = np.zeros((data.block.max() + 1, data.sites))
        np.add.at(table, (data.block, data.site), score)
        share = self._counts / self._counts.sum()
        contrasts = table - table.sum(axis=1, keepdims=True) * share
        independent = score**2 @ (1 - 2 * share + share @ share)[data.site]
        if len(score) < 30 or independent < 1e-12:
            return 1.0
        return float(np.clip((contrasts**2).sum() / independent, 0.3, 3.0))
