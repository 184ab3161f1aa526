"""The sections for a fit with persistence, a delta that varies, a learnt geometry or damping."""

import numpy as np
import xarray as xr

from htsm.answers.checks.chi import empirical_chi
from htsm.answers.checks.model_chi import model_chi
from htsm.answers.places.tail_class import tail_class
from htsm.answers.risk.spells import spell_risk
from htsm.errors import InputError
from htsm.plots import curves
from htsm.plots.geometry import neighbour_links, plot_geometry
from htsm.plots.maps import plot_map
from htsm.report.findings import panel, risk_cells, risk_header
from htsm.report.parts import Context, Section, Table, figures, picture, with_range
from htsm.results.diagnostics import Check
from htsm.results.fit import posterior_of
from htsm.results.tail_class import damping_in_words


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


def geometry(context: Context) -> Section:
    fit, section = context.fit, Section("Which stations go together?")
    ends, excess = neighbour_links(fit)
    ids = np.array(fit.network.station_ids)
    most, least = (" and ".join(ids[ends[k]]) for k in (excess.argmax(), excess.argmin()))
    learnt = (
        f"For their distance, the neighbours that are most alike are {most}, and the least alike "
        f"are {least}."
    )
    if not posterior_of(fit).geometries[0].coefficients.any():
        learnt = "Here that predicted other years no better, so the distances are those of the map."
    caption = (
        "First, links between neighbours. Then the map redrawn, so that stations whose extremes "
        "come together lie close."
    )
    panels = (panel(context, plot_geometry, fit, view) for view in ("links", "space"))
    section.body += [
        "Hills, coasts and rivers can matter more than distance. So the model learns from the "
        f"record how far apart the stations are in effect. {learnt}",
        picture(caption, *panels, height=4.3),
    ]
    return section


def damping(context: Context) -> Section:
    fit, section = context.fit, Section("Do rarer extremes strike a smaller area?")
    apart = float(fit.peaks.typical_distance) / 4
    chances = context.rate / np.array([1, 10, 100])
    found = model_chi(fit, distances=apart, levels=1 - chances, draws=50, seed=context.seed)
    rows = [
        [f"1 in {figures(1 / chance, 2)}", with_range(found.isel(level=k), "chi", _percent)]
        for k, chance in enumerate(chances)
    ]
    distance = f"{figures(apart, 2)} {'km' if fit.network.geographic else 'units'}"
    header = [f"Level, in {context.steps}", "Chance at the second station (95% range)"]
    section.body += [
        "The model lets some areas be quiet while others are extreme, which is called damping. It "
        "makes widespread extremes rarer. "
        + damping_in_words(posterior_of(fit).extensions.damping),
        Table(f"When a station passes a level, does another {distance} away?", header, rows),
    ]
    return section


def _percent(chi: xr.DataArray) -> str:
    return f"{chi.item():.0%}"
