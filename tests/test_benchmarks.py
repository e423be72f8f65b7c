"""The commands behind the manual's figures still run, here at their smallest. Nothing is timed."""

import subprocess
import sys

import pytest

from tests.install.offline import ROOT, offline_environment

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("command", "last_figure"),
    [
        ("calibration coverage swap --replicates 2 --cohorts song_rest1 --ranks 5", "swapped: 0."),
        ("films --replicates 1", "| 300 volumes | 0."),
        ("inference --replicates 1 --methods stable", "| `max_z` | "),
        ("people best", "| 5 | 600 | 0."),
        ("people_speed --subjects 30", "| 30 | "),
        ("real_cohorts defaults --replicates 1 --cohorts song_rest1", "finds K = 20"),
    ],
)
@pytest.mark.usefixtures("test_data")
def test_a_benchmark_runs_to_its_last_figure(command, last_figure, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", *f"benchmarks.{command}".split()],
        cwd=ROOT,
        env=offline_environment(attempts := tmp_path / "attempts"),
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert last_figure in done.stdout.splitlines()[-1]
    assert not attempts.exists()
