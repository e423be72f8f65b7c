"""Clusters of the response that people share."""

from dataclasses import replace

import numpy as np
import pytest

from funfmc_neuro import FunFMC, InputError, NoClustersError, match_clusters
from funfmc_neuro._engine.covariance import off_diagonal
from funfmc_neuro._engine.curves import Basis, Curves
from funfmc_neuro._engine.halves import Halves
from funfmc_neuro.simulation import make_fmri_like

pytestmark = pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")

OWN = make_fmri_like(20, 150, n_parcels=30, n_clusters=2, random_state=1)
FILM = make_fmri_like(1, 150, n_parcels=30, n_clusters=3, noise=0, random_state=2)


def test_the_covariance_is_the_mean_over_pairs_of_unrelated_people():
    series = np.random.default_rng(0).standard_normal((9, 12, 4)) + 5
    families = np.array([0, 0, 1, 2, 3, 3, 3, 4, 5])
    curves = replace(Curves.of(series), covariance="between subjects").centred()
    halves = Halves.of(curves, Basis.for_runs((12,)), families, 1)
    centred = series - series.mean(axis=1, keepdims=True)
    first = halves.design[0][families]
    found = [halves.whole(), *halves.traces(range(1))]
    for traces, chosen in zip(found, [first | ~first, first, ~first], strict=True):
        pairs = np.argwhere(np.outer(chosen, chosen) & (families[:, None] != families))
        expected = np.mean([centred[i].T @ centred[j] for i, j in pairs], axis=0) / 11
        np.testing.assert_allclose(off_diagonal(traces), off_diagonal(expected), atol=1e-12)


def test_each_signal_has_its_own_clusters():
    series = OWN.timeseries + FILM.timeseries
    shared = FunFMC(signal="shared", max_clusters=5).fit(series)
    assert match_clusters(FILM.loadings, shared).agreement > 0.98
    assert match_clusters(OWN.loadings, FunFMC(max_clusters=5).fit(series)).agreement > 0.98
    table = shared.bootstrap(series, n_resamples=10)
    np.testing.assert_allclose((table["ci_low"] + table["ci_high"]) / 2, table["loading"], atol=0.2)


def test_baselines_and_what_only_twins_share_are_no_shared_response():
    rng = np.random.default_rng(0)
    twins = np.repeat(OWN.timeseries, 2, axis=0) + rng.standard_normal((40, 150, 30))
    with pytest.raises(NoClustersError, match="share no response"):
        FunFMC(signal="shared", max_clusters=5).fit(
            twins + 10 * rng.random(30), groups=np.arange(40) // 2
        )


@pytest.mark.parametrize("options", [{"method": "published"}, {"n_basis": 10}])
def test_options_that_it_cannot_heed_are_refused(options):
    with pytest.raises(InputError, match="has no effect"):
        FunFMC(signal="shared", **options).fit(OWN.timeseries)
