"""The Gaussian field at a network's sites: dense, or Vecchia where the sites have neighbours."""

from jax import Array

from htsm.dependence.correlation import Matern
from htsm.dependence.fields.dense import DenseField, DensePrecision, DenseRegressions
from htsm.dependence.fields.sites import Sites
from htsm.dependence.fields.vecchia import VecchiaField, VecchiaPrecision

Field = DenseField | VecchiaField
Precision = DensePrecision | VecchiaPrecision
Regressions = DenseRegressions | VecchiaField


def build_field(correlation: Matern, sites: Sites) -> Field:
    return (DenseField if sites.graph is None else VecchiaField).build(correlation, sites)


def coloured(field: Field, normals: Array) -> Array:
    """The field, (sites, replicates), whose innovations are these standard normals."""
    return field.generate(normals.shape[1], lambda mean, sd, own: mean + sd * own, normals)


def regressions_of(weights: Array, deviation: Array, sites: Sites) -> Regressions:
    if sites.graph is None:
        return DenseRegressions(weights, deviation)
    return VecchiaField(weights, deviation, sites.graph)
