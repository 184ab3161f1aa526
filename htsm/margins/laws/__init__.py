"""The laws that a margin can have above its threshold, by their names in saved fits."""

from htsm.margins.laws.law import MarginalLaw
from htsm.margins.laws.pareto import GeneralizedPareto

LAWS: dict[str, type[MarginalLaw]] = {"gpd": GeneralizedPareto}
