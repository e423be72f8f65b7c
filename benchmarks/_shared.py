"""What the accuracy benchmarks have in common."""

import argparse
import os
import sys
import warnings
from pathlib import Path

import numpy as np

from funfmc_neuro import FunFMCWarning, load_timeseries
from funfmc_neuro._support.parallel import map_tasks

warnings.simplefilter("ignore", FunFMCWarning)

COHORTS = ["song_movie", "song_rest1", "cni_rest"]


def parser_for(docstring, replicates):
    parser = argparse.ArgumentParser(description=docstring.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--nprocs", type=int, default=-1)
    return parser


def over_seeds(function, args, share=1.0):
    """Call `function(seed)` for a `share` of the replicates."""
    seeds = range(args.first_seed, args.first_seed + max(2, round(share * args.replicates)))
    return list(map_tasks(function, seeds, n_jobs=args.nprocs, local=True))


def real_file(name):
    folder = os.environ.get("FUNFMC_TEST_DATA")
    if not folder:
        sys.exit(f"Set FUNFMC_TEST_DATA to the folder that holds {name}.")
    return Path(folder, name)


def real_cohort(name):
    if name == "abide":  # a folder of runs of unequal length
        return load_timeseries(real_file("cohorts/abide"), timing="free")
    return load_timeseries(real_file(f"cohorts/{name}.npz"))


def random_halves(n_subjects, seed):
    return np.array_split(np.random.default_rng(seed).permutation(n_subjects), 2)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells):
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)
