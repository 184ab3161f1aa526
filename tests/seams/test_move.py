"""A new move is one file, `new_move.py`, and one line in a kernel's list."""

import joint_distribution as geweke
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from new_move import WholeWalk

import htsm
from htsm.inference.mcmc import kernels
from htsm.inference.mcmc.kernel import Kernel
from htsm.results.storage import fit_file

pytestmark = pytest.mark.slow


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:NOT CONVERGED:htsm.errors.FitWarning")
def test_it_joins_a_kernel_and_keeps_its_own_tuning(tmp_path, monkeypatch):
    moves = (*kernels.WITHOUT_GRADIENTS.moves, WholeWalk())
    monkeypatch.setattr(kernels, "WITHOUT_GRADIENTS", Kernel(moves))

    parts = {"mixture": htsm.HuserWadsworth(0.5, 2.0), "correlation": htsm.Matern(0.3, 0.5)}
    network, output = htsm.simulate(4, 60, **parts), tmp_path / "fit.nc"
    options = {"kernel": "walk", "quantile": 0.8, "margins": "fixed", "smoothness": 0.5}
    options |= {"chains": 2, "warmup": 12, "output": output, "resume": True, "progress": False}
    scales = []
    for draws in (4, 30):
        htsm.fit(network, draws=draws, **options)
        scales.append(fit_file.read(output)["sampler_state"]["tuning.whole.log_scale"].values)
    assert (scales[0] != -2).all()  # it adapted in warm-up
    np.testing.assert_array_equal(*scales)  # was saved and restored, and adapted no more


@pytest.mark.study
def test_it_leaves_the_posterior_invariant():
    def model(peaks):
        mixture = htsm.HuserWadsworth(numpyro.sample("delta", dist.Uniform(0.2, 0.6)), 2.0)
        rho = numpyro.sample("rho", dist.LogNormal(-1, 0.4))
        htsm.observe(peaks, mixture=mixture, correlation=htsm.Matern(rho, 0.5))

    scores, renewed = geweke.run(model, Kernel((WholeWalk(),)), cycles=12)
    assert geweke.worst(scores) < geweke.LIMIT, scores
    assert renewed["parameter 0"] > 0.01
