"""Refitting resampled subjects, with a new search for pure parcels each time."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _defaults
from .._engine import align, draw_resample
from .._errors import InputError
from .._limits import check_memory
from ._inference import check_testable
from ._options import is_count
from ._result import Result
from ._training import training_data


def bootstrap(
    result: Result, X: Any, n_resamples: int = 200, alpha: float = _defaults.ALPHA
) -> pd.DataFrame:
    """Resample subjects and search for pure parcels again, once in each resample.

    Families given to `fit` are resampled whole. The basis stays, as does K for ``stable`` and
    δ for ``published``. Each refit is aligned with the model as `match_clusters` does. One search
    varies more than the mean of many, so for ``stable`` these intervals are wider than need be.

    Parameters
    ----------
    X : Cohort or array-like of shape (n_subjects, n_times, n_parcels)
        The data of the fit.
    n_resamples : int, default=200
        Number of refits.
    alpha : float, default=0.05
        Percentile intervals hold 1 − `alpha` of the refits.

    Returns
    -------
    pandas.DataFrame
        One row for each cluster and parcel, pure ones too: ``index``, ``name``, ``cluster``,
        ``loading``, ``se``, ``ci_low``, ``ci_high``, ``pure_frequency`` (the share of refits
        in which it is pure for that cluster) and ``n_resamples`` (those that had the cluster).
    """
    check_testable(result, alpha)
    if not is_count(n_resamples, 2):
        raise InputError(f"n_resamples must be an integer of 2 or more, got {n_resamples!r}.")
    fit = result.fit
    check_memory(24 * n_resamples * fit.loadings.size, "The bootstrap", "Lower n_resamples.")
    curves = training_data(result, X).curves.centred()
    rng = np.random.default_rng(result.options["random_state"])
    samples = [draw_resample(result.families, rng) for _ in range(n_resamples)]
    draws, times_pure = align(fit.loadings, result.method.refit(curves, fit, samples))
    table = pd.DataFrame(draws.reshape(n_resamples, -1))
    table = result.loading_rows().assign(
        loading=fit.loadings.ravel(),
        se=table.std(),
        ci_low=table.quantile(alpha / 2),
        ci_high=table.quantile(1 - alpha / 2),
        pure_frequency=times_pure.ravel() / n_resamples,
        n_resamples=table.count(),
    )
    table.attrs = {"alpha": alpha, "n_resamples": n_resamples}  # for the report's methods text
    return table
