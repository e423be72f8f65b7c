"""Mapping a function over items, wherever the workers are."""

import functools
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from contextvars import ContextVar
from typing import Any, Literal, TypeVar

from ._blas import one_blas_thread
from ._dask import dask_client, dask_pool
from ._pools import Pool, process_pool, thread_pool
from ._progress import with_progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_inside_task = ContextVar("inside_task", default=False)


def map_tasks(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    prefer: Literal["threads", "processes"] = "threads",
    progress: str | None = None,
    local: bool = False,
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order, under a bar labelled `progress`.

    BLAS has one thread until the last result is taken, so results never depend on `n_jobs`. Only a
    few results for each worker wait to be taken. Inside a task, this is a plain loop.

    Under `dask_scheduler` the tasks go to the cluster. `local` tasks never leave this process, and
    are the only ones whose function and items need not be picklable.
    """
    if _inside_task.get():
        yield from map(function, items)
        return
    task = functools.partial(_run_task, function)
    pool: AbstractContextManager[Pool] | None = None
    if not local and (client := dask_client.get()) is not None:
        pool = dask_pool(task, client)
    elif (n_workers := min(_count_workers(n_jobs), len(items))) > 1:
        pool = (thread_pool if local or prefer == "threads" else process_pool)(task, n_workers)
    with one_blas_thread(), closing(_results(task, items, pool)) as results:
        yield from with_progress(results, len(items), progress)


def _count_workers(n_jobs: int | None) -> int:
    """Read `n_jobs` as scikit-learn does: None is 1, and -1 is every core that we may use."""
    if n_jobs is None or n_jobs > 0:
        return n_jobs or 1
    return _count_cores() + 1 + n_jobs


@functools.cache
def _count_cores() -> int:
    from joblib import cpu_count

    return cpu_count()


def _run_task(function: Callable[[Item], Result], item: Item) -> Result:
    token = _inside_task.set(True)
    try:
        with one_blas_thread():
            return function(item)
    finally:
        _inside_task.reset(token)


def _results(
    task: Callable[[Item], Result], items: Sequence[Item], pool: AbstractContextManager[Pool] | None
) -> Generator[Result, None, None]:
    if pool is None:
        yield from map(task, items)
        return
    with pool as workers:
        futures: deque[Any] = deque()
        backlog = workers.backlog()
        try:
            for item in items:
                futures.append(workers.submit(item))
                while len(futures) >= backlog:
                    yield workers.collect(futures.popleft())
                    backlog = workers.backlog()
            while futures:
                yield workers.collect(futures.popleft())
        finally:
            for future in futures:
                future.cancel()
