"""Answers from a fit, with their plots: `from htsm import answers`."""

from htsm.analysis.area_risk import area_risk
from htsm.analysis.empirical_chi import empirical_chi
from htsm.analysis.export import save
from htsm.analysis.fields import simulate_fields
from htsm.analysis.grids import grid
from htsm.analysis.interpolation import margins
from htsm.analysis.many_fits import cross_validate, scan_thresholds
from htsm.analysis.model_chi import model_chi
from htsm.analysis.regional_mean import regional_mean
from htsm.analysis.return_levels import return_levels
from htsm.analysis.station_risk import conditional_risk, joint_risk
from htsm.analysis.validation import compare, validate
from htsm.plots.answer_maps import plot_map
from htsm.plots.checks import plot_quantiles, plot_scores
from htsm.plots.curves import plot_chi, plot_return_levels, plot_risk
from htsm.plots.report.page import report

__all__ = [
    "area_risk",
    "compare",
    "conditional_risk",
    "cross_validate",
    "empirical_chi",
    "grid",
    "joint_risk",
    "margins",
    "model_chi",
    "plot_chi",
    "plot_map",
    "plot_quantiles",
    "plot_return_levels",
    "plot_risk",
    "plot_scores",
    "regional_mean",
    "report",
    "return_levels",
    "save",
    "scan_thresholds",
    "simulate_fields",
    "validate",
]
