"""The regression engine, against statsmodels and against the definitions written out densely."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg

from funfmc_neuro._engine.least_squares import LeastSquares, flip_p_values, flip_test


def problem(families, seed=0):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(len(families)), rng.normal(size=(len(families), 2))])
    return LeastSquares(design, families), rng.normal(size=(len(families), 1))


def test_estimates_and_errors_of_unrelated_people_are_hc2():
    model, values = problem(np.arange(25))
    judged = sm.OLS(values, model.design).fit(cov_type="HC2")
    errors = [np.linalg.norm(model.errors(own, model.residuals(values))) for own in np.eye(3)]
    np.testing.assert_allclose(model.weights @ values[:, 0], judged.params)
    np.testing.assert_allclose(errors, judged.bse)


def test_errors_and_degrees_of_families_follow_bell_and_mccaffrey():
    families = np.random.default_rng(1).permutation(np.repeat(np.arange(12), [1, 2, 3, 5] * 3))
    model, values = problem(families)
    design = model.design
    weights = np.linalg.inv(design.T @ design)[1] @ design.T
    maker = np.eye(len(design)) - design @ np.linalg.pinv(design)
    contrasts = []
    for own in (families == family for family in range(12)):
        inflation = linalg.inv(linalg.sqrtm(maker[np.ix_(own, own)]))
        contrasts.append(weights[own] @ inflation @ maker[own])
    contrasts = np.array(contrasts)
    spectrum = np.linalg.eigvalsh(contrasts @ contrasts.T)
    np.testing.assert_allclose(
        model.errors(np.eye(3)[1], model.residuals(values)), contrasts @ values
    )
    assert model.degrees(np.eye(3)[1]) == pytest.approx(
        spectrum.sum() ** 2 / np.square(spectrum).sum()
    )


def test_condensing_large_families_changes_no_flip(monkeypatch):
    families = np.random.default_rng(1).permutation(np.repeat(np.arange(12), [1, 2, 5, 9] * 3))
    model, _ = problem(families)
    sets = np.random.default_rng(2).normal(size=(2, len(families), 30))
    condensed = flip_test(model, np.eye(3)[1:], sets, 0)
    assert model.condensing[0].shape == (3 * (1 + 2 + 3 + 3), len(families))
    monkeypatch.setattr(model, "condensing", (np.eye(len(families)), families))
    np.testing.assert_allclose(flip_test(model, np.eye(3)[1:], sets, 0), condensed, rtol=1e-4)


def small_group(rng):
    is_small = np.arange(44) < 8
    return np.c_[np.ones(44), is_small], np.arange(44), np.where(is_small, 0.67, 1)


def covariates(rng):
    return np.c_[np.ones(20), rng.normal(size=(20, 3))], np.arange(20), np.ones(20)


def twins(rng):
    pairs = np.arange(32) // 2
    return np.c_[np.ones(32), rng.normal(size=16)[pairs], rng.normal(size=32)], pairs, np.ones(32)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [small_group, covariates, twins])
def test_sign_flips_hold_their_level_over_many_more_tests_than_people(draw):
    p = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        design, families, sd = draw(rng)
        shared = rng.normal(size=(families.max() + 1, 400))[families]
        values = (rng.normal(size=shared.shape) + shared) * sd[:, None]
        test = flip_test(
            LeastSquares(design, families), np.eye(design.shape[1])[[1]], [values], seed
        )
        p.append(flip_p_values(test[:, 0]))
    assert 0.02 <= np.mean(np.array(p) <= 0.05) <= 0.08
    assert np.mean(p) == pytest.approx(0.5, abs=0.06)
