"""Linear algebra on one thread, for the answers that visit each draw."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def _one_thread() -> Iterator[None]:
    with threadpool_limits(1):  # on small matrices, threads mostly wait for one another
        yield


on_one_thread = _one_thread()  # a decorator
