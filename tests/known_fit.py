"""Fits whose parameters and latent fields are known, made without sampling."""

from dataclasses import asdict, dataclass
from functools import cache

import numpy as np
import pandas as pd
import scipy_reference
from scipy import stats
from scipy.interpolate import PchipInterpolator
from scipy.spatial.distance import cdist

import htsm
from htsm.data.network import Network
from htsm.data.positions import cartesian
from htsm.dependence.extensions import Extensions
from htsm.dependence.process import Process
from htsm.model.builtin import MIXTURES, BuiltinModel
from htsm.results.fit import Fit
from htsm.results.predictive import Comparison
from htsm.results.storage import fit_file
from htsm.results.storage.parts import columns, geometry_group, kinds

THRESHOLD, SCALE, SHAPE, PROB_BELOW = 10.0, 2.0, 0.1, 0.9
_DRAWS, _FIELDS = 500, 20
_COMPARED = ["kind", "share", "chance", "observed", "lower", "upper", "expected"]


@dataclass(frozen=True)
class Truth:
    """The process in NumPy and SciPy. `tail` is delta for "hw", and df for "t"."""

    mixture: str = "hw"
    tail: float = 0.6
    tau: float = 2.0
    rho: float = 0.3
    nu: float = 0.5

    def correlation(self, first, second):
        return scipy_reference.matern(cdist(first, second), self.rho, self.nu)

    def radii(self, count, rng):
        if self.mixture == "t":
            return np.sqrt(self.tail / rng.chisquare(self.tail, count))
        return rng.random(count) ** (-self.tail / (1 - self.tail))

    def link(self, z):
        return z if self.mixture == "t" else 1 / stats.norm.sf(z)

    def latent(self, coordinates, count, rng):
        """The field, the radii and X."""
        root = np.linalg.cholesky(self.correlation(coordinates, coordinates))
        z, radii = rng.standard_normal((count, len(root))) @ root.T, self.radii(count, rng)
        return z, radii, radii[:, None] * self.link(z) + self.tau * rng.standard_normal(z.shape)

    def sf(self, x):
        return np.exp(_log_sf(self.mixture, self.tail, self.tau)(np.arcsinh(x)))

    def chances(self, coordinates, count, rng):
        """Replicates on the uniform scale, where small means extreme."""
        return self.sf(self.latent(coordinates, count, rng)[2])


@cache
def _log_sf(mixture, tail, tau):
    if mixture == "t":
        heights = np.linspace(-7, 7, 701)
        ends = stats.chi2.ppf([1e-14, 1 - 1e-14], tail)
        squares = np.geomspace(*ends, 800)
        weights = squares * stats.chi2.pdf(squares, tail)
        deviations = np.sqrt(tail / squares + tau**2)
        sf = stats.norm.sf(np.sinh(heights)[:, None] / deviations) @ weights / weights.sum()
    else:
        heights = np.append(np.linspace(-3.5, 4, 90), np.linspace(4.2, 45, 70))
        sf = [scipy_reference.hw_sf(x, tail, tau) for x in np.sinh(heights)]
    return PchipInterpolator(heights, np.log(np.clip(sf, 1e-300, 1)))


def readings(chances, threshold=THRESHOLD, scale=SCALE, shape=SHAPE):
    """Generalized Pareto above the threshold, and uniform over three scales below it."""
    rate = 1 - PROB_BELOW
    upper = stats.genpareto.isf(np.minimum(chances / rate, 1), shape)
    return threshold + scale * np.where(chances < rate, upper, 3 * (rate - chances) / PROB_BELOW)


def level(chance, **margin):
    return readings(np.asarray(chance), **margin)


def stations(count, rng, **columns):
    x, y = rng.uniform(size=(2, count))
    ids = pd.Index([f"S{site:02d}" for site in range(count)], name="station")
    return pd.DataFrame({"x": x, "y": y, **columns}, index=ids)


@dataclass(frozen=True)
class World:
    """A simulated network, with the latent values behind it."""

    truth: Truth
    network: Network
    field: np.ndarray
    radial: np.ndarray
    x: np.ndarray

    @property
    def coordinates(self):
        return cartesian(self.network.positions, self.network.geographic)


def world(truth=None, table=12, times=400, seed=0, **margin):
    """`table` is the stations or their number; `times` is an index or a number of days."""
    truth, rng = truth or Truth(), np.random.default_rng(seed)
    table = stations(table, rng) if isinstance(table, int) else table
    times = pd.date_range("2001-01-01", periods=times) if isinstance(times, int) else times
    network = Network(np.empty((len(times), len(table))), times, table, None, "rain", "mm")
    z, radii, x = truth.latent(cartesian(network.positions, network.geographic), len(times), rng)
    network.values[:] = readings(truth.sf(x), **margin)
    return World(truth, network, z, radii, x)


def known_fit(
    world,
    network=None,
    *,
    truth=None,
    slope=None,
    converged=True,
    extensions=None,
    geometry=None,
    checked=False,
    **censoring,
):
    """A fit of `network`, which may be part of the world, in which every draw is the truth.

    Joint margins, the default, are exact, and `slope` is that of their log scale in the year.
    Others are estimated from the readings, as in a real fit. Unless it is `checked`, its
    predictive check has no rows, so that a test can ask about any truth and simulates no records.
    With damping or a `geometry` it keeps no latent fields, as a fit by simulation keeps none.
    """
    network, truth = network or world.network, truth or world.truth
    yearly = ("year",) * (slope is not None)
    if not censoring:
        censoring = {"threshold": THRESHOLD, "prob_below": PROB_BELOW, "margins": "joint"}
        censoring["scale_covariates"] = yearly
    peaks = htsm.censor(network, **censoring)
    joint = peaks.margins.method == "joint"
    name = {"hw": "delta", "t": "df"}[truth.mixture]
    mixture = MIXTURES[truth.mixture](truth.tail, truth.tau)
    added = Extensions(**extensions or {}, geometry=None if geometry is None else 0.0)
    process = Process(mixture, htsm.Matern(truth.rho, truth.nu), added)
    parts = columns(process) | ({"margin_scale": SCALE, "margin_shape": SHAPE} if joint else {})
    parts = {key: np.full((2, _DRAWS), value) for key, value in parts.items()}

    # Convergence is judged on draws that move, so the reported ones get a little noise.
    noise = np.random.default_rng(0).standard_normal((2, _DRAWS, 3))
    noise[1] += 0 if converged else 5
    shown = {name: truth.tail, "tau2": truth.tau**2, "rho": truth.rho}
    posterior = {k: v * (1 + 1e-3 * noise[..., i]) for i, (k, v) in enumerate(shown.items())}
    posterior |= {"log_sigma_per_year": np.full((2, _DRAWS), slope)} if yearly else {}
    sites = world.network.stations.index.get_indexer(network.stations.index)
    latent = {"field": world.field[:, sites].astype(np.float32), "radial": world.radial}
    latent = {k: np.broadcast_to(v, (2, _FIELDS, *v.shape)) for k, v in latent.items()}
    latent = {} if {"damping", "geometry"} & {*added.names} else latent
    model = BuiltinModel(truth.mixture, joint, smoothness=truth.nu, scale_covariates=yearly)
    settings = {"kernel": "rw", "chains": 2, "warmup": 0, "seed": 0, "draws": _DRAWS}
    record = {
        "model": asdict(model),
        "model_name": "built-in",
        **kinds(process),
        "margins": peaks.margins.method,
        "margin_law": peaks.margins.law,
        "parameters": list(posterior),
        "priors": dict.fromkeys(posterior, "Delta()"),
        "settings": settings | {"min_ess": 400, "max_minutes": None},
        "versions": {},
        "warnings": [],
        "stopped": "length",
        "seconds": 1.0,
        "iterations": _DRAWS,
        "thinning": 1,
        "field_thinning": _DRAWS // _FIELDS,
    }
    if not checked:
        record["regional_counts"] = Comparison(*[pd.DataFrame(columns=_COMPARED)] * 2).saved()
    draws = {
        "posterior": posterior,
        "parts": parts | {"free": noise},
        "sample_stats": {"lp": noise[..., 0]},
    }
    kept = np.arange(1, _FIELDS + 1) * (_DRAWS // _FIELDS) - 1
    dims = {("latent", "field"): ("time", "station"), ("latent", "radial"): ("time",)}
    more = {} if geometry is None else {"geometry": geometry_group([geometry])}
    sample = fit_file.Sample(draws | {"latent": latent}, dims, kept, {}, {}, more)
    return Fit(fit_file.to_groups(peaks, record, sample), None, peaks)
