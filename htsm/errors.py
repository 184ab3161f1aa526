"""The error and the warnings that htsm addresses to its users."""

import inspect
import warnings
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """Input that htsm cannot use. The message names the cause and the remedy."""


class HtsmWarning(UserWarning):
    """A result that was computed, but that the user should doubt."""


class FitWarning(HtsmWarning):
    """A doubt that the fit also records, in its warnings or its verdict."""


class NotSavedWarning(HtsmWarning):
    """A finished fit could not be written. It is still returned."""


def warn(message: str, category: type[HtsmWarning] = HtsmWarning) -> None:
    """Warn at the user's own line, however deep in htsm the doubt arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("htsm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)
