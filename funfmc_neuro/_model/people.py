"""Each person's loadings, amplitudes, correlations and time courses, and how well they fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._cohort.subjects import ID_COLUMN
from .._engine.clusters import averaging_matrix
from .._engine.covariance import gram
from .._engine.curves import Curves
from .._engine.individuals import Projection, connections, explained_share
from .._support.errors import InputError, warn
from .._support.limits import check_memory
from .._support.wording import distinct, join_words
from .inputs import (
    LabelledCurves,
    check_data,
    in_model_units,
    model_columns,
    read_data,
)
from .result import Result

NOISE_SHARE = "noise_share"


@dataclass(frozen=True, eq=False)
class Measurements:
    """What a model finds in each row of some data. A row with no shared signal is NaN."""

    result: Result
    data: LabelledCurves
    present: np.ndarray  # which of the model's kept parcels the data have
    loadings: np.ndarray  # (n, present parcels, K)
    connections: np.ndarray  # (n, K, K): correlations, with amplitudes on the diagonal
    noise_share: np.ndarray
    fit: np.ndarray  # NaN unless it was asked for
    courses: np.ndarray  # (n, m, K), with no time points unless they were asked for

    def all_loadings(self, rows: Any = slice(None)) -> np.ndarray:
        """Give some rows' loadings for all of the model's parcels, NaN for a dropped one."""
        own = self.loadings[rows]
        full = np.full((*own.shape[:-2], *self.result.loadings.shape), np.nan)
        full[..., self.result.kept[self.present], :] = own
        return full

    @property
    def usable(self) -> np.ndarray:
        """The rows that have results."""
        return np.flatnonzero(~np.isnan(self.connections[:, 0, 0]))

    def table(self) -> pd.DataFrame:
        """Tabulate all but the loadings."""
        numbers = range(self.loadings.shape[2])
        columns = {f"amplitude_{k + 1}": self.connections[:, k, k] for k in numbers} | {
            f"correlation_{a + 1}_{b + 1}": self.connections[:, a, b]
            for a in numbers
            for b in numbers[a + 1 :]
        }
        return pd.DataFrame(
            columns | {NOISE_SHARE: self.noise_share, "fit": self.fit}, row_index(self.data)
        )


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
    curves, _ = check_data(data, result.n_jobs)
    if len(lacking := np.setdiff1d(needed, curves.parcels)):
        raise InputError(
            f"X has dropped {data.name_parcel(lacking[0])}, which is pure in the model. "
            "Load it with a higher max_missing."
        )
    rows = np.searchsorted(curves.parcels, needed)
    averaging = averaging_matrix(fit.pure[fit.is_pure])
    return curves.stack(lambda chunk, _: chunk[:, :, rows] @ averaging)


def subject_loadings(result: Result, X: Any) -> np.ndarray:
    """Give each person's own version of the loadings, as dual regression does for ICA.

    A row's loadings depend on that row and the model alone. Neither its overall gain nor
    independent noise in its parcels biases them.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        Any people, scanned for any length of time, on the model's parcels.

    Returns
    -------
    ndarray of shape (n_subjects, n_parcels, n_clusters)
        On the scale of ``loadings_``. A parcel that the model or `X` dropped is NaN.
    """
    return measure_people(result, X).all_loadings()


def subject_table(result: Result, X: Any) -> pd.DataFrame:
    """Describe the clusters in each person.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        As in `subject_loadings`.

    Returns
    -------
    pandas.DataFrame
        Indexed by subject ID. ``amplitude_k`` is cluster k's standard deviation, relative to
        that person's clusters as a whole, since a scanner's gain means nothing.
        ``correlation_j_k`` is between two clusters, corrected for noise. ``noise_share`` is the
        share of the variance that the clusters leave, and ``fit`` the share of the covariance
        between parcels that they explain.
    """
    return measure_people(result, X, with_fit=True).table()


def subject_time_courses(result: Result, X: Any) -> np.ndarray:
    """Give each person's cluster time courses, fitted to all parcels by least squares.

    They are less noisy than those of `transform`, which averages the pure parcels alone.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        As in `subject_loadings`.

    Returns
    -------
    ndarray of shape (n_subjects, n_times, n_clusters)
        Centred in each run, in the unit of `subject_table`'s amplitudes. A censored volume is
        NaN, and so is the end of anyone who was scanned for less time than the longest.
    """
    return measure_people(result, X, with_courses=True).courses


def score(result: Result, X: Any, y: None = None) -> float:
    """Give the share of the covariance between parcels in `X` that the clusters explain.

    The people's covariances are averaged, each counting once. The loadings are the model's, and
    the clusters' variances and correlations are fitted anew. More clusters nearly always score
    higher, so compare models at the same number.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        As in `subject_loadings`. People who were not in the fit give an honest figure.
    y : None
        Ignored.

    Returns
    -------
    float
        From 0 to 1, in sums of squares off the diagonal.
    """
    curves, present = _own_curves(result, read_data(X, any_lengths=True))

    def total(chunk: np.ndarray, _: slice) -> np.ndarray:
        sizes = np.linalg.norm(chunk, axis=(1, 2), keepdims=True)
        return gram(chunk / np.where(sizes > 0, sizes, 1))

    return explained_share(curves.sum(total), _loadings_in(result, present))


def measure_people(
    result: Result, X: Any, *, with_fit: bool = False, with_courses: bool = False
) -> Measurements:
    """Read `X` once. The fit takes time, and the courses take memory, so they are optional."""
    data = read_data(X, any_lengths=True)
    curves, present = _own_curves(result, data)
    projection = Projection(_loadings_in(result, present))
    n_rows, shape = len(data), projection.loadings.shape
    n_times = curves.shape[1] if with_courses else 0
    check_memory(
        8 * n_rows * (4 * shape[0] + n_times) * shape[1],
        f"The loadings of {n_rows:,} people, with their tests,",
        "Use fewer parcels or clusters.",
    )
    typical = result.fit.factors
    if typical is None:
        typical = _mean_factors(projection, curves)
    loadings, linked = np.empty((n_rows, *shape)), np.empty((n_rows, shape[1], shape[1]))
    noise_share, fit = np.full((2, n_rows), np.nan)
    courses = np.empty((n_rows, n_times, shape[1]))

    def measure(chunk: np.ndarray, rows: slice) -> None:
        moments = projection.moments(chunk)
        loadings[rows] = projection.own_loadings(moments, typical)
        linked[rows] = connections(projection.relative_factors(moments.factors))
        noise_share[rows] = projection.noise_share(moments)
        if with_fit:
            fit[rows] = projection.fit(chunk, moments)
        if with_courses:
            courses[rows] = projection.time_courses(moments)

    list(curves.map(measure))
    if empty := np.flatnonzero(np.isnan(linked[:, 0, 0])).tolist():
        warn(
            f"The clusters carry no signal in {distinct(map(data.name_subject, empty))}, whose "
            "results are therefore missing. Check those series."
        )
    return Measurements(result, data, present, loadings, linked, noise_share, fit, courses)


def row_index(data: LabelledCurves) -> pd.Index:
    """Label rows by their IDs, or by position if they have none."""
    return pd.Index(data.subjects, name=ID_COLUMN) if data.subjects else pd.RangeIndex(len(data))


def _own_curves(result: Result, data: LabelledCurves) -> tuple[Curves, np.ndarray]:
    """Give curves in which no row depends on another, and which of the model's parcels they have.

    A row's Gram matrix, over the number of time points, is its covariance.
    """
    if data.shape[1] < 3:
        raise InputError(
            f"X has {data.shape[1]} time point(s), too few for one subject's own results."
        )
    columns = model_columns(data, result.names, len(result.parcels))[result.kept]
    curves, _ = check_data(data, result.n_jobs)
    present = np.isin(columns, curves.parcels)
    if not present.all():
        warn(
            f"X has dropped {(~present).sum()} of the model's parcels, such as "
            f"{data.name_parcel(columns[~present][0])}. Results come from the others."
        )
    _warn_of_other_preparation(result, data)
    curves = replace(curves, parcels=columns[present]).within_runs()
    return in_model_units(result, data, curves).centred(), present


def _warn_of_other_preparation(result: Result, data: LabelledCurves) -> None:
    differences = [
        f"{name}={value!r} where the model's had {result.preparation[name]!r}"
        for name, value in data.preparation.items()
        if result.preparation.get(name, value) != value
    ]
    if differences:
        warn(
            f"These series have {join_words(differences)}, which shifts everyone's results away "
            "from the model's. Load them with the model's settings."
        )


def _loadings_in(result: Result, present: np.ndarray) -> np.ndarray:
    # Pinned rows would put the same error into everyone.
    loadings = result.fit.unpinned[present]
    if np.linalg.matrix_rank(loadings) < loadings.shape[1] or len(loadings) < 2 * loadings.shape[1]:
        raise InputError(
            f"X has only {len(loadings)} of the model's parcels, which cannot tell its clusters "
            "apart. Load it with a higher max_missing."
        )
    return loadings


def _mean_factors(projection: Projection, curves: Curves) -> np.ndarray:
    """Stand in for the group's factor covariance, which the first release did not save."""

    def total(chunk: np.ndarray, _: slice) -> np.ndarray:
        return np.nansum(projection.relative_factors(projection.moments(chunk).factors), axis=0)

    return curves.sum(total)
