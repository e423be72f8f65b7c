"""The estimator: it checks its input, calls the engine and keeps the answer."""

import logging
import os
from html import escape
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin

from .._engine._algorithm1 import Merge
from .._engine._basis import PAPER_N_BASIS, Basis
from .._engine._clusters import Fit, averaging_matrix
from .._engine._curves import Curves
from .._engine._given_pure import Method
from .._engine._intervals import group_errors
from .._engine._published import fit_published
from .._engine._samples import Split, draw_splits
from .._engine._stable import fit_stable
from .._errors import InputError, NoClustersError, warn
from .._parallel import one_blas_thread
from . import _storage
from ._cautions import about_data, about_fit
from ._inference import Inference
from ._inputs import Data, column_order, encode_labels, read_data, survey
from ._options import check_fit_memory, check_options, check_sizes, resolve_seed
from ._state import Learned
from ._theory import Theory

logger = logging.getLogger(__name__)


class FunFMC(Inference, Theory, TransformerMixin):
    """Overlapping clusters of parcels, from the functional factor model X = A Z + E.

    Each subject is one sample of `n_parcels` curves. Curves are centred across subjects, so the
    clusters describe how people deviate together from the response that they share.

    Parameters
    ----------
    method : {"stable", "published"}, default="stable"
        ``"published"`` is Algorithms 1 and 2 of Mishra, Tan and Hsing (arXiv:2607.13197).
        ``"stable"`` is this package's own solver for their model, made to replicate on fMRI.
    n_clusters : int or "auto", default="auto"
        ``stable`` only. ``"auto"`` takes the most clusters that all replicate between halves.
    n_basis : int or "auto", default="auto"
        Cubic B-splines for each run. ``"auto"`` is 10 for ``published``, and for ``stable`` the
        fewest that keep 80% of the covariance between parcels.
    delta : float or "auto", default="auto"
        ``published`` only. The tolerance δ, in the squared units of the data. ``"auto"`` chooses
        it by split-half cross-validation.
    merge : {"union", "intersection"}, default="union"
        ``published`` only. How overlapping pure sets merge. The paper prints the intersection,
        which depends on the order of the parcels, and made its tables with the union.
    max_clusters : int, default=20
        ``stable`` only. The largest number of clusters tried.
    purity_tolerance : float, default=0.25
        ``stable`` only. How much less pure than a cluster's best two a pure parcel may be.
    n_splits : int, default=10
        Random splits of the subjects into halves.
    random_state : int, numpy.random.Generator or None, default=0
        Seeds the splits and the bootstraps.
    n_jobs : int or None, default=-1
        Threads. -1 uses every core. Results do not depend on it.

    Attributes
    ----------
    loadings_ : ndarray of shape (n_parcels, n_clusters)
        The unthresholded matrix A. A parcel that the cohort dropped is NaN.
    n_clusters_ : int
        K.
    pure_sets_ : list of ndarray
        Each cluster's pure parcels, counted from 0.
    delta_ : float or None
        The δ used by ``published``.
    n_basis_ : int
        The basis functions used for each run.
    reproducibility_ : ndarray of shape (n_clusters,)
        Each cluster's median cosine between fits to two halves of the subjects. It is slightly
        optimistic where it chose K, and NaN with too few subjects to split.
    pure_frequency_ : ndarray of shape (n_parcels,)
        The share of those halves in which each parcel is pure.
    selection_curve_ : pandas.DataFrame
        For ``stable``: ``n_clusters``, ``reproducibility`` (the weakest cluster's),
        ``mean_reproducibility``, ``pure_covariance_z`` and ``selected``. For ``published``:
        ``delta``, the median ``loss`` and ``n_clusters`` over splits, and ``n_votes``. Empty if
        nothing was chosen.
    diagnostics_ : dict
        The figures that `diagnostics_table` explains.
    warnings_ : list of str
        The warnings of the fit.
    parcels_ : pandas.DataFrame
        Each parcel's ``index``, ``name``, ``hemisphere`` and ``network``.
    atlas_ : Atlas or None
        The atlas of the data.
    n_subjects_, n_groups_, n_times_, n_features_in_ : int
        The numbers of subjects, independent groups of them, time points and parcels.
    feature_names_in_ : ndarray of shape (n_parcels,)
        The parcels' names, only if the data had any.

    Examples
    --------
    >>> from funfmc_neuro.simulation import make_scenario
    >>> model = FunFMC().fit(make_scenario("overlapping", 100).timeseries)
    >>> model.loadings_.shape
    (60, 3)
    """

    def __init__(
        self,
        method: Method = "stable",
        *,
        n_clusters: int | Literal["auto"] = "auto",
        n_basis: int | Literal["auto"] = "auto",
        delta: float | Literal["auto"] = "auto",
        merge: Merge = "union",
        max_clusters: int = 20,
        purity_tolerance: float = 0.25,
        n_splits: int = 10,
        random_state: int | np.random.Generator | None = 0,
        n_jobs: int | None = -1,
    ) -> None:
        self.method = method
        self.n_clusters = n_clusters
        self.n_basis = n_basis
        self.delta = delta
        self.merge = merge
        self.max_clusters = max_clusters
        self.purity_tolerance = purity_tolerance
        self.n_splits = n_splits
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: None = None, groups: Any = None) -> Self:
        """Find the clusters. Values are taken as given, and `X` is never changed.

        Parameters
        ----------
        X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
            A list holds one (n_times, n_parcels) array or data frame for each subject. Scalar
            data have one time point.
        y : None
            Ignored, as in scikit-learn's other unsupervised estimators.
        groups : array-like of shape (n_subjects,), optional
            Labels of related subjects, such as families. A group stays on one side of each split,
            and counts as one sample in standard errors.

        Returns
        -------
        FunFMC
            The fitted model.

        Raises
        ------
        NoClustersError
            If no cluster replicates (``stable``), or there are no pure parcels (``published``).
        """
        self._forget()
        self._check_options()
        options = self.get_params() | {"random_state": resolve_seed(self.random_state)}
        data = read_data(X)
        n_subjects = len(data.series)
        codes = (
            np.arange(n_subjects)
            if groups is None
            else encode_labels(groups, n_subjects, "groups")[0]
        )
        with one_blas_thread():
            curves, cautions = _check_data(data, codes, options)
            rng = np.random.default_rng(options["random_state"])
            fit = self._run_engine(curves.centred(), draw_splits(codes, self.n_splits, rng))
        for caution in (fit_cautions := list(about_fit(fit, self.method))):
            warn(caution)
        self._learn(_collect(fit, data, curves, codes, options, cautions + fit_cautions))
        logger.info(
            "Method %s found K = %d with %d basis functions.",
            self.method,
            self.n_clusters_,
            self.n_basis_,
        )
        return self

    def transform(self, X: Any) -> np.ndarray:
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
        fit = self._fit
        data = read_data(X)
        if data.series.shape[2] != self.n_features_in_:
            raise InputError(
                f"X has {data.series.shape[2]} parcels, and the model has {self.n_features_in_}. "
                "Extract the series with the model's atlas."
            )
        names = list(fit.parcels["name"]) if fit.named else None
        columns = np.arange(self.n_features_in_)[column_order(data.labels, names, "X")]
        is_pure = fit.clusters.is_pure
        needed = columns[fit.kept[is_pure]]
        curves = survey(data, self.n_jobs).curves
        if len(lacking := np.setdiff1d(needed, curves.parcels)):
            raise InputError(
                f"X has dropped {data.name_parcel(lacking[0])}, which is pure in the model. "
                "Load it with a higher max_missing."
            )
        rows, averaging = (
            np.searchsorted(curves.parcels, needed),
            averaging_matrix(fit.pure[is_pure]),
        )
        return curves.stack(lambda chunk, _: chunk[:, :, rows] @ averaging)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a versioned file, with no pickle and no subject's series.

        Parameters
        ----------
        path : path-like
            Where to write, by convention ending in ``.npz``.
        """
        _storage.save(self._fit, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : path-like
            The saved model.

        Returns
        -------
        FunFMC
            The fitted model, ready for inference.
        """
        learned = _storage.load(path)
        model = cls(**learned.options)
        model._learn(learned)
        return model

    def _check_options(self) -> None:
        check_options(self.get_params(), FunFMC().get_params())

    def _run_engine(self, curves: Curves, splits: list[Split]) -> Fit:
        basis = (
            None
            if self.n_basis == "auto"
            else Basis.for_runs(curves.run_lengths, int(self.n_basis))
        )
        try:
            if self.method == "published":
                basis = basis or Basis.for_runs(curves.run_lengths, PAPER_N_BASIS)
                delta = None if self.delta == "auto" else float(self.delta)
                return fit_published(curves, splits, basis, delta=delta, merge=self.merge)
            return fit_stable(
                curves,
                splits,
                basis,
                n_clusters=None if self.n_clusters == "auto" else int(self.n_clusters),
                max_clusters=self.max_clusters,
                purity_tolerance=self.purity_tolerance,
            )
        except NoClustersError as error:
            error.selection_curve = pd.DataFrame(error.selection_curve)
            raise

    def _repr_html_(self) -> str:
        if not hasattr(self, "_learned"):
            return f"<code>{escape(repr(self))}</code> (not fitted)"
        table = self.cluster_table().drop(columns="pure_parcels").dropna(axis=1, how="all")
        cautions = "".join(f"<li>{escape(caution)}</li>" for caution in self.warnings_)
        return (
            f"<p><b>FunFMC</b>, {escape(self._fit.method)} method: K = {self.n_clusters_} from "
            f"{self.n_subjects_} subjects, {self.n_times_} time points and {self.n_features_in_} "
            f"parcels, with {self.n_basis_} basis functions.</p>"
            + table.to_html(index=False, float_format="{:.2f}".format, max_rows=20, na_rep="")
            + (f"<ul>{cautions}</ul>" if cautions else "")
        )

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


def _check_data(
    data: Data, groups: np.ndarray, options: dict[str, Any]
) -> tuple[Curves, list[str]]:
    """Refuse data that cannot be fitted, and warn now of what might make the fit fail."""
    seen = survey(data, options["n_jobs"])
    curves, n_groups = seen.curves, int(groups.max()) + 1
    check_sizes(options, len(groups), n_groups, max(curves.run_lengths), len(curves.parcels))
    if len(seen.unvarying):
        raise InputError(
            f"{len(seen.unvarying)} parcel(s), such as {data.name_parcel(seen.unvarying[0])}, "
            "are constant across subjects, so they have no covariance to cluster. Remove them, or "
            "read the series with load_timeseries."
        )
    n_basis = options["n_basis"]
    if n_basis == "auto":
        n_basis = PAPER_N_BASIS if options["method"] == "published" else max(curves.run_lengths)
    check_fit_memory(options, curves.shape, sum(min(n_basis, m) for m in curves.run_lengths))
    cautions = list(about_data(data, seen.scales, n_groups))
    for caution in cautions:
        warn(caution)
    return curves, cautions


def _collect(
    fit: Fit,
    data: Data,
    curves: Curves,
    groups: np.ndarray,
    options: dict[str, Any],
    cautions: list[str],
) -> Learned:
    row_sums = np.abs(fit.clusters.loadings).sum(axis=1)
    return Learned(
        options={name: value for name, value in options.items() if name != "n_jobs"},
        parcels=data.parcel_table(),
        named=data.labels is not None,
        atlas=data.atlas,
        kept=curves.parcels,
        groups=groups,
        run_lengths=curves.run_lengths,
        pure=fit.clusters.pure,
        loadings=fit.clusters.loadings,
        errors=group_errors(fit.influence, groups),
        reproducibility=fit.replication.reproducibility,
        pure_frequency=fit.replication.pure_frequency,
        n_basis=fit.n_basis,
        delta=fit.delta,
        selection=fit.selection,
        diagnostics=fit.diagnostics
        | {
            "heldout_explained": fit.replication.heldout_explained,
            "n_rows_above_one": int((row_sums > 1).sum()),
            "max_row_sum": float(row_sums.max()),
        },
        warnings=cautions,
    )
