"""The clusters' time courses in any subjects."""

from typing import Any

import numpy as np

from .._engine import averaging_matrix
from .._errors import InputError
from ._inputs import check_data, column_order, read_data
from ._result import Result


def transform(result: Result, X: Any) -> np.ndarray:
    """Give each subject's cluster time courses: the signed means of the pure sets.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        Any subjects and time points, on the model's parcels.

    Returns
    -------
    ndarray of shape (n_subjects, n_times, n_clusters)
        In the units of `X`, neither centred nor smoothed. Censored volumes stay NaN.
    """
    fit, n_parcels = result.fit, len(result.parcels)
    data = read_data(X)
    if data.series.shape[2] != n_parcels:
        raise InputError(
            f"X has {data.series.shape[2]} parcels, and the model has {n_parcels}. "
            "Extract the series with the model's atlas."
        )
    names = list(result.parcels["name"]) if result.named else None
    columns = np.arange(n_parcels)[column_order(data.labels, names, "X")]
    needed = columns[result.kept[fit.is_pure]]
    curves = check_data(data, result.n_jobs).curves
    if len(lacking := np.setdiff1d(needed, curves.parcels)):
        raise InputError(
            f"X has dropped {data.name_parcel(lacking[0])}, which is pure in the model. "
            "Load it with a higher max_missing."
        )
    rows = np.searchsorted(curves.parcels, needed)
    averaging = averaging_matrix(fit.pure[fit.is_pure])
    return curves.stack(lambda chunk, _: chunk[:, :, rows] @ averaging)
