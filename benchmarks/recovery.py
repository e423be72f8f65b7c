"""Whether planted clusters are recovered, and none is found in noise.

    python -m benchmarks.recovery [signed] [non_negative] [noise]

`signed` gives the default method few pure parcels. `non_negative` gives `sparse` 30 subjects, 150
volumes and 200 parcels, a third of them pure. No parcel loads on every cluster, since the global
signal could not be told from that.
"""

from functools import partial
from itertools import product

import numpy as np
from scipy.stats import zscore

from benchmarks._shared import over_seeds, parser_for, print_header, print_row
from funfmc_neuro import FunFMC, NoClustersError, match_clusters
from funfmc_neuro.simulation import make_fmri_like

NOISES = {
    "white": lambda noise: noise,
    "white, z-scored": lambda noise: zscore(noise, axis=1),
    "smooth": lambda noise: noise.cumsum(axis=1),
    "white, two parcels 30 times louder": lambda noise: (
        noise * np.where(np.arange(noise.shape[2]) < 2, 30, 1)
    ),
}


def recover(n_clusters, correlation, seed):
    truth = make_fmri_like(
        n_clusters=n_clusters, n_pure=2, correlation=correlation, random_state=seed
    )
    model = FunFMC(random_state=seed).fit(truth.timeseries)
    agreement = match_clusters(truth.loadings, model).agreement
    return model.n_clusters_ == n_clusters, agreement


def recover_non_negative(n_clusters, has_global_signal, is_unequal, seed):
    rng = np.random.default_rng(seed)
    truth = np.eye(n_clusters)[np.arange(200) % n_clusters]
    for row in truth[68:]:
        row[:] = 0
        clusters = rng.choice(n_clusters, min(rng.integers(2, 4), n_clusters - 1), replace=False)
        row[clusters] = rng.dirichlet(np.full(len(clusters), 3))
    series = make_fmri_like(30, 150, loadings=truth, noise=0, random_state=rng).timeseries
    series += np.exp(0.5 * is_unequal * rng.standard_normal(200)) * rng.standard_normal(
        series.shape
    )
    if not has_global_signal:
        overall = series.mean(axis=2, keepdims=True)
        slopes = (overall * series).sum(axis=(0, 1)) / np.square(overall).sum()
        series -= overall * slopes
    model = FunFMC("sparse").fit(series)
    match, tests = match_clusters(model, truth), model.inference()
    true = match.loadings[tests["index"] - 1, tests["cluster"] - 1]
    is_covered = (tests["ci_low"] <= true) & (true <= tests["ci_high"])
    shares = is_covered.mean(), is_covered[true > 0].mean()
    return model.n_clusters_ == n_clusters, match.agreement, *shares


def finds_clusters(method, kind, n_parcels, seed):
    noise = np.random.default_rng(seed).standard_normal((40, 50, n_parcels))
    try:
        FunFMC(method, random_state=seed).fit(NOISES[kind](noise))
    except NoClustersError:
        return False
    return True


def signed(args):
    print_header("K", "factors' correlation", "K right", "mean agreement", "lowest")
    for n_clusters, correlation in [(1, 0), (3, 0.5), (5, 0.5), (10, 0.5), (17, 0.3), (17, 0.5)]:
        right, agreement = np.transpose(over_seeds(partial(recover, n_clusters, correlation), args))
        counted = f"{right.sum():.0f} of {len(right)}"
        print_row(n_clusters, str(correlation), counted, agreement.mean(), agreement.min())


def non_negative(args):
    print_header("K", "global signal", "noise", "K right", "agreement", "covered", "if not zero")
    for case in product([3, 7, 12, 17], [True, False], [False, True]):
        right, *scores = np.transpose(over_seeds(partial(recover_non_negative, *case), args))
        words = "kept" if case[1] else "removed", "unequal" if case[2] else "equal"
        print_row(case[0], *words, f"{right.sum():.0f} of {len(right)}", *np.mean(scores, axis=1))


def noise(args):
    print_header("method", "noise", "parcels", "fits that found a cluster")
    for method, kind, (n_parcels, share) in product(
        ["auto", "sparse"], NOISES, [(6, 10), (100, 1)]
    ):
        found = over_seeds(partial(finds_clusters, method, kind, n_parcels), args, share)
        print_row(method, kind, n_parcels, f"{sum(found)} of {len(found)}")


def main():
    parts = {part.__name__: part for part in (signed, non_negative, noise)}
    parser = parser_for(__doc__, replicates=10)
    parser.add_argument("parts", nargs="*", default=list(parts))
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
