"""One fit over processes, and many fits over executors."""

import contextlib
import dataclasses
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from posteriors import assert_agree, draws_in
from problems import Problem, huser_wadsworth
from scipy import stats
from shortened import optimise

import htsm
from htsm import answers
from htsm.inference import checkpoint
from htsm.inference.mcmc.placement import split
from htsm.model.parameters import Parameters

# Runs have a fixed length, which `assert_agree` checks, and their model did not make the data.
pytestmark = pytest.mark.filterwarnings("ignore:NOT (CONVERGED|RELIABLE):htsm.errors.FitWarning")
needs_collectives = pytest.mark.skipif(os.name != "posix", reason="they need Linux or macOS")

SETTINGS = {"kernel": "walk", "chains": 2, "warmup": 200, "draws": 1000, "neighbours": 3}
MODEL = """
import numpyro, numpyro.distributions as dist, htsm

def model(peaks):
    delta = numpyro.sample("delta", dist.Beta(20, 20))
    rho = numpyro.sample("rho", dist.LogNormal(-1.5, 0.3))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, 3.0),
        correlation=htsm.Matern(rho, 0.5),
        margin=htsm.GeneralizedPareto(peaks.threshold, sigma * peaks.covariates["size"], 0.1),
    )
"""


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """An odd number of replicates, a margin that varies in time, and a Vecchia field."""
    folder = tmp_path_factory.mktemp("scale")
    network, *_ = huser_wadsworth(0.5, seed=1, sites=8, replicates=31, rho=0.2)
    sizes = pd.DataFrame({"size": np.linspace(0.5, 2, 31)}, network.times)
    sizes.to_csv(folder / "sizes.csv")
    (folder / "model.py").write_text(MODEL)
    options = SETTINGS | {"quantile": 0.7, "model": str(folder / "model.py")}
    return Problem(dataclasses.replace(network, time_covariates=sizes), options, {})


@pytest.fixture(scope="module")
def alone(problem):
    with pytest.MonkeyPatch.context() as patch:
        optimise(patch.setattr)
        return htsm.fit(problem.network, progress=False, **problem.options)


def test_shards_hold_every_cell_once(problem):
    peaks = htsm.censor(problem.network, quantile=0.9)
    for count in (1, 2, 7, 31):
        values, kinds = np.zeros(peaks.kind.shape), np.zeros(peaks.kind.shape, int)
        for rows, kind, found in split(peaks, count):
            np.add.at(kinds, rows, kind)
            np.add.at(values, (rows[found.replicate], found.site), found.valid * found.low)
        np.testing.assert_array_equal(kinds, peaks.kind)
        np.testing.assert_array_equal(values, np.where(kinds == 2, problem.network.values, 0))


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def two_processes(arguments):
    often = "from htsm.inference import checkpoint as c; c._SECONDS, c._SHARE = 3, 0.3"
    often += f"; import sys; sys.path.append({str(Path(__file__).parents[1])!r})"
    often += "; import shortened; shortened.optimise(setattr)"
    command = [sys.executable, "-c", f"{often}; import htsm.cli; htsm.cli.main()", *arguments]
    command += ["--coordinator", free_address(), "--process"]
    children = [
        subprocess.Popen([*command, f"{k}/2"], stderr=subprocess.PIPE, text=True) for k in (0, 1)
    ]
    try:
        yield children
    finally:
        for child in children:
            child.kill()
            child.communicate()


def kill_one(arguments, victim, draws):
    """Run until the checkpoint has so many draws, and see that the other process then stops."""
    unfinished = checkpoint.beside(Path(arguments[-1]))
    with two_processes([*arguments, "--draws", "1000000"]) as children:
        while not unfinished.exists() or draws_in(unfinished) < draws:
            assert all(child.poll() is None for child in children), children[0].communicate()
            time.sleep(0.5)
        children[victim].kill()
        _, said = children[1 - victim].communicate(timeout=120)
        assert children[1 - victim].returncode != 0
        assert "--resume" in said and "Traceback" not in said, said
    return htsm.load(unfinished)


def arguments_for(problem, folder, kernel):
    sizes = Path(problem.options["model"]).with_name("sizes.csv")
    flags = ["--time-covariates", sizes, "--kernel", kernel, "--chains", 1, "--resume"]
    return [*problem.command(folder), *map(str, flags), "-o", str(folder / "fit.nc")]


@pytest.mark.study
@needs_collectives
def test_two_processes_find_the_same_posterior_and_stop_together(problem, alone, tmp_path):
    shared = kill_one(arguments_for(problem, tmp_path, "walk"), 1, SETTINGS["draws"])
    assert shared.record["settings"]["devices"] == 2
    assert shared.idata["latent"]["field"].shape[2:] == (31, 8)
    assert_agree(alone, shared)


@pytest.mark.study
@needs_collectives
def test_sigterm_to_one_process_saves_the_draws_of_both(problem, tmp_path):
    unfinished = checkpoint.beside(tmp_path / "fit.nc")
    with two_processes(
        [*arguments_for(problem, tmp_path, "walk"), "--draws", "1000000"]
    ) as children:
        while not unfinished.exists() or not (before := draws_in(unfinished)):
            assert all(child.poll() is None for child in children), children[0].communicate()
            time.sleep(0.5)
        children[1].terminate()
        assert [child.wait(120) for child in children] == [130, 143]
    assert draws_in(tmp_path / "fit.nc") >= before and not unfinished.exists()


@pytest.mark.study
@needs_collectives
def test_two_processes_resume_after_the_death_of_the_coordinator(problem, alone, tmp_path):
    arguments = arguments_for(problem, tmp_path, "rw")
    before = kill_one(arguments, 0, 1).idata["posterior"]["delta"]
    with two_processes(arguments) as children:
        for child in children:
            _, said = child.communicate(timeout=900)
            assert child.returncode in (0, 3), said
    shared = htsm.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(shared.idata["posterior"]["delta"][:, : before.size], before)
    assert_agree(alone, shared)


LATE = """
import sys, time, jax, numpy as np
from htsm.inference.mcmc.placement import Sharded
from htsm.inference.mcmc.placement import AXIS

address, process = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
placement = Sharded(jax.devices())
time.sleep(40 * process)
total = placement.jit(lambda x: (jax.lax.psum(x, AXIS),), (True,), (False,))
assert total(placement.from_host(np.array([1.0, 2.0])))[0] == 3
"""


@pytest.mark.study
def test_a_process_waits_for_one_that_compiles_for_longer():
    command = [sys.executable, "-c", LATE, free_address()]
    children = [subprocess.Popen([*command, str(k)]) for k in (0, 1)]
    try:
        assert [child.wait(timeout=120) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()


@pytest.mark.study
def test_a_dask_cluster_gives_the_draws_of_a_single_process(problem, alone):
    distributed = pytest.importorskip("distributed")
    local = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        pool, model = client.get_executor(), problem.options["model"]
        table = answers.scan_thresholds(alone, [0.7], executor=pool, model=model)
    np.testing.assert_array_equal(table.loc[0.7, "mean"], alone.summary()["mean"])


def test_models_on_threads_do_not_see_each_others_sites(problem):
    peaks = htsm.censor(problem.network)

    def log_prior(centre):
        def model(peaks):
            time.sleep(0.05)
            rho = jnp.exp(numpyro.sample("log_rho", dist.Normal(centre, 1)))
            mixture = htsm.HuserWadsworth(0.5, 1.0)
            htsm.observe(peaks, mixture=mixture, correlation=htsm.Matern(rho, 0.5))

        return Parameters(model, (peaks,))(np.zeros(1)).log_prior

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(log_prior, [0.0, 1.0, 2.0, 3.0]))
    np.testing.assert_allclose(found, stats.norm.logpdf(range(4)))


@pytest.mark.study
def test_fits_on_threads_give_the_draws_of_a_single_one(problem, alone):
    with ThreadPoolExecutor(2) as pool:
        model = problem.options["model"]
        table = answers.scan_thresholds(alone, [0.7, 0.8], executor=pool, model=model)
    np.testing.assert_array_equal(table.loc[0.7, "mean"], alone.summary()["mean"])


@pytest.mark.study
def test_cross_validation_in_local_processes_scores_each_station_from_a_fit_without_it(
    problem, alone
):
    again = {"model": problem.options["model"], "sampling": {"draws": 300, "progress": False}}
    found = answers.cross_validate(alone, 2, **again)
    assert list(found["station"]) == alone.network.station_ids
    first = list(found["station"].values[found["fold"] == 0])
    direct = answers.validate(alone, first, **again)
    np.testing.assert_allclose(found["crps"].sel(station=first), direct["crps"].sel(station=first))
    assert np.isfinite(answers.compare({"fit": found})["crps"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: answers.cross_validate(fit, 1), "folds is 1"),
        (lambda fit: answers.scan_thresholds(fit, ["high"]), "list of numbers"),
        (lambda fit: answers.scan_thresholds(fit, [0.8], executor=4), "no executor"),
        (lambda fit: htsm.fit(fit.peaks, devices=2), "list of devices"),
        (lambda fit: htsm.fit(fit.peaks, neighbours=-1), "neighbours is -1"),
    ],
)
def test_bad_requests(call, message):
    fit = htsm.load(Path(__file__).parents[1] / "release/3/sitewise.nc")
    with pytest.raises(htsm.InputError, match=message):
        call(fit)
