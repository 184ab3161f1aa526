"""One fit over processes, and many fits over executors."""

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
from posteriors import assert_agree
from problems import Problem, huser_wadsworth
from scipy import stats

import htsm
from htsm import answers
from htsm.inference import checkpoint, storage
from htsm.model.parameters import Parameters
from htsm.model.shares import split

pytestmark = pytest.mark.filterwarnings("ignore::htsm.errors.HtsmWarning")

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


def start_two(arguments):
    often = "from htsm.inference import checkpoint as c; c._SECONDS = 3"
    command = [sys.executable, "-c", f"{often}; import htsm.cli; htsm.cli.main()", *arguments]
    command += ["--coordinator", free_address(), "--process"]
    return [
        subprocess.Popen([*command, f"{k}/2"], stderr=subprocess.PIPE, text=True) for k in (0, 1)
    ]


@pytest.mark.skipif(os.name != "posix", reason="JAX's collectives need Linux or macOS")
@pytest.mark.parametrize(
    ("victim", "kernel"), [(1, "walk"), pytest.param(0, "rw", marks=pytest.mark.study)]
)
def test_two_processes_survive_a_death_and_find_the_same_posterior(
    problem, alone, tmp_path, victim, kernel
):
    output = tmp_path / "fit.nc"
    arguments = [
        *problem.command(tmp_path),
        "--kernel",
        kernel,
        "--chains",
        "1",
        "-o",
        str(output),
        "--resume",
    ]
    arguments += ["--time-covariates", str(Path(problem.options["model"]).with_name("sizes.csv"))]
    unfinished, children = checkpoint.beside(output), start_two([*arguments, "--draws", "1000000"])
    try:
        while not unfinished.exists() or not storage.read(unfinished)["parts"].sizes["draw"]:
            assert all(child.poll() is None for child in children), children[0].communicate()
            time.sleep(0.5)
        children[victim].kill()
        _, said = children[1 - victim].communicate(timeout=120)
        assert children[1 - victim].returncode != 0
        assert "--resume" in said and "Traceback" not in said, said

        children += start_two(arguments)
        for child in children[2:]:
            _, said = child.communicate(timeout=900)
            assert child.returncode in (0, 3), said
    finally:
        for child in children:
            child.kill()
            child.communicate()
    shared = htsm.load(output)
    assert shared.record["settings"]["devices"] == 2
    assert shared.idata["latent"]["field"].shape[2:] == (31, 8)
    assert_agree(alone, shared)


LATE = """
import sys, time, jax, numpy as np
from htsm.inference.placement import Sharded
from htsm.model.shares import AXIS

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


def test_bad_requests(problem, alone):
    for call, message in [
        (lambda: answers.cross_validate(alone, 1), "folds is 1"),
        (lambda: answers.scan_thresholds(alone, ["high"]), "list of numbers"),
        (
            lambda: answers.scan_thresholds(
                alone, [0.8], executor=4, model=problem.options["model"]
            ),
            "no executor",
        ),
        (lambda: htsm.fit(alone.peaks, devices=2), "list of devices"),
        (lambda: htsm.fit(alone.peaks, neighbours=-1), "neighbours is -1"),
    ]:
        with pytest.raises(htsm.InputError, match=message):
            call()
