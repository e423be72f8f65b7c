"""The estimator: it checks its input, calls the engine and keeps the answer."""

import logging
import os
from html import escape
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import TransformerMixin

from .._engine._algorithm1 import Merge
from .._engine._clusters import averaging_matrix
from .._engine._given_pure import Method
from .._errors import InputError
from . import _storage
from ._fitting import learn
from ._inference import Inference
from ._inputs import column_order, read_data, survey
from ._options import check_options, resolve_seed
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
        self._learn(learn(read_data(X), groups, options))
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
