"""Both methods beside three peers, on the same random halves of two real cohorts.

    FUNFMC_TEST_DATA=... python -m benchmarks.real_cohorts

Each half is fitted alone. The peers see its z-scored series, centred across subjects and joined in
time. Each cell is the mean agreement between halves, then the mean held-out covariance explained.
"""

import warnings
from functools import partial

import numpy as np
from sklearn.decomposition import DictionaryLearning, FactorAnalysis, FastICA
from sklearn.exceptions import ConvergenceWarning

from benchmarks._shared import over_seeds, parser_for, print_header, print_row, real_cohort
from funfmc_neuro import FunFMC, match_clusters
from funfmc_neuro._engine._traces import gram, off_diagonal

RANKS = (3, 5)


class Half:
    """Some subjects, with a square root of their covariance, which is all that the peers use."""

    def __init__(self, series):
        self.series = series
        centred = series - series.mean(axis=0, dtype=float)
        self.covariance = gram(centred) / (series.shape[0] * series.shape[1])
        values, vectors = np.linalg.eigh(self.covariance)
        self.root = (vectors * np.sqrt(values.clip(min=0)))[:, ::-1]


def stable(half, rank):
    return FunFMC(n_clusters=rank, n_splits=1).fit(half.series).loadings_


def published(half, _):
    return FunFMC("published").fit(half.series).loadings_


def spatial_ica(half, rank):
    components = half.root[:, :rank]
    # Not `transform`, which would take each map's mean out, and with it the global signal.
    return components @ FastICA(rank, max_iter=1000, random_state=0).fit(components).components_.T


def varimax_factors(half, rank):
    same_covariance = np.vstack([half.root.T, -half.root.T]) * np.sqrt(len(half.root))
    analysis = FactorAnalysis(rank, rotation="varimax", svd_method="lapack")
    return analysis.fit(same_covariance).components_.T


def dictionary_learning(half, rank):
    learner = DictionaryLearning(
        rank,
        alpha=0.1,
        tol=1e-5,
        fit_algorithm="cd",
        transform_algorithm="lasso_cd",
        random_state=0,
    )
    return learner.fit_transform(half.root)


METHODS = {
    "`stable`": stable,
    "`published`, choosing its own K": published,
    "spatial ICA": spatial_ica,
    "varimax factor analysis": varimax_factors,
    "dictionary learning": dictionary_learning,
}


def heldout_explained(loadings, own, other):
    """Fit the factors' covariance to `own` off the diagonal, and predict `other` there."""
    projection = loadings @ np.linalg.pinv(loadings)
    predicted = np.zeros_like(own)
    for _ in range(30):
        predicted = projection @ (off_diagonal(own) + np.diag(np.diag(predicted))) @ projection
    return (
        1 - np.square(off_diagonal(other - predicted)).sum() / np.square(off_diagonal(other)).sum()
    )


def one_split(series, seed):
    order = np.random.default_rng(seed).permutation(len(series))
    halves = [Half(series[rows]) for rows in np.array_split(order, 2)]
    scores = np.empty((len(METHODS), len(RANKS), 2))
    for row, method in zip(scores, METHODS.values(), strict=True):
        for start, rank in enumerate(RANKS[:1] if method is published else RANKS):
            fits = [method(half, rank) for half in halves]
            explained = [
                heldout_explained(fit, own.covariance, other.covariance)
                for fit, own, other in zip(fits, halves, halves[::-1], strict=True)
            ]
            row[start:] = match_clusters(*fits).agreement, np.mean(explained)
    return scores


def main():
    args = parser_for(__doc__, replicates=20).parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in ("song_movie", "cni_rest"):
        scores = np.array(over_seeds(partial(one_split, real_cohort(name).timeseries), args))
        print_header(name, *(f"K = {rank}" for rank in RANKS), "mean agreement ± SE")
        for method, splits in zip(METHODS, scores.swapaxes(0, 1), strict=True):
            cells = [f"{agreement:.3f}, {share:.2f}" for agreement, share in splits.mean(axis=0)]
            agreement = splits[..., 0].mean(axis=1)
            error = agreement.std(ddof=1) / np.sqrt(len(agreement))
            print_row(method, *cells, f"{agreement.mean():.3f} ± {error:.3f}")


if __name__ == "__main__":
    main()
