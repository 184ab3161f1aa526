"""What the studies share: a folder of results that lets a run be stopped and taken up again."""

import argparse
import json
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from htsm.files import replacing


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    result.add_argument("--folder", type=Path, default=Path("out") / name, help="for the results")
    return result


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    """What `compute` returns, from `path` if an earlier run has left it there."""
    if not path.exists():
        found = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(found))
    return json.loads(path.read_text())


@contextmanager
def executor(dask: str | None) -> Iterator[Executor]:
    """A local process for each core, or the Dask scheduler at this address."""
    if dask is None:
        from htsm.inference.many import executor_or_processes

        with executor_or_processes(None, cores_each=1) as processes:
            yield processes
    else:
        from distributed import Client

        with Client(dask) as client:
            yield client.get_executor()


def run_each(pool: Executor, function: Callable[..., Any], jobs: dict[Path, Any]) -> list[Any]:
    """`function(*job)` for each job whose file is not there yet; then all the results."""
    futures = {pool.submit(function, *job): path for path, job in jobs.items() if not path.exists()}
    for done, future in enumerate(as_completed(futures), 1):
        kept(futures[future], future.result)
        print(f"{done}/{len(futures)} {futures[future].stem}", flush=True)
    return [json.loads(path.read_text()) for path in jobs]


def show(table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path)
    print(f"\n{path}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}", flush=True)
