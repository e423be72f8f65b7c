"""Whether the intervals, the test of laterality and K hold on real cohorts.

    FUNFMC_TEST_DATA=... python -m benchmarks.calibration [coverage] [swap] [choice] [graded]

Two halves of a cohort share nothing: each is fitted alone. With another release first on
PYTHONPATH, this measures that release.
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

from benchmarks._halves import TABLES, overlap_within_limits, within_limits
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


def replicating(model):
    return list(getattr(model, "resolutions_", [model.n_clusters_]))


def coverage_in_split(series, atlas, ranks, seed):
    halves = [cohort_of(series[rows], atlas) for rows in random_halves(len(series), seed)]
    rows = []
    for rank in ranks:
        fits = [FunFMC(n_clusters=rank).fit(half) for half in halves]
        shares = [within_limits(*fits, table) for table in TABLES]
        rows.append([*shares, overlap_within_limits(*fits), match_clusters(*fits).agreement])
    return rows


def coverage(name, args):
    series, atlas = load(name)
    model = FunFMC().fit(series)
    ranks = args.ranks or list(range(2, model.n_clusters_ + 2))
    means = np.mean(over_seeds(partial(coverage_in_split, series, atlas, ranks), args), axis=0)
    print_header(name, "loadings", "network means", "left − right", "overlap", "agreement")
    for rank, row in zip(ranks, means, strict=True):
        note = "" if rank in replicating(model) else ", does not replicate"
        print_row(f"K = {rank}{', the default' if rank == model.n_clusters_ else note}", *row)
    if chosen := [row for row, k in enumerate(ranks) if k >= 3 and k in replicating(model)]:
        print_row("mean, from 3 up, of those that replicate", *means[chosen].mean(axis=0))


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


def swap_once(series, atlas, seed):
    swapped = series.copy()
    rows = random_halves(len(series), seed)[0]
    swapped[rows] = np.roll(series[rows], series.shape[2] // 2, axis=2)
    tests = FunFMC().fit(cohort_of(swapped, atlas)).laterality_inference()
    return (tests["p"].dropna() < 0.05).mean(), tests["significant"].any()


def swap(name, args):
    """Swap the hemispheres of half the people, so that no asymmetry is left to find."""
    if name.startswith("song"):
        rates, found = np.transpose(over_seeds(partial(swap_once, *mirrored(*load(name))), args, 2))
        print(
            f"\n{name}, hemispheres swapped: {rates.mean():.3f} of p-values are under 0.05, and "
            f"{found.sum():.0f} of {len(found)} fits report an asymmetry."
        )


def k_in_any_order(series, seed):
    order = np.random.default_rng(seed).permutation(len(series))
    return FunFMC(random_state=seed).fit(series[order]).n_clusters_


def k_from_a_half(series, seed):
    first, second = (series[rows] for rows in random_halves(len(series), seed))
    chooser, independent = FunFMC().fit(first), FunFMC().fit(second)
    given = FunFMC(n_clusters=chooser.n_clusters_).fit(second)
    cosines = match_clusters(chooser, given).cosines
    return len(cosines), (cosines >= 0.8).sum(), match_clusters(chooser, independent).agreement


def choice(name, args):
    series, _ = load(name)
    found = Counter(over_seeds(partial(k_in_any_order, series), args, 0.5))
    print(f"\n{name}: K and its count over seeds and orders: {dict(found)}")
    # The splits have no seed, so this is the test of whether they were a lucky draw.
    found = Counter()
    for layout in range(1, 1 + args.replicates // 2):
        with patch("funfmc_neuro._engine.halves._LAYOUT", layout):
            found[FunFMC().fit(series).n_clusters_] += 1
    print(f"Over other layouts of the splits: {dict(found)}")
    ranks, good, agreement = np.transpose(over_seeds(partial(k_from_a_half, series), args))
    print(
        f"A half chooses K from {ranks.min():.0f} to {ranks.max():.0f}. Given that, the other "
        f"finds {good.sum() / ranks.sum():.3f} of the clusters with a cosine of 0.8. "
        f"With no options, halves agree at {agreement.mean():.3f}."
    )


def graded_pair(n_subjects, seed):
    from funfmc_neuro.simulation._series import make_graded

    series = make_graded(2 * n_subjects, 100, n_parcels=100, n_clusters=5, random_state=seed)
    atlas = load_atlas("Schaefer100-7")
    halves = np.split(series.timeseries, 2)
    fits = [FunFMC(n_clusters=5).fit(cohort_of(half, atlas)) for half in halves]
    return [*(within_limits(*fits, table) for table in TABLES), overlap_within_limits(*fits)]


def graded(args):
    print_header("graded purity", "loadings", "network means", "left − right", "overlap")
    for n_subjects in (14, 40, 200):
        shares = pd.DataFrame(over_seeds(partial(graded_pair, n_subjects), args))
        print_row(f"{n_subjects} subjects in each", *shares.mean())


def main():
    parts = {"coverage": coverage, "swap": swap, "choice": choice}
    parser = parser_for(__doc__, replicates=20)
    parser.add_argument("parts", nargs="*", default=[*parts, "graded"])
    parser.add_argument("--cohorts", nargs="+", default=COHORTS)
    parser.add_argument("--ranks", nargs="+", type=int, help="default: 2 to one above the chosen K")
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
