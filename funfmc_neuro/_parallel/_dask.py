"""Sending tasks to a Dask cluster that someone else has started."""

import logging
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .._errors import InputError
from ._notices import call_and_collect, replay
from ._pools import Pool

logger = logging.getLogger(__name__)

dask_client: ContextVar[Any] = ContextVar("dask_client", default=None)


@contextmanager
def dask_scheduler(address: str | None) -> Iterator[None]:
    """Make `map_tasks` use the Dask scheduler at `address`, or this machine if that is None."""
    if address is None:
        yield
        return
    try:
        import dask
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--dask-scheduler needs Dask. Install this package with its `dask` extra."
        ) from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Could not reach a Dask scheduler at {address}: {error}. "
            "Give the address that `dask scheduler` printed, such as tcp://HOST:8786."
        ) from error
    token = dask_client.set(client)
    try:
        # Our graphs are large on purpose: see `dask_pool`.
        with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            logger.info("Dask at %s has %d workers so far", address, len(client.nthreads()))
            yield
    finally:
        dask_client.reset(token)


@contextmanager
def dask_pool(function: Callable[[Any], Any], client: Any) -> Iterator[Pool]:
    """Use the cluster's workers, however many come and go."""
    from distributed import KilledWorker

    try:
        # The function and its arrays travel once, as a task. The scheduler keeps a task and runs
        # it again when a worker dies, whereas scattered data would die with the worker.
        shared = client.submit(pickle.loads, pickle.dumps(function), pure=False)
        yield Pool(
            # Pickled, since Dask would take containers apart in search of futures.
            submit=lambda item: client.submit(_run_task, shared, pickle.dumps(item), pure=False),
            collect=lambda future: replay(*future.result()),
            backlog=lambda: 4 * max(2, sum(client.nthreads().values())),
        )
    except KilledWorker as error:
        raise InputError(
            "Several Dask workers died on one task, most often for lack of memory. "
            "Give each worker more, then run again."
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise InputError(
            "Lost the connection to the Dask scheduler. Start it again, then run again."
        ) from error


def _run_task(function: Callable[[Any], Any], pickled_item: bytes) -> Any:
    return call_and_collect(function, pickle.loads(pickled_item))
