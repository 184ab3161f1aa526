"""What the page is about: the place, the variable and the period."""

import numpy as np

from htsm.margins.censoring.peaks import EXCEEDANCE, MISSING
from htsm.plots.maps import degrees, map_positions
from htsm.report.parts import Context, figures

_REGIONS, _MOST_REGIONS = ("country", "state", "province", "region", "county"), 6


def _place(context: Context) -> str:
    network, points = context.fit.network, context.fit.peaks.sites.coordinates
    width = figures(np.linalg.norm(np.ptp(points, axis=0)), 2)
    text = f"{len(points):,} stations"
    for column in (name for name in network.stations if str(name).lower() in _REGIONS):
        names = network.stations[column].dropna().astype(str).unique()
        if 0 < len(names) <= _MOST_REGIONS and not any(name.isdigit() for name in names):
            text += f" in {', '.join(sorted(names))}"
            break
    if not network.geographic:
        return f"{text}, over a region about {width} units across"
    positions = map_positions(network)
    ends = np.round([positions.min(axis=0), positions.max(axis=0)], 1)
    west, east = (degrees((x + 180) % 360 - 180, "WE") for x in ends[:, 0])
    south, north = (degrees(y, "SN") for y in ends[:, 1])
    return f"{text}, from {south} to {north} and {west} to {east}: about {width} km across"


def facts(context: Context, variable: str) -> dict[str, str]:
    network = context.fit.network
    times = network.times.sort_values().astype(str)
    found = {
        "Place": _place(context),
        "Variable": context.heading(variable or "the stations' readings"),
        "Period": f"{times[0]} to {times[-1]}: {len(times):,} {context.steps}",
    }
    if context.at is not None:
        found["Climate"] = context.moment(context.at)
    if context.versus is not None:
        found["Compared with"] = context.moment(context.versus)
    return found


def basis(context: Context) -> str:
    kind = np.asarray(context.fit.peaks.kind)
    high, seen = (kind == EXCEEDANCE).sum(), (kind != MISSING).sum()
    sentence = (
        f"The answers come from a model of the record's {high:,} high readings: the "
        f"{high / seen:.0%} that pass their station's threshold. {context.year_note}"
    )
    if context.period > context.years:
        sentence += (
            f" The record is shorter than {context.period:g} {context.unit}s, so the levels "
            "reach beyond what was observed."
        )
    return sentence
