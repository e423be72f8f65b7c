"""Real processes, killed, short of disk, or crowded into one folder."""

import os
import resource
import signal
import subprocess
import time

import numpy as np
import pytest

from tests.app.commands import (
    OFFLINE,
    app,
    contents,
    files,
    stamps,
    start,
    wait_until,
)

pytestmark = pytest.mark.slow


def finished_runs(folder):
    """A run is finished once its sidecar, which is written last, is in place."""
    sidecars = files(folder, "*_timeseries.json").values()
    return {path.name: path.with_suffix(".tsv").stat().st_mtime_ns for path in sidecars}


def assert_running_again_mends(fmriprep, folder, undisturbed):
    tables = contents(undisturbed, "*.tsv")
    assert contents(folder, "[!.]*.tsv").items() <= tables.items()
    finished = finished_runs(folder)
    assert app(fmriprep, folder, "group") == 0
    assert contents(folder, "*.tsv") == tables
    assert files(folder).keys() == files(undisturbed).keys()
    assert finished.items() <= finished_runs(folder).items()


@pytest.mark.parametrize("seed", range(2))
def test_kills_at_random_moments_of_both_levels(fmriprep, undisturbed, tmp_path, seed):
    rng = np.random.default_rng(seed)
    # Each kill follows a sign of progress, so that it lands midway on a machine of any speed.
    moments = [
        ("participant", "*_timeseries.json", rng.integers(1, 3), 0.02),
        ("group", "*_timeseries.json", rng.integers(6, 10), 0.05),
        ("group", "*_timeseries.json", 12, 0.5),
        ("group", ".tmp-publishing/*", rng.integers(1, 20), 0.05),
    ]
    for level, pattern, count, delay in moments:
        finished = finished_runs(tmp_path)
        arguments = (fmriprep, tmp_path, level, *OFFLINE, "--nprocs", 1 + seed)
        with start("funfmc-neuro", *arguments, stderr=subprocess.PIPE) as job:
            wait_until(lambda: len(files(tmp_path, pattern)) >= count, job)  # noqa: B023
            time.sleep(rng.uniform(0, delay))
            job.kill()
            job.communicate(timeout=60)  # ends only when the workers, which share the pipe, do
        assert finished.items() <= finished_runs(tmp_path).items()
    assert job.returncode == -signal.SIGKILL
    assert not files(tmp_path, "*_loadings.*")
    assert_running_again_mends(fmriprep, tmp_path, undisturbed)


def test_a_full_disk_at_each_level(fmriprep, undisturbed, tmp_path):
    series_size = max(map(len, contents(undisturbed, "*_timeseries.tsv").values()))
    assert app(fmriprep, tmp_path, "participant", "--participant-label", "0001") == 0
    for limit in (100, series_size // 2, series_size, 5 * series_size):
        with start(
            "funfmc-neuro",
            *(fmriprep, tmp_path, "group", *OFFLINE, "--nprocs", 1),
            preexec_fn=lambda n=limit: resource.setrlimit(resource.RLIMIT_FSIZE, (n, n)),
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
            stderr=subprocess.PIPE,
            text=True,
        ) as job:
            log = job.communicate()[1]
        assert job.returncode == 1 and "free space" in log and "Traceback" not in log
        assert not files(tmp_path, ".tmp-*") and not files(tmp_path, "*_loadings.*")
    assert_running_again_mends(fmriprep, tmp_path, undisturbed)


def test_four_jobs_at_once_in_one_folder(fmriprep, undisturbed, tmp_path):
    labels = [f"{number:04}" for number in range(1, 13)]
    levels = [
        ["participant", "--participant-label", *labels[:7]],
        ["participant", "--participant-label", *labels[5:]],
        ["group"],
        ["group", "--nprocs", 2],
    ]
    jobs = [start("funfmc-neuro", fmriprep, tmp_path, "--nprocs", 1, *x, *OFFLINE) for x in levels]
    assert [job.wait() for job in jobs] == [0] * 4
    assert contents(tmp_path, "*.tsv") == contents(undisturbed, "*.tsv")
    assert files(tmp_path).keys() == files(undisturbed).keys()


def test_an_interrupt_is_one_line(fmriprep, tmp_path):
    arguments = (fmriprep, tmp_path, "group", *OFFLINE, "--nprocs", 2)
    with start(
        "funfmc-neuro",
        *arguments,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        wait_until(lambda: len(stamps(tmp_path, "*_timeseries.json")) > 3, job)
        os.killpg(job.pid, signal.SIGINT)  # as Ctrl-C does
        log = job.communicate()[1]
    assert job.returncode == 130 and "Interrupted" in log and "Traceback" not in log
