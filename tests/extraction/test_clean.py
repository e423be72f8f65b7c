import itertools

import numpy as np
import pytest
from nilearn.signal import clean
from numpy.testing import assert_allclose, assert_array_equal

from funfmc_neuro import InputError
from funfmc_neuro._extraction.denoise import TooFewVolumesError, clean_series

N_TIMES = 120
FILTERS = [{}, {"high_pass": 0.01}, {"low_pass": 0.1}, {"high_pass": 0.01, "low_pass": 0.1}]
CENSORINGS = [[], [0, 1, 2], [117, 118, 119], [0, 1, 2, 117, 118, 119], [0, 20, 21, 47, 90, 119]]


def marked(volumes):
    return np.isin(np.arange(N_TIMES), volumes)


@pytest.fixture
def run():
    rng = np.random.default_rng(0)
    regressors = rng.normal(size=(N_TIMES, 4)) * [1e-6, 1, 1e3, 1e8] + [0, 5, 1e4, 1e9]
    signal = rng.normal(1000, 1, (N_TIMES, 6))
    return signal + (regressors / regressors.std(axis=0)) @ rng.normal(size=(4, 6)), regressors


@pytest.mark.parametrize("band", FILTERS)
def test_uncensored_series_equal_nilearns(run, band):
    values, regressors = run
    expected = clean(
        values.copy(), confounds=regressors.copy(), detrend=False, standardize=None, t_r=2, **band
    )
    assert_allclose(clean_series(*run, marked([]), t_r=2, **band), expected, atol=1e-8)


@pytest.mark.parametrize("volumes", CENSORINGS)
def test_the_regression_is_fitted_on_the_kept_volumes(run, volumes):
    values, regressors = run
    kept = ~marked(volumes)
    expected = clean(values[kept], confounds=regressors[kept], detrend=False, standardize=None)
    assert_allclose(clean_series(*run, ~kept)[kept], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("band", "volumes", "n_regressors"), list(itertools.product(FILTERS, CENSORINGS, [0, 4]))
)
def test_an_impulse_stays_at_its_volume(run, band, volumes, n_regressors):
    impulses = np.float64(np.transpose([marked([volume]) for volume in (10, 50, 110)]))
    cleaned = clean_series(impulses, run[1][:, :n_regressors], marked(volumes), t_r=2, **band)
    assert np.nanargmax(cleaned, axis=0).tolist() == [10, 50, 110]
    assert_array_equal(np.isnan(cleaned).any(axis=1), marked(volumes))


@pytest.mark.parametrize("band", FILTERS)
def test_censored_volumes_do_not_leak_into_the_others(run, band):
    censored = marked(CENSORINGS[-1])
    spiked = [np.where(censored[:, None], 1e12, array) for array in run]
    assert_array_equal(
        clean_series(*spiked, censored, t_r=2, **band), clean_series(*run, censored, t_r=2, **band)
    )


def test_a_filter_keeps_frequencies_true_across_gaps():
    seconds = 2.0 * np.arange(N_TIMES)
    slow, fast = (np.sin(2 * np.pi * hertz * seconds)[:, None] for hertz in (0.02, 0.2))
    censored = marked([0, 1, *range(30, 42)])
    cleaned = clean_series(slow + fast, np.empty((N_TIMES, 0)), censored, t_r=2, low_pass=0.08)
    assert_allclose(cleaned[55:100], slow[55:100], atol=0.02)


@pytest.mark.parametrize("band", FILTERS)
def test_constant_and_repeated_regressors_change_nothing(run, band):
    values, regressors = run
    padded = np.c_[regressors, np.zeros(N_TIMES), np.full(N_TIMES, 0.1), 2 * regressors[:, 1]]
    assert_allclose(
        clean_series(values, padded, marked([]), t_r=2, **band),
        clean_series(*run, marked([]), t_r=2, **band),
        atol=1e-8,
    )


def test_a_missing_parcel_or_one_of_pure_confound_stays_missing(run):
    values, regressors = run
    expected = clean_series(*run, marked([]))
    values[:, 0], values[:, 1] = np.nan, 1000 + regressors[:, 1]
    expected[:, :2] = np.nan
    assert_allclose(clean_series(values, regressors, marked([])), expected)


def test_nearly_as_many_regressors_as_volumes_is_an_error_with_both_numbers(run):
    regressors = np.random.default_rng(0).normal(size=(N_TIMES, 95))
    with pytest.raises(TooFewVolumesError, match=r"100 of its 120 volumes.*95 regressors"):
        clean_series(run[0], regressors, marked(range(20)))


@pytest.mark.parametrize(
    ("options", "volumes", "message"),
    [
        ({"high_pass": 128, "t_r": 2}, [], "128 Hz is not below the 0.25 Hz"),
        ({"high_pass": 0.01, "t_r": 2}, range(110), "10 volumes are too few to filter"),
    ],
)
def test_an_impossible_filter_is_refused(run, options, volumes, message):
    with pytest.raises(InputError, match=message):
        clean_series(*run, marked(volumes), **options)
