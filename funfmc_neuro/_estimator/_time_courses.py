"""The clusters' time courses in any subjects."""

from typing import Any

import numpy as np

from .._engine import averaging_matrix
from .._errors import InputError
from ._inputs import check_data, model_columns, read_data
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
        In the units of `X`, neither centred nor smoothed. Censored volumes stay NaN, and under
        free timing so is the end of any subject who is shorter than the longest.
    """
    fit, data = result.fit, read_data(X)
    columns = model_columns(data, result.names, len(result.parcels))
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
