"""Whether the margins at assets should follow elevation, where the user has not said."""

from collections.abc import Iterable

import numpy as np
from scipy import stats

from htsm.answers.places.places import Places
from htsm.answers.question import Question
from htsm.data.readers import names
from htsm.margins.covariates import station_covariates

_EVIDENCE = 1e-3  # a p-value: small, since neighbouring stations are not independent


def with_elevation(
    question: Question, places: Places, covariates: Iterable[str] | None
) -> Iterable[str] | None:
    """The covariates for `interpolate`. Without elevation, a few mountain stations raise the
    expected loss on all the low ground between them."""
    known, fitted = station_covariates(question.network), question.peaks.margins.scale_covariates
    name = next((x for x in known if names.key(x) in names.ELEVATION and x not in fitted), None)
    if covariates is not None or name is None or places.on_station.all():
        return covariates
    heights, typical = known[name], np.median(np.atleast_2d(question.peaks.threshold), axis=0)
    if not (np.ptp(heights) > 0 and np.ptp(typical) > 0):
        return None
    if stats.pearsonr(heights, typical).pvalue > _EVIDENCE:
        return None
    if name in places.table and places.table[name].notna().all():
        return [name, *(x for x in fitted if x in known and x in places.table)]
    question.warn(
        f"The stations' extremes depend on their {name!r}, which the places lack. Each place is "
        "taken to be like the stations around it, high or low, so losses may be wrong severalfold. "
        f"Give every place its {name!r}."
    )
    return None
