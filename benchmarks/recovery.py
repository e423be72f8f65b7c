"""Whether the stable method finds K and the loadings with few pure parcels, and nothing in noise.

python -m benchmarks.recovery
"""

from functools import partial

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


def finds_clusters(kind, n_parcels, seed):
    noise = np.random.default_rng(seed).standard_normal((40, 50, n_parcels))
    try:
        FunFMC(random_state=seed).fit(NOISES[kind](noise))
    except NoClustersError:
        return False
    return True


def main():
    args = parser_for(__doc__, replicates=10).parse_args()
    print_header("K", "factors' correlation", "K right", "mean agreement", "lowest")
    for n_clusters, correlation in [(1, 0), (3, 0.5), (5, 0.5), (10, 0.5), (17, 0.3), (17, 0.5)]:
        right, agreement = np.transpose(over_seeds(partial(recover, n_clusters, correlation), args))
        counted = f"{right.sum():.0f} of {len(right)}"
        print_row(n_clusters, str(correlation), counted, agreement.mean(), agreement.min())

    print_header("noise", "parcels", "fits that found a cluster")
    for kind in NOISES:
        for n_parcels, share in [(6, 10), (100, 1)]:
            found = over_seeds(partial(finds_clusters, kind, n_parcels), args, share)
            print_row(kind, n_parcels, f"{sum(found)} of {len(found)}")


if __name__ == "__main__":
    main()
