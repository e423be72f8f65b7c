"""Time and peak memory of the people's loadings and a regression, beside the fit.

python -m benchmarks.people_speed [--subjects 878 8780]

K is 17, with 200 parcels, 290 volumes and five terms. Each size runs in a process of its own, on
a z-scored cohort as the loaders make it. At full size this needs about 6 GB in TMPDIR.
"""

import argparse
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._shared import print_header, print_row
from funfmc_neuro import FunFMC, FunFMCWarning
from funfmc_neuro._cohort.inclusion import build_cohort
from funfmc_neuro._cohort.run_store import RunSeries
from funfmc_neuro.simulation import make_fmri_like

N_TIMES, N_CLUSTERS = 290, 17
LOADINGS = make_fmri_like(1, 1, n_clusters=N_CLUSTERS).loadings


def one_subject(seed):
    return np.float32(
        make_fmri_like(1, N_TIMES, loadings=LOADINGS, random_state=seed).timeseries[0]
    )


def timed(function, *args):
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def measure(n_subjects):
    warnings.simplefilter("ignore", FunFMCWarning)
    runs = [RunSeries(f"sub-{n}", "", "", partial(one_subject, n)) for n in range(n_subjects)]
    labels = list(map(str, range(len(LOADINGS))))
    cohort = build_cohort(runs, labels=labels, atlas=None, standardize="zscore")
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((n_subjects, 3)), columns=["age", "iq", "mean_fd"])
    table = table.assign(
        sex=rng.choice(list("FM"), n_subjects), diagnosis=rng.choice(list("abc"), n_subjects)
    )
    cohort.timeseries  # noqa: B018  Joining the runs belongs to neither timing.
    model = FunFMC(n_clusters=N_CLUSTERS)
    fit = timed(model.fit, cohort)
    regression = timed(model.regress, cohort, " + ".join(table), table)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return fit, regression, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, nargs="+", default=[878, 8780])
    print_header(
        "subjects", "fit, s", "loadings and regression, s", "× the fit", "× the first", "peak GB"
    )
    times = []
    for n_subjects in parser.parse_args().subjects:
        with ProcessPoolExecutor(1) as pool:
            fit, regression, peak = pool.submit(measure, n_subjects).result()
        times.append(regression)
        print_row(f"{n_subjects:,}", fit, regression, regression / fit, regression / times[0], peak)


if __name__ == "__main__":
    main()
