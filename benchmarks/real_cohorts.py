"""The default fit beside three peers, on the same random halves of four real cohorts.

    FUNFMC_TEST_DATA=... python -m benchmarks.real_cohorts [defaults] [peers]

Each half is fitted alone. `defaults` gives it no options. `peers` fixes K, and each cell is then
the agreement between halves, the held-out covariance explained, and the mean of each Yeo network's
best correlation with a cluster. The peers see the z-scored series, centred as we centre them and
joined in time. A peer's consensus is the aligned mean of its fits to both halves of six splits.
"""

import warnings
from functools import partial

import numpy as np
from sklearn.decomposition import DictionaryLearning, FastICA
from sklearn.exceptions import ConvergenceWarning

from benchmarks._halves import within_limits
from benchmarks._shared import (
    COHORTS,
    over_seeds,
    parser_for,
    print_header,
    print_row,
    random_halves,
    real_cohort,
)
from funfmc_neuro import FunFMC, compare_maps, match_clusters
from funfmc_neuro._engine.clusters import factor_covariance
from funfmc_neuro._engine.covariance import gram, off_diagonal
from funfmc_neuro._engine.subspace import Subspace, varimax_start

RANKS = [8, 12, 16]
CONSENSUS_SPLITS = 6
DICTIONARY_AXES = 40


class Sample:
    """Some subjects, with a square root of their covariance, which is all that the peers use."""

    def __init__(self, cohort):
        self.cohort = cohort
        if cohort.timing == "locked":
            volumes = np.vstack(cohort.timeseries - np.nanmean(cohort.timeseries, axis=0))
        else:
            volumes = np.vstack([cohort[[row]].timeseries[0] for row in range(len(cohort))])
        volumes = volumes[~np.isnan(volumes).all(axis=1)].astype(float)
        self.covariance = gram(np.nan_to_num(volumes)) / len(volumes)
        values, vectors = np.linalg.eigh(self.covariance)
        self.root = (vectors * np.sqrt(values.clip(min=0)))[:, ::-1]

    def halves(self, seed):
        return [Sample(self.cohort[rows]) for rows in random_halves(len(self.cohort), seed)]


def spatial_ica(sample, rank):
    components = sample.root[:, :rank]
    # Not `transform`, which would take each map's mean out, and with it the global signal.
    return components @ FastICA(rank, max_iter=1000, random_state=0).fit(components).components_.T


def varimax_factors(sample, rank):
    return varimax_start(Subspace.of(sample.covariance[None], rank).principal_axes(rank))[0]


def dictionary_learning(sample, rank):
    learner = DictionaryLearning(
        rank,
        alpha=0.05,
        max_iter=60,
        tol=1e-4,
        fit_algorithm="cd",
        transform_algorithm="lasso_cd",
        positive_code=True,
        random_state=0,
    )
    return learner.fit_transform(sample.root[:, :DICTIONARY_AXES])


PEERS = [spatial_ica, varimax_factors, dictionary_learning]
CHEAP_PEERS = PEERS[:2]


def consensus(peer, parts, rank, reference):
    fits = [peer(part, rank) for part in parts]
    fits = [fit / np.linalg.norm(fit, axis=0) for fit in fits]
    for _ in range(3):
        reference = np.mean([match_clusters(reference, fit).loadings for fit in fits], axis=0)
    return reference


def fit_all(sample):
    """Give each method's loadings at each rank."""
    parts = [part for seed in range(CONSENSUS_SPLITS) for part in sample.halves(seed)]
    fits = {"funfmc-neuro": [FunFMC(n_clusters=k).fit(sample.cohort).loadings_ for k in RANKS]}
    for peer in PEERS:
        fits[peer.__name__] = single = [peer(sample, rank) for rank in RANKS]
        if peer in CHEAP_PEERS:
            fits[f"{peer.__name__}, consensus"] = [
                consensus(peer, parts, *pair) for pair in zip(RANKS, single, strict=True)
            ]
    return fits


def heldout_explained(loadings, own, other):
    """Fit the factors' covariance to `own` off the diagonal, and predict `other` there."""
    predicted = loadings @ factor_covariance(own, loadings) @ loadings.T
    return (
        1 - np.square(off_diagonal(other - predicted)).sum() / np.square(off_diagonal(other)).sum()
    )


def yeo_matches(loadings, atlas):
    """Give each of Yeo's seven networks its best correlation with a cluster, of either sign."""
    if atlas is None:
        return np.array([np.nan])
    table = compare_maps(loadings, atlas=atlas, n_spins=1)
    return table["r"].abs().groupby(table["map"]).max().to_numpy()


def peers_in_split(cohort, seed):
    halves = Sample(cohort).halves(seed)
    first, second = map(fit_all, halves)
    scores = {}
    for method in first:
        scores[method] = []
        for fits in zip(first[method], second[method], strict=True):
            explained = [
                heldout_explained(fit, own.covariance, other.covariance)
                for fit, own, other in zip(fits, halves, halves[::-1], strict=True)
            ]
            yeo = yeo_matches(fits[0], cohort.atlas).mean()
            scores[method].append([match_clusters(*fits).agreement, np.mean(explained), yeo])
    return scores


def peers(name, args):
    splits = over_seeds(partial(peers_in_split, real_cohort(name)), args)
    print_header(name, *(f"K = {rank}" for rank in RANKS), "SE of agreement")
    for method in splits[0]:
        scores = np.array([split[method] for split in splits])
        cells = [
            ", ".join(f"{x:.3f}" for x in cell if np.isfinite(x)) for cell in scores.mean(axis=0)
        ]
        print_row(method, *cells, scores[..., 0].std(axis=0, ddof=1).mean() / np.sqrt(len(scores)))


def defaults_in_split(cohort, seed):
    fits = [FunFMC().fit(cohort[rows]) for rows in random_halves(len(cohort), seed)]
    ranks = [fit.n_clusters_ for fit in fits]
    shares = [within_limits(*fits, least=least) for least in (0.1, 0.02)]
    return min(ranks), max(ranks), match_clusters(*fits).agreement, *shares


def defaults(name, args):
    cohort = real_cohort(name)
    model = FunFMC().fit(cohort)
    fewest, most, *scores = np.transpose(over_seeds(partial(defaults_in_split, cohort), args))
    print(
        f"\n{name}: `{model.method_}` finds K = {model.n_clusters_}, {model.tentative_.sum()} of "
        f"them tentative. A parcel has {(model.loadings_ > 0.1).sum(axis=1).mean():.2f} loadings "
        f"above 0.1, and the worst Yeo network's match is "
        f"{yeo_matches(model.loadings_, cohort.atlas).min():.2f}. Halves choose K from "
        f"{fewest.min():.0f} to {most.max():.0f}, and agree at {scores[0].mean():.3f} (least "
        f"{scores[0].min():.3f}). Within the 95% limits are {scores[1].mean():.3f} of the loadings "
        f"that exceed 0.1 in either, and {scores[2].mean():.3f} of those that exceed 0.02.",
        flush=True,
    )


def main():
    parts = {"defaults": defaults, "peers": peers}
    parser = parser_for(__doc__, replicates=10)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--cohorts", nargs="+", default=[*COHORTS, "abide"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    for part in args.parts:
        for name in args.cohorts:
            parts[part](name, args)


if __name__ == "__main__":
    main()
