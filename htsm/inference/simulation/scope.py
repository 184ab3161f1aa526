"""What a fit by simulation refuses, and why."""

import math

from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.model.parameters import Parameters

MOST_PARAMETERS = 16
_EXACT = "or use the exact kernel rw"


def check_scope(parameters: Parameters, peaks: Peaks) -> None:
    exact = "or fit the paper's model with the exact kernel rw" if parameters.extensions else _EXACT
    if parameters.margin or peaks.ranked is None:
        raise InputError(
            "The simulation kernel sees only each station's ranks, so it cannot fit "
            f"{peaks.margins.method} margins. Choose sitewise or ranks margins, {exact}."
        )
    if parameters.states_rate:
        raise InputError(
            "The simulation kernel gives each station as many exceedances as it really had, so "
            f"it cannot fit a model's own prob_below. Leave that out, {exact}."
        )
    if parameters.size > MOST_PARAMETERS:
        size, largest = max((math.prod(shape), name) for name, shape in parameters.shapes.items())
        raise InputError(
            f"The simulation kernel learns at most {MOST_PARAMETERS} parameters, and the model "
            f"has {parameters.size}, of which {largest} has {size}. Fix some, {exact}."
        )
