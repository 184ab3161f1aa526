"""A fit: the posterior, the data it came from, and its file."""

import html
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from htsm.data.network import Network
from htsm.distributions.mixture import ScaleMixture
from htsm.errors import InputError
from htsm.inference import diagnostics, joint_margins, storage, wording
from htsm.inference.choice import model_function
from htsm.inference.description import check_same_model, describe
from htsm.margins.agreement import disagreement
from htsm.margins.peaks import Peaks
from htsm.margins.record import MarginDraws
from htsm.margins.storage import peaks_from_datasets
from htsm.model.builtin import MIXTURES, BuiltinModel
from htsm.model.parameters import Parameters
from htsm.spatial.matern import Matern

_NEEDS_MODEL = "Open the fit with htsm.load(path, model=...), or give --model."


class Draws(NamedTuple):
    """Posterior draws along a leading axis. `index` numbers them across the chains."""

    index: np.ndarray  # type: ignore[assignment]
    mixture: ScaleMixture
    correlation: Matern
    parameters: dict[str, np.ndarray]
    field: np.ndarray | None
    radial: np.ndarray | None


def _flat(variable: xr.DataArray) -> np.ndarray:
    return variable.values.reshape(-1, *variable.shape[2:])


def _unwrapped(angle: xr.DataArray) -> xr.DataArray:
    """Directions within 90 degrees of their circular mean, so that a summary makes sense."""
    centre = np.degrees(np.angle(np.exp(2j * np.radians(angle.values)).sum())) / 2 % 180
    return (angle - centre + 90) % 180 + centre - 90


class Fit:
    """What `htsm.fit` and `htsm.load` return.

    Attributes:
        peaks: the censored data; `network` has the readings.
        record: the model, priors, settings and library versions, as saved in the file.
    """

    def __init__(
        self, groups: storage.Groups, model: Callable[..., Any] | None, peaks: Peaks | None = None
    ) -> None:
        self._groups, self._model = groups, model
        self.peaks = peaks or peaks_from_datasets(groups)
        self.record = storage.record_of(groups)
        options = self.record["model"]
        self._builtin = None if options is None else BuiltinModel(**options)
        posterior = groups["posterior"]
        if options and options["anisotropy"] and peaks is not None:
            posterior["angle"] = _unwrapped(posterior["angle"])

    @property
    def network(self) -> Network:
        return self.peaks.margins.network

    @cached_property
    def idata(self) -> Any:
        """ArviZ data: an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
        shown = {name: group for name, group in self._groups.items() if name != "sampler_state"}
        tree, arviz = xr.DataTree.from_dict(shown), diagnostics.arviz()
        return arviz.InferenceData.from_datatree(tree) if arviz.__version__[0] == "0" else tree

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, deviation, highest-density interval and diagnostics.

        `mcse_mean` and `mcse_batch` are standard errors of the mean, from the autocorrelation
        and from batch means.
        """
        if not 0 < prob < 1:
            raise InputError(f"prob is {prob}. Give a probability such as 0.95.")
        self._require_draws()
        return diagnostics.summarise(self._groups["posterior"].data_vars, prob)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file. A failure leaves any earlier file at `path` as it was."""
        storage.write(self._groups, path)

    @cached_property
    def _convergence(self) -> diagnostics.Convergence:
        free = self._groups["parts"]["free"].values
        return diagnostics.assess(self._groups["posterior"].data_vars, free)

    @property
    def converged(self) -> bool:
        return self._convergence.reached(self.record["settings"]["min_ess"])

    @property
    def verdict(self) -> str:
        """Whether the run converged and why it stopped, in words."""
        return wording.verdict(self.record, self._convergence)

    @cached_property
    def prob_dependent(self) -> float:
        """The probability of asymptotic dependence: for Huser-Wadsworth, P(delta > 1/2)."""
        self._require_draws()
        parts, mixture = self._groups["parts"], self.record["mixture"]
        if mixture == "hw":
            return float((parts["mixture_delta"] > 0.5).mean())
        if mixture == "hot":
            return float((parts["mixture_beta"] == 0).mean())
        return 1.0 if mixture == "t" else float(np.mean(self.draws(200).mixture.chi(1.0, 0.5) > 0))

    @property
    def dependence(self) -> str:
        """Whether dependence lasts into the far tail, in words."""
        if self.record["mixture"] == "custom" and self._model is None:
            return f"The tail class depends on the fit's own mixture. {_NEEDS_MODEL}"
        return wording.dependence(self.record, self.prob_dependent)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit, other than its convergence."""
        found, stats = list(self.record["warnings"]), self._groups["sample_stats"]
        if self._count and self.record["margins"] == "joint":
            scale, shape = (_flat(self._groups["parts"][f"margin_{k}"]) for k in ("scale", "shape"))
            found += filter(None, [disagreement(self.peaks, scale, shape)])
        if "diverging" in stats and (count := int(stats["diverging"].sum())):
            found.append(
                f"{count} of {self._count} NUTS transitions ({count / self._count:.1%}) diverged. "
                "Compare the result with the default kernel's."
            )
        return tuple(found)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or changed on the way from the files, and then the warnings."""
        kept = self._groups["posterior"]
        large = [k for k in self.record["parameters"] if k not in kept and k[0] != "_"]
        own = [f"{name} has a value for each cell, and was not stored." for name in large]
        if count := self.peaks.sites.neighbours:
            own.append(
                f"The field is a Vecchia approximation with {count} neighbours. For the exact one, "
                "set neighbours to 0."
            )
        if self.record["thinning"] > 1:
            own.append(f"To bound memory, one draw in {self.record['thinning']} was kept.")
        return (*self.network.notes, *self.peaks.margins.notes, *own, *self.warnings)

    @property
    def _count(self) -> int:
        sizes = self._groups["parts"].sizes
        return sizes["chain"] * sizes["draw"]

    def _require_draws(self) -> None:
        if not self._count:
            raise InputError("The run stopped during warm-up and has no draws. Resume it first.")

    @property
    def _field_index(self) -> np.ndarray:
        latent, length = self._groups["latent"], self._groups["parts"].sizes["draw"]
        return np.ravel(latent["chain"].values[:, None] * length + latent["draw"].values)

    @property
    def _own_margin_in_time(self) -> bool:
        stored = ("margin_scale", "margin_shape")
        return self._builtin is None and any(name in self._groups["latent"] for name in stored)

    @cached_property
    def _mixture_class(self) -> type[ScaleMixture]:
        if self.record["mixture"] in MIXTURES:
            return MIXTURES[self.record["mixture"]]
        if self._model is None:
            raise InputError(f"The fit has its own {self.record['mixture_name']}. {_NEEDS_MODEL}")
        parameters = Parameters(self._model, (self.peaks,))
        return type(parameters(jnp.zeros(parameters.size)).parts.mixture)

    def draws(self, n: int | None = None, *, latent: bool = False) -> Draws:
        """At most `n` evenly spaced draws; with `latent`, from those whose fields were kept."""
        self._require_draws()
        if n is not None and n < 1:
            raise InputError(f"Cannot take {n} draws. Ask for at least one.")
        pool = self._field_index if latent or self._own_margin_in_time else np.arange(self._count)
        chosen = np.linspace(0, len(pool) - 1, min(n or len(pool), len(pool))).round().astype(int)
        index, parts = pool[chosen], self._groups["parts"]

        def part(prefix: str) -> dict[str, Any]:
            names = [str(name) for name in parts if str(name).startswith(prefix)]
            return {k.removeprefix(prefix): _flat(parts[k])[index] for k in names}

        fields = [_flat(self._groups["latent"][k])[chosen] for k in ("field", "radial") if latent]
        return Draws(
            index,
            self._mixture_class.from_parameters(part("mixture_")),
            Matern(**part("correlation_")),
            {str(name): _flat(x)[index] for name, x in self._groups["posterior"].items()},
            fields[0] if latent else None,
            fields[1] if latent else None,
        )

    def margins(self, draws: Draws, at: Any = None, replicate: int | None = None) -> MarginDraws:
        """Threshold, scale, shape and prob_below, each (draws, sites).

        `at` is a date, a year or a dict of covariates in time; `replicate` is a row of the
        record. Without either, covariates in time are at their means.
        """
        record, parts = self.peaks.margins, self._groups["parts"]
        shape = (len(draws.index), self.peaks.kind.shape[1])

        def by_site(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values.reshape(shape[0], -1), shape)

        if self.record["margins"] != "joint":
            found = record.draws(shape[0], at, replicate=replicate)
        else:
            stored = {
                k: by_site(_flat(parts[f"margin_{k}"])[draws.index]) for k in ("scale", "shape")
            }
            found = MarginDraws(
                threshold=np.broadcast_to(record.threshold_at(at, replicate=replicate), shape),
                prob_below=np.broadcast_to(self.peaks.prob_below, shape),
                **self._joint_in_time(draws, stored, at, replicate),
            )
        if "prob_below" in parts:
            found = found._replace(prob_below=by_site(_flat(parts["prob_below"])[draws.index]))
        return found

    def _joint_in_time(
        self, draws: Draws, mean: dict[str, np.ndarray], at: Any, replicate: int | None
    ) -> dict[str, np.ndarray]:
        covariates = self.peaks.margins.covariates_at(at, replicate=replicate)
        if self._builtin is not None:
            arguments = self._builtin, self.peaks, mean["scale"], draws.parameters, covariates
            return mean | {"scale": joint_margins.builtin_scale(*arguments)}
        if not self._own_margin_in_time or (at is None and replicate is None):
            return mean
        if replicate is not None:
            rows, latent = np.searchsorted(self._field_index, draws.index), self._groups["latent"]
            varying = [name for name in mean if f"margin_{name}" in latent]
            return mean | {k: _flat(latent[f"margin_{k}"])[rows, replicate] for k in varying}
        if self._model is None:
            raise InputError(f"Margins at a new moment need the fit's own model. {_NEEDS_MODEL}")
        vectors = _flat(self._groups["parts"]["free"])[draws.index]
        scale, shape = joint_margins.custom_margin(self._model, self.peaks, vectors, covariates)
        return {"scale": scale, "shape": shape}

    def _heading(self) -> str:
        record = self.record
        data = repr(self.peaks).removeprefix("Peaks(").removesuffix(")")
        return f"{record['mixture_name']} with {record['margins']} margins; {data}."

    def _table(self) -> pd.DataFrame:
        styles = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
        styles |= {"mcse_mean": ".2g", "mcse_batch": ".2g"}
        return self.summary().apply(lambda c: c.map(lambda v: format(v, styles.get(c.name, ".4g"))))

    def __repr__(self) -> str:
        body = [self._table().to_string(), self.dependence] if self._count else []
        return "\n\n".join([self._heading(), *body, self.verdict])

    def _repr_html_(self) -> str:
        sentences = [self._heading(), *([self.dependence] if self._count else []), self.verdict]
        first, *rest = (f"<p>{html.escape(sentence)}</p>" for sentence in sentences)
        return "".join([first, self._table().to_html() if self._count else "", *rest])


def load(
    path: str | os.PathLike[str], model: Callable[..., Any] | str | os.PathLike[str] | None = None
) -> Fit:
    """Open a saved fit or checkpoint. No code is ever run from the file.

    Args:
        model: the fit's own model function or file. It is needed only to compute with a custom
            mixture, or with a custom margin at new values of its covariates.
    """
    function = None if model is None else model_function(model)
    result = Fit(storage.read(path), function)
    if function is not None:
        check_same_model(result.record, describe(function, result.peaks), "Give that model.")
    return result
