"""A marginal law that htsm does not ship, in one file."""

from numpyro.distributions import constraints

from htsm.margins.laws.law import MarginalLaw
from htsm.special import namespace


class Weibull(MarginalLaw):
    """P(Y > y) = exp(-((y - loc) / scale) ** power)."""

    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "power": constraints.positive,
    }
    title = "Weibull"

    @staticmethod
    def cumulative_hazard(excess, scale, power):
        return (excess / scale) ** power

    @staticmethod
    def excess_at(cumulative, scale, power):
        return scale * cumulative ** (1 / power)

    @staticmethod
    def log_hazard(excess, cumulative, scale, power):
        return namespace(excess, cumulative, power).log(power * cumulative / excess)
