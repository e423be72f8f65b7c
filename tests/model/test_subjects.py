"""Subjects are joined by ID, and the data of a fit are recognised."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from funfmc_neuro import Cohort, FunFMC, InputError, make_report
from tests.model.conftest import quiet_fit

ARMS = np.arange(40) % 2
SHUFFLED = np.random.default_rng(0).permutation(40)


def test_labels_and_families_are_joined_by_id(cohort):
    families, arms = (pd.Series(v, cohort.subjects) for v in (np.arange(40) // 2, ARMS))
    expected = quiet_fit(cohort, families.to_numpy(), method="stable", n_clusters=2).compare_groups(
        cohort, ARMS
    )
    model = quiet_fit(cohort, families.iloc[SHUFFLED], method="stable", n_clusters=2)
    pd.testing.assert_frame_equal(model.compare_groups(cohort, arms.iloc[SHUFFLED]), expected)
    with pytest.raises(InputError, match="sub-39"):
        model.compare_groups(cohort, arms.iloc[:-1])


def test_the_data_of_the_fit_are_realigned_by_id(cohort):
    model = quiet_fit(cohort, np.arange(40) // 2, method="stable", n_clusters=2)
    assert model.subjects_ == cohort.subjects
    pd.testing.assert_frame_equal(
        model.compare_groups(cohort[SHUFFLED], ARMS[SHUFFLED]), model.compare_groups(cohort, ARMS)
    )
    pd.testing.assert_frame_equal(model.bootstrap(cohort[SHUFFLED], 3), model.bootstrap(cohort, 3))


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[SHUFFLED],
        lambda x: 1.01 * x,
        lambda x: x[:, ::-1],
        lambda x: x[:, :, np.r_[1, 0, 2:100]],
        lambda x: x + 0.1 * (np.arange(40) == 7)[:, None, None],
    ],
)
def test_other_data_of_the_same_shape_are_refused(model, cohort, change):
    other = replace(cohort, timeseries=change(cohort.timeseries))
    for use in (
        lambda: model.compare_groups(other, ARMS),
        lambda: model.bootstrap(other, 2),
        lambda: model.noise_variance(other),
        lambda: model.factor_kernels(other),
        lambda: model.recovery_bounds(other),
        lambda: make_report(model, other),
    ):
        with pytest.raises(InputError, match="not the data that the model was fitted to"):
            use()


def test_the_same_data_are_known_in_single_precision_and_under_other_ids(model, cohort):
    same = replace(cohort, timeseries=cohort.timeseries.astype(np.float32), subjects=range(40))
    np.testing.assert_allclose(model.noise_variance(same), model.noise_variance(cohort), rtol=1e-4)


@pytest.mark.parametrize("subject", [0, 5])
def test_a_parcel_that_one_subject_lacks_is_not_dropped_for_all(planted, subject):
    series = planted.timeseries.copy()
    series[subject, :, 3] = np.nan
    with pytest.raises(InputError, match=rf"s{subject} has NaN.*parcel 'p3'"):
        FunFMC().fit(Cohort(series, [f"s{i}" for i in range(40)], [f"p{j}" for j in range(100)]))


def test_a_censored_cohort_goes_through_cross_validation(cohort):
    louder = replace(cohort, timeseries=cohort.timeseries * (1 + ARMS)[:, None, None])
    spread = FunctionTransformer(lambda courses: np.nanstd(courses, axis=1))
    pipeline = make_pipeline(
        FunFMC("stable", n_clusters=2, n_splits=1), spread, LogisticRegression()
    )
    assert cross_val_score(pipeline, louder, ARMS, cv=2, error_score="raise").min() > 0.9


def test_the_tags_say_that_it_transforms_three_dimensional_arrays():
    tags = FunFMC().__sklearn_tags__()
    assert tags.transformer_tags is not None
    assert (tags.input_tags.two_d_array, tags.input_tags.three_d_array) == (False, True)
