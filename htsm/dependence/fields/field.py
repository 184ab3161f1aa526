"""The Gaussian field at a network's sites: dense, or Vecchia where the sites have neighbours."""

from htsm.dependence.correlation import Matern
from htsm.dependence.fields.dense import DenseField, DensePrecision
from htsm.dependence.fields.sites import Sites
from htsm.dependence.fields.vecchia import VecchiaField, VecchiaPrecision

Field = DenseField | VecchiaField
Precision = DensePrecision | VecchiaPrecision


def build_field(correlation: Matern, sites: Sites) -> Field:
    return (DenseField if sites.graph is None else VecchiaField).build(correlation, sites)
