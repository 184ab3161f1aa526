"""The notes and labels that every answer carries."""

from typing import TYPE_CHECKING, Any

import numpy as np

from htsm.errors import warn

if TYPE_CHECKING:
    from htsm.inference.result import Fit

NOT_CONVERGED = "The fit has not converged, so this answer may be wrong. Run it for longer."


class Notes:
    """What an answer assumed, and what its reader should doubt."""

    def __init__(self, fit: "Fit") -> None:
        self.network = fit.network
        self.sentences: list[str] = []
        if not fit.converged:
            self.warn(NOT_CONVERGED)

    def add(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.sentences:
            warn(sentence)
        self.add(sentence)

    def attributes(self, **facts: Any) -> dict[str, Any]:
        """Only text and numbers, so that NetCDF can hold them. `notes` has a sentence a line."""
        given = {k: v if np.isscalar(v) else str(v) for k, v in facts.items() if v is not None}
        labels = {"variable": self.network.variable, "variable_units": self.network.units}
        return labels | given | {"notes": "\n".join(self.sentences)}
