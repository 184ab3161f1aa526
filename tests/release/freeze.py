"""Write a release's fits, checkpoints, answers and public interface into a folder.

PYTHONPATH=tests python tests/release/freeze.py tests/release/VERSION [KIND ...]

Run it on the release itself. `1/` is from 36a1b2a, and is never written again.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import jax
import released
import surface
from shortened import few_simulations

import htsm
from htsm.inference import checkpoint
from htsm.inference.mcmc import chains
from htsm.results.storage.format import VERSION

# The iteration of the checkpoint that is kept: after two draws, or else in warm-up.
KEPT_AT = {"sitewise": 14, "ranks": 14, "paper": 14, "nuts": 14, "devices": 14}


def dump(content, path):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def freeze(kind, folder):
    output, write = folder / f"{kind}.nc", checkpoint.Writer.__call__

    def write_and_keep(writer):
        writer._due = 0
        write(writer)
        if htsm.load(f"{output}.checkpoint").record["iterations"] == KEPT_AT.get(kind, 11):
            shutil.copy(f"{output}.checkpoint", folder / f"{kind}.checkpoint.nc")

    chains._round_length, checkpoint.Writer.__call__ = lambda _: 1, write_and_keep
    options = released.LENGTH | released.KINDS[kind]
    options |= {"devices": jax.devices()} if kind == "devices" else {}
    htsm.fit(released.fitted_part(kind), output=output, **options)
    checkpoint.Writer.__call__ = write
    fit = htsm.load(output, released.own_model if kind == "own" else None)
    dump(released.ask(kind, fit), folder / f"{kind}.json")
    if kind == "sitewise":
        dump(surface.names(fit), folder / "names.json")
        dump(surface.flags(), folder / "flags.json")


def freeze_simulation(kind, folder):
    """Its checkpoint is from the second round."""
    output, write = folder / f"{kind}.nc", checkpoint.Writer.__call__

    def write_and_keep(writer):
        writer._due = 0
        write(writer)
        if htsm.load(f"{output}.checkpoint").record["simulation"].get("rounds") == 1:
            shutil.copy(f"{output}.checkpoint", folder / f"{kind}.checkpoint.nc")

    checkpoint.Writer.__call__ = write_and_keep
    few_simulations(setattr, 160)
    network = released.fitted_part("simulation")
    fit = htsm.fit(network, kernel="simulation", output=output, **released.LEARNT[kind])
    checkpoint.Writer.__call__ = write
    found = {"verdict": fit.verdict, "means": fit.summary()["mean"].tolist()}
    dump(found, folder / f"{kind}.json")


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    warnings.simplefilter("ignore", htsm.HtsmWarning)
    for kind in sys.argv[2:] or [*released.VERSIONS[VERSION], *released.LEARNT]:
        (freeze_simulation if kind in released.LEARNT else freeze)(kind, Path(sys.argv[1]))
