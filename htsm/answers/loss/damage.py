"""A damage curve, read and checked."""

import numpy as np

from htsm.answers.loss.tables import amounts, one_table, refuse, required, rows, spelled
from htsm.answers.question import Question
from htsm.data import units
from htsm.data.readers import names
from htsm.data.readers.settings import Settings
from htsm.errors import InputError
from htsm.wording import listing, option

_PARTS = dict.fromkeys(["", "-", "1", "0-1", "share", "ratio"], 1) | {"‰": 1000}
_PARTS |= dict.fromkeys(["%", "in%", "percent", "pct", "0-100"], 100)


def _as_share(values: np.ndarray, unit: str) -> np.ndarray | None:
    parts = _PARTS.get(unit.casefold().replace(" ", ""))
    return None if parts is None else values / parts


def read_damage(
    given: object, question: Question, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Intensities in the readings' units, strictly rising, and the fraction lost at each."""
    table, network = one_table(given, "damage table", False, settings), question.network
    used = required(table, ("intensity", "fraction"), "damage table")

    def as_readings(values: np.ndarray, unit: str) -> np.ndarray | None:
        same = not unit or units.same(unit, network.units)
        return values if same else units.convert(values, unit, network.units)

    known = f"in {network.units}" if network.units else f"in no stated {option('units')}"
    remedy = f"The fit's readings are {known}. Give the intensity as they are, and name no unit."
    table = spelled(table, used, settings)
    intensity = amounts(table, used[0], settings, as_readings, remedy)
    fraction = amounts(table, used[1], settings, _as_share, "Give a share or a percentage.")
    outside = (fraction < 0) | (fraction > 1)
    refuse(table, outside, "the fraction is outside 0 to 1. Head percentages 'fraction (%)'.")
    rise = np.diff(intensity, prepend=-np.inf)
    unsorted = (rise < 0) | ((rise == 0) & (np.roll(rise, 1) == 0))
    others = [j for j, key in enumerate(table.keys) if j not in used and key not in names.REMARK]
    if unused := listing(table.header[j] for j in others):
        question.warn(f"{table.name}: one curve serves every asset, so {unused} is not used.")
        unsorted |= rise == 0  # The rows may be those of several curves, and no jump.
    refuse(
        table,
        unsorted,
        "the intensity is not above the one before. Give one curve, in order. In a table of only "
        "these two columns, an intensity that comes twice is a jump.",
    )
    if len(intensity) < 2 or not fraction.any():
        raise InputError(f"{table.name} needs at least two rows, and a fraction above 0.")
    if (falls := np.diff(fraction, prepend=0) < 0).any():
        question.warn(f"{rows(table, falls)}: the damage falls as the intensity rises.")
    if fraction[0] > 0:
        question.warn(
            f"{rows(table, intensity == intensity[0])}: the curve starts at {fraction[0]:g} and "
            "is level below that, so even calm weather does damage. Add a row where it is 0."
        )
    usual, highest = np.median(question.peaks.threshold), np.nanmax(network.values)
    begins = intensity[max(int(np.argmax(fraction > 0)) - 1, 0)]
    if begins > highest or intensity[-1] < usual:
        question.warn(
            f"The damage rises between {begins:g} and {intensity[-1]:g}, but the record's extremes "
            f"run from {usual:.4g} to {highest:.4g} {network.units}".rstrip()
            + ". Check that the units are the same."
        )
    return np.where(rise == 0, np.nextafter(intensity, np.inf), intensity), fraction
