"""Each person's loadings, amplitudes, correlations and time courses, and how well they fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._cohort.subjects import ID_COLUMN
from .._engine.clusters import averaging_matrix
from .._engine.curves import Curves
from .._engine.individuals import Projection, connections, explained_share, mean_covariance
from .._support.errors import InputError, warn
from .._support.limits import check_memory
from .._support.wording import distinct
from .inputs import Data, OwnSeries, check_data, model_columns, own_series, read_data
from .result import Result

NOISE_SHARE = "noise_share"


# Each person's loadings, amplitudes and correlations, and how well the clusters fit them.


@dataclass(frozen=True, eq=False)
class People:
    """What a model finds in each row of some data. A row with no shared signal is NaN."""

    result: Result
    data: Data
    present: np.ndarray  # which of the model's kept parcels the data have
    came_z_scored: bool
    loadings: np.ndarray  # (n, present parcels, K)
    connections: np.ndarray  # (n, K, K): correlations, with amplitudes on the diagonal
    noise_share: np.ndarray
    fit: np.ndarray  # NaN unless it was asked for
    courses: np.ndarray  # (n, m, K), with no time points unless they were asked for

    def all_loadings(self, rows: Any = slice(None)) -> np.ndarray:
        """Give some rows' loadings for all of the model's parcels, NaN for a dropped one."""
        own = self.loadings[rows]
        if own.shape[-2] == len(self.result.parcels):
            return own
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
    own = own_series(result, X)
    return explained_share(mean_covariance(own.curves), _loadings_in(result, own))


def measure_people(
    result: Result, X: Any, *, with_fit: bool = False, with_courses: bool = False
) -> People:
    """Read `X` once. The fit takes time, and the courses take memory, so they are optional."""
    own = own_series(result, X)
    projection = Projection(_loadings_in(result, own))
    n_rows, shape = len(own.data), projection.loadings.shape
    n_times = own.curves.shape[1] * with_courses
    check_memory(
        8 * n_rows * (4 * shape[0] + n_times) * shape[1],
        f"The loadings of {n_rows:,} people, with their tests,",
        "Use fewer parcels or clusters.",
    )
    typical = result.fit.factors
    if typical is None:
        typical = _mean_factors(projection, own.curves)
    loadings, linked = np.empty((n_rows, *shape)), np.empty((n_rows, shape[1], shape[1]))
    noise_share, fit = np.full((2, n_rows), np.nan)
    courses = np.empty((n_rows, n_times, shape[1]))

    def measure(chunk: np.ndarray, rows: slice) -> None:
        moments = projection.moments(chunk)
        loadings[rows] = projection.own_loadings(moments, typical)
        linked[rows] = connections(projection.relative_factors(moments.factors))
        noise_share[rows] = moments.noise_share
        if with_fit:
            fit[rows] = projection.fit(chunk, moments)
        if with_courses:
            courses[rows] = projection.time_courses(moments)

    list(own.curves.map(measure))
    if empty := np.flatnonzero(np.isnan(linked[:, 0, 0])).tolist():
        warn(
            f"The clusters carry no signal in {distinct(map(own.data.name_subject, empty))}, whose "
            "results are therefore missing. Check those series."
        )
    return People(
        result,
        own.data,
        own.present,
        own.came_z_scored,
        loadings,
        linked,
        noise_share,
        fit,
        courses,
    )


def row_index(data: Data) -> pd.Index:
    """Label rows by their IDs, or by position if they have none."""
    return pd.Index(data.subjects, name=ID_COLUMN) if data.subjects else pd.RangeIndex(len(data))


def _loadings_in(result: Result, own: OwnSeries) -> np.ndarray:
    # Pinned rows would put the same error into everyone.
    loadings = result.fit.unpinned[own.present]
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


# The clusters' time courses in any subjects.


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
