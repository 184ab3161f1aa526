"""The Gaussian field at a network's sites: dense, or Vecchia where the sites have neighbours."""

from htsm.spatial.dense import DenseField, DensePrecision
from htsm.spatial.matern import Matern
from htsm.spatial.sites import Sites
from htsm.spatial.vecchia import VecchiaField, VecchiaPrecision

Field = DenseField | VecchiaField
Precision = DensePrecision | VecchiaPrecision


def build_field(correlation: Matern, sites: Sites) -> Field:
    return (DenseField if sites.graph is None else VecchiaField).build(correlation, sites)
