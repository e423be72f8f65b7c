"""Independent samples fall within each other's limits where pure parcels are not sharp."""

import numpy as np
import pytest
from sklearn.base import clone

from benchmarks._halves import overlap_within_limits, within_limits
from funfmc_neuro import FunFMC, match_clusters
from funfmc_neuro._engine.intervals import effective_number
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro.simulation import make_fmri_like
from funfmc_neuro.simulation._series import make_graded
from tests.engine.given_pure import solve_given_pure

pytestmark = pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")


@pytest.fixture(scope="module")
def pairs():
    """Each is two halves, with their fits."""
    studies = (make_graded(60, 40, n_parcels=48, n_clusters=4, random_state=s) for s in range(20))
    halves = [np.split(study.timeseries, 2) for study in studies]
    model = FunFMC("stable", n_clusters=4, n_jobs=1)
    return [[(half, clone(model).fit(half)) for half in two] for two in halves]


@pytest.mark.parametrize("share", [within_limits, overlap_within_limits])
def test_errors_that_include_the_search_cover(pairs, share):
    assert 0.92 <= np.mean([share(first, second) for (_, first), (_, second) in pairs]) <= 0.98


def test_errors_of_the_sparse_method_cover(pairs):
    model = FunFMC("sparse", n_clusters=4, n_jobs=1)
    fits = [[clone(model).fit(half) for half, _ in pair] for pair in pairs[:8]]
    assert 0.92 <= np.mean([within_limits(*pair, least=0.02) for pair in fits]) <= 0.99


def test_errors_that_take_the_pure_parcels_as_known_do_not(pairs):
    def given_pure_sets(series, model):
        pure = result_of(model).fit.pure
        loadings, influence = solve_given_pure(series, pure, "stable", n_basis=40)
        return loadings, influence.var(axis=0, ddof=1) / 29

    covered = []
    for first, second in pairs:
        (ours, variance), (theirs, other) = given_pure_sets(*first), given_pure_sets(*second)
        match = match_clusters(ours, theirs)
        inside = np.abs(ours - match.loadings) <= 2.05 * np.sqrt(variance + other[:, match.order])
        covered.append(inside[(variance > 0) & (other[:, match.order] > 0)].mean())
    assert np.mean(covered) < 0.9


def test_supported_memberships_and_overlap_are_the_planted_ones():
    loadings = np.array([[1, 0], [1, 0], [0, 1], [0, 1], [0.5, -0.5], [0.6, 0], [0.1, 0.7], [0, 0]])
    model = FunFMC(n_clusters=2).fit(make_fmri_like(60, 200, loadings=loadings).timeseries)
    table = model.membership_table()
    left, right = (str(k + 1) for k in match_clusters(loadings, model).order)
    assert list(table["positive"].fillna("")) == [left, left, right, right, left, left, right, ""]
    assert list(table["negative"].fillna("")) == [""] * 4 + [right] + [""] * 3
    assert list(table["n_supported"]) == [1, 1, 1, 1, 2, 1, 1, 0]
    planted = effective_number(loadings[:7])
    np.testing.assert_allclose(planted[[0, 4]], [1, 2])
    assert (table["effective_ci_low"][:7] <= planted + 1e-3).all()
    assert (planted - 1e-3 <= table["effective_ci_high"][:7]).all()
    assert (table["effective_ci_high"] - table["effective_ci_low"])[:7].max() < 0.2
