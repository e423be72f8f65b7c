import numpy as np

from funfmc_neuro._cohort.inclusion import build_cohort
from funfmc_neuro._cohort.run_store import RunSeries

LABELS = [f"p{i}" for i in range(20)]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(100, 3, (*shape, len(LABELS)))


def run(subject, values, label="", t_r=2.0, **fields):
    source = f"{subject}{label}.tsv"
    return RunSeries(f"sub-{subject}", label, source, lambda: values, t_r, **fields)


def build(runs, standardize="none", timing="locked", **options):
    runs = [r if isinstance(r, RunSeries) else run(i, r) for i, r in enumerate(runs)]
    return build_cohort(
        runs, labels=LABELS, atlas=None, standardize=standardize, timing=timing, **options
    )
