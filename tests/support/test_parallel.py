import logging
import os
import signal
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from funfmc_neuro import FunFMCWarning, InputError
from funfmc_neuro._support import progress
from funfmc_neuro._support.errors import warn
from funfmc_neuro._support.parallel import map_tasks, second_process
from funfmc_neuro._support.progress import hidden_progress

EVERY_POOL = pytest.mark.parametrize(
    ("n_jobs", "prefer"), [(1, "threads"), (2, "threads"), (2, "processes")]
)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@EVERY_POOL
def test_results_notices_and_blas_do_not_depend_on_the_pool(n_jobs, prefer, caplog):
    def task(item):
        from threadpoolctl import threadpool_info

        warn(f"warned {item}")
        logging.getLogger("funfmc_neuro.task").info("logged %d", item)
        threads = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return item[()] ** 2, threads

    caplog.set_level(logging.INFO)
    with threadpool_limits(2), pytest.warns(FunFMCWarning) as caught:
        before = blas_threads()
        results = list(map_tasks(task, np.arange(12), n_jobs=n_jobs, prefer=prefer))
        assert blas_threads() == before
    assert results == [(item**2, {1}) for item in range(12)]
    assert {str(warning.message) for warning in caught} == {f"warned {i}" for i in range(12)}
    assert sorted(caplog.messages) == sorted(f"logged {i}" for i in range(12))


@EVERY_POOL
def test_a_tasks_error_reaches_the_caller(n_jobs, prefer):
    with pytest.raises(ZeroDivisionError):
        list(map_tasks(partial(divmod, 1), [1, 0, *range(1, 20)], n_jobs=n_jobs, prefer=prefer))


def test_nested_tasks_stay_in_their_thread():
    def outer(_):
        inner = map_tasks(lambda _: threading.get_ident(), range(4), n_jobs=2, prefer="processes")
        return set(inner) == {threading.get_ident()}

    assert all(map_tasks(outer, range(4), n_jobs=2))


def test_local_tasks_stay_in_the_process():
    places = map_tasks(lambda _: os.getpid(), range(4), n_jobs=2, prefer="processes", local=True)
    assert set(places) == {os.getpid()}


def test_few_results_wait_for_a_slow_consumer():
    started = []
    for taken in map_tasks(lambda item: started.append(item) or item, range(30), n_jobs=2):
        time.sleep(0.002)
        assert len(started) <= taken + 4


def test_a_killed_worker_is_explained():
    with pytest.raises(InputError, match="fewer processes"):
        list(map_tasks(signal.raise_signal, [signal.SIGKILL] * 2, n_jobs=2, prefer="processes"))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_second_process_gives_results_warnings_and_errors_as_this_one_would(n_jobs):
    with second_process(n_jobs, needs="json") as start:
        place, warned, failed = map(start, [os.getpid, partial(warn, "afar"), partial(int, "x")])
        assert (place() == os.getpid()) == (n_jobs == 1)
        with pytest.warns(FunFMCWarning, match="afar") as caught:
            assert warned() == warned() == "afar"
        assert len(caught) == 1
        with pytest.raises(ValueError, match="invalid literal"):
            failed()


def test_a_second_process_does_not_outlast_an_error_here():
    with pytest.raises(InputError), second_process(2, needs="json") as start:
        worker = start(os.getpid)()
        start(partial(time.sleep, 3600))
        raise InputError
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_file(terminal, capsys, caplog, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    caplog.set_level(logging.INFO)

    def shown(threshold):
        monkeypatch.setattr(progress, "_BAR_DELAY", threshold)
        monkeypatch.setattr(progress, "_LOG_INTERVAL", threshold)
        list(map_tasks(abs, range(3), n_jobs=1, progress="Work"))
        return "Work" in capsys.readouterr().err, "Work: 3/3 (100%)" in caplog.messages

    assert shown(1000) == (False, False)
    with hidden_progress():
        assert shown(0) == (False, False)
    assert shown(0) == (terminal, not terminal)
