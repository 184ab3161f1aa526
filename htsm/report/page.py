"""One self-contained page: the subject and the answers, and then the evidence for them."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

import htsm
from htsm.answers import arguments
from htsm.answers.checks.validation import compare
from htsm.answers.places.margins import trend_terms
from htsm.answers.places.places import resolve_places
from htsm.answers.question import Question
from htsm.answers.threads import on_one_thread
from htsm.console import progress
from htsm.errors import FitWarning, HtsmWarning, InputError, warn
from htsm.files import check_answer_path, replacing
from htsm.report import extended, findings, subject, trust
from htsm.report.parts import Context, Picture, Section, Table
from htsm.results.diagnostics import Check
from htsm.results.fit import Fit, extensions_of_fit, verdict_of

_SECTIONS: dict[str, Callable[[Context], Section]] = {
    "Return levels": findings.levels,
    "Stations hit at once": findings.together,
    "The area hit at once": findings.area,
    "Spells": extended.spells,
    "The regional average": findings.mean,
    "The tail class": extended.tail_classes,
    "The geometry": extended.geometry,
    "Damping": extended.damping,
    "The worst event": findings.worst_event,
    "Convergence": trust.convergence,
    "The check of the tails": trust.tails,
    "The check of the dependence": trust.dependence,
    "Held-out stations": trust.held_out,
}
_EVIDENCE = list(_SECTIONS)[-4:]
_NEEDS = {"The tail class": "delta_slopes", "Spells": "persistence"}
_NEEDS |= {"The geometry": "geometry", "Damping": "damping"}


def _section(title: str, context: Context) -> tuple[Section, list[str]]:
    """The section, and the warnings that its answers gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HtsmWarning)
        try:
            section = _SECTIONS[title](context)
        except InputError as error:
            section = Section(title, [f"This could not be computed. {error}"])
            section.checks.append(Check(None, f"{title} could not be computed."))
    section.is_evidence = title in _EVIDENCE
    for other in caught:
        if not issubclass(other.category, HtsmWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    return section, [str(w.message) for w in caught if issubclass(w.category, HtsmWarning)]


def _verdict(context: Context, checks: list[Check], cautions: list[str]) -> tuple[str, str]:
    if not verdict_of(context.fit).diagnostics.settled:
        return "bad", (
            "Do not rely on these results yet. The computation stopped before it had settled, so "
            "every figure on this page may change. Resume the fit, and make the report again."
        )
    if not context.fit.reliable:
        return "bad", (
            "Do not rely on the figures for several places at once as they stand. The record "
            "behaves in ways that the model cannot imitate."
        )
    failed = sum(check.passed is False for check in checks)
    if failed:
        return "mixed", (
            f"Use these results with care. The model fails {failed} of its checks against the "
            "record."
        )
    sentence = "The computation settled, and the model passes every check that was made."
    return ("mixed", f"{sentence} Read the cautions below.") if cautions else ("good", sentence)


@on_one_thread
def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    variable: str | None = None,
    periods: Any = None,
    per_year: float | None = None,
    grid: xr.Dataset | None = None,
    covariates: Iterable[str] | None = None,
    at: Any = None,
    versus: Any = None,
    validations: Mapping[str, xr.Dataset] | None = None,
    seed: int = 0,
) -> Path:
    """Write an HTML page with the answers, maps, tables and checks. It needs no other file.

    Args:
        title: by default, it names the variable.
        variable: what was measured, in the reader's words; by default, as the data name it.
        periods: in years; by default three that lie above the thresholds.
        per_year, covariates, at, versus: as in `return_levels`.
        grid: the region to map, from `grid`.
        validations: results of `validate` by name, this fit's first.
    """
    path, seed = check_answer_path(path), arguments.count(seed, "the seed", 0)
    covariates = covariates if isinstance(covariates, str | None) else list(covariates)
    context = Context(fit, periods, per_year, grid, covariates, at, versus, validations, seed)
    check_options(context)
    for fault in (faults := list(verdict_of(fit).faults())):
        warn(fault, FitWarning)  # There is still time to stop. The page gives its verdict once.

    sections, cautions = [], list(fit.warnings)
    titles = [name for name in _SECTIONS if _NEEDS.get(name) in (None, *extensions_of_fit(fit))]
    for name in progress(titles, "Writing the report", logged=True):
        section, warned = _section(name, context)
        sections.append(section)
        cautions += warned
    cautions = [text for text in dict.fromkeys(cautions) if text not in faults]
    said = {*faults, *cautions}
    for section in sections:
        section.notes = [note for note in dict.fromkeys(section.notes) if note not in said]
        said.update(section.notes)
        section.notes = [context.plainly(note) for note in section.notes]
    checks = [check for section in sections for check in section.checks]
    tone, verdict = _verdict(context, checks, cautions)

    variable = variable or fit.network.variable
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.tests.update(
        picture=lambda x: isinstance(x, Picture), table=lambda x: isinstance(x, Table)
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        title=title or (f"Extremes of {variable}" if variable else "Spatial extremes"),
        facts=subject.facts(context, variable),
        basis=subject.basis(context),
        plainly=context.plainly,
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
