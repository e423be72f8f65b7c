"""Both methods beside three peers, on the same random halves of three real cohorts.

    FUNFMC_TEST_DATA=... python -m benchmarks.real_cohorts

Each half is fitted alone, at every K from 3 up that replicates in the whole cohort. The peers see
its z-scored series, centred across subjects and joined in time. Each cell is the mean agreement
between halves, then the mean held-out covariance explained.
"""

import warnings
from functools import partial

import numpy as np
from sklearn.decomposition import DictionaryLearning, FactorAnalysis, FastICA
from sklearn.exceptions import ConvergenceWarning

from benchmarks._shared import (
    COHORTS,
    over_seeds,
    parser_for,
    print_header,
    print_row,
    random_halves,
    real_cohort,
)
from funfmc_neuro import FunFMC, match_clusters
from funfmc_neuro._engine.covariance import gram, off_diagonal


class Half:
    """Some subjects, with a square root of their covariance, which is all that the peers use."""

    def __init__(self, series):
        self.series = series
        centred = series - series.mean(axis=0, dtype=float)
        self.covariance = gram(centred) / (series.shape[0] * series.shape[1])
        values, vectors = np.linalg.eigh(self.covariance)
        self.root = (vectors * np.sqrt(values.clip(min=0)))[:, ::-1]


def stable(half, rank):
    return FunFMC(n_clusters=rank).fit(half.series).loadings_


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
    method.__name__: method
    for method in (stable, published, spatial_ica, varimax_factors, dictionary_learning)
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


def one_split(series, methods, ranks, seed):
    halves = [Half(series[rows]) for rows in random_halves(len(series), seed)]
    scores = np.empty((len(methods), len(ranks), 2))
    for row, method in zip(scores, methods, strict=True):
        for start, rank in enumerate(ranks[:1] if method is published else ranks):
            fits = [method(half, rank) for half in halves]
            explained = [
                heldout_explained(fit, own.covariance, other.covariance)
                for fit, own, other in zip(fits, halves, halves[::-1], strict=True)
            ]
            row[start:] = match_clusters(*fits).agreement, np.mean(explained)
    return scores


def main():
    parser = parser_for(__doc__, replicates=20)
    parser.add_argument("--cohorts", nargs="+", default=COHORTS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in args.cohorts:
        series = real_cohort(name).timeseries
        ranks = [k for k in FunFMC().fit(series).resolutions_ if k >= 3]
        split = partial(one_split, series, [METHODS[method] for method in args.methods], ranks)
        scores = np.array(over_seeds(split, args))
        print_header(name, *(f"K = {rank}" for rank in ranks), "mean", "SE of agreement")
        for method, splits in zip(args.methods, scores.swapaxes(0, 1), strict=True):
            means = [*splits.mean(axis=0), splits.mean(axis=(0, 1))]
            error = splits[..., 0].mean(axis=1).std(ddof=1) / np.sqrt(len(splits))
            print_row(
                method, *(f"{agreement:.3f}, {share:.3f}" for agreement, share in means), error
            )


if __name__ == "__main__":
    main()
