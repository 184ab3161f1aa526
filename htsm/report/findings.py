"""The sections that give the answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from htsm.answers.checks.chi import comparable
from htsm.answers.places.fields import simulate_fields
from htsm.answers.places.return_levels import return_levels
from htsm.answers.question import periods_of
from htsm.answers.risk.regional_mean import regional_mean
from htsm.answers.risk.tables import area_risk, joint_risk
from htsm.data.storms import severity
from htsm.errors import InputError
from htsm.margins.censoring.peaks import EXCEEDANCE
from htsm.plots import curves
from htsm.plots.maps import plot_map
from htsm.plots.risks import plot_risk
from htsm.report.parts import (
    Check,
    Context,
    Section,
    Table,
    figures,
    picture,
    with_range,
)


def panel(
    context: Context, plot: Callable[..., Axes], *args: Any, **options: Any
) -> Callable[[Axes], None]:
    def draw(ax: Axes) -> None:
        plot(*args, ax=ax, **options)
        ax.set(xlabel=ax.get_xlabel().replace("years", f"{context.unit}s"))
        ax.set(ylabel=ax.get_ylabel().replace("one replicate", f"one {context.step}"))
        title = ax.get_title("left").replace("-year", f"-{context.unit}")
        ax.set_title(title, loc="left", fontsize=11)
        for text in legend.get_texts() if (legend := ax.get_legend()) else ():
            text.set_text(text.get_text().replace("-year", f"-{context.unit}"))

    return draw


def risk_cells(context: Context, row: Any) -> list[str]:
    cells = [context.how_often(row)]
    return cells + ([with_range(row, "ratio", lambda x: figures(x, 2))] if "ratio" in row else [])


def risk_header(context: Context) -> list[str]:
    then = context.moment(context.versus)
    ratio = [] if context.versus is None else [f"Times likelier than in {then}"]
    return ["How often (95% range)", *ratio]


def levels(context: Context) -> Section:
    fit, period, section = context.fit, context.period, Section("How high can readings get?")
    name, found = context.level_name(period), return_levels(fit, context.periods, **context.when)
    chosen = found.sel(period=period)
    level = chosen["return_level"]
    low, high = context.number(level.min()), context.number(level.max())
    common = with_range(chosen.isel(station=0), "return_level", context.number)
    section.finding = f"At every station, the {name} is {common} {fit.network.units}".strip() + "."
    if low != high:
        section.finding = (
            f"The {name}, which a station passes about once in {period:g} {context.unit}s, runs "
            f"from {low} to {context.reading(level.max())}. It is highest at station "
            f"{_named(context, level.idxmax().item())}."
        )
    if context.versus is not None:
        typical = with_range(chosen.median("station"), "ratio", lambda x: figures(x, 2))
        now = "over the record" if context.at is None else f"in {context.moment(context.at)}"
        section.finding += (
            f" A typical station is {typical} times as likely to pass its {name} of "
            f"{context.moment(context.versus)} {now} as it was then."
        )
    section.body.append(
        f"{section.finding} A return period is an average over a long time, not a schedule: a "
        f"level can be passed in two {context.unit}s running."
    )
    panels = [panel(context, plot_map, fit, found, period=period)]
    section.note(found)
    try:
        options = {"covariates": context.covariates} | context.when
        mapped = return_levels(fit, period, context.grid, **options)
    except InputError as error:
        section.notes.append(f"There is no map between the stations. {error}")
    else:
        shown = ("return_level", "return_level_lower", "return_level_upper")
        limits = float(mapped[shown[1]].quantile(0.02)), float(mapped[shown[2]].quantile(0.98))
        limits = min(limits[0], float(level.min())), max(limits[1], float(level.max()))
        panels = [panel(context, plot_map, fit, found, period=period, limits=limits)]
        panels += [panel(context, plot_map, fit, mapped, name, limits=limits) for name in shown]
        section.note(mapped)
    caption = f"The {name} at the stations."
    if len(panels) > 1:
        caption = (
            f"The {name} at the stations and between them, and then the two ends of its 95% "
            "range. The leave-one-out error is the typical miss when a station's level is "
            "predicted from the others."
        )
    section.body += [picture(caption, *panels, height=4.3), _station_table(context, found)]
    return section


def _name_columns(context: Context) -> list[Any]:
    return [x for x in context.fit.network.stations if str(x).lower() in ("name", "station_name")]


def _named(context: Context, station: str) -> str:
    names = context.fit.network.stations[_name_columns(context)].loc[station].dropna()
    return f"{station} ({names.iloc[0]})" if len(names) else station


def _station_table(context: Context, found: Any) -> Table:
    network, frame = context.fit.network, found.to_dataframe(["station", "period"])
    labels, highest = _name_columns(context), np.fmax.reduce(network.values, axis=0)
    rows = [
        [
            station,
            *(str(network.stations.at[station, label]) for label in labels),
            "–" if np.isnan(top) else context.number(top),
            *(
                with_range(row, "return_level", context.number)
                for _, row in frame.loc[station].iterrows()
            ),
        ]
        for station, top in zip(network.station_ids, highest, strict=True)
    ]
    header = [
        "Station",
        *["Name"] * len(labels),
        "Highest seen",
        *map(context.level_name, context.periods),
    ]
    caption = context.heading(f"Levels at each of the {len(rows):,} stations, with 95% ranges")
    return Table(caption, header, rows, folded=len(rows) > 15)


def together(context: Context) -> Section:
    section, period = Section("How often are many stations hit at once?"), context.periods[0]
    count = len(context.fit.network.stations)
    fields = int(np.clip(1.5e7 / count, 20_000, 100_000))
    table = joint_risk(context.fit, period=period, fields=fields, **context.when)
    k = max(round(count / 10), 2)
    section.finding = (
        f"At least {k} of the {count} stations pass their own {context.event_name(period)} "
        f"{context.at_once} {context.how_often(table.loc[k])}."
    )
    shown = np.unique([1, 2, k, *np.ceil(count * np.array([0.05, 0.25, 0.5, 0.75]))]).astype(int)
    rows = [
        [
            str(least),
            *risk_cells(context, row),
            figures(row["chance"] * row["replicates"], 2),
            f"{row['observed']:.0f}",
            f"{row['undecided']:.0f}",
        ]
        for least, row in table.loc[shown].iterrows()
    ]
    header = [
        "At least this many",
        *risk_header(context),
        "Expected in a record this long",
        "Seen in the record",
        "Unknown, from gaps",
    ]
    caption = "The chance falls as more stations are asked for. The band is the 95% range."
    section.body += [
        section.finding,
        picture(caption, panel(context, plot_risk, table), height=3.6),
        Table(f"Stations above their own {context.event_name(period)} at once", header, rows),
    ]
    section.note(table)
    return section


def area(context: Context) -> Section:
    section, periods = Section("How large an area is hit at once?"), context.periods[:2]
    options = {"covariates": context.covariates} | context.when
    table = area_risk(context.fit, context.coarse_grid, period=periods, **options)
    units, tenth = table.attrs["area_units"] or "square units", table.loc[(periods[0], 0.1)]
    section.finding = (
        f"At least a tenth of the region ({figures(tenth['area'], 2)} {units}) passes its "
        f"{context.event_name(periods[0])} {context.at_once} {context.how_often(tenth)}."
    )
    rows = [
        [
            context.event_name(period),
            f"{share:.0%}",
            figures(row["area"], 2),
            *risk_cells(context, row),
        ]
        for (period, share), row in table.iterrows()  # type: ignore[misc]
        if share in (0.01, 0.1, 0.3, 0.5)
    ]
    header = ["Above the local", "Share of the region", f"Area ({units})", *risk_header(context)]
    caption = "The chance that at least this area is hit, with 95% ranges."
    section.body += [
        f"{section.finding} The region is the one in the maps above.",
        picture(caption, panel(context, plot_risk, table), height=3.6),
        Table(f"Area above the level {context.at_once}", header, rows),
    ]
    section.note(table)
    return section


def mean(context: Context) -> Section:
    section, periods = Section("How high can the average over all stations get?"), context.periods
    usual = periods_of(min(context.rate, 0.1), context.per_year, context.fit.peaks.margins.law)
    shortest = min(float(usual), periods[0])
    curve = np.union1d(np.geomspace(shortest, periods[-1], 12)[:-1], periods)
    found = regional_mean(context.fit, curve, **context.when)
    chosen = found.sel(period=context.period)
    section.finding = (
        f"The {context.level_name(context.period)} of the average over all stations is "
        f"{with_range(chosen, 'return_level', context.number)} {context.fit.network.units}"
    ).strip() + "."
    check = Check(None, "The record has too many gaps to check the regional average.")
    if "observed" in found:
        seen = found["observed"]
        inside = bool(((seen >= found["expected_lower"]) & (seen <= found["expected_upper"])).all())
        verb = "match" if inside else "do not match"
        check = Check(inside, f"The highest regional averages in the record {verb} the model's.")
    section.checks.append(check)
    caption = "Blue is the estimate with its 95% range. A good fit has the points in the grey band."
    section.body += [
        f"{section.finding} {check.sentence}",
        picture(caption, panel(context, curves.plot_return_levels, found), height=3.8),
    ]
    section.note(found)
    return section


def worst_event(context: Context) -> Section:
    fit, section = context.fit, Section("What happened between the stations at the worst time?")
    counts = (np.asarray(fit.peaks.kind) == EXCEEDANCE).sum(axis=1)
    worst = np.lexsort([severity(comparable(fit.peaks)), counts])[-1]  # ties go by severity
    time = fit.network.times.astype(str)[worst]
    options: dict[str, Any] = {"covariates": context.covariates, "draws": 20, "seed": context.seed}
    found = simulate_fields(fit, context.grid, given=time, **options)
    caption = (
        "The best estimate, and the chance that the local threshold was passed. The "
        "model says nothing about readings below the threshold."
    )
    panels = [
        panel(context, plot_map, fit, found, "estimate"),
        panel(context, plot_map, fit, found, "chance_above", limits=(0, 1)),
    ]
    section.body += [
        f"The most widespread event in the record is that of {time}, when {counts.max()} stations "
        "passed their thresholds.",
        picture(caption, *panels, height=4.3),
    ]
    section.note(found)
    return section
