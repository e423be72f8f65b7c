"""Sending tasks to a Dask cluster that someone else has started."""

import functools
import logging
import pickle
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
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
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--dask-scheduler needs Dask. Install this package with its `dask` extra."
        ) from error
    if not logger.isEnabledFor(logging.DEBUG):
        # Dask logs a traceback for each fault, even those that it mends or that we explain.
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Could not reach a Dask scheduler at {address}: {error}. "
            "Give the address that `dask scheduler` printed, such as tcp://HOST:8786."
        ) from error
    token = dask_client.set(client)
    try:
        with client:
            logger.info("Dask at %s has %d workers so far", address, len(client.nthreads()))
            yield
    finally:
        dask_client.reset(token)


@contextmanager
def dask_pool(function: Callable[[Any], Any], client: Any) -> Iterator[Pool]:
    """Use the cluster's workers, however many come and go.

    The function and its arrays wait on the scheduler, where each worker fetches them once. Left
    with a worker, scattered data would die with it, and a task's result can stall Dask for good
    if its holder dies while another worker is fetching it.
    """
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    name = f"funfmc-{uuid.uuid4().hex}"
    try:
        client.publish_dataset(pickle.dumps(function), name=name)
        yield Pool(
            # Pickled, since Dask would take containers apart in search of futures.
            submit=lambda item: client.submit(_run_task, name, pickle.dumps(item), pure=False),
            collect=lambda future: replay(*future.result()),
            backlog=lambda: 4 * max(2, sum(client.nthreads().values())),
        )
    except KilledWorker as error:
        raise InputError(
            "Several Dask workers died on one task, most often for lack of memory. "
            "Give each worker more, then run again."
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise InputError(
            "Lost the connection to the Dask scheduler. Start it again, then run again."
        ) from error
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.unpublish_dataset(name)


def _run_task(name: str, pickled_item: bytes) -> Any:
    return call_and_collect(_fetch_function(name), pickle.loads(pickled_item))


@functools.lru_cache(maxsize=1)
def _fetch_function(name: str) -> Callable[[Any], Any]:
    from distributed import get_client

    return pickle.loads(get_client().get_dataset(name))
