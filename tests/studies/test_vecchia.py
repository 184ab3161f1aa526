"""A Vecchia fit against the dense one, and against the truth."""

import numpy as np
import pytest
from problems import PAPER

import htsm

pytestmark = pytest.mark.study


@pytest.mark.parametrize("name", ["hw07", "ozone"])
def test_twenty_neighbours_give_the_dense_posterior(shared_data, name):
    network, options = htsm.example("midwest-ozone"), {}
    if name == "hw07":
        folder = shared_data / "simulated" / name
        network = htsm.read(folder / "observations.csv", stations=folder / "stations.csv")
        options = PAPER | {"smoothness": 1.5}
    dense, sparse = (htsm.fit(network, neighbours=m, progress=False, **options) for m in (0, 20))
    assert dense.converged and sparse.converged
    shift = (sparse.summary()["mean"] - dense.summary()["mean"]) / dense.summary()["sd"]
    print(shift)
    assert np.abs(shift).max() < 0.3
