"""A fit: the posterior, the data it came from, and its file."""

import html
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from htsm.data.network import Network
from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.margins.estimation.sitewise import METHODS
from htsm.model.files import model_function
from htsm.results import simulation_verdict
from htsm.results import verdict as judging
from htsm.results.draws import Draws, Posterior
from htsm.results.extended import qualifications
from htsm.results.margins import NEEDS_MODEL
from htsm.results.predictive import DRAWS, compare_records
from htsm.results.storage import fit_file
from htsm.results.storage.datasets import peaks_from_datasets
from htsm.results.storage.description import builtin_model, check_same_model, describe
from htsm.results.storage.format import DEFAULT_LAW

_TAKEN_AS_EXACT = (
    "This run began in a release that took the estimated margins as exact, which understates the "
    "dependence in the far tail and makes the intervals too narrow. Fit again from the start."
)


def _unwrapped(angle: xr.DataArray) -> xr.DataArray:
    """Directions within 90 degrees of their circular mean, so that a summary makes sense."""
    centre = np.degrees(np.angle(np.exp(2j * np.radians(angle.values)).sum())) / 2 % 180
    return (angle - centre + 90) % 180 + centre - 90


class Fit:
    """What `htsm.fit` and `htsm.load` return.

    Attributes:
        peaks: the censored data.
        record: the model, priors, settings and library versions, as saved in the file.
    """

    def __init__(
        self, groups: fit_file.Groups, model: Callable[..., Any] | None, peaks: Peaks | None = None
    ) -> None:
        self._groups, self._model = groups, model
        self.peaks = peaks or peaks_from_datasets(groups)
        self.record: dict[str, Any] = {"margin_law": DEFAULT_LAW} | fit_file.record_of(groups)
        self._posterior = Posterior(groups, model, self.peaks)
        builtin, posterior = builtin_model(self.record), groups["posterior"]
        if builtin and builtin.anisotropy and peaks is not None:
            posterior["angle"] = _unwrapped(posterior["angle"])

    @property
    def network(self) -> Network:
        """The readings that were fitted."""
        return self.peaks.margins.network

    @cached_property
    def idata(self) -> Any:
        """ArviZ data: an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
        shown = {name: group for name, group in self._groups.items() if name != "sampler_state"}
        tree, arviz = xr.DataTree.from_dict(shown), judging.arviz()
        return arviz.InferenceData.from_datatree(tree) if arviz.__version__[0] == "0" else tree

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, deviation, highest-density interval and diagnostics.

        `mcse_mean` and `mcse_batch` are standard errors of the mean, from the autocorrelation
        and from batch means. A fit by simulation has no chains, and so no diagnostics here.
        """
        if not 0 < interval < 1:
            raise InputError(f"interval is {interval}. Give a probability such as 0.95.")
        self._posterior.require_draws()
        return judging.summarise(self._groups["posterior"].data_vars, interval, not is_learnt(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file. A failure leaves any earlier file at `path` as it was."""
        fit_file.write(self._groups, path)

    @cached_property
    def _convergence(self) -> judging.Convergence:
        free = self._groups["parts"]["free"].values
        return judging.assess(self._groups["posterior"].data_vars, free)

    @property
    def converged(self) -> bool:
        """Whether every parameter has the required bulk ESS, and an R-hat of at most 1.01; or
        whether a fit by simulation has passed its checks."""
        if is_learnt(self):
            return simulation_verdict.passed(self.record["simulation"])
        return self._convergence.reached(self.record["settings"]["min_ess"])

    @property
    def verdict(self) -> str:
        """Whether the run converged and why it stopped, in words."""
        if is_learnt(self):
            return simulation_verdict.verdict(self.record)
        return judging.verdict(self.record, self._convergence)

    @cached_property
    def prob_dependent(self) -> float:
        """The probability of asymptotic dependence: for Huser-Wadsworth, P(delta > 1/2).

        With a reach it is that of close places, and with delta covariates that at their means.
        """
        self._posterior.require_draws()
        parts, mixture = self._groups["parts"], self.record["mixture"]
        if mixture == "hw":
            return float((parts["mixture_delta"] > 0.5).mean())
        if mixture == "hot":
            return float((parts["mixture_beta"] == 0).mean())
        if mixture == "t":
            return 1.0
        return float(np.mean(draws_of(self, 200).mixture.chi(1.0, 0.5) > 0))

    @property
    def dependence(self) -> str:
        """Whether dependence lasts into the far tail, in words."""
        if self.record["mixture"] == "custom" and self._model is None:
            return f"The tail class depends on the fit's own mixture. {NEEDS_MODEL}"
        sentence = judging.dependence(self.record, self.prob_dependent)
        return " ".join([sentence, *qualifications(self.record, self._groups["parts"], self.peaks)])

    @cached_property
    def checks(self) -> tuple[str, ...]:
        """What the model misses in the record, by comparison with records simulated from it.

        It is empty until the run has finished, and while a mixture of one's own is not loaded.
        """
        finished = self.converged or is_misfit(self)
        if not finished or (self.record["mixture"] == "custom" and self._model is None):
            return ()
        return tuple(compare_records(self.peaks, draws_of(self, DRAWS)).sentences())

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit, other than its convergence."""
        found, stats = list(self.record["warnings"]), self._groups["sample_stats"]
        found += self._posterior.margins.doubts() if self._posterior.count else []
        if METHODS[self.record["margins"]].ranked and self.peaks.ranked is None:
            found.append(_TAKEN_AS_EXACT)
        if "diverging" in stats and (count := int(stats["diverging"].sum())):
            total = self._posterior.count
            found.append(
                f"{count} of {total} NUTS transitions ({count / total:.1%}) diverged. "
                "Compare the result with the default kernel's."
            )
        return tuple(found)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or changed on the way from the files, and then the warnings."""
        kept = self._groups["posterior"]
        large = [k for k in self.record["parameters"] if k not in kept and k[0] != "_"]
        own = [f"{name} has a value for each cell, and was not stored." for name in large]
        own += [simulation_verdict.APPROXIMATE] * is_learnt(self)
        own += [simulation_verdict.ONLY_KERNEL] * bool(extensions_of_fit(self))
        if count := self.peaks.sites.neighbours:
            own.append(
                f"The field is a Vecchia approximation with {count} neighbours. For the exact one, "
                "set neighbours to 0."
            )
        if self.record["thinning"] > 1:
            own.append(f"To bound memory, one draw in {self.record['thinning']} was kept.")
        return (*self.network.notes, *self.peaks.margins.notes, *own, *self.warnings)

    def _heading(self) -> str:
        record = self.record
        data = repr(self.peaks).removeprefix("Peaks(").removesuffix(")")
        margins = record["margins"] + " GEV" * (self.peaks.margins.law == "gev")
        return f"{record['mixture_name']} with {margins} margins; {data}."

    def _checked(self) -> list[str]:
        return [f"Check: {sentence}" for sentence in self.checks]

    def _table(self) -> pd.DataFrame:
        styles = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
        styles |= {"mcse_mean": ".2g", "mcse_batch": ".2g"}
        return self.summary().apply(lambda c: c.map(lambda v: format(v, styles.get(c.name, ".4g"))))

    def __repr__(self) -> str:
        body = [self._table().to_string(), self.dependence] if self._posterior.count else []
        return "\n\n".join([self._heading(), *body, *self._checked(), self.verdict])

    def _repr_html_(self) -> str:
        drawn = self._posterior.count
        body = [self.dependence, *self._checked()] if drawn else []
        sentences = [self._heading(), *body, self.verdict]
        first, *rest = (f"<p>{html.escape(sentence)}</p>" for sentence in sentences)
        return "".join([first, self._table().to_html() if drawn else "", *rest])


def is_learnt(fit: Fit) -> bool:
    """Whether its posterior comes from simulations, and not from chains."""
    return "simulation" in fit.record


def extensions_of_fit(fit: Fit) -> list[str]:
    """As in `Extensions.names`."""
    return list(fit.record.get("extensions", ()))


def is_misfit(fit: Fit) -> bool:
    """Whether a fit by simulation ran to its end, and found the record unlike the model's."""
    return is_learnt(fit) and fit.record["stopped"] == "converged" and not fit.converged


def draws_of(fit: Fit, most: int, *, latent: bool = False) -> Draws:
    """At most so many evenly spaced draws; with `latent`, from those whose fields were kept."""
    return fit._posterior.draws(most, latent)


def load(
    path: str | os.PathLike[str], model: Callable[..., Any] | str | os.PathLike[str] | None = None
) -> Fit:
    """Open a saved fit or checkpoint. No code is ever run from the file.

    Args:
        model: the fit's own model function or file. It is needed only to compute with a custom
            mixture, or with a custom margin at new values of its covariates.
    """
    function = None if model is None else model_function(model)
    result = Fit(fit_file.read(path), function)
    if function is not None:
        check_same_model(result.record, describe(function, result.peaks), "Give that model.")
    return result
