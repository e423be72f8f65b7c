"""Differences in the loadings between two groups of subjects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import _defaults
from .._engine import Correction, family_errors, welch_degrees
from .._errors import InputError, warn
from ._inference import add_tests, check_enough_families, check_testable, warn_of_tests
from ._inputs import encode_labels
from ._result import Result
from ._training import training_data
from ._views import came_z_scored
from .people import RELATED, measure_people


def compare_groups(
    result: Result,
    X: Any,
    labels: Any,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> pd.DataFrame:
    """Test whether the loadings differ between two groups of subjects.

    Each group is centred and solved on its own, anchored on the model's pure parcels. Where the
    loader z-scored the runs, that is undone first, so that a noisier group is not found to differ.
    Families given to `fit` stay together in the errors, even if they span both groups.

    Parameters
    ----------
    X : Cohort or array-like of shape (n_subjects, n_times, n_parcels)
        The data of the fit.
    labels : array-like of shape (n_subjects,)
        Two distinct values. A subject with None or NaN is left out, with a warning. A Series
        or a mapping is joined to a cohort by subject ID.
    alpha, correction
        As in `inference`.

    Returns
    -------
    pandas.DataFrame
        ``index``, ``name``, ``cluster``, the two labels in sorted order as ``first`` and
        ``second``, ``loading_first``, ``loading_second`` and ``difference`` (first minus
        second), then the columns of `inference` from ``se`` on, and the groups' sizes
        ``n_first`` and ``n_second``.
    """
    check_testable(result, alpha, correction)
    fit = result.fit
    data, curves = training_data(result, X, undo_z_scoring=True)
    curves = replace(curves, whitening=fit.whitening)
    codes, distinct = encode_labels(labels, data, "labels", allow_missing=True)
    sides = _two_sides(codes[curves.subjects], distinct, result.families)
    if data.series.shape[1] > 2 and came_z_scored(data):
        _warn_of_unequal_noise(measure_people(result, X).noise_share, codes)
    estimated = ~fit.is_pure
    loadings, errors, n_families = [], [], []
    for rows in sides.values():
        solved, influence = result.method.solve(curves.centred(rows), result.basis, fit)
        present, families = np.unique(result.families[rows], return_inverse=True)
        error = np.zeros((result.n_families, solved[estimated].size))
        error[present] = family_errors(influence[:, estimated].reshape(len(rows), -1), families)
        loadings.append(solved[estimated].ravel())
        errors.append(error)
        n_families.append(len(present))
    first, second = sides
    table = result.loading_rows(estimated).assign(
        first=first,
        second=second,
        loading_first=loadings[0],
        loading_second=loadings[1],
        difference=loadings[0] - loadings[1],
    )
    differences = errors[0] - errors[1]
    differences = differences[differences.any(axis=1)]
    degrees = np.minimum(welch_degrees(errors, n_families), len(differences) - 1)
    # The bias falls as 1 / n, so it cancels only between groups of one size.
    imbalance = len(result.families) * (1 / len(sides[first]) - 1 / len(sides[second]))
    warn_of_tests(result, "group differences", imbalance * fit.bias[estimated].ravel(), differences)
    table = add_tests(result, table, "difference", differences, alpha, correction, degrees)
    return table.assign(n_first=len(sides[first]), n_second=len(sides[second]))


def _warn_of_unequal_noise(noise_share: np.ndarray, codes: np.ndarray) -> None:
    first, second = (noise_share[(codes == code) & ~np.isnan(noise_share)] for code in range(2))
    if stats.ttest_ind(first, second, equal_var=False).pvalue < RELATED:
        warn(
            f"The groups differ in their share of noise ({first.mean():.0%} and "
            f"{second.mean():.0%}), and the series came z-scored, which turns noise into smaller "
            "loadings. Load series that were not z-scored, or adjust for noise_share with regress."
        )


def _two_sides(
    codes: np.ndarray, distinct: list[Any], families: np.ndarray
) -> dict[Any, np.ndarray]:
    """Give the subjects under each of two labels, in the labels' sorted order."""
    if len(distinct) != 2:
        raise InputError(
            f"labels has {len(distinct)} distinct values, such as {distinct[:5]}, and a comparison "
            "needs two. Set the label of any other subject to None."
        )
    if (codes < 0).any():
        warn(f"{(codes < 0).sum()} subjects have no label, and are left out of the comparison.")
    order = sorted(range(2), key=lambda code: (isinstance(distinct[code], str), distinct[code]))
    sides = {distinct[code]: np.flatnonzero(codes == code) for code in order}
    for label, rows in sides.items():
        check_enough_families(families[rows], f"Group {label!r}")
    return sides
