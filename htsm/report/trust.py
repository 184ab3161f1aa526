"""The sections that say how far the fit can be trusted."""

from functools import partial

import numpy as np
import pandas as pd

from htsm.answers.checks.chi import default_levels, empirical_chi
from htsm.answers.checks.model_chi import model_chi
from htsm.answers.checks.record import STATISTICS, margin_check
from htsm.answers.checks.validation import SIGN, compare
from htsm.plots import curves
from htsm.report.parts import Context, Section, Table, figures, picture
from htsm.results.convergence import scalars
from htsm.results.diagnostics import Check
from htsm.results.fit import comparison_of, extensions_of_fit, verdict_of
from htsm.results.predictive import LIMIT, NAMES, RANGE, Comparison, one_in

_MEANINGS = {
    "delta": "above 0.5, extremes stay widespread however rare",
    "beta": "the larger, the more local the rarest extremes",
    "df": "the smaller, the more widespread the rarest extremes",
    "tau2": "noise that stations do not share",
    "rho": "the distance over which stations are alike",
    "nu": "how smooth the pattern is",
    "reach": "stations twice this far apart share no storm's strength",
    "persistence": "how alike successive times are, from 0 to 1",
    "field_nugget": "the share of the pattern that close stations do not share",
    "damping": "the larger, the sooner extremes become local as they get rarer",
    "damping_range": "the distance over which calm conditions are shared",
    "sigma": "the typical size of an excess",
    "xi": "below 0, readings have a ceiling; above 0, a heavy tail",
}
_SLOPE = "above 0, delta rises with this covariate"
_DIAGNOSTICS = {"ess_bulk": ("Effective draws (ESS)", ".0f"), "r_hat": ("R-hat", ".3f")}
_MOST_TRACES = 6
_CHAINS = (
    "Did the computation settle?",
    "The model is fitted by separate random searches, called chains. Its answers can be used once "
    "the chains agree (R-hat near 1) and have run long enough (many effective draws).",
)
_LEARNT = (
    "Can the approximation be trusted?",
    "The fit is approximate. Records are simulated at these stations, and the parameters kept are "
    "those whose joint extremes match the real record's.",
)


def _parameters(summary: pd.DataFrame) -> Table:
    """With the chains' diagnostics, if there were chains."""
    extra = {name: column for name, column in _DIAGNOSTICS.items() if name in summary}
    rows = [
        [
            str(name),
            _MEANINGS.get(str(name), _SLOPE * str(name).startswith("logit_delta_per_")),
            f"{figures(row['mean'])} ({figures(row['hpd_low'])} to {figures(row['hpd_high'])})",
            *(format(row[key], style) for key, (_, style) in extra.items()),
        ]
        for name, row in summary.iterrows()
    ]
    header = ["Parameter", "Meaning", "Estimate (95% range)", *(x[0] for x in extra.values())]
    return Table("The fitted parameters", header, rows, folded=len(rows) > 15)


def convergence(context: Context) -> Section:
    fit, diagnostics = context.fit, verdict_of(context.fit).diagnostics
    title, method = _CHAINS if diagnostics.has_chains else _LEARNT
    section, summary, traces = Section(title), fit.summary(), []
    section.checks += diagnostics.checks
    section.body += [method, diagnostics.figures, _parameters(summary)]
    if diagnostics.has_chains:
        slowest = summary["ess_bulk"].nsmallest(_MOST_TRACES).index
        drawn = scalars(fit.idata["posterior"].data_vars)
        traces = [partial(curves.plot_trace, x, name) for name, x in drawn if name in slowest]
    if traces:
        caption = "Each colour is a chain. Settled chains overlap and do not drift."
        section.body.append(picture(caption, *traces, height=1.9))
    return section


def tails(context: Context) -> Section:
    section = Section("Does the model expect the right number of very high readings?")
    table = margin_check(context.fit, 0.99)
    # A resampled record cannot show what it never saw, so chance alone is allowed for as well.
    slack = 3 * np.sqrt(table["expected"])
    many = table["expected"] < np.minimum(table["observed_lower"], table["observed"] - slack)
    few = table["expected"] > np.maximum(table["observed_upper"], table["observed"] + slack)
    sentence = "The record holds about as many very high readings as the model expects."
    if many.any() or few.any():
        row = table[many | few].iloc[-1]
        amount, levels = ("more", "low") if row["observed"] > row["expected"] else ("fewer", "high")
        sentence = (
            f"The record holds {amount} very high readings than the model expects "
            f"({row['observed']:.0f} against {row['expected']:.0f}), so levels may be too {levels}."
        )
    section.checks.append(Check(not (many | few).any(), sentence))
    caption = "All stations together, with 99% ranges. A good fit has bars that cross the line."
    section.body += [
        sentence,
        picture(caption, partial(curves.plot_margin_check, table), height=3.4),
    ]
    return section


def dependence(context: Context) -> Section:
    fit, section = context.fit, Section("Does the model get the reach of extremes right?")
    fitted, offered = round(1 - context.rate, 2), default_levels(fit.network)
    lowest = min(fitted, 0.99)
    levels = np.unique([lowest, offered[offered <= 1 - context.rate / 10].max(initial=lowest)])
    record = empirical_chi(fit, levels=levels, seed=context.seed)
    model = model_chi(fit, distances=record["distance"], levels=levels, draws=200)
    compared = comparison_of(fit)
    found = [Check(False, sentence) for sentence in compared.misses()]
    section.checks += found or [Check(True, sentence) for sentence in compared.summary()]
    section.checks += [Check(False, sentence) for sentence in compared.stations()]
    sentences = [*compared.summary(), *(x for _, x in compared.findings()), *compared.stations()]
    middle = model.isel(level=0, distance=record.sizes["distance"] // 2)
    distance = f"{figures(middle['distance'], 2)} {'km' if fit.network.geographic else 'units'}"
    section.finding = (
        f"When a station has one of its highest {1 - levels[0]:.0%} of readings, another "
        f"{distance} away does too about {float(middle['chi']):.0%} of the time."
    )
    if fit.record["mixture"] == "hw":  # other mixtures assume the answer
        chance = fit.prob_dependent
        odds = "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
        local = " at close stations" * ("reach" in extensions_of_fit(fit))
        if "delta_slopes" not in extensions_of_fit(fit):
            section.finding += (
                f" The chance that even the rarest extremes strike together{local} is {odds}."
            )
    panels = [partial(curves.plot_chi, model, record, level=u) for u in levels]
    caption = (
        "How often a second station is extreme when a first one is, by their distance, with 95% "
        "ranges. A good fit has orange bars that meet the blue band."
    )
    section.body += [*sentences, picture(caption, *panels), _records(compared), fit.dependence]
    section.note(record, model)
    return section


def _records(compared: Comparison) -> Table:
    rows = [
        [
            NAMES[row["kind"]].capitalize(),
            f"{row['share']:.0%}",
            one_in(row["chance"]),
            "{observed:.1f} ({lower:.1f} to {upper:.1f})".format(**row),
            f"{row['expected']:.1f}",
            f"{miss:.2f}" * (miss > 1) + ", too large" * (miss > LIMIT),
        ]
        for row, miss in zip(compared.table.to_dict("records"), compared.miss, strict=True)
    ]
    header = ["Region", "Share", "Level", f"In the record ({RANGE:.0%} range)", "Model", "Miss"]
    caption = (
        "How many times a share of a region's stations pass a level at once, on average over "
        "regions. A miss is the factor by which the model lies outside the record's range; one "
        f"above {LIMIT} makes the fit unreliable"
    )
    return Table(caption, header, rows, folded=not compared.misses())


def held_out(context: Context) -> Section:
    section = Section("Does the model predict stations that it has not seen?")
    if not context.validations:
        sentence = "Predictions were not tested at stations left out of the fit."
        section.checks.append(Check(None, sentence))
        section.body.append(
            f"{sentence} That test fits the model again; htsm report --hold-out 5 adds it here."
        )
        return section
    table, (name, own) = compare(context.validations), next(iter(context.validations.items()))
    row = table.loc[name]
    outside = (own["observed"] < own["expected_lower"]) | (own["observed"] > own["expected_upper"])
    covers = all(
        not abs(row[key] - 0.9) > max(2 * row[f"{key}_se"], 0.05)
        for key in ("coverage", "tail_coverage")
    )
    sentence = (
        f"At {own.sizes['station']} stations left out of the fit, ranges meant to hold 90% of the "
        f"readings held {row['coverage']:.0%}"
        + (f", and {row['tail_coverage']:.0%} of the high ones." if row["exceedances"] else ".")
    )
    sentence += " Their joint extremes depart from the model's." * bool(outside.any())
    sentence += " That second fit has not settled." * (not row["converged"])
    section.checks.append(Check(bool(covers and row["converged"] and not outside.any()), sentence))
    names = {"log_score": "Log score", "crps": "CRPS"}
    if len(table) > 1:
        names |= {f"{key}_diff": f"{text} less the first's" for key, text in names.items()}
    rows = [
        [
            str(label),
            *(f"{figures(scores[key])} ± {figures(scores[f'{key}_se'], 2)}" for key in names),
            f"{scores['coverage']:.0%}",
        ]
        for label, scores in table.iterrows()
    ]
    header = ["Fit", *names.values(), "In the 90% range"]
    panels = [partial(curves.plot_quantiles, own, s) for s in STATISTICS]
    section.body += [
        f"{sentence} The stations were {', '.join(map(str, own['station'].values))}.",
        picture("A good fit has all its points inside the band.", *panels),
        Table(f"Scores for each reading, ± one standard error. {SIGN}", header, rows),
    ]
    section.notes += [line for line in own.attrs["notes"].splitlines() if line != SIGN]
    return section
