"""The options that spread one fit over devices and processes."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from htsm.cli.options import flag, section
from htsm.errors import InputError

_HEARTBEAT_SECONDS = 30


cluster_options = section(
    "Devices and clusters",
    flag(
        "--devices N",
        "Split the replicates over N devices of this process: its GPUs, or else cores.",
        type=click.IntRange(1),
    ),
    flag("--process K/N", "This is process K, from 0, of N that share one fit."),
    flag("--coordinator HOST:PORT", "Where process 0 can be reached.", default="127.0.0.1:29517"),
    flag(
        "--bind ADDRESS",
        "The address on which process 0 listens. There is no authentication.",
        default="127.0.0.1",
    ),
)


def own_devices(count: int) -> list[int] | None:
    """Under Slurm, this task's GPUs among those that it can see; otherwise None, for them all."""
    if "SLURM_LOCALID" not in os.environ or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    bound_already = visible is not None and len(visible.split(",")) <= count
    first = 0 if bound_already else count * int(os.environ["SLURM_LOCALID"])
    return list(range(first, first + count))


def _connect(process: str, coordinator: str, bind: str, count: int) -> None:
    import jax

    place, address = re.fullmatch(r"(\d+)/(\d+)", process), re.fullmatch(r"(.+):(\d+)", coordinator)
    if not place or int(place[1]) >= int(place[2]):
        raise InputError(f"--process is {process!r}. Give K/N with K below N, such as 0/2.")
    if not address:
        raise InputError(f"--coordinator is {coordinator!r}. Give HOST:PORT, such as node1:29517.")
    click.echo(f"Process {process} is waiting for the others, at {coordinator}.", err=True)
    jax.config.update("jax_enable_preemption_service", False)  # It would take SIGTERM for itself.
    jax.distributed.initialize(
        coordinator,
        num_processes=int(place[2]),
        process_id=int(place[1]),
        local_device_ids=own_devices(count),
        coordinator_bind_address=f"{bind}:{address[2]}",
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )


@contextmanager
def cluster(options: dict[str, Any]) -> Iterator[list[Any] | None]:
    """Take these options out, and yield the devices for `htsm.fit`."""
    count, process, coordinator, bind = map(
        options.pop, ("devices", "process", "coordinator", "bind")
    )
    if count is None and process is None:
        yield None
        return

    import jax

    if count is not None:
        jax.config.update("jax_num_cpu_devices", count)
    if process is not None:
        _connect(process, coordinator, bind, count or 1)
    if (count or 0) > jax.local_device_count():
        raise InputError(f"--devices is {count}, but there are {jax.local_device_count()}.")
    try:
        yield [d for k in range(jax.process_count()) for d in jax.local_devices(k)[:count]]
    except Exception as error:
        if process is None:
            raise
        if isinstance(error, InputError):
            click.echo(f"Error: {error}", err=True)
        else:
            click.echo(
                "Error: this process cannot go on, most likely because another one has died "
                f"({str(error).splitlines()[0][:200]}). Start them all again with --resume.",
                err=True,
            )
        # A normal exit would wait for processes that may never come.
        os._exit(2 if isinstance(error, InputError) else 1)
