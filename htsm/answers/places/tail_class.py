"""Where dependence lasts into the far tail."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from htsm.answers.places.margins import moved
from htsm.answers.places.places import resolve_places
from htsm.answers.question import Question
from htsm.answers.summaries import summarise
from htsm.dependence.mixtures.huser_wadsworth import HuserWadsworth
from htsm.errors import InputError
from htsm.results.fit import Fit
from htsm.results.verdict import Topic


def tail_class(
    fit: Fit, places: Any = None, *, interval: float = 0.95, draws: int = 1000
) -> xr.Dataset:
    """`delta` at each place, and the probability that it is above 1/2.

    Args:
        places: a table of points, a network, or a `grid`; by default the stations. They need the
            covariates that `delta` follows.

    Returns:
        The median `delta`, with `_lower` and `_upper`; and `prob_dependent`, the probability that
        the place is asymptotically dependent with those close by.
    """
    question = Question(fit, interval, rests_on=Topic.DEPENDENCE)
    where = resolve_places(fit.network, places)
    posterior = moved(question, question.draws(draws), where)
    if not isinstance(posterior.mixture, HuserWadsworth):
        raise InputError(
            f"{fit.record['mixture_name']} has no delta to map. Its tail class is the same "
            "everywhere: see the fit's `dependence`."
        )
    if not posterior.covariates:
        question.note("In this fit delta is the same everywhere. Delta covariates let it vary.")
    logits = special.logit(np.asarray(posterior.mixture.delta))[:, None] + np.zeros(len(where))
    for name, values in posterior.known_covariates().items():
        slopes = [(each.extensions.delta_slopes or {})[name] for each in posterior.processes]
        logits += np.outer(slopes, values)
    summary = summarise(special.expit(logits), question.interval, "delta")
    found = {key: where.label(x, long_name="delta", units="1") for key, x in summary.items()}
    title = "probability of asymptotic dependence"
    found["prob_dependent"] = where.label((logits > 0).mean(axis=0), long_name=title, units="1")
    return xr.Dataset(found, attrs=question.attributes())
