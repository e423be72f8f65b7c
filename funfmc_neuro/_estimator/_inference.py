"""Intervals and tests for loadings, networks, hemispheres and groups of subjects."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd

from .._engine._bootstrap import align, refit_published, refit_stable
from .._engine._given_pure import solve_given_pure
from .._engine._intervals import (
    MIN_GROUPS_TO_TEST,
    assess,
    group_errors,
    standardised_bias,
    welch_degrees,
)
from .._engine._multiplicity import Correction
from .._engine._samples import draw_resample
from .._errors import InputError, warn
from .._limits import check_memory
from .._parallel import one_blas_thread
from ._cautions import about_self_products
from ._inputs import encode_labels
from ._options import is_between, is_count, is_one_of
from ._tables import Tables


class Inference(Tables):
    """Uncertainty of the loadings. All but the bootstrap takes the pure sets as known."""

    def inference(self, alpha: float = 0.05, correction: Correction = "fdr_bh") -> pd.DataFrame:
        """Give each loading a standard error, an interval and a test against zero.

        Errors come from each subject's influence on the loadings, summed within the `groups` of
        the fit, and are referred to Student's t with one degree fewer than there are groups.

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
        self._check_testable(alpha, correction)
        fit = self._fit
        estimated = ~fit.clusters.is_pure
        table = self._loading_rows(estimated).assign(loading=fit.loadings[estimated].ravel())
        errors = fit.errors[:, estimated].reshape(self.n_groups_, -1)
        self._warn_of_bias("loadings", fit.bias, fit.errors)
        return self._assess(table, "loading", errors, alpha, correction)

    def network_inference(
        self, alpha: float = 0.05, correction: Correction = "fdr_bh"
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
            from ``se`` on. A mean over pure parcels alone is fixed, and has no test.
        """
        self._check_testable(alpha, correction)
        cells, members = self._network_members()
        return self._contrast(cells, members / members.sum(axis=0), "mean", alpha, correction)

    def laterality_inference(
        self, alpha: float = 0.05, correction: Correction = "fdr_bh"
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
            ``se`` on, for the networks that have parcels in both hemispheres.
        """
        self._check_testable(alpha, correction)
        cells, members = self._network_members()
        averages = members / members.sum(axis=0)
        left, right = (cells[cells["hemisphere"].isin([side])].reset_index() for side in "LR")
        pairs = left.merge(right, on="network")
        weights = averages[:, pairs["index_x"]] - averages[:, pairs["index_y"]]
        return self._contrast(pairs[["network"]], weights, "difference", alpha, correction)

    def loading_covariance(self, loadings: Sequence[tuple[int, int]]) -> np.ndarray:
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
        self._check_testable()
        fit = self._fit
        pairs = np.asarray(loadings)
        is_table = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
        if not is_table or (pairs < 0).any() or (pairs >= self.loadings_.shape).any():
            raise InputError(
                "loadings must be pairs (parcel, cluster) that count from 0 within "
                f"{self.loadings_.shape}, got {loadings!r}."
            )
        rows = pd.Index(fit.kept).get_indexer(pairs[:, 0])
        errors = np.where(rows < 0, np.nan, fit.errors[:, rows, pairs[:, 1]])
        return errors.T @ errors

    def compare_groups(
        self, X: Any, labels: Any, alpha: float = 0.05, correction: Correction = "fdr_bh"
    ) -> pd.DataFrame:
        """Test whether the loadings differ between two groups of subjects.

        Each group is centred and solved on its own, with the model's pure sets held in common.
        Families given to `fit` stay together in the errors, even if they span both groups.

        Parameters
        ----------
        X : Cohort or array-like of shape (n_subjects, n_times, n_parcels)
            The data of the fit.
        labels : array-like of shape (n_subjects,)
            Two distinct values. A subject with None or NaN is left out, with a warning.
        alpha, correction
            As in `inference`.

        Returns
        -------
        pandas.DataFrame
            ``index``, ``name``, ``cluster``, the two labels in sorted order as ``first`` and
            ``second``, ``loading_first``, ``loading_second`` and ``difference`` (first minus
            second), then the columns of `inference` from ``se`` on.
        """
        self._check_testable(alpha, correction)
        fit = self._fit
        curves = self._training_curves(X)
        sides = _two_sides(labels, fit.groups)
        estimated = ~fit.clusters.is_pure
        loadings, errors, n_groups = [], [], []
        for rows in sides.values():
            with one_blas_thread():
                solved, influence = solve_given_pure(
                    curves.centred(rows), fit.pure, fit.method, fit.n_basis
                )
            present, groups = np.unique(fit.groups[rows], return_inverse=True)
            error = np.zeros((self.n_groups_, solved[estimated].size))
            error[present] = group_errors(influence[:, estimated].reshape(len(rows), -1), groups)
            loadings.append(solved[estimated].ravel())
            errors.append(error)
            n_groups.append(len(present))
        first, second = sides
        table = self._loading_rows(estimated).assign(
            first=first,
            second=second,
            loading_first=loadings[0],
            loading_second=loadings[1],
            difference=loadings[0] - loadings[1],
        )
        differences = errors[0] - errors[1]
        differences = differences[differences.any(axis=1)]
        degrees = np.minimum(welch_degrees(errors, n_groups), len(differences) - 1)
        # The bias falls as 1 / n, so it cancels only between groups of one size.
        imbalance = self.n_subjects_ * (1 / len(sides[first]) - 1 / len(sides[second]))
        self._warn_of_bias(
            "group differences", imbalance * fit.bias[estimated].ravel(), differences
        )
        return self._assess(table, "difference", differences, alpha, correction, degrees)

    def bootstrap(self, X: Any, n_resamples: int = 200, alpha: float = 0.05) -> pd.DataFrame:
        """Resample subjects and search for pure parcels again, to show what `inference` omits.

        Families given to `fit` are resampled whole. The basis stays, as does K for ``stable`` and
        δ for ``published``. Each refit is aligned with the model as `match_clusters` does.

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
        self._check_testable(alpha)
        if not is_count(n_resamples, 2):
            raise InputError(f"n_resamples must be an integer of 2 or more, got {n_resamples!r}.")
        fit = self._fit
        check_memory(24 * n_resamples * fit.loadings.size, "The bootstrap", "Lower n_resamples.")
        curves = self._training_curves(X).centred()
        rng = np.random.default_rng(fit.options["random_state"])
        samples = [draw_resample(fit.groups, rng) for _ in range(n_resamples)]
        with one_blas_thread():
            if fit.delta is None:
                tolerance = fit.options["purity_tolerance"]
                refits = refit_stable(curves, fit.basis, samples, self.n_clusters_, tolerance)
            else:
                refits = refit_published(
                    curves, fit.basis, samples, fit.delta, fit.options["merge"]
                )
            draws, times_pure = align(fit.loadings, refits)
        table = pd.DataFrame(draws.reshape(n_resamples, -1))
        return self._loading_rows(np.ones(len(fit.kept), dtype=bool)).assign(
            loading=fit.loadings.ravel(),
            se=table.std(),
            ci_low=table.quantile(alpha / 2),
            ci_high=table.quantile(1 - alpha / 2),
            pure_frequency=times_pure.ravel() / n_resamples,
            n_resamples=table.count(),
        )

    def _check_testable(self, alpha: float = 0.05, correction: Correction = "none") -> None:
        fit = self._fit
        if not is_between(alpha, 0, 1) or alpha == 0:
            raise InputError(f"alpha must be between 0 and 1, got {alpha!r}.")
        if not is_one_of(correction, *get_args(Correction)):
            choices = ", ".join(get_args(Correction))
            raise InputError(f"correction must be one of {choices}, got {correction!r}.")
        _check_enough_groups(fit.groups, "The fit")

    def _warn_of_bias(self, estimates: str, bias: np.ndarray, errors: np.ndarray) -> None:
        """Judge each table by its own bias, which averaging over parcels does not shrink."""
        if self._fit.method == "published":
            own = {"self_product_bias": standardised_bias(bias, errors)}
            for caution in about_self_products(self.diagnostics_ | own, estimates):
                warn(caution)

    def _loading_rows(self, parcels: np.ndarray) -> pd.DataFrame:
        rows = self.parcels_.iloc[self._fit.kept[parcels]][["index", "name"]]
        clusters = pd.DataFrame({"cluster": np.arange(1, self.n_clusters_ + 1)})
        return rows.merge(clusters, how="cross")

    def _contrast(
        self,
        rows: pd.DataFrame,
        weights: np.ndarray,
        name: str,
        alpha: float,
        correction: Correction,
    ) -> pd.DataFrame:
        """Test the sums of each cluster's loadings with the columns of `weights` (p, rows)."""
        fit = self._fit
        table = self._for_each_cluster(rows).assign(**{name: (fit.loadings.T @ weights).ravel()})
        with one_blas_thread():
            errors = (fit.errors.mT @ weights).reshape(self.n_groups_, -1)
        self._warn_of_bias(f"network {name}s", (fit.bias.T @ weights).ravel(), errors)
        return self._assess(table, name, errors, alpha, correction)

    def _assess(
        self,
        table: pd.DataFrame,
        estimate: str,
        errors: np.ndarray,
        alpha: float,
        correction: Correction,
        degrees: np.ndarray | None = None,
    ) -> pd.DataFrame:
        with one_blas_thread():
            columns = assess(
                table[estimate].to_numpy(dtype=float),
                errors,
                self.n_groups_ - 1 if degrees is None else degrees,
                alpha=alpha,
                correction=correction,
                seed=self._fit.options["random_state"],
            )
        return table.assign(**columns)


def _two_sides(labels: Any, groups: np.ndarray) -> dict[Any, np.ndarray]:
    """Give the subjects under each of two labels, in the labels' sorted order."""
    codes, distinct = encode_labels(labels, len(groups), "labels", allow_missing=True)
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
        _check_enough_groups(groups[rows], f"Group {label!r}")
    return sides


def _check_enough_groups(groups: np.ndarray, whose: str) -> None:
    n_groups = len(np.unique(groups))
    if n_groups < MIN_GROUPS_TO_TEST:
        units = "subjects" if n_groups == len(groups) else "families (groups)"
        raise InputError(
            f"{whose} has {n_groups} {units}, too few for standard errors, which need "
            f"{MIN_GROUPS_TO_TEST} or more. Add {units}."
        )
