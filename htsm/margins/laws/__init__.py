"""The laws that a margin can have, by their names in saved fits."""

from htsm.margins.laws.law import MarginalLaw
from htsm.margins.laws.maxima import GeneralizedExtremeValue
from htsm.margins.laws.pareto import GeneralizedPareto

LAWS: dict[str, type[MarginalLaw]] = {"gpd": GeneralizedPareto, "gev": GeneralizedExtremeValue}
