"""The kinds of fit that each release leaves in `tests/release`, and what is asked of them.

Only public names are used, so that every release can run this.
"""

import runpy
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

import htsm
from htsm import answers

FOLDER = Path(__file__).with_name("release")
LaplaceMixture = runpy.run_path(Path(__file__).parents[1] / "models/laplace.py")["LaplaceMixture"]


def own_model(peaks):
    """Its own mixture, a margin in time and by station, and a parameter that two parts share."""
    both = numpyro.sample("both", dist.LogNormal(-1.0, 0.5))
    scale = numpyro.sample("scale", dist.LogNormal(1.5, 0.3).expand([6]).to_event(1))
    year = jnp.asarray(peaks.covariates["year"])
    trend = numpyro.sample("slope", dist.Normal(0, 0.1)) * (year - year.mean()) / year.std()
    htsm.observe(
        peaks,
        mixture=LaplaceMixture(both),
        correlation=htsm.Matern(100 * both, 0.5),
        margin=htsm.GeneralizedPareto(peaks.threshold, scale * jnp.exp(trend), 0.1),
    )


# Warm-up lasts past the ten iterations in which only the field moves.
LENGTH = {"chains": 2, "warmup": 12, "draws": 4, "seed": 3, "progress": False}
KINDS = {
    "sitewise": {},
    "rounded": {"kernel": "walk", "quantile": 0.8, "smoothness": 0.5},
    "covariates": {
        "kernel": "walk",
        "model": "hot",
        "quantile": 0.8,
        "threshold_covariates": ["year", "season"],
        "scale_covariates": ["elevation", "year"],
    },
    "ranks": {"kernel": "walk", "model": "t", "quantile": 0.8, "margins": "ranks"},
    "vecchia": {
        "neighbours": 3,
        "threshold": 30.5,
        "margins": "joint",
        "scale_covariates": ["year"],
        "anisotropy": True,
        "field_nugget": True,
        "estimate_prob_below": True,
    },
    "paper": {"kernel": "paper", "quantile": 0.8, "margins": "joint", "priors": "paper"},
    "nuts": {"kernel": "nuts", "quantile": 0.8, "margins": "ranks", "smoothness": 0.5},
    "own": {"kernel": "walk", "model": own_model, "quantile": 0.8},
    "devices": {"kernel": "walk", "quantile": 0.8, "smoothness": 0.5},  # on two of them
}
# The kinds that each format version has. The second brought the rank likelihood and maxima, and
# the third checksums.
VERSIONS = {1: tuple(KINDS), 2: ("sitewise", "maxima", "nuts"), 3: ("sitewise",)}
KINDS["maxima"] = {"kernel": "walk", "margin_law": "gev", "threshold_covariates": ["year"]}
# The kinds of fit by simulation.
LEARNT = {"simulation": {"quantile": 0.8, "smoothness": 0.5, "draws": 50}}
LEARNT["extended"] = LEARNT["simulation"] | {"reach": True, "persistence": True}
LEARNT["extended"] |= {"delta_covariates": ["lon", "elevation"]}
ROUNDED = "rounded", "vecchia", "paper", "maxima"


def network(kind):
    rng = np.random.default_rng(0)
    places = rng.uniform([5, 52, 0], [6, 53, 100], (8, 3))
    found = htsm.simulate(
        pd.DataFrame(places, [f"S{k}" for k in range(8)], ["lon", "lat", "elevation"]),
        pd.date_range("2001-01-01", periods=64, freq="QS"),
        mixture=htsm.HuserWadsworth(0.6, 2.0),
        correlation=htsm.Matern(40.0, 0.5),
        margin=htsm.GeneralizedPareto(30.0, 5.0, 0.1),
    )
    found.values[rng.uniform(size=found.values.shape) < 0.05] = np.nan
    if kind in ROUNDED:
        found.values[:] = found.values.round()
    return found


def fitted_part(kind):
    """The other two stations are held out."""
    return network(kind).select(exclude=["S6", "S7"])


def _plain(answer):
    """Every variable and label as a list, with the dimensions and the attributes."""
    if isinstance(answer, pd.DataFrame):
        answer = xr.Dataset.from_dataframe(answer).assign_attrs(answer.attrs)
    found = {"attrs": {name: str(value) for name, value in answer.attrs.items()}}
    for name, variable in answer.variables.items():
        values = variable.values.ravel()
        values = values[:: len(values) // 40 + 1]
        numeric = values.dtype.kind in "biuf"
        listed = [float(f"{x:.10g}") for x in values] if numeric else list(map(str, values))
        found[f"{name}({', '.join(variable.dims)})"] = listed
    return found


def ask(kind, fit, grid=None):
    """The answers of a fit, as JSON; over the stations' hull, or a given grid."""
    held_out, few = network(kind), {"draws": 3}
    changing = kind in ("covariates", "vecchia", "own", "maxima")
    shortest = 1.5 if kind == "maxima" else 0.5
    when = {"at": 2015, "versus": 2003} if changing else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", htsm.HtsmWarning)
        grid = answers.grid(fit, spacing=25) if grid is None else grid
        scores = answers.validate(fit, held_out, **few)
        day, some = str(fit.network.times[9].date()), {"fields": 300} | few | when
        found = {
            "summary": fit.summary().rename_axis("parameter"),
            "coefficients": fit.peaks.margins.coefficients(),
            "grid": grid,
            "margins": answers.margins(fit, held_out, **few),
            "return_levels": answers.return_levels(fit, [shortest, 50], held_out, **few, **when),
            "joint_risk": answers.joint_risk(fit, level=35, **some),
            "conditional_risk": answers.conditional_risk(fit, ["S1"], "S0", period=5, **some),
            "area_risk": answers.area_risk(fit, grid, period=5, shares=[0.1, 0.5], **some),
            "regional_mean": answers.regional_mean(fit, [10], **some),
            "new_fields": answers.simulate_fields(fit, held_out, fields=4, **few),
            "given_fields": answers.simulate_fields(fit, held_out, given=day, fields=4, **few),
            "empirical_chi": answers.empirical_chi(fit, levels=[0.8]),
            "validate": scores,
            "compare": answers.compare({"fit": scores}),
        }
        if kind == "sitewise":
            found["model_chi"] = answers.model_chi(fit, distances=[10, 50], levels=[0.9], **few)
    words = {"repr": repr(fit), "notes": list(fit.notes), "peaks": repr(fit.peaks.margins)}
    return {"words": words} | {name: _plain(answer) for name, answer in found.items()}
