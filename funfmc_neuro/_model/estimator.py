"""The estimator: it checks its input, calls the engine and keeps the answer."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from html import escape
from typing import Any, Concatenate, Literal, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _defaults
from .._defaults import MethodName, Signal
from .._engine.clusters import Fit
from .._engine.methods import METHODS
from .._engine.published import Merge
from .._support.errors import Accept, InputError, NoClustersError, overruled, warn
from .._support.limits import check_memory
from .._support.parallel import one_blas_thread
from .._support.wording import distinct
from . import people, regression, storage, tables, theory
from .diagnostics import about_data, about_fit
from .events import event_responses
from .families import family_codes
from .inference import (
    bootstrap,
    inference,
    laterality_inference,
    loading_covariance,
    network_inference,
)
from .inputs import (
    LabelledCurves,
    accepting_with,
    check_data,
    check_reading,
    pattern_of,
    read_data,
)
from .options import check_free_timing, check_options, check_sizes, is_count, resolve_seed
from .result import Result
from .shared_response import shared_response
from .tables import NewNames, in_words, named, renamed

logger = logging.getLogger(__name__)

_NOTHING_SHARED = (
    "These people share no response that can be clustered, as at rest or when their runs are out "
    "of step. Check the timing, or use signal='individual'."
)

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def result_of(model: "FunFMC") -> Result:
    """Give what a fitted model learned."""
    check_is_fitted(model)
    return replace(model._result, n_jobs=model.n_jobs)


def check_model(model: "FunFMC") -> None:
    """Refuse a model's options before there are data to fit."""
    check_options(model.get_params(), FunFMC().get_params())


def _on_result(
    function: Callable[Concatenate[Result, Arguments], Answer],
) -> Callable[Concatenate["FunFMC", Arguments], Answer]:
    """Make a method, docstring and all, of a function of the result."""

    @wraps(function)
    def method(self: "FunFMC", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        with one_blas_thread(), accepting_with(self.accept, *args, *kwargs.values()):
            return function(result_of(self), *args, **kwargs)

    return method


class FunFMC(TransformerMixin, BaseEstimator):
    """Overlapping clusters of parcels, from the functional factor model X = A Z + E.

    Each subject is one sample of `n_parcels` curves. By default they are centred across subjects,
    so the clusters describe how people deviate together from the response that they share.

    Parameters
    ----------
    method : {"auto", "stable", "sparse", "published"}, default="auto"
        ``"published"`` is Algorithms 1 and 2 of Mishra, Tan and Hsing (arXiv:2607.13197). The next
        two are this package's own solvers for their model, each the mean of fits to many halves of
        the subjects. ``"stable"`` gives loadings with signs, and only clusters that all replicate.
        ``"sparse"`` gives loadings that are never negative and mostly zero, which on real cohorts
        are the familiar networks. ``"auto"`` runs ``stable`` where that explains all the covariance
        that replicates, and otherwise ``sparse``.
    n_clusters : int or "auto", default="auto"
        Not for ``published``. Under ``"auto"``, ``stable`` takes the most clusters that all
        replicate between halves, and ``sparse`` as many as independent halves vouch for.
    n_basis : int or "auto", default="auto"
        Cubic B-splines for each run. ``"auto"`` is 10 for ``published``, and otherwise the fewest
        that keep 80% of the covariance between parcels. Where the noise is autocorrelated, as in
        fMRI, those methods whiten the series instead, and a number turns that off. Free timing
        takes only ``"auto"``.
    delta : float or "auto", default="auto"
        ``published`` only. The tolerance δ, in the squared units of the data. ``"auto"`` chooses
        it by split-half cross-validation.
    merge : {"union", "intersection"}, default="union"
        ``published`` only. How overlapping pure sets merge. The paper prints the intersection,
        which depends on the order of the parcels, and made its tables with the union.
    signal : {"individual", "shared"}, default="individual"
        Not for ``published``. ``"shared"`` clusters the response that people share, such as to a
        film, from the covariance between different people. It needs locked timing. Its intervals
        hold for other people who watch this film, and not for other films.
    max_clusters : int, default=20
        Not for ``published``. The largest number of clusters tried. On real cohorts ``sparse``
        finds about this many, so it sets the resolution.
    purity_tolerance : float, default=0.25
        ``stable`` only. How much less pure than a cluster's best two a pure parcel may be.
    n_splits : int, default=10
        Splits of the subjects into halves. ``stable`` gives every K this many, and 40 or more to
        any that does not clearly fail. ``sparse`` takes at least 24.
    random_state : int, numpy.random.Generator or None, default=0
        Seeds the bootstraps, the sign flips of `regress`, and the splits of ``published``. The
        other fits depend on neither the seed nor the order of the subjects.
    n_jobs : int or None, default=-1
        Threads. -1 uses every core. Results do not depend on it.
    accept : str or list of str, optional
        Checks to overrule, by the names that their errors give, as in ``"copies"``. `save` records
        what they found, and a loaded model accepts nothing until `set_params` says so.

    Attributes
    ----------
    loadings_ : ndarray of shape (n_parcels, n_clusters)
        The unthresholded matrix A. A parcel that the cohort dropped is NaN.
    n_clusters_ : int
        K.
    method_ : str
        The method that ran, which is never ``"auto"``.
    cluster_names_ : tuple of str
        Where most of each cluster's weight lies, until `rename_clusters` says better. Tables end
        with it as ``cluster_name``, and with ``region`` and ``network_name`` in plain words.
    pure_sets_ : list of ndarray
        Each cluster's pure parcels, counted from 0.
    resolutions_ : dict of int to ndarray
        The loadings at the chosen K and at coarser ones: each that replicates for ``stable``, and
        5, 8, 12 and so on for ``sparse``. `at` gives the whole model there. A fit that was given K,
        and ``published``, have only their own.
    delta_ : float or None
        The δ used by ``published``.
    n_basis_ : int
        The basis functions used for each run.
    reproducibility_ : ndarray of shape (n_clusters,)
        Each cluster's cosine between fits to two halves of the subjects: the mean over splits, or
        the median for ``published``. It is slightly optimistic where it chose K, and NaN with too
        few subjects to split.
    tentative_ : ndarray of shape (n_clusters,)
        Whether that is under 0.8. Figures mark such clusters, and so do the tables of ``sparse``.
    pure_frequency_ : ndarray of shape (n_parcels,)
        The share of those halves in which each parcel is pure.
    selection_curve_ : pandas.DataFrame
        For ``stable``: ``n_clusters``, ``reproducibility`` (the weakest cluster's),
        ``mean_reproducibility``, ``pure_covariance_z``, ``selected``, ``replicates``, and the
        reproducibility's ``se`` over ``n_splits``. ``sparse`` has ``n_tentative`` in place of
        ``replicates`` and ``se``. For ``published``: ``delta``, the median ``loss`` and
        ``n_clusters`` over splits, and ``n_votes``. Empty if nothing was chosen.
    diagnostics_ : dict
        The figures that `diagnostics_table` explains.
    accepted_ : dict of str to str
        The evidence of each check that was overruled, in loading or in the fit.
    warnings_ : list of str
        The warnings of the fit.
    parcels_ : pandas.DataFrame
        Each parcel's ``index``, ``name``, ``hemisphere`` and ``network``.
    atlas_ : Atlas or None
        The atlas of the data.
    subjects_ : list of str or None
        The subjects' IDs, if the data had any.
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
        method: MethodName = _defaults.METHOD,
        *,
        n_clusters: int | Literal["auto"] = "auto",
        n_basis: int | Literal["auto"] = "auto",
        delta: float | Literal["auto"] = "auto",
        merge: Merge = "union",
        signal: Signal = _defaults.SIGNAL,
        max_clusters: int = _defaults.MAX_CLUSTERS,
        purity_tolerance: float = 0.25,
        n_splits: int = 10,
        random_state: int | np.random.Generator | None = _defaults.RANDOM_STATE,
        n_jobs: int | None = -1,
        accept: Accept = None,
    ) -> None:
        self.method = method
        self.n_clusters = n_clusters
        self.n_basis = n_basis
        self.delta = delta
        self.merge = merge
        self.signal = signal
        self.max_clusters = max_clusters
        self.purity_tolerance = purity_tolerance
        self.n_splits = n_splits
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.accept = accept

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
            and counts as one sample in standard errors. A Series or a mapping is joined to a
            cohort by subject ID. It defaults to a cohort's column ``family_id`` or ``family``,
            which ``"none"`` declines.

        Returns
        -------
        FunFMC
            The fitted model.

        Raises
        ------
        NoClustersError
            If no cluster replicates, or there are no pure parcels (``published``).
        """
        for name in [name for name in vars(self) if name.endswith("_") or name == "_result"]:
            delattr(self, name)
        check_model(self)
        options = self.get_params() | {"random_state": resolve_seed(self.random_state)}
        n_jobs = options.pop("n_jobs")
        with accepting_with(options.pop("accept"), X):
            self._keep(_fit(read_data(X), groups, options, n_jobs))
        reason = self._result.method.explain_choice(self._result.fit)
        logger.info(f"Method {self.method_} found K = {self.n_clusters_}. {reason}".rstrip())
        return self

    transform = _on_result(people.transform)
    loadings_table = _on_result(tables.loadings_table)
    network_table = _on_result(in_words(tables.network_table))
    cluster_table = _on_result(in_words(tables.cluster_table))
    membership_table = _on_result(in_words(tables.membership_table))
    diagnostics_table = _on_result(tables.diagnostics_table)
    resolution_table = _on_result(tables.resolution_table)
    inference = _on_result(in_words(inference))
    network_inference = _on_result(in_words(network_inference))
    laterality_inference = _on_result(in_words(laterality_inference))
    loading_covariance = _on_result(loading_covariance)
    subject_loadings = _on_result(people.subject_loadings)
    subject_table = _on_result(people.subject_table)
    subject_time_courses = _on_result(people.subject_time_courses)
    regress = _on_result(regression.regress)
    score = _on_result(people.score)
    shared_response = _on_result(shared_response)
    event_responses = _on_result(event_responses)
    compare_groups = _on_result(in_words(regression.compare_groups))
    bootstrap = _on_result(in_words(bootstrap))
    recovery_bounds = _on_result(theory.recovery_bounds)
    factor_kernels = _on_result(theory.factor_kernels)
    noise_variance = _on_result(theory.noise_variance)
    save = _on_result(storage.save)

    def at(self, n_clusters: int) -> Self:
        """Give the fitted model at another resolution, with its intervals. It needs no data.

        Parameters
        ----------
        n_clusters : int
            One of the keys of ``resolutions_``.

        Returns
        -------
        FunFMC
            A new model, whose clusters are numbered and named on their own. `resolution_table`
            says which is which.
        """
        result = _at_resolution(result_of(self), n_clusters)
        return type(self)(**result.options, n_jobs=self.n_jobs)._keep(result)

    def rename_clusters(self, names: NewNames) -> Self:
        """Replace clusters' names in tables and figures. `save` keeps them, and `fit` forgets them.

        Parameters
        ----------
        names : dict of int to str, or list of str
            New names by cluster number, counted from 1, or one for each cluster.

        Returns
        -------
        FunFMC
            This model.
        """
        return self._keep(renamed(result_of(self), names))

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
        result = storage.load(path)
        return cls(**result.options)._keep(result)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _keep(self, result: Result) -> Self:
        """Hold the result, and show it under scikit-learn's names."""
        self._result, fit = named(result), result.fit
        self.cluster_names_ = self._result.cluster_names
        self.loadings_ = result.loadings
        self.n_clusters_ = fit.n_clusters
        self.pure_sets_ = result.pure_sets
        self.method_ = fit.method
        self.resolutions_ = result.resolutions
        self.delta_ = fit.delta
        self.n_basis_ = fit.n_basis
        self.reproducibility_ = fit.reproducibility
        self.tentative_ = fit.is_tentative
        self.pure_frequency_ = result.for_all_parcels(fit.pure_frequency)
        self.selection_curve_ = pd.DataFrame(fit.selection)
        self.diagnostics_ = fit.diagnostics
        self.accepted_ = result.accepted
        self.warnings_ = result.warnings
        self.parcels_ = result.parcels
        self.atlas_ = result.atlas
        self.subjects_ = result.subjects
        self.n_subjects_ = len(result.families)
        self.n_groups_ = result.n_families
        self.n_times_ = sum(result.run_lengths)
        self.n_features_in_ = len(result.parcels)
        if result.named:
            self.feature_names_in_ = result.parcels["name"].to_numpy(dtype=object)
        return self

    def _repr_html_(self) -> str:
        if not hasattr(self, "_result"):
            return f"<code>{escape(repr(self))}</code> (not fitted)"
        table = self.cluster_table().drop(columns="pure_parcels").dropna(axis=1, how="all")
        cautions = "".join(f"<li>{escape(caution)}</li>" for caution in self.warnings_)
        return (
            f"<p><b>FunFMC</b>, {self.method_} method: K = {self.n_clusters_} "
            f"from {self.n_subjects_} subjects, {self.n_times_} time points and "
            f"{self.n_features_in_} parcels, with {self.n_basis_} basis functions.</p>"
            + table.to_html(index=False, float_format="{:.2f}".format, max_rows=20, na_rep="")
            + (f"<ul>{cautions}</ul>" if cautions else "")
        )

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


@one_blas_thread()
def _fit(data: LabelledCurves, groups: Any, options: dict[str, Any], n_jobs: int | None) -> Result:
    """Fit `data` with the estimator's checked `options`, and warn of what deserves less trust."""
    families = family_codes(groups, data)
    n_families = int(families.max()) + 1
    method = METHODS[options["method"]].from_options(options)
    if not data.curves.is_locked:
        check_free_timing(options)
    curves, summary = check_data(data, n_jobs)
    check_sizes(options, len(families), n_families, max(curves.run_lengths), len(curves.parcels))
    task = f"A fit to series of shape {curves.shape}"
    check_memory(8 * method.count_values(curves), task, method.memory_remedy)
    check_reading(data, summary.kept, families)
    _refuse_constant_parcels(data, summary.unvarying)

    curves = curves.centred()
    # A step between two runs' baselines is no part of a scale, where each is centred on itself.
    scales = summary.scales if curves.is_locked else curves.stack(lambda x, _: x.std(axis=(1, 2)))
    # These come first, since they may explain why the fit fails.
    cautions = [warn(caution) for caution in about_data(data, scales, n_families)]
    try:
        fit = method.fit(curves, families)
    except NoClustersError as error:
        error.selection_curve = pd.DataFrame(error.selection_curve)
        if options["signal"] == "shared":
            error.args = (f"{_NOTHING_SHARED} {error}",)
        raise
    cautions += [warn(caution) for caution in about_fit(fit, method)]
    return Result(
        fit=fit,
        options=options,
        parcels=data.parcel_table(),
        named=data.labels is not None,
        atlas=data.atlas,
        kept=summary.kept,
        subjects=data.subjects,
        families=families,
        fingerprints=summary.fingerprints,
        preparation=data.preparation,
        run_lengths=curves.run_lengths,
        is_locked=curves.is_locked,
        warnings=cautions,
        headcount=data.headcount,
        pattern=pattern_of(data, summary.kept),
        accepted={**data.provenance.accepted, **overruled()},
        had_groups=groups is not None,
    )


def _at_resolution(result: Result, n_clusters: int) -> Result:
    if not is_count(n_clusters) or n_clusters not in result.resolutions:
        raise InputError(
            f"The model has no resolution of {n_clusters!r} clusters. Choose from "
            f"{distinct(map(str, result.resolutions), 50)}, or fit again with n_clusters."
        )
    if n_clusters == result.fit.n_clusters:
        return result
    fit = result.fit.resolutions[n_clusters]
    if not isinstance(fit, Fit):
        raise InputError(
            f"Release 0.2 saved only the loadings at K = {n_clusters}, which are in resolutions_. "
            "Fit again for their intervals."
        )
    of_the_finest = about_fit(result.fit, result.method)
    of_the_data = [caution for caution in result.warnings if caution not in of_the_finest]
    given = {"n_clusters": int(n_clusters), "max_clusters": _defaults.MAX_CLUSTERS}
    return replace(
        result,
        fit=fit,
        options=result.options | given,
        cluster_names=(),
        warnings=of_the_data + about_fit(fit, result.method),
    )


def _refuse_constant_parcels(data: LabelledCurves, constant: np.ndarray) -> None:
    if len(constant):
        raise InputError(
            f"{len(constant)} parcel(s), such as {data.name_parcel(constant[0])}, are constant "
            "across subjects, so they have no covariance to cluster. Remove them, or read the "
            "series with load_timeseries."
        )
