"""The fit's time beside plain NumPy and beside bare matrix products, with peak memory.

    FUNFMC_TEST_DATA=... python -m benchmarks.speed [beside_stable] [beside_numpy]

`beside_stable` times the default on real cohorts, and on simulated ones in which it runs `sparse`.
Each simulated case runs in its own process, on float32 series mapped from disk as the group level
maps them. This needs 3.5 GB in TMPDIR.
"""

import argparse
import resource
import subprocess
import sys
import sysconfig
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

N_SUBJECTS, N_TIMES, N_PARCELS, N_BASIS, N_HALVES = 878, 290, 200, 10, 21


def best_of(repeats, work):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def write_series(path, n_subjects, n_parcels):
    from funfmc_neuro.simulation import make_fmri_like

    loadings = make_fmri_like(1, 1, n_parcels=n_parcels).loadings
    series = np.lib.format.open_memmap(path, "w+", np.float32, (n_subjects, N_TIMES, n_parcels))
    for subject in range(n_subjects):
        series[subject] = make_fmri_like(
            1, N_TIMES, loadings=loadings, random_state=subject
        ).timeseries[0]


def write_graded(path, n_subjects, n_parcels):
    from funfmc_neuro.simulation._series import make_graded

    series = np.lib.format.open_memmap(path, "w+", np.float32, (n_subjects, N_TIMES, n_parcels))
    for subject in range(n_subjects):
        drawn = make_graded(1, N_TIMES, n_parcels=n_parcels, n_clusters=30, random_state=subject)
        series[subject] = drawn.timeseries[0]


def write_overlapping(path):
    from funfmc_neuro.simulation import make_scenario

    series = make_scenario("overlapping", N_SUBJECTS, n_parcels=N_PARCELS).timeseries
    np.save(path, series.astype(np.float32))


def plain_numpy():
    """Time one half-sample's Gram product with the SVD of its blocks, and the product alone."""
    half = np.random.default_rng(0).standard_normal((N_SUBJECTS // 2, N_PARCELS * N_BASIS))

    def gram_and_norms():
        blocks = (half.T @ half).reshape(N_PARCELS, N_BASIS, N_PARCELS, N_BASIS).swapaxes(1, 2)
        np.linalg.svd(blocks[np.triu_indices(N_PARCELS)], compute_uv=False)

    return best_of(5, gram_and_norms), best_of(5, lambda: half.T @ half)


def one_product(n_subjects, n_parcels):
    """Time the one p × p product over all subjects and times that `stable` cannot avoid."""
    block = np.random.default_rng(0).standard_normal((100 * N_TIMES, n_parcels))
    return best_of(3, lambda: block.T @ block) * n_subjects / 100


def fit(path, method, repeats):
    from funfmc_neuro import FunFMC, FunFMCWarning

    warnings.simplefilter("ignore", FunFMCWarning)
    model, series = FunFMC(method), np.load(path, mmap_mode="r")
    seconds = best_of(repeats, lambda: model.fit(series))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, model.n_clusters_


def start_up():
    program = Path(sysconfig.get_path("scripts"), "funfmc-neuro")
    commands = [program, "--help"], [sys.executable, "-c", "import nilearn.maskers"]
    ours, theirs = (
        best_of(5, lambda command=command: subprocess.run(command, check=True, capture_output=True))
        for command in commands
    )
    print(f"\n`--help` takes {ours:.2f} s, {ours / theirs:.2f}× importing nilearn.maskers.")


def beside_stable():
    from benchmarks._shared import COHORTS, print_header, print_row, real_cohort
    from funfmc_neuro import FunFMC

    print_header("cohort", "K", "seconds", "× `stable`", "peak GB")
    for name in [*COHORTS, "abide"]:
        cohort, models = real_cohort(name), [FunFMC(), FunFMC("stable")]
        ours, stable = (best_of(2, partial(model.fit, cohort)) for model in models)
        print_row(name, models[0].n_clusters_, ours, ours / stable, "")
    with tempfile.TemporaryDirectory(prefix="funfmc-bench-") as scratch:
        path = Path(scratch, "series.npy")
        for sizes in [(200, N_PARCELS), (2000, N_PARCELS), (200, 1000)]:
            in_own_process(write_graded, path, *sizes)
            seconds, peak, rank = in_own_process(fit, path, "auto", 1)
            stable, *_ = in_own_process(fit, path, "stable", 1)
            print_row(
                "{:,} subjects, {:,} parcels".format(*sizes), rank, seconds, seconds / stable, peak
            )


def beside_numpy():
    baseline, products = (N_HALVES * seconds for seconds in in_own_process(plain_numpy))
    print(f"Plain NumPy takes {baseline:.2f} s, of which Gram products are {products:.2f} s.\n")
    print("| method | subjects | parcels | K | seconds | ratio | × its matrix products | peak GB |")
    print("| --- " * 8 + "|")
    at_papers_size = {}
    with tempfile.TemporaryDirectory(prefix="funfmc-bench-") as scratch:
        path = Path(scratch, "series.npy")
        for n_subjects, n_parcels in [
            (N_SUBJECTS, N_PARCELS),
            (10 * N_SUBJECTS, N_PARCELS),
            (N_SUBJECTS, 1000),
        ]:
            in_own_process(write_series, path, n_subjects, n_parcels)
            product = in_own_process(one_product, n_subjects, n_parcels)
            growth = n_subjects / N_SUBJECTS * (n_parcels / N_PARCELS) ** 2
            # `published` needs the whole sample's Gram matrix and one half's for each split.
            limits = {"published": products * growth * 12 / N_HALVES, "stable": product}
            for method, limit in limits.items():
                seconds, peak, rank = in_own_process(fit, path, method, 3 if growth == 1 else 1)
                first = at_papers_size.setdefault(method, seconds)
                ratio = (
                    f"{seconds / baseline:.2f}× NumPy"
                    if growth == 1
                    else f"{seconds / first:.1f}× the paper's size"
                )
                sizes = f"`{method}` | {n_subjects:,} | {n_parcels:,} | {rank}"
                print(
                    f"| {sizes} | {seconds:.2f} | {ratio} | {seconds / limit:.1f} | {peak:.2f} |",
                    flush=True,
                )
        in_own_process(write_overlapping, path)
        seconds, *_ = in_own_process(fit, path, "published", 3)
    print(
        f"\n`published` on the paper's overlapping scenario takes {seconds:.2f} s, "
        f"{seconds / baseline:.2f}× NumPy."
    )
    start_up()


def main():
    parts = {part.__name__: part for part in (beside_stable, beside_numpy)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    for part in parser.parse_args().parts:
        parts[part]()


if __name__ == "__main__":
    main()
