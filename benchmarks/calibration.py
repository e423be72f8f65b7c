"""Whether the intervals, the test of laterality and K hold on real cohorts.

    FUNFMC_TEST_DATA=... python -m benchmarks.calibration [coverage] [swap] [choice] [graded]

Two halves of a cohort share nothing: each is fitted alone. Estimates that are near zero in both
are left out, since those would always agree.
"""

import warnings
from collections import Counter
from functools import partial
from unittest.mock import patch

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.stats import false_discovery_control

from benchmarks._halves import TABLES, balance_within_limits, overlap_within_limits, within_limits
from benchmarks._shared import (
    COHORTS,
    over_seeds,
    parser_for,
    print_header,
    print_row,
    random_halves,
    real_cohort,
    real_file,
)
from funfmc_neuro import Cohort, FunFMC, load_atlas, match_clusters
from funfmc_neuro._atlas.load import atlas_from_table
from funfmc_neuro._engine.clusters import column_cosines
from funfmc_neuro.simulation._series import make_graded

NEAR_ZERO = 0.02


def cohort_of(series, atlas):
    return Cohort(series, list(map(str, range(len(series)))), list(atlas.parcels["name"]), atlas)


def load(name):
    """Give a cohort's series and atlas. CC200's parcels take the nearest of the 7 networks."""
    cohort = real_cohort(name)
    if cohort.atlas is not None:
        return cohort.timeseries, cohort.atlas
    image = nib.load(real_file("atlases/cc200_atlas_2mm.nii.gz"))
    labels = np.asarray(image.dataobj)
    centres = ndimage.center_of_mass(labels > 0, labels, range(1, 201))
    schaefer = load_atlas("Schaefer200-7", source="bundled")
    volume = schaefer.volume("MNI152NLin2009cAsym").image
    voxels = np.argwhere(values := np.asarray(volume.dataobj))
    tree = KDTree(nib.affines.apply_affine(volume.affine, voxels))
    nearest = voxels[tree.query(nib.affines.apply_affine(image.affine, centres))[1]]
    parcels = schaefer.parcels.iloc[values[tuple(nearest.T)].astype(int) - 1]
    parcels = parcels.assign(index=np.arange(1, 201), name=cohort.labels)
    return cohort.timeseries, atlas_from_table("CC200", parcels)


def coverage_in_split(series, atlas, method, ranks, seed):
    halves = [cohort_of(series[rows], atlas) for rows in random_halves(len(series), seed)]
    rows = []
    for rank in ranks:
        fits = [FunFMC(method, n_clusters=rank).fit(half) for half in halves]
        shares = [within_limits(*fits, table, NEAR_ZERO) for table in TABLES]
        shares += [balance_within_limits(*fits), overlap_within_limits(*fits)]
        rows.append([*shares, match_clusters(*fits).agreement])
    return rows


def coverage(name, args):
    series, atlas = load(name)
    model = FunFMC(args.method).fit(series)
    ranks = args.ranks or [k for k in model.resolutions_ if k >= 3]
    in_split = partial(coverage_in_split, series, atlas, args.method, ranks)
    kinds = "loadings", "network means", "left − right", "balance", "overlap"
    print_header(f"{name}, `{model.method_}`", *kinds, "agreement")
    for rank, row in zip(ranks, np.mean(over_seeds(in_split, args), axis=0), strict=True):
        print_row(f"K = {rank}{', the default' if rank == model.n_clusters_ else ''}", *row)


def mirrored(series, atlas):
    """Pair left with right parcels within networks, by their correlation, and keep the pairs."""
    correlations = np.corrcoef(series.reshape(-1, series.shape[2]).T)
    left, right = [], []
    for _, network in atlas.parcels.groupby("network"):
        sides = [network.index[network["hemisphere"] == side] for side in "LR"]
        pairs = linear_sum_assignment(correlations[np.ix_(*sides)], maximize=True)
        left += list(sides[0][pairs[0]])
        right += list(sides[1][pairs[1]])
    return series[:, :, left + right], atlas_from_table("pairs", atlas.parcels.loc[left + right])


def swap_once(series, atlas, method, seed):
    swapped = series.copy()
    rows = random_halves(len(series), seed)[0]
    swapped[rows] = np.roll(series[rows], series.shape[2] // 2, axis=2)
    model = FunFMC(method).fit(cohort_of(swapped, atlas))
    # A pair of clusters, one on each side, survives the swap, and is truly lateral.
    mirror = np.roll(model.loadings_, series.shape[2] // 2, axis=0)
    cosines = np.abs(np.diag(column_cosines(model.loadings_, mirror)))
    has_twin = np.abs(column_cosines(model.loadings_, mirror)).max(axis=1) > cosines
    tests = model.laterality_inference()
    tests = tests[~has_twin[tests["cluster"] - 1]].dropna(subset="p")
    return (tests["p"] < 0.05).mean(), (false_discovery_control(tests["p"]) <= 0.05).any()


def swap(name, args):
    """Swap the hemispheres of half the people, so that no asymmetry is left to find."""
    if name.startswith("song"):
        once = partial(swap_once, *mirrored(*load(name)), args.method)
        rates, found = np.transpose(over_seeds(once, args, 2))
        print(
            f"\n{name}, hemispheres swapped: {rates.mean():.3f} of p-values are under 0.05, and "
            f"{found.sum():.0f} of {len(found)} fits report an asymmetry."
        )


def choice(name, args):
    """Fit with other layouts of the splits, which have no seed, to see if ours was a lucky draw."""
    cohort = real_cohort(name)
    model, others = FunFMC(args.method).fit(cohort), []
    for layout in range(1, 1 + args.replicates // 2):
        with patch("funfmc_neuro._engine.halves._LAYOUT", layout):
            others.append(FunFMC(args.method).fit(cohort))
    found = Counter(other.n_clusters_ for other in others)
    agreement = np.mean([match_clusters(model, other).agreement for other in others])
    print(f"\n{name}: other splits give K {dict(found)}, and agree with ours at {agreement:.3f}.")


def graded_pair(method, n_subjects, seed):
    series = make_graded(2 * n_subjects, 100, n_parcels=100, n_clusters=5, random_state=seed)
    atlas = load_atlas("Schaefer100-7")
    halves = np.split(series.timeseries, 2)
    fits = [FunFMC(method, n_clusters=5).fit(cohort_of(half, atlas)) for half in halves]
    shares = [within_limits(*fits, table, NEAR_ZERO) for table in TABLES]
    return [*shares, overlap_within_limits(*fits)]


def graded(args):
    print_header("graded purity", "loadings", "network means", "left − right", "overlap")
    for n_subjects in (14, 40, 200):
        shares = pd.DataFrame(over_seeds(partial(graded_pair, args.method, n_subjects), args))
        print_row(f"{n_subjects} subjects in each", *shares.mean())


def main():
    parts = {"coverage": coverage, "swap": swap, "choice": choice}
    parser = parser_for(__doc__, replicates=20)
    parser.add_argument("parts", nargs="*", default=[*parts, "graded"])
    parser.add_argument("--cohorts", nargs="+", default=COHORTS)
    parser.add_argument("--ranks", nargs="+", type=int, help="default: each resolution from 3 up")
    parser.add_argument("--method", default="auto")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        if part == "graded":
            graded(args)
        else:
            for name in args.cohorts:
                parts[part](name, args)


if __name__ == "__main__":
    main()
