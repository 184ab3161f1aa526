"""Networks drawn from the model."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from htsm.data.network import Network
from htsm.distributions.gaussian_mixture import GaussianScaleMixture
from htsm.distributions.generalized_pareto import GeneralizedPareto
from htsm.distributions.mixture import ScaleMixture
from htsm.distributions.skewed import skewed_log_sf
from htsm.errors import InputError
from htsm.spatial.gaussian_fields import DENSE_LIMIT, GaussianFields
from htsm.spatial.matern import Matern
from htsm.spatial.sites import cartesian

_KNOTS = 2048


def simulate(
    stations: int | np.ndarray | pd.DataFrame | Network,
    replicates: int | pd.Index,
    *,
    mixture: ScaleMixture,
    correlation: Matern,
    margin: GeneralizedPareto | None = None,
    prob_below: ArrayLike = 0.8,
    skew: float = 0.0,
    seed: int = 0,
) -> Network:
    """Draw independent replicates of X = R * g(Z) + nugget, and give them a margin.

    Args:
        stations: a number of sites, uniform on the unit square; an (n, 2) array of x and y;
            a table with the columns `x` and `y` or `lon` and `lat`; or a network.
        replicates: their number, or their times.
        mixture, correlation: the dependence, with scalar parameters.
        margin: the law above the threshold, which is its `loc`. Its parameters broadcast
            against (replicates, sites). Below the threshold the values go on as an exponential
            law with the same scale. Without a margin, the values are X itself.
        prob_below: the chance of a value below the threshold; it broadcasts likewise.
        skew: for a Gaussian scale mixture, adds `skew * |V|` to Z, where V is one standard
            normal for each replicate. With `StudentTMixture` this is the skew-t process.
        seed: the same seed gives the same network.
    """
    _check_parts(mixture, correlation, skew)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or more.")
    rng = np.random.default_rng(seed)
    table, times = _station_table(stations, rng), _times(replicates)
    same_times = isinstance(stations, Network) and stations.times.equals(times)
    covariates = stations.time_covariates if isinstance(stations, Network) and same_times else None
    shape = len(times), len(table)
    network = Network(np.empty(shape), times, table, covariates)

    coordinates, normals = (
        cartesian(network.positions, network.geographic),
        rng.standard_normal(shape),
    )
    if len(coordinates) <= DENSE_LIMIT:
        field = normals @ _square_root(correlation.matrix(coordinates)).T
    else:
        field = GaussianFields(coordinates).sample(correlation, normals)
    radial = np.asarray(mixture.sample_radial(jax.random.key(rng.integers(2**62)), (shape[0], 1)))
    nugget = float(mixture.tau) * rng.standard_normal(shape)
    field += skew * np.abs(rng.standard_normal(radial.shape))
    x = radial * np.asarray(mixture.link(field)) + nugget
    if not np.isfinite(x).all():
        raise InputError("The mixture's tail is so heavy that its draws overflow. Lighten it.")
    if margin is None:
        network.values[:] = x
    else:
        log_sf = (lambda at: skewed_log_sf(mixture, skew, at)) if skew else mixture.log_sf
        network.values[:] = _with_margin(_interpolated(log_sf, x), margin, prob_below)
    return network


def _check_parts(mixture: Any, correlation: Any, skew: float) -> None:
    if not isinstance(mixture, ScaleMixture):
        raise InputError(f"The mixture is {mixture!r}. Give one such as HuserWadsworth(0.6, 3).")
    if not isinstance(correlation, Matern):
        raise InputError(f"The correlation is {correlation!r}. Give one such as Matern(0.1, 1.5).")
    for name, value in (mixture.parameters | correlation.parameters).items():
        if np.ndim(value):
            raise InputError(f"{name} has shape {np.shape(value)}. Give a single number.")
    if not np.isfinite(skew):
        raise InputError(f"The skew is {skew}. Give a finite number.")
    if skew and not isinstance(mixture, GaussianScaleMixture):
        raise InputError(
            f"{type(mixture).__name__} cannot be skewed. Leave out skew, or use StudentTMixture."
        )


def _station_table(stations: Any, rng: np.random.Generator) -> pd.DataFrame:
    if isinstance(stations, Network):
        return stations.stations.copy()
    if isinstance(stations, Integral):
        stations = rng.uniform(size=(max(int(stations), 0), 2))
    if not isinstance(stations, pd.DataFrame):
        if np.ndim(stations) != 2 or np.shape(stations)[1] != 2:
            raise InputError(
                f"The stations have shape {np.shape(stations)}. Give a whole number, an (n, 2) "
                "array of x and y, a table of stations or a network."
            )
        count = len(stations)
        ids = [f"s{number:0{len(str(count))}d}" for number in range(1, count + 1)]
        stations = pd.DataFrame(np.asarray(stations), index=ids, columns=["x", "y"])
    table = stations.set_index("station") if "station" in stations.columns else stations.copy()
    table.index = table.index.astype(str).rename("station")
    axes = ["lon", "lat"] if {"lon", "lat"} <= set(table.columns) else ["x", "y"]
    if not set(axes) <= set(table.columns):
        raise InputError("The stations have no coordinates. Add columns x and y, or lon and lat.")
    if table.empty:
        raise InputError("There are no stations. Give at least one.")
    if table.index.has_duplicates:
        repeated = table.index[table.index.duplicated()][0]
        raise InputError(f"Station {repeated} is listed twice. Give each station its own id.")
    placed = np.isfinite(table[axes].apply(pd.to_numeric, errors="coerce").astype(float))
    if not placed.all(axis=None):
        lost = table.index[~placed.all(axis=1)][0]
        raise InputError(f"Station {lost} has no finite {' and '.join(axes)}. Give it a position.")
    return table


def _times(replicates: Any) -> pd.Index:
    if isinstance(replicates, Integral) and int(replicates) > 0:
        return pd.RangeIndex(1, int(replicates) + 1, name="time")
    if np.ndim(replicates) != 1 or not len(replicates):
        raise InputError(
            f"The replicates are {replicates!r}. Give a positive whole number, or their times."
        )
    times = pd.Index(replicates, name="time")
    if times.has_duplicates:
        raise InputError(f"The time {times[times.duplicated()][0]} is repeated. Give each once.")
    return times


def _square_root(matrix: ArrayLike) -> np.ndarray:
    try:
        return np.linalg.cholesky(np.asarray(matrix))
    except np.linalg.LinAlgError:  # sites at one place, or a very smooth field
        values, vectors = np.linalg.eigh(np.asarray(matrix))
        return vectors * np.sqrt(np.maximum(values, 0))


def _interpolated(log_sf: Callable[[np.ndarray], ArrayLike], x: np.ndarray) -> np.ndarray:
    """`log_sf(x)` from a fixed number of evaluations, so that any size takes the same time."""
    lower, centre, upper = np.quantile(x, [0.25, 0.5, 0.75])
    width = max(min(centre - lower, upper - centre), 1e-3)
    height = np.arcsinh((x - centre) / width)
    knots = np.linspace(height.min(), height.max() + 1e-3, _KNOTS)
    return PchipInterpolator(knots, np.asarray(log_sf(centre + width * np.sinh(knots))))(height)


def _with_margin(log_sf: np.ndarray, margin: Any, prob_below: ArrayLike) -> np.ndarray:
    if not isinstance(margin, GeneralizedPareto):
        raise InputError(f"The margin is {margin!r}. Give a GeneralizedPareto, or None.")
    below = np.asarray(prob_below, float)
    if not ((below >= 0) & (below < 1)).all():
        raise InputError(f"prob_below is {prob_below}. Give probabilities from 0 to less than 1.")
    for name, shape in (("The margin", margin.batch_shape), ("prob_below", below.shape)):
        sizes = zip(shape[::-1], log_sf.shape[::-1], strict=False)
        if len(shape) > 2 or any(size not in (1, needed) for size, needed in sizes):
            raise InputError(
                f"{name} has shape {shape}, but there are {log_sf.shape[0]} replicates of "
                f"{log_sf.shape[1]} sites. Give (sites,), (replicates, 1) or (replicates, sites)."
            )
    depth = np.log1p(-below) - log_sf
    above = np.asarray(margin.inverse_log_sf(-np.maximum(depth, 0)))
    return above + np.asarray(margin.scale) * np.minimum(depth, 0)
