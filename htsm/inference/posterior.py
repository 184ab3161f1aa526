"""A fit's draws as mixtures, correlations and margins, from which the answers are computed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from htsm.distributions.mixture import ScaleMixture
from htsm.errors import InputError
from htsm.inference import joint_margins, storage
from htsm.margins.peaks import Peaks
from htsm.margins.record import MarginDraws
from htsm.model.builtin import MIXTURES, BuiltinModel
from htsm.model.parameters import Parameters
from htsm.spatial.matern import Matern

NEEDS_MODEL = "Open the fit with htsm.load(path, model=...), or give --model."


class Draws(NamedTuple):
    """Posterior draws along a leading axis. `index` numbers them across the chains."""

    index: np.ndarray  # type: ignore[assignment]
    mixture: ScaleMixture
    correlation: Matern
    parameters: dict[str, np.ndarray]
    field: np.ndarray | None
    radial: np.ndarray | None


def flat(variable: xr.DataArray) -> np.ndarray:
    return variable.values.reshape(-1, *variable.shape[2:])


class Posterior:
    def __init__(
        self, groups: storage.Groups, model: Callable[..., Any] | None, peaks: Peaks
    ) -> None:
        self._groups, self._model, self._peaks = groups, model, peaks
        self._record = storage.record_of(groups)
        options = self._record["model"]
        self._builtin = None if options is None else BuiltinModel(**options)

    @property
    def count(self) -> int:
        sizes = self._groups["parts"].sizes
        return sizes["chain"] * sizes["draw"]

    def require_draws(self) -> None:
        if not self.count:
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
        if self._record["mixture"] in MIXTURES:
            return MIXTURES[self._record["mixture"]]
        if self._model is None:
            raise InputError(f"The fit has its own {self._record['mixture_name']}. {NEEDS_MODEL}")
        parameters = Parameters(self._model, (self._peaks,))
        return type(parameters(jnp.zeros(parameters.size)).parts.mixture)

    def draws(self, n: int | None = None, *, latent: bool = False) -> Draws:
        """At most `n` evenly spaced draws; with `latent`, from those whose fields were kept."""
        self.require_draws()
        if n is not None and n < 1:
            raise InputError(f"Cannot take {n} draws. Ask for at least one.")
        pool = self._field_index if latent or self._own_margin_in_time else np.arange(self.count)
        chosen = np.linspace(0, len(pool) - 1, min(n or len(pool), len(pool))).round().astype(int)
        index, parts = pool[chosen], self._groups["parts"]

        def part(prefix: str) -> dict[str, Any]:
            names = [str(name) for name in parts if str(name).startswith(prefix)]
            return {k.removeprefix(prefix): flat(parts[k])[index] for k in names}

        fields = [flat(self._groups["latent"][k])[chosen] for k in ("field", "radial") if latent]
        return Draws(
            index,
            self._mixture_class.from_parameters(part("mixture_")),
            Matern(**part("correlation_")),
            {str(name): flat(x)[index] for name, x in self._groups["posterior"].items()},
            fields[0] if latent else None,
            fields[1] if latent else None,
        )

    def margins(self, draws: Draws, at: Any = None, replicate: int | None = None) -> MarginDraws:
        """Threshold, scale, shape and prob_below, each (draws, sites).

        `at` is a date, a year or a dict of covariates in time; `replicate` is a row of the
        record. Without either, covariates in time are at their means.
        """
        record, parts = self._peaks.margins, self._groups["parts"]
        shape = (len(draws.index), self._peaks.kind.shape[1])

        def by_site(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values.reshape(shape[0], -1), shape)

        if self._record["margins"] != "joint":
            found = record.draws(shape[0], at, replicate=replicate)
        else:
            stored = {
                k: by_site(flat(parts[f"margin_{k}"])[draws.index]) for k in ("scale", "shape")
            }
            found = MarginDraws(
                threshold=np.broadcast_to(record.threshold_at(at, replicate=replicate), shape),
                prob_below=np.broadcast_to(self._peaks.prob_below, shape),
                **self._joint_in_time(draws, stored, at, replicate),
            )
        if "prob_below" in parts:
            found = found._replace(prob_below=by_site(flat(parts["prob_below"])[draws.index]))
        return found

    def _joint_in_time(
        self, draws: Draws, mean: dict[str, np.ndarray], at: Any, replicate: int | None
    ) -> dict[str, np.ndarray]:
        covariates = self._peaks.margins.covariates_at(at, replicate=replicate)
        if self._builtin is not None:
            arguments = self._builtin, self._peaks, mean["scale"], draws.parameters, covariates
            return mean | {"scale": joint_margins.builtin_scale(*arguments)}
        if not self._own_margin_in_time or (at is None and replicate is None):
            return mean
        if replicate is not None:
            rows, latent = np.searchsorted(self._field_index, draws.index), self._groups["latent"]
            varying = [name for name in mean if f"margin_{name}" in latent]
            return mean | {k: flat(latent[f"margin_{k}"])[rows, replicate] for k in varying}
        if self._model is None:
            raise InputError(f"Margins at a new moment need the fit's own model. {NEEDS_MODEL}")
        vectors = flat(self._groups["parts"]["free"])[draws.index]
        scale, shape = joint_margins.custom_margin(self._model, self._peaks, vectors, covariates)
        return {"scale": scale, "shape": shape}
