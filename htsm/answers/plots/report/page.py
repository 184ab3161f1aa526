"""One self-contained page, from the verdict down to the details."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import xarray as xr

import htsm
from htsm.answers import arguments
from htsm.answers.checks.validation import compare
from htsm.answers.places.margins import trend_terms
from htsm.answers.places.places import resolve_places
from htsm.answers.plots.report import extended, findings, trust
from htsm.answers.plots.report.parts import Check, Context, Picture, Section, Table
from htsm.answers.question import MISFIT, NOT_CONVERGED, Question
from htsm.console import progress
from htsm.errors import HtsmWarning, InputError
from htsm.files import check_writable, replacing
from htsm.margins.peaks import EXCEEDANCE, MISSING
from htsm.results.fit import Fit, extensions_of_fit, is_misfit

_SECTIONS: dict[str, Callable[[Context], Section]] = {
    "Convergence": trust.convergence,
    "The check of the tails": trust.tails,
    "The check of the dependence": trust.dependence,
    "The tail class": extended.tail_classes,
    "Held-out stations": trust.held_out,
    "Return levels": findings.levels,
    "Stations hit at once": findings.together,
    "The area hit at once": findings.area,
    "Spells": extended.spells,
    "The regional average": findings.mean,
    "The worst event": findings.worst_event,
}
_NEEDS = {"The tail class": "delta_slopes", "Spells": "persistence"}


def _section(title: str, context: Context) -> tuple[Section, list[str]]:
    """The section, and the warnings that its answers gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HtsmWarning)
        try:
            section = _SECTIONS[title](context)
        except InputError as error:
            section = Section(title, [f"This could not be computed. {error}"])
            section.checks.append(Check(None, f"{title} could not be computed."))
    for other in caught:
        if not issubclass(other.category, HtsmWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    return section, [str(w.message) for w in caught if issubclass(w.category, HtsmWarning)]


def _verdict(context: Context, checks: list[Check], cautions: list[str]) -> tuple[str, str]:
    if is_misfit(context.fit):
        return "bad", (
            "Do not rely on these results as they stand. The fit was learnt from simulated "
            "records, and the real one is unlike them, as listed below."
        )
    if not context.fit.converged:
        return "bad", (
            "Do not rely on these results yet. The computation stopped before it had settled, so "
            "every figure on this page may change. Resume the fit, and make the report again."
        )
    failed = sum(check.passed is False for check in checks)
    if failed:
        return "mixed", (
            f"Use these results with care. The computation settled, but the model fails {failed} "
            "of the checks against the record, as listed below."
        )
    sentence = "The computation settled, and the model passes every check that was made."
    return ("mixed", f"{sentence} Read the cautions below.") if cautions else ("good", sentence)


def _overview(context: Context) -> str:
    network, kind = context.fit.network, np.asarray(context.fit.peaks.kind)
    times, seen = network.times.sort_values().astype(str), (kind != MISSING).sum()
    high = (kind == EXCEEDANCE).sum()
    sentence = (
        f"The record has {kind.shape[1]:,} stations and {kind.shape[0]:,} {context.steps}, from "
        f"{times[0]} to {times[-1]}. The model describes its {high:,} high readings: the "
        f"{high / seen:.0%} that pass their station's threshold. {context.year_note}"
    )
    if context.period > context.years:
        sentence += (
            f" The record is shorter than {context.period:g} {context.unit}s, so the levels below "
            "reach beyond what was observed."
        )
    return sentence + ("" if context.at is None else f" The answers are for {context.at}.")


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    periods: Any = None,
    per_year: float | None = None,
    grid: xr.Dataset | None = None,
    covariates: Iterable[str] | None = None,
    at: Any = None,
    versus: Any = None,
    validations: Mapping[str, xr.Dataset] | None = None,
    seed: int = 0,
) -> Path:
    """Write an HTML page with the verdict, the checks, maps and tables. It needs no other file.

    Args:
        periods: in years; by default three that lie above the thresholds.
        per_year, covariates, at, versus: as in `return_levels`.
        grid: the region to map, from `grid`.
        validations: results of `validate` by name, this fit's first.
    """
    path, seed = check_writable(path), arguments.count(seed, "the seed", 0)
    covariates = covariates if isinstance(covariates, str | None) else list(covariates)
    context = Context(fit, periods, per_year, grid, covariates, at, versus, validations, seed)
    check_options(context)

    sections, cautions = [], list(fit.warnings)
    titles = [title for title in _SECTIONS if _NEEDS.get(title) in (None, *extensions_of_fit(fit))]
    for title in progress(titles, "Writing the report"):
        section, warned = _section(title, context)
        sections.append(section)
        cautions += warned
    cautions = [text for text in dict.fromkeys(cautions) if text not in (NOT_CONVERGED, MISFIT)]
    said = {NOT_CONVERGED, MISFIT, *cautions}
    for section in sections:
        section.notes = [note for note in dict.fromkeys(section.notes) if note not in said]
        said.update(section.notes)
        section.notes = [note.replace("-year", f"-{context.unit}") for note in section.notes]
    checks = [check for section in sections for check in section.checks]
    tone, verdict = _verdict(context, checks, cautions)

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.tests.update(
        picture=lambda x: isinstance(x, Picture), table=lambda x: isinstance(x, Table)
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        title=f"Extremes of {fit.network.variable}" if fit.network.variable else "Spatial extremes",
        overview=_overview(context),
        tone=tone,
        verdict=verdict,
        checks=checks,
        cautions=cautions,
        sections=sections,
        notes=[note for note in fit.notes if note not in said],
        record=fit.record,
        margins=repr(fit.peaks.margins).removeprefix("Margins(").removesuffix(")"),
        version=htsm.__version__,
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return path


def check_options(context: Context) -> None:
    """A bad option is an error, where a section that the data cannot support is only left out."""
    fit = context.fit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HtsmWarning)
        question = Question(fit, at=context.at, versus=context.versus)
        question.dated_draws(1)
        if context.given_grid is not None or context.covariates:
            cells = resolve_places(fit.network, context.grid)
            trend_terms(question, cells, context.covariates)
    if not len(context.periods):
        raise InputError("No usual return period lies above the thresholds. Give periods.")
    if context.validations:
        compare(context.validations)
