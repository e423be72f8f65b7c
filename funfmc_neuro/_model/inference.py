"""Intervals and tests for loadings, networks and hemispheres, and the bootstrap."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd

from .. import _defaults
from .._engine.clusters import Fit, align
from .._engine.halves import draw_resample
from .._engine.intervals import MIN_FAMILIES_TO_TEST, Correction, assess
from .._support.errors import InputError, warn
from .._support.limits import check_memory
from .inputs import training_data
from .options import is_between, is_count, is_one_of
from .result import Result
from .tables import network_members


def inference(
    result: Result, alpha: float = _defaults.ALPHA, correction: Correction = _defaults.CORRECTION
) -> pd.DataFrame:
    """Give each loading a standard error, an interval and a test against zero.

    The errors come from fits to many halves of the subjects, so they include the search for pure
    parcels. Only those of ``published`` take the pure parcels as known, and it warns.
    The `groups` of the fit count as one sample each.

    Parameters
    ----------
    alpha : float, default=0.05
        Error rate. Each interval on its own covers 1 − `alpha`, whatever the `correction`.
    correction : {"fdr_bh", "fdr_by", "max_z", "fdp", "none"}, default="fdr_bh"
        How ``q`` allows for the table's many tests: Benjamini–Hochberg, Benjamini–Yekutieli,
        a multiplier bootstrap of the largest z (family-wise error), or the false discovery
        proportion of Fan, Han and Gu (2012).

    Returns
    -------
    pandas.DataFrame
        One row for each cluster and parcel that is not pure: ``index``, ``name``, ``cluster``
        (from 1), ``loading``, ``se``, ``z``, ``p``, ``q``, ``ci_low``, ``ci_high`` and
        ``significant`` (``q`` ≤ `alpha`).
    """
    check_testable(result, alpha, correction)
    fit = result.fit
    estimated = ~fit.is_pure
    table = result.loading_rows(estimated).assign(loading=fit.loadings[estimated].ravel())
    errors = fit.errors[:, estimated].reshape(len(fit.errors), -1)
    warn_of_tests(result, "loadings", fit.bias, fit.errors)
    return add_tests(result, table, "loading", errors, alpha, correction)


def network_inference(
    result: Result, alpha: float = _defaults.ALPHA, correction: Correction = _defaults.CORRECTION
) -> pd.DataFrame:
    """Test each cluster's mean loading in each network and hemisphere.

    Parameters
    ----------
    alpha, correction
        As in `inference`.

    Returns
    -------
    pandas.DataFrame
        ``cluster``, ``network``, ``hemisphere`` and ``mean``, then the columns of `inference`
        from ``se`` on. A mean over pure parcels alone is fixed, and has no test. Other means
        use pure parcels' loadings from before they were set to ±1 and 0.
    """
    check_testable(result, alpha, correction)
    cells, members = network_members(result)
    return _contrast(result, cells, members / members.sum(axis=0), "mean", alpha, correction)


def laterality_inference(
    result: Result, alpha: float = _defaults.ALPHA, correction: Correction = _defaults.CORRECTION
) -> pd.DataFrame:
    """Test each cluster's mean loading in each network, left minus right.

    Parameters
    ----------
    alpha, correction
        As in `inference`.

    Returns
    -------
    pandas.DataFrame
        ``cluster``, ``network`` and ``difference``, then the columns of `inference` from
        ``se`` on, for the networks that have parcels in both hemispheres. ``left`` and ``right``
        are the two means. Where they are negative, the lower one takes the greater part.
    """
    check_testable(result, alpha, correction)
    cells, members = network_members(result)
    averages = members / members.sum(axis=0)
    left, right = (cells[cells["hemisphere"].isin([side])].reset_index() for side in "LR")
    pairs = left.merge(right, on="network")
    lefts, rights = averages[:, pairs["index_x"]], averages[:, pairs["index_y"]]
    table = _contrast(result, pairs[["network"]], lefts - rights, "difference", alpha, correction)
    for side, weights in (("left", lefts), ("right", rights)):
        table[side] = _weighted_sums(result.fit, weights, among=lefts + rights)
    return table


def loading_covariance(result: Result, loadings: Sequence[tuple[int, int]]) -> np.ndarray:
    """Estimate the joint covariance of some loadings, without forming that of the rest.

    Parameters
    ----------
    loadings : sequence of (parcel, cluster)
        Positions in `loadings_`, counted from 0.

    Returns
    -------
    ndarray of shape (len(loadings), len(loadings))
        Its diagonal is the square of ``se``. Pure parcels have zeros, and dropped ones NaN.
    """
    check_testable(result)
    fit = result.fit
    pairs = np.asarray(loadings)
    is_table = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
    if not is_table or (pairs < 0).any() or (pairs >= result.loadings.shape).any():
        raise InputError(
            "loadings must be pairs (parcel, cluster) that count from 0 within "
            f"{result.loadings.shape}, got {loadings!r}."
        )
    rows = pd.Index(result.kept).get_indexer(pairs[:, 0])
    errors = np.where(rows < 0, np.nan, fit.errors[:, rows, pairs[:, 1]] * ~fit.is_pure[rows])
    return errors.T @ errors


def significant_loadings(
    result: Result, alpha: float = _defaults.ALPHA, correction: Correction = _defaults.CORRECTION
) -> np.ndarray:
    """Mark the loadings that differ from zero, in the shape of ``loadings_``."""
    significant = np.zeros(result.loadings.shape, dtype=bool)
    tests = inference(result, alpha, correction)["significant"].to_numpy()
    significant[result.kept[~result.fit.is_pure]] = tests.reshape(-1, result.fit.n_clusters)
    return significant


def check_testable(
    result: Result, alpha: float = _defaults.ALPHA, correction: Correction = "none"
) -> None:
    """Refuse a bad level or correction, and a fit with too few subjects."""
    check_test_options(alpha, correction)
    check_enough_families(result.families, "The fit")


def check_test_options(alpha: float, correction: Correction) -> None:
    """Refuse a bad level or correction."""
    if not is_between(alpha, 0, 1) or alpha == 0:
        raise InputError(f"alpha must be between 0 and 1, got {alpha!r}.")
    if not is_one_of(correction, *get_args(Correction)):
        choices = ", ".join(get_args(Correction))
        raise InputError(f"correction must be one of {choices}, got {correction!r}.")


def add_tests(
    result: Result,
    table: pd.DataFrame,
    estimate: str,
    errors: np.ndarray,
    alpha: float,
    correction: Correction,
    degrees: np.ndarray | None = None,
) -> pd.DataFrame:
    """Add the columns from ``se`` on, given the `errors` (rows, tests) of the column `estimate`."""
    columns = assess(
        table[estimate].to_numpy(dtype=float),
        errors,
        result.fit.degrees if degrees is None else degrees,
        alpha=alpha,
        correction=correction,
        seed=result.options["random_state"],
    )
    table = table.assign(**columns)
    table.attrs = {"alpha": alpha, "correction": correction}  # for the report's methods text
    return table


def warn_of_tests(result: Result, estimates: str, bias: np.ndarray, errors: np.ndarray) -> None:
    """Pass on the method's cautions about one table of tests."""
    for warning in result.test_warnings(estimates, bias, errors):
        warn(warning)


def _contrast(
    result: Result,
    rows: pd.DataFrame,
    weights: np.ndarray,
    name: str,
    alpha: float,
    correction: Correction,
) -> pd.DataFrame:
    """Test the sums of each cluster's loadings with the columns of `weights` (p, rows)."""
    fit = result.fit
    table = result.cluster_numbers.merge(rows, how="cross")
    table[name] = _weighted_sums(fit, weights, among=weights)
    is_fixed = ~weights[~fit.is_pure].any(axis=0)
    errors = (fit.errors.mT @ (weights * ~is_fixed)).reshape(len(fit.errors), -1)
    warn_of_tests(result, f"network {name}s", (fit.bias.T @ weights).ravel(), errors)
    return add_tests(result, table, name, errors, alpha, correction)


def _weighted_sums(fit: Fit, weights: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Sum each cluster's loadings, as they were before pinning unless all those `among` are pure.

    Pinning a row moves it by more than its error allows for.
    """
    is_fixed = ~among[~fit.is_pure].any(axis=0)
    return np.where(is_fixed, fit.loadings.T @ weights, fit.unpinned.T @ weights).ravel()


def check_enough_families(families: np.ndarray, whose: str) -> None:
    """Refuse subjects who are too few for standard errors."""
    n_families = len(np.unique(families))
    if n_families < MIN_FAMILIES_TO_TEST:
        units = "subjects" if n_families == len(families) else "families (groups)"
        raise InputError(
            f"{whose} has {n_families} {units}, too few for standard errors, which need "
            f"{MIN_FAMILIES_TO_TEST} or more. Add {units}."
        )


# Refitting resampled subjects, with a new search for pure parcels each time.


def bootstrap(
    result: Result, X: Any, n_resamples: int = 200, alpha: float = _defaults.ALPHA
) -> pd.DataFrame:
    """Resample subjects and search for pure parcels again, once in each resample.

    Families given to `fit` are resampled whole. The basis stays, as does K, or δ for
    ``published``. Each refit is aligned with the model as `match_clusters` does. One search varies
    more than the mean of many, so for the other methods these intervals are wider than need be.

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
    curves = training_data(result, X).centred()
    rng = np.random.default_rng(result.options["random_state"])
    samples = [draw_resample(result.families, rng) for _ in range(n_resamples)]
    refits = result.method.refit(curves, result.families, fit, samples)
    draws, times_pure = align(fit.loadings, refits)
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
