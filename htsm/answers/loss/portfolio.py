"""An exposure table, read and checked, with its damage curve."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from htsm.answers.loss.damage import read_damage
from htsm.answers.loss.tables import amounts, one_table, refuse, required, rows, spelled
from htsm.answers.places.places import Places, resolve_places
from htsm.answers.question import Question
from htsm.console import progress_console
from htsm.data.readers.settings import Settings
from htsm.data.readers.stations import coordinate_columns, station_table
from htsm.data.readers.table import Table
from htsm.data.station_data import axes
from htsm.errors import InputError
from htsm.margins.covariates import station_covariates
from htsm.wording import listing

MOST_PLACES = 10_000  # are simulated: time grows with them, and a sample of so many is close
# Open Exposure Data (OED): what names a location, and its four insured values.
_OED_KEY = "portnumber", "accnumber", "locnumber"
_OED_VALUES = "buildingtiv", "othertiv", "contentstiv", "bitiv"
_BEARS_ON_LOSS = re.compile(
    "ded|limit|cover(?!ed)|excess|retention|attach|franchise|share|particip|layer|polic|insur|tiv$"
    "|value|content|class|type|categor|occupan|construct|material|vulnerab|curve|unit|selbstbeh"
)
_CURRENCY = r"(us)?\$|[€£¥₹]|eur(os?)?|dollars?|pounds?|usd|gbp|chf|jpy|cad|aud|nzd|sek|nok|dkk"
_MULTIPLES = {
    1: "",
    1e3: "k t 000 000s 1000 1000s tsd thousand thousands",
    1e6: "m mn mln mio million millions",
    1e9: "bn billion billions",
}


@dataclass(frozen=True, eq=False)
class Portfolio:
    """`values` are the totals at each of `places`."""

    places: Places
    values: np.ndarray
    intensity: np.ndarray
    fraction: np.ndarray

    def loss(self, readings: np.ndarray) -> np.ndarray:
        """From (events, places). A place with no reading has no loss."""
        return np.nan_to_num(np.interp(readings, self.intensity, self.fraction)) @ self.values


def _as_money(values: np.ndarray, unit: str) -> np.ndarray | None:
    word = re.sub(rf"{_CURRENCY}|\b(in|of|x)\b|[\s.,'’×]", "", unit.casefold())
    return next((values * k for k, words in _MULTIPLES.items() if word in words.split(" ")), None)


def _name_unused(table: Table, used: list[int], question: Question) -> None:
    """A column of blanks and zeros would change nothing."""
    used = [*used, *coordinate_columns(table).values()]
    filled = [j for j in range(len(table.header)) if {*table.distinct(j)[1]} - {"", "0"}]
    covariates = station_covariates(question.network)
    unused = [j for j in filled if j not in used and table.header[j] not in covariates]
    terms = [j for j in unused if _BEARS_ON_LOSS.search(table.keys[j])]
    if named := listing((table.header[j] for j in terms), len(terms)):
        question.warn(
            f"{table.name}: htsm does not use {named}. Losses are from the ground up: each "
            "whole value follows one damage curve, with no deductible, limit or other policy term."
        )
    if named := listing((table.header[j] for j in unused if j not in terms), 30):
        question.note(f"{table.name}: the loss does not depend on {named}.")


def _assets(
    given: object, question: Question, settings: Settings
) -> tuple[Table, pd.DataFrame, np.ndarray]:
    """The table as written, its positions and covariates by id, and the values."""
    table = one_table(given, "exposure table", True, settings)
    if len(table.lines) > 10 * MOST_PLACES:
        progress_console().print(f"Reading {len(table.lines):,} assets", highlight=False)
    insured = [j for j, key in enumerate(table.keys) if key in _OED_VALUES]
    if oed := bool(insured) and "value" not in table.keys:
        if "id" not in table.keys:
            required(table, _OED_KEY[-1:], "OED location file")
            parts = [table.texts(j) for j, key in enumerate(table.keys) if key in _OED_KEY]
            table = table.with_column("id", list(map("/".join, zip(*parts, strict=True))))
        summed = " + ".join(table.header[j] for j in insured)
        question.note(f"{table.name} is read as an OED location file: a value is {summed}.")
    columns = insured if oed else required(table, ("id", "value"), "exposure table")[1:]
    table, value = spelled(table, columns, settings), np.zeros(len(table.lines))
    for j in columns:
        part = amounts(table, j, settings, _as_money, "Give plain amounts.", 0 if oed else np.nan)
        refuse(table, part < 0, f"the {table.header[j]} is negative. Give what could be lost.")
        value += part
    if not value.any():
        raise InputError(f"Every value in {table.name} is 0. Give what could be lost.")
    for j in (j for j, key in enumerate(table.keys) if key in ("loccurrency", "currency")):
        if len(kinds := sorted({*map(str.upper, table.distinct(j)[1])} - {""})) > 1:
            raise InputError(f"{table.name} has values in {listing(kinds)}. Use one currency.")
    _name_unused(table, [*columns, table.keys.index("id")], question)
    assets = station_table(table, settings)
    repeated = assets.index.duplicated(keep=False)
    if oed and repeated.any():  # OED repeats a location, values and all, for each peril's terms.
        copies = pd.DataFrame({"value": value}, assets.index).reset_index().duplicated().to_numpy()
        if copies.any():
            question.note(f"{rows(table, copies)}: a location comes again, and is counted once.")
        value[copies], repeated = 0, assets.index.duplicated() & ~copies
    if repeated.any():
        question.warn(f"{rows(table, repeated)}: an id is repeated. Every row is counted.")
    return table, assets, value


def _sampled(places: Places, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The values, moved onto a systematic sample in proportion to value, which keeps each place's
    expected value. The places are in a k-d tree's order, so that the sample is spread evenly."""
    order, step = KDTree(places.coordinates, leafsize=1).indices, values.sum() / MOST_PLACES
    order = order[values[order] < step]  # The larger ones stay as they are.
    count = max(round(values[order].sum() / step), 1)
    step, moved = values[order].sum() / count, values.copy()
    hits = np.floor(np.cumsum(values[order]) / (step or 1) + rng.random())
    moved[order] = step * np.diff(hits, prepend=0)
    return moved


def read_portfolio(
    question: Question, exposure: object, damage: object, settings: Settings
) -> Portfolio:
    network, curve = question.network, read_damage(damage, question, settings)
    table, assets, value = _assets(exposure, question, settings)
    if not set(axes(network)) <= set(assets):
        raise InputError(f"{table.name} needs {' and '.join(axes(network))}, as the stations have.")
    positions = assets[list(axes(network))].to_numpy(float)
    limits = (540, 90) if network.geographic else np.inf
    lost = ~(np.abs(positions) < np.add(limits, 1e-9)).all(axis=1)
    refuse(table, lost, f"there is no valid {' and '.join(axes(network))}. Correct the position.")
    places = resolve_places(network, assets)
    if (remote := places.spread(places.remote)).any():
        question.warn(
            f"{rows(table, remote)}: far outside the network, where the fit says little. They "
            f"hold {value[remote].sum() / value.sum():.1%} of the value. Check their coordinates."
        )
    totals = np.bincount(places.spread(np.arange(len(places))), value)
    if len(places) > MOST_PLACES:
        totals = _sampled(places, totals, question.rng)
        question.warn(
            f"The assets are at {len(places):,} places. Their value is carried by a sample of "
            f"{np.count_nonzero(totals):,}, drawn in proportion to value all over the region."
        )
        places, totals = resolve_places(network, places.table[totals > 0]), totals[totals > 0]
    for sentence in settings.sentences():
        question.note(sentence)
    return Portfolio(places, totals, *curve)
