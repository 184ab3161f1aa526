"""A new move is one file, `new_move.py`, and one line in a kernel's list."""

import shutil

import joint_distribution as geweke
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import released
from new_move import WholeWalk

import htsm
from htsm.inference.mcmc import kernels
from htsm.inference.mcmc.kernel import Kernel
from htsm.results.storage import fit_file

pytestmark = pytest.mark.slow


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::htsm.errors.FitWarning")
def test_it_joins_a_released_run_and_keeps_its_own_tuning(tmp_path, monkeypatch):
    moves = (*kernels.WITHOUT_GRADIENTS.moves, WholeWalk())
    monkeypatch.setattr(kernels, "WITHOUT_GRADIENTS", Kernel(moves))

    old, output = released.FOLDER / "1/rounded.checkpoint.nc", tmp_path / "fit.nc"
    shutil.copy(old, tmp_path / "fit.nc.checkpoint")
    options = released.LENGTH | released.KINDS["rounded"] | {"output": output, "resume": True}
    scales = []
    for draws in (4, 30):
        fit = htsm.fit(htsm.load(old).network, **options | {"draws": draws})
        scales.append(fit_file.read(output)["sampler_state"]["tuning.whole.log_scale"].values)
    assert (scales[0] != -2).all()  # it adapted in the last iteration of warm-up
    np.testing.assert_array_equal(*scales)  # was saved and restored, and adapted no more
    without = htsm.load(released.FOLDER / "1/rounded.nc").idata["posterior"]["delta"]
    assert not np.allclose(fit.idata["posterior"]["delta"][:, :4], without)


@pytest.mark.study
def test_it_leaves_the_posterior_invariant():
    def model(peaks):
        mixture = htsm.HuserWadsworth(numpyro.sample("delta", dist.Uniform(0.2, 0.6)), 2.0)
        rho = numpyro.sample("rho", dist.LogNormal(-1, 0.4))
        htsm.observe(peaks, mixture=mixture, correlation=htsm.Matern(rho, 0.5))

    scores, renewed = geweke.run(model, Kernel((WholeWalk(),)), cycles=12)
    assert geweke.worst(scores) < geweke.LIMIT, scores
    assert renewed["parameter 0"] > 0.01
