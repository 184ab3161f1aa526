"""The sections for a fit with persistence, or with a delta that varies."""

import numpy as np

from htsm.answers.checks.chi import empirical_chi
from htsm.answers.checks.model_chi import model_chi
from htsm.answers.places.tail_class import tail_class
from htsm.answers.risk.spells import spell_risk
from htsm.errors import InputError
from htsm.plots import curves
from htsm.plots.maps import plot_map
from htsm.report.findings import panel, risk_cells, risk_header
from htsm.report.parts import Context, Section, Table, figures, picture
from htsm.results.diagnostics import Check


def tail_classes(context: Context) -> Section:
    fit, section = context.fit, Section("Where do the rarest extremes strike together?")
    found = at_stations = tail_class(fit)
    try:
        found = tail_class(fit, context.grid)
    except InputError as error:
        section.notes.append(f"There is no map between the stations. {error}")
    chance = at_stations["prob_dependent"].to_numpy()
    section.finding = (
        f"The rarest extremes very likely still strike neighbours together at "
        f"{np.sum(chance >= 0.9)} of the {len(chance)} stations, and very likely do not at "
        f"{np.sum(chance <= 0.1)}."
    )
    caption = "The parameter delta, and the chance that it is above 0.5: then they strike together."
    panels = [
        panel(context, plot_map, fit, found, "delta"),
        panel(context, plot_map, fit, found, "prob_dependent", limits=(0, 1)),
    ]
    section.body += [section.finding, picture(caption, *panels, height=4.3)]
    section.note(found)
    return section


def spells(context: Context) -> Section:
    fit, section, period = context.fit, Section("How long do extremes last?"), context.periods[0]
    level = min(round(1 - context.rate / 2, 3), 0.999)
    record = empirical_chi(fit, levels=level, lag=1, interval=0.99, seed=context.seed)
    model = model_chi(fit, distances=record["distance"], levels=level, lag=1, draws=200)
    seen, expected = (each.isel(distance=0, level=0) for each in (record, model))
    agree = (
        seen["chi_lower"] <= expected["chi_upper"] and expected["chi_lower"] <= seen["chi_upper"]
    )
    sentence = (
        f"A station with one of its highest {100 * (1 - level):.2g}% of readings has another the "
        f"next {context.step} {float(seen['chi']):.0%} of the time in the record, and "
        f"{float(expected['chi']):.0%} in the model."
    )
    section.checks.append(Check(bool(agree), sentence))
    table = spell_risk(fit, period=period, share=0.1, **context.when)
    section.finding = (
        f"At least a tenth of the stations pass their own {context.event_name(period)} for two "
        f"{context.steps} running {context.how_often(table.loc[2])}."
    )
    rows = [
        [str(length), *risk_cells(context, row), f"{row['observed']:.0f}"]
        for length, row in table.iterrows()
    ]
    header = [f"At least this many {context.steps}", *risk_header(context), "Seen in the record"]
    caption = (
        f"How often a station is extreme one {context.step} after another, by their distance. At 0 "
        "it is the same station. A good fit has orange bars that meet the blue band."
    )
    lasts = figures(1 / table["extremal_index"].iloc[0], 3)
    section.body += [
        sentence,
        picture(caption, panel(context, curves.plot_chi, model, record), height=3.6),
        f"{section.finding} Such a spell lasts {lasts} {context.steps} on average. This table "
        f"counts spells, and the others count {context.steps}.",
        Table(
            f"Spells of a tenth of the stations above their {context.event_name(period)}",
            header,
            rows,
        ),
    ]
    section.note(record, table)
    return section
