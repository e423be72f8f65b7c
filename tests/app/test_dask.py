"""A real scheduler and two worker processes, on loopback."""

import json
import logging
import os
import signal
import subprocess
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client

from funfmc_neuro import FunFMCWarning
from funfmc_neuro._support.errors import warn
from funfmc_neuro._support.parallel import dask_scheduler, map_tasks
from tests.app.commands import OFFLINE, app, contents, files, start, wait_until

pytestmark = pytest.mark.slow

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with ExitStack() as stack:

        def launch(*args):
            process = start("dask", *args, *LOOPBACK, cwd=folder, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        file = folder / "scheduler.json"
        scheduler = launch("scheduler", "--port", 0, "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().strip().endswith("}"), scheduler)
        address = json.loads(file.read_text())["address"]
        options = ("--nthreads", 1, "--no-nanny", "--local-directory", folder)
        workers = [launch("worker", address, *options) for _ in range(2)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield SimpleNamespace(address=address, scheduler=scheduler, workers=workers)


def test_the_outputs_equal_the_local_ones_though_a_worker_dies(cluster, fmriprep, tmp_path):
    local, remote, options = tmp_path / "local", tmp_path / "remote", ("--bootstrap", 6)
    arguments = (fmriprep, remote, "group", *OFFLINE, *options)
    with start("funfmc-neuro", *arguments, "--dask-scheduler", cluster.address) as job:
        wait_until(lambda: len(files(remote, "*_timeseries.json")) >= 2, job)
        cluster.workers[0].kill()
    assert job.returncode == 0
    with Client(cluster.address, set_as_default=False) as client:
        n_tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert n_tasks > 12 + 10 + 2  # the runs, the splits, and then the resamples
    assert app(fmriprep, local, "group", *options) == 0
    assert contents(remote, "*.tsv") == contents(local, "*.tsv")


def test_shared_arrays_outlive_every_worker_but_one(cluster):
    values = np.arange(3_000_000)
    with dask_scheduler(cluster.address), Client(cluster.address, set_as_default=False) as client:
        results = map_tasks(partial(np.take, values), range(40), n_jobs=1)
        first = next(results)
        holders = next(filter(None, client.who_has().values()))
        os.kill(client.run(os.getpid)[holders[0]], signal.SIGKILL)
        assert [first, *results] == list(range(40))
        assert not client.list_datasets()


def test_warnings_and_log_lines_come_back_and_local_tasks_stay(cluster, caplog):
    with dask_scheduler(cluster.address):
        with pytest.warns(FunFMCWarning, match="from afar"):
            list(map_tasks(warn, ["from afar"], n_jobs=1))
        list(map_tasks(logging.getLogger("funfmc_neuro.task").error, ["logged"], n_jobs=1))
        assert list(map_tasks(lambda _: os.getpid(), [0], n_jobs=1, local=True)) == [os.getpid()]
    assert "logged" in caplog.messages


def test_a_lost_scheduler_is_explained(cluster, fmriprep, tmp_path):
    arguments = (fmriprep, tmp_path, "group", *OFFLINE, "--dask-scheduler", cluster.address)
    environment = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"}
    for expected in ("Lost the connection", "Could not reach"):
        with start(
            "funfmc-neuro", *arguments, env=environment, stderr=subprocess.PIPE, text=True
        ) as job:
            wait_until(lambda: files(tmp_path, "*_timeseries.json"), job)
            cluster.scheduler.kill()
            log = job.communicate(timeout=120)[1]
        assert job.returncode == 1 and expected in log and "Traceback" not in log, log
