"""Pools of threads and of processes on this machine."""

import contextvars
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from .._errors import InputError
from ._notices import call_and_collect, replay


class Pool(NamedTuple):
    """Workers that run one function."""

    submit: Callable[[Any], Any]  # an item to its future
    collect: Callable[[Any], Any]  # a future to its result
    backlog: Callable[[], int]  # how many tasks may be under way or waiting to be collected


@contextmanager
def thread_pool(function: Callable[[Any], Any], n_workers: int) -> Iterator[Pool]:
    """Start threads, which share the function's arrays and the caller's `numpy.errstate`."""
    with ThreadPoolExecutor(n_workers) as executor:
        yield Pool(
            submit=lambda item: executor.submit(contextvars.copy_context().run, function, item),
            collect=lambda future: future.result(),
            backlog=lambda: 2 * n_workers,
        )


@contextmanager
def process_pool(function: Callable[[Any], Any], n_workers: int) -> Iterator[Pool]:
    """Start processes with loky, which needs no ``__main__`` guard in the user's script."""
    from joblib.externals.loky import ProcessPoolExecutor

    executor = ProcessPoolExecutor(n_workers, initializer=_exit_with, initargs=(os.getpid(),))
    try:
        yield Pool(
            submit=functools.partial(executor.submit, call_and_collect, function),
            collect=lambda future: replay(*future.result()),
            backlog=lambda: 4 * n_workers,
        )
    except BrokenExecutor as error:
        raise InputError(
            "A worker process was killed, most often for lack of memory. "
            "Run again with fewer processes (--nprocs, or n_jobs in Python)."
        ) from error
    finally:
        executor.shutdown()


def _exit_with(parent: int) -> None:
    """Make a worker end when its parent is killed, rather than wait for tasks for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
