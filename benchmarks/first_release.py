"""Whole commands beside those of the first release, which is taken from this clone's history.

    FUNFMC_TEST_DATA=... python -m benchmarks.first_release

Each release fills and reads its own cache. Both use the bundled atlas, so that neither waits for a
download. Each figure is the fastest of the repeats, which alternate between the two.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import extraction, group_level
from benchmarks._shared import print_header, print_row, real_file

FIRST_RELEASE = "1d90abe"
CLONE = Path(__file__).parents[1]


def run(source, folder, program, *arguments):
    """Time one of the two programs, with the package in `source`."""
    code = f"import sys; from funfmc_neuro._cli.{program} import main; sys.exit(main())"
    command = [sys.executable, "-c", code, *map(str, arguments), "--quiet"]
    environment = os.environ | {"PYTHONPATH": str(source)}
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def fit_film(folder, sources):
    film = real_file("cohorts/song_movie.npz").resolve()
    options = "--atlas-source", "bundled"
    return lambda source: run(source, folder, "tools", "fit", film, "-o", source.name, *options)


def group_of_878(folder, sources):
    group_level.write_inputs(folder, 878)
    options = "--atlas-file", "atlas.nii", "--denoise-strategy", "none"
    for source in sources:
        run(source, folder, "bids_app", "fmriprep", source.name, "participant", *options)
    return lambda source: run(
        source, folder, "bids_app", "fmriprep", source.name, "group", *options
    )


def extraction_of_6(folder, sources):
    extraction.write_study(folder, n_runs=6, n_times=290)

    def extract(source):
        shutil.rmtree(folder / "out", ignore_errors=True)
        options = "participant", "--atlas-source", "bundled", "--nprocs", 1
        return run(source, folder, "bids_app", "fmriprep", "out", *options)

    return extract


JOBS = {job.__name__: job for job in (fit_film, group_of_878, extraction_of_6)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    print_header("job", "seconds", "first release", "ratio")
    with tempfile.TemporaryDirectory(prefix="funfmc-bench-") as scratch:
        first = Path(scratch, "first-release")
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=CLONE)
        first.mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=first, check=True)
        for name in args.jobs:
            if name == "fit_film" and not os.environ.get("FUNFMC_TEST_DATA"):
                print_row(name, "needs FUNFMC_TEST_DATA", "", "")
                continue
            (folder := Path(scratch, name)).mkdir()
            job = JOBS[name](folder, [CLONE, first])
            rounds = [(job(CLONE), job(first)) for _ in range(args.repeats)]
            ours, theirs = map(min, zip(*rounds, strict=True))
            print_row(name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
