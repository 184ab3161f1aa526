"""What a GPU needs, as far as a CPU can show it. benchmarks/device.py checks the rest."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from htsm.cli.cluster import own_devices
from htsm.dependence.extensions import Extensions
from htsm.dependence.fields.dense import DenseRegressions
from htsm.inference.many import executor_or_processes


def test_the_forces_product_asks_for_full_precision():
    single = np.eye(3, dtype=np.float32)
    field = DenseRegressions(single, single.sum(0))
    for product in (field.innovations, field.transposed):
        assert "HIGHEST" in jax.jit(product).lower(single).as_text()


def test_the_parallel_autoregression_is_the_sequential_one(monkeypatch):
    monkeypatch.setattr("htsm.backend.on_cpu", lambda: False)
    rng, model = np.random.default_rng(0), Extensions(persistence=0.7)
    normals, clock = rng.normal(size=(37, 3)), rng.integers(0, 4, 37).cumsum().astype(float)
    found = jax.jit(model.in_time)(jnp.asarray(normals), clock)
    np.testing.assert_allclose(found, model.in_time(normals, clock), atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "count", "expected"),
    [
        ({}, 1, None),
        ({"SLURM_LOCALID": "2"}, 1, [2]),
        ({"SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}, 2, [2, 3]),
        ({"SLURM_LOCALID": "3", "CUDA_VISIBLE_DEVICES": "3"}, 1, [0]),
        ({"SLURM_LOCALID": "3", "JAX_LOCAL_DEVICE_IDS": "1"}, 1, None),
    ],
)
def test_a_slurm_task_takes_its_own_devices(monkeypatch, settings, count, expected):
    monkeypatch.setattr(os, "environ", settings)
    assert own_devices(count) == expected


def test_workers_claim_no_memory_in_advance():
    with executor_or_processes(None) as pool:
        assert pool.submit(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").result() == "false"
