"""The kernels under NumPyro's own `MCMC`."""

import os
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from margin_networks import network
from numpyro.infer import MCMC, NUTS

import htsm
from htsm.inference.mcmc.starting_values import starting_parameters
from htsm.model.builtin import BuiltinModel
from htsm.model.parameters import Parameters
from htsm.results.convergence import arviz


def model(peaks):
    delta = numpyro.sample("delta", dist.Uniform(0, 1))
    numpyro.deterministic("odds", delta / (1 - delta))
    htsm.observe(peaks, mixture=htsm.HuserWadsworth(delta, 2.0), correlation=htsm.Matern(0.3, 0.5))


def make_peaks():
    parts = {"mixture": htsm.HuserWadsworth(0.5, 2.0), "correlation": htsm.Matern(0.3, 0.5)}
    return htsm.censor(htsm.simulate(4, 30, **parts), quantile=0.7, margins="ranks")


def check_two_chains(kernel, chain_method):
    options = {"num_warmup": 100, "num_samples": 200, "num_chains": 2, "thinning": 2}
    mcmc = MCMC(kernel, chain_method=chain_method, progress_bar=False, **options)
    peaks = make_peaks()
    mcmc.run(jax.random.key(0), peaks)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    delta = draws["delta"]
    assert set(draws) == {"delta", "odds"}
    assert delta.shape == (2, 100)
    assert (delta[0] != delta[1]).all() and delta.std(axis=1).min() > 0
    np.testing.assert_allclose(draws["odds"], delta / (1 - delta))
    return mcmc, peaks, delta


def test_sequential_chains_export():
    mcmc, _, delta = check_two_chains(htsm.AdaptiveRandomWalk(model, gradients=False), "sequential")
    np.testing.assert_array_equal(arviz().from_numpyro(mcmc).posterior["delta"], delta)


@pytest.mark.study
@pytest.mark.parametrize("kernel", [htsm.AdaptiveRandomWalk, htsm.PaperGibbs])
def test_vectorized_chains_repeat(kernel):
    mcmc, peaks, delta = check_two_chains(kernel(model), "vectorized")
    mcmc.run(jax.random.key(0), peaks)
    np.testing.assert_array_equal(mcmc.get_samples(group_by_chain=True)["delta"], delta)


@pytest.mark.study
def test_parallel_chains():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    subprocess.run(
        [sys.executable, __file__],
        env=os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": os.pathsep.join(sys.path)},
        check=True,
    )


@pytest.mark.study
def test_stock_nuts_from_a_warm_start():
    peaks = make_peaks()
    kernel = NUTS(model, init_strategy=htsm.init_to_warm_start(model, peaks))
    runs = [
        MCMC(k, num_warmup=300, num_samples=1500, progress_bar=False)
        for k in (kernel, htsm.AdaptiveRandomWalk(model))
    ]
    for run in runs:
        run.run(jax.random.key(0), peaks)
    first, second = (np.asarray(run.get_samples(True)["delta"]) for run in runs)
    error = np.hypot(arviz().mcse(first), arviz().mcse(second))
    assert abs(first.mean() - second.mean()) < 4 * error


def test_the_loop_never_calls_the_host():
    kernel, peaks = htsm.AdaptiveRandomWalk(model), make_peaks()
    state = jax.eval_shape(lambda key: kernel.init(key, 10, None, (peaks,), {}), jax.random.key(0))
    program = str(jax.make_jaxpr(lambda state: kernel.sample(state, (peaks,), {}))(state))
    assert "while" in program
    assert "callback" not in program


def test_starts_differ_and_cover_the_largest_excess():
    excesses = np.arange(1, 11) / 10
    readings = np.concatenate([1 + excesses, np.linspace(0, 0.9, 30)]).reshape(20, 2)
    peaks = htsm.censor(network(readings), threshold=1, margins="joint", rounding="none")
    parameters = Parameters(BuiltinModel("hw", True, 0.5), (peaks,))
    start = jax.jit(jax.vmap(lambda seed: parameters(starting_parameters(seed, parameters)).values))
    values = start(np.arange(30, dtype=np.uint64))
    assert np.isfinite(htsm.GeneralizedPareto(0, values["sigma"], values["xi"]).log_prob(1.0)).all()
    assert values["delta"].std() > 0.1


if __name__ == "__main__":
    assert jax.local_device_count() == 2
    check_two_chains(htsm.AdaptiveRandomWalk(model, gradients=False), "parallel")
