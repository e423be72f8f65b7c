"""Running independent tasks side by side, with results that do not depend on where they ran."""

import functools
import importlib
import logging
import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import Any, Literal, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

from .errors import InputError, divert_warnings, holding
from .progress import with_progress

Item = TypeVar("Item")
Result = TypeVar("Result")
Notice = Warning | logging.LogRecord
#: Sets a task going, and gives the function that waits for its result.
Start = Callable[[Callable[[], Any]], Callable[[], Any]]

logger = logging.getLogger(__name__)

_lock = threading.Lock()
_n_holders = 0
_original_limits = ExitStack()

_inside_task = ContextVar("inside_task", default=False)
_dask_client: ContextVar[Any] = ContextVar("dask_client", default=None)
# A Dask worker runs tasks in several threads, where `warnings.catch_warnings` is not safe.
_notices: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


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
    results = (task(item) for item in items)
    if not local and (client := _dask_client.get()) is not None:
        results = _in_order(_dask_pool(task, client), items)
    elif (n_workers := min(_count_workers(n_jobs), len(items))) > 1:
        start = _thread_pool if local or prefer == "threads" else _process_pool
        results = _in_order(start(task, n_workers), items)
    with one_blas_thread(), closing(results):
        yield from with_progress(results, len(items), progress)


@contextmanager
def second_process(n_jobs: int | None, needs: str) -> Iterator[Start]:
    """Keep a process ready for work that would hold the GIL, with the module that it `needs`.

    Its tasks must write nothing, as it is killed when the block ends. With one job there is no such
    process, and a task runs when its result is first asked for.
    """
    if _count_workers(n_jobs) < 2:
        yield functools.cache
        return
    with _process_pool(functools.partial(_run_task, _call_pickled), 1, kill_workers=True) as pool:

        def start(task: Callable[[], Any]) -> Callable[[], Any]:
            future = pool.submit(pickle.dumps(task))  # now, before this thread changes any of it
            while not (future.running() or future.done()):
                time.sleep(0.001)  # loky fails if it is killed with a task that it has yet to send.
            return functools.cache(lambda: _replay(*future.result()))

        start(functools.partial(_get_ready, needs))
        yield start


def _call_pickled(task: bytes) -> Any:
    return pickle.loads(task)()


def _get_ready(module: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to answer.
    importlib.import_module(module)


@functools.cache
def _count_workers(n_jobs: int | None) -> int:
    """Read `n_jobs` as scikit-learn does: None is 1, and -1 is every core that we may use."""
    if n_jobs is None or n_jobs > 0:
        return n_jobs or 1
    from joblib import cpu_count

    return cpu_count() + 1 + n_jobs


def _run_task(function: Callable[[Item], Result], item: Item) -> Result:
    with holding(_inside_task, True), one_blas_thread():
        return function(item)


def _in_order(
    pool: AbstractContextManager["_Pool"], items: Sequence[Any]
) -> Generator[Any, None, None]:
    with pool as workers:
        futures: deque[Any] = deque()
        backlog = workers.backlog()
        try:
            for item in items:
                futures.append(workers.submit(item))
                while len(futures) >= backlog:
                    yield _replay(*futures.popleft().result())
                    backlog = workers.backlog()
            while futures:
                yield _replay(*futures.popleft().result())
        finally:
            for future in futures:
                future.cancel()


# Holding BLAS to one thread, since its rounding changes with the number of threads.


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread until the last caller leaves, as its setting is the process's."""
    global _n_holders
    with _lock:
        limits = _find_libraries(len(sys.modules)).limit(limits=1, user_api="blas")
        if _n_holders == 0:
            _original_limits.enter_context(limits)
        _n_holders += 1
    try:
        yield
    finally:
        with _lock:
            _n_holders -= 1
            if _n_holders == 0:
                _original_limits.close()


@functools.lru_cache(maxsize=1)
def _find_libraries(n_modules: int) -> ThreadpoolController:
    """Search again only after an import, as a search takes longer than a small fit."""
    return ThreadpoolController()


# Pools of threads and of processes on this machine.


class _Pool(NamedTuple):
    """Workers that run one function."""

    submit: Callable[[Any], Any]  # an item to the future of its result and notices
    backlog: Callable[[], int]  # how many tasks may be under way or waiting to be collected


@contextmanager
def _thread_pool(function: Callable[[Any], Any], n_workers: int) -> Iterator[_Pool]:
    """Start threads, which share the function's arrays and the caller's `numpy.errstate`."""
    with ThreadPoolExecutor(n_workers) as executor:
        yield _Pool(
            submit=lambda item: executor.submit(copy_context().run, lambda: (function(item), [])),
            backlog=lambda: 2 * n_workers,
        )


@contextmanager
def _process_pool(
    function: Callable[[Any], Any], n_workers: int, *, kill_workers: bool = False
) -> Iterator[_Pool]:
    """Start processes with loky, which needs no ``__main__`` guard in the user's script."""
    from joblib.externals.loky import ProcessPoolExecutor

    executor = ProcessPoolExecutor(n_workers, initializer=_exit_with, initargs=(os.getpid(),))
    try:
        yield _Pool(
            submit=functools.partial(executor.submit, _call_and_collect, function),
            backlog=lambda: 4 * n_workers,
        )
    except BrokenExecutor as error:
        raise InputError(
            "A worker process was killed, most often for lack of memory. "
            "Run again with fewer processes (--nprocs, or n_jobs in Python)."
        ) from error
    finally:
        executor.shutdown(kill_workers=kill_workers)


def _exit_with(parent: int) -> None:
    """Make a worker end when its parent is killed, rather than wait for tasks for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


# Sending tasks to a Dask cluster that someone else has started.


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
    with client, holding(_dask_client, client):
        logger.info("Dask at %s has %d workers so far", address, len(client.nthreads()))
        yield


@contextmanager
def _dask_pool(function: Callable[[Any], Any], client: Any) -> Iterator[_Pool]:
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
        yield _Pool(
            # Pickled, since Dask would take containers apart in search of futures.
            submit=lambda item: client.submit(_run_on_worker, name, pickle.dumps(item), pure=False),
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


def _run_on_worker(name: str, pickled_item: bytes) -> Any:
    return _call_and_collect(_fetch_function(name), pickle.loads(pickled_item))


@functools.lru_cache(maxsize=1)
def _fetch_function(name: str) -> Callable[[Any], Any]:
    from distributed import get_client

    return pickle.loads(get_client().get_dataset(name))


# Carrying a task's warnings and log lines from a worker process to the user.


def _call_and_collect(function: Callable[[Any], Any], item: Any) -> tuple[Any, list[Notice]]:
    """Return ``function(item)`` with what it warned of and logged. For worker processes only."""
    _start_listening()
    notices: list[Notice] = []
    with holding(_notices, notices):
        return function(item), notices


def _replay(result: Any, notices: list[Notice]) -> Any:
    """Raise a worker's notices in this process, and pass its result on."""
    for notice in notices:
        if isinstance(notice, Warning):
            warnings.warn(notice, stacklevel=2)
        elif (logger := logging.getLogger(notice.name)).isEnabledFor(notice.levelno):
            logger.handle(notice)
    return result


class _Collector(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args, record.exc_info = self.format(record), None, None
        _collect(record)


def _collect(notice: Notice) -> bool:
    if (notices := _notices.get()) is not None:
        notices.append(notice)
    return notices is not None


@functools.cache
def _start_listening() -> None:
    divert_warnings(_collect)
    logger = logging.getLogger("funfmc_neuro")
    logger.handlers = [_Collector()]
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
