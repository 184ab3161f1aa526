"""A fit's posterior as whole draws, from which every answer is computed."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from htsm.data.time.steps import clock_of
from htsm.dependence.correlation import Matern
from htsm.dependence.extensions import Extensions
from htsm.dependence.fields.simulation import GaussianFields
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.process import Process
from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.margins.covariates import centred
from htsm.margins.prediction.margin import Margin
from htsm.model.builtin import MIXTURES
from htsm.model.draw import Draw
from htsm.model.parameters import Parameters
from htsm.results.margins import NEEDS_MODEL, FittedMargins, fitted_margins, flat, kept_fields
from htsm.results.storage.fit_file import Groups, record_of


def named(prefix: str, parts: Mapping[Any, Any]) -> dict[str, Any]:
    """The arguments of one part, such as "mixture_", from the group `parts`."""
    return {k.removeprefix(prefix): x for k, x in parts.items() if k.startswith(prefix)}


def extension_parts(extensions: Extensions) -> dict[str, Any]:
    """Their entries in the group `parts`. Slopes are numbered in the order of their names."""
    slopes = enumerate(sorted((extensions.delta_slopes or {}).items()))
    found = {"reach": extensions.reach, "persistence": extensions.persistence}
    found |= {f"delta_slope_{k}": slope for k, (_, slope) in slopes}
    return {name: value for name, value in found.items() if value is not None}


def extensions_of(parts: Mapping[Any, Any], covariates: Iterable[str]) -> Extensions:
    slopes = {name: parts[f"delta_slope_{k}"] for k, name in enumerate(sorted(covariates))}
    return Extensions(parts.get("reach"), parts.get("persistence"), slopes or None)


@dataclass(frozen=True, eq=False)
class Draws:
    """Some draws, at some sites. Iterating gives each `Draw`.

    Attributes:
        index: (draws,), their numbers across the chains.
        mixture: with parameters (draws,).
        source: gives the stations' margins at any moment.
        coordinates: of the sites; at first, the stations.
        margins: there, one for each date that was asked about; each over (moment, draw, site).
        field, radial, mismatch: as in `Draw`, for each.
        covariates: those of delta at the sites, less their means at the stations; NaN if unknown.
        clock: the record's times in steps, for a model with persistence.
    """

    index: np.ndarray
    mixture: ScaleMixture
    processes: list[Process]
    source: FittedMargins
    coordinates: np.ndarray
    margins: tuple[Margin, ...] = ()
    field: Any = None
    radial: Any = None
    mismatch: Any = None
    covariates: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    clock: Any = None

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Draw]:
        sites = GaussianFields(self.coordinates)
        for k, process in enumerate(self.at_sites()):
            recorded = (x[k] for x in (self.field, self.radial, self.mismatch) if x is not None)
            yield Draw(process, sites, tuple(date.take(draw=k) for date in self.margins), *recorded)

    def at_sites(self) -> list[Process]:
        """The processes, with delta as it is there."""
        if not (covariates := self.known_covariates()):
            return self.processes
        return [replace(p, shifts=p.extensions.shifts(covariates)) for p in self.processes]

    def known_covariates(self) -> Mapping[str, np.ndarray]:
        for name, values in self.covariates.items():
            if missing := np.sum(~np.isfinite(values)):
                raise InputError(
                    f"delta follows {name!r}, which has no value at {missing} of {len(values)} "
                    "places. Add it to them as a column, or from a raster."
                )
        return self.covariates

    def dated(self, moments: Iterable[Mapping[str, Any]]) -> "Draws":
        """With the stations' margins at one more date, made of these moments."""
        return replace(self, margins=(*self.margins, self.source.at(self.index, moments)))

    def in_replicates(self, rows: Iterable[int]) -> "Draws":
        return self.dated({"replicate": int(row)} for row in rows)

    def select(self, sites: Any) -> "Draws":
        margins = tuple(date.take(site=sites) for date in self.margins)
        columns = {name: values[sites] for name, values in self.covariates.items()}
        return replace(
            self, coordinates=self.coordinates[sites], margins=margins, covariates=columns
        )


class Posterior:
    def __init__(self, groups: Groups, model: Callable[..., Any] | None, peaks: Peaks) -> None:
        self._groups, self._model, self._peaks = groups, model, peaks
        self.count = groups["parts"].sizes["chain"] * groups["parts"].sizes["draw"]
        self.margins = fitted_margins(groups, peaks, model)

    def require_draws(self) -> None:
        if not self.count:
            raise InputError(
                "The run stopped during warm-up, or in its first round of simulations, and has no "
                "draws. Resume it first."
            )

    @cached_property
    def _mixture_class(self) -> type[ScaleMixture]:
        record = record_of(self._groups)
        if record["mixture"] in MIXTURES:
            return MIXTURES[record["mixture"]]
        if self._model is None:
            raise InputError(f"The fit has its own {record['mixture_name']}. {NEEDS_MODEL}")
        parameters = Parameters(self._model, (self._peaks,))
        return type(parameters(jnp.zeros(parameters.size)).parts.mixture)

    def draws(self, most: int, latent: bool) -> Draws:
        self.require_draws()
        with_fields = latent or self.margins.need_fields
        pool = kept_fields(self._groups) if with_fields else np.arange(self.count)
        chosen = np.linspace(0, len(pool) - 1, min(most, len(pool))).round().astype(int)
        index, parts = pool[chosen], self._groups["parts"]

        def part(prefix: str) -> dict[str, np.ndarray]:
            return {name: flat(x)[index] for name, x in named(prefix, parts).items()}

        build = self._mixture_class.from_parameters
        mixtures = part("mixture_")
        correlations = part("correlation_")
        names = record_of(self._groups).get("delta_covariates", ())
        added = extensions_of({k: flat(x)[index] for k, x in parts.items()}, names)
        processes = []
        for k in range(len(index)):
            mixture = build({name: values[k] for name, values in mixtures.items()})
            correlation = Matern(**{name: values[k, ...] for name, values in correlations.items()})
            processes.append(Process(mixture, correlation, jax.tree.map(itemgetter(k), added)))
        kept = self._groups["latent"] if latent else {}
        recorded = [flat(kept[k])[chosen] for k in ("field", "radial", "mismatch") if k in kept]
        coordinates = self._peaks.sites.coordinates
        found = Draws(index, build(mixtures), processes, self.margins, coordinates, (), *recorded)
        network = self._peaks.margins.network
        clock = None if added.persistence is None else clock_of(network.times, network.timeline)
        return replace(found, covariates=centred(self._peaks.covariates, names), clock=clock)
