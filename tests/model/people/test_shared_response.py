from dataclasses import replace

import numpy as np
import pytest

from funfmc_neuro import InputError

from .planted import cohort_of, series_of


@pytest.fixture(scope="module")
def film(model):
    """Only the first cluster follows the stimulus."""
    stimulus = np.random.default_rng(0).normal(size=120)
    return series_of(16, 120, seed=5) + np.outer(stimulus, model.loadings_[:, 0]), stimulus


def mean_correlation(courses, families):
    return np.corrcoef(courses)[families[:, None] != families].mean()


def test_the_correlation_is_the_mean_over_unrelated_pairs_with_jackknife_errors(model, film):
    families = np.arange(16) // 2
    courses = model.subject_time_courses(film[0])[:, :, 0]
    row = model.shared_response(film[0], groups=families).isc.iloc[0]
    left_out = [mean_correlation(courses[families != f], families[families != f]) for f in range(8)]
    assert row["isc"] == pytest.approx(mean_correlation(courses, families))
    assert row["se"] == pytest.approx(np.std(left_out) * np.sqrt(7))


def test_the_stimulus_is_recovered_through_gain_and_gaps(model, film):
    series = film[0] * np.geomspace(1, 1000, 16)[:, None, None]
    series[0, :30] = series[:, 50] = np.nan
    shared = model.shared_response(cohort_of(series, t_r=2.0, run_lengths=(70, 50)))
    first = shared.time_courses.query("cluster == 1")
    assert list(shared.isc["significant"]) == [True, False, False]
    assert first.loc[first["mean"].isna(), ["run", "time"]].to_numpy().tolist() == [[1, 100]]
    assert np.corrcoef(first["mean"].dropna(), np.delete(film[1], 50))[0, 1] > 0.9


def test_free_timing_has_no_shared_response(model, cohort):
    with pytest.raises(InputError, match="free timing"):
        model.shared_response(replace(cohort, timing="free"))
