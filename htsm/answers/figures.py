"""The plots and the report, which users also find in `htsm.answers`."""

# ruff: noqa: F401
from htsm.plots.curves import plot_chi, plot_quantiles, plot_return_levels, plot_scores
from htsm.plots.geometry import plot_geometry
from htsm.plots.losses import plot_losses
from htsm.plots.maps import plot_map
from htsm.plots.risks import plot_risk
from htsm.plots.years import plot_years
from htsm.report.page import report
