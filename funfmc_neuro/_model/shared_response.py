"""What follows the film: the part of each cluster's time course that people share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import _defaults
from .._engine.curves import release_pages
from .._engine.intervals import Correction, assess
from .._engine.synchrony import Estimates, Viewers
from .._support.errors import InputError
from .families import families_of
from .inference import check_enough_families, check_test_options
from .inputs import LabelledCurves, read_data
from .people import Measurements, measure_people, row_index
from .result import Result
from .tables import add_words


@dataclass(frozen=True, eq=False)
class SharedResponse:
    """Each cluster's response to a film or task that everyone had at the same moments.

    Attributes
    ----------
    isc : pandas.DataFrame
        ``cluster`` and ``isc``, then the columns of `FunFMC.inference` from ``se`` on. ``isc`` is
        the mean correlation between two unrelated people, and so the share of one person's
        variance that the stimulus drives. Its interval is over people, for this stimulus.
    time_courses : pandas.DataFrame
        ``cluster``, ``run`` (from 1), ``volume`` (from 0, through all runs), ``time`` (seconds,
        NaN if the repetition time is unknown), ``mean``, ``ci_low`` and ``ci_high``, in standard
        deviations of one person's time course.
    parcels : pandas.DataFrame
        Each parcel's ``index``, ``name`` and ``isc``, with the same tests.
    isfc : pandas.DataFrame
        ``cluster_a``, ``cluster_b`` and ``isfc``, with the same tests: the mean correlation between
        one cluster in one person and the other in an unrelated person. Only the stimulus can make
        it. A cluster with itself gives its ``isc``.
    people : pandas.DataFrame
        Indexed by subject ID. ``isc_k`` is the row's mean correlation with unrelated people in
        cluster k, and ``isc`` is the mean of those.
    alpha : float
        Intervals cover 1 − `alpha`.
    credit : str
        What made the model.
    """

    isc: pd.DataFrame
    time_courses: pd.DataFrame
    parcels: pd.DataFrame
    isfc: pd.DataFrame
    people: pd.DataFrame
    alpha: float
    credit: str


def shared_response(
    result: Result,
    X: Any,
    *,
    groups: Any = None,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> SharedResponse:
    """Give each cluster's shared time course, and correlations between different people.

    Relatives and a person's other sessions are never counted as different people.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        People for whom each time point is the same moment of a film or task.
    groups, alpha, correction
        As in `regress`.

    Returns
    -------
    SharedResponse
        The data frames ``isc``, ``time_courses``, ``parcels``, ``isfc`` and ``people``.
    """
    check_test_options(alpha, correction)
    return shared_response_of(*measure_viewers(result, X, groups), alpha, correction)


def shared_response_of(
    people: Measurements,
    families: np.ndarray,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> SharedResponse:
    """Do the work of `shared_response`, for people whose courses are already measured."""
    result, data, viewers = people.result, people.data, viewers_of(people, families)

    def tested(labels: pd.DataFrame, name: str, found: Estimates) -> pd.DataFrame:
        seed, degrees = result.options["random_state"], viewers.n_families - 1
        tests = assess(*found, degrees, alpha=alpha, correction=correction, seed=seed)
        table = add_words(result, labels.assign(**{name: found.values}, **tests))
        table.attrs = {"alpha": alpha, "correction": correction}  # for the report's methods text
        return table

    run_lengths, n_times = data.curves.run_lengths, data.shape[1]
    t_r = data.cohort.t_r if data.cohort is not None else None
    volumes = pd.DataFrame(
        {
            "run": np.repeat(np.arange(len(run_lengths)) + 1, run_lengths),
            "volume": np.arange(n_times),
            "time": np.arange(n_times) * (t_r or np.nan),
        }
    )
    se, degrees = viewers.mean_errors()
    mean, margin = viewers.mean.T.ravel(), (stats.t.isf(alpha / 2, degrees) * se).T.ravel()
    first, second = np.triu_indices(result.fit.n_clusters)
    across = viewers.correlations(across=True)
    pairs = pd.DataFrame({"cluster_a": first + 1, "cluster_b": second + 1})
    within = Estimates(*(own[..., first == second] for own in across))
    parcels = result.parcels.iloc[result.kept[people.present]].reset_index()[["index", "name"]]
    each = pd.DataFrame(person_synchrony(people, families), row_index(data))
    each.columns = [f"isc_{number}" for number in result.cluster_numbers["cluster"]]
    each.insert(0, "isc", each.mean(axis=1))
    return SharedResponse(
        tested(result.cluster_numbers, "isc", within),
        result.cluster_numbers.merge(volumes, how="cross").assign(
            mean=mean, ci_low=mean - margin, ci_high=mean + margin
        ),
        tested(parcels, "isc", _parcel_viewers(people, families).correlations()),
        tested(pairs, "isfc", across),
        each,
        alpha,
        result.credit,
    )


def person_synchrony(people: Measurements, families: np.ndarray) -> np.ndarray:
    """Give each row's mean correlation (n, K) with the other families, or NaN if it has none."""
    found = np.full((len(people.data), people.result.fit.n_clusters), np.nan)
    found[people.usable] = _viewers(people, families, people.courses.__getitem__).of_each_row()
    return found


def check_locked(data: LabelledCurves) -> None:
    """Refuse data in which nothing can be shared."""
    if not data.curves.is_locked:
        raise InputError(
            "Under free timing a time point is another moment for each person, so nothing is "
            "shared. For a film or a task, load the series with timing='locked'."
        )


def measure_viewers(result: Result, X: Any, groups: Any) -> tuple[Measurements, np.ndarray]:
    """Give the time courses of people who are on one time axis, and their families."""
    check_locked(data := read_data(X))
    families = families_of(result, X, data, groups)
    return measure_people(result, X, with_courses=True), families


def viewers_of(people: Measurements, families: np.ndarray) -> Viewers:
    """View the clusters' time courses in the usable rows, if those are enough for errors."""
    check_enough_families(families[people.usable], "X")
    return _viewers(people, families, people.courses.__getitem__)


def _parcel_viewers(people: Measurements, families: np.ndarray) -> Viewers:
    data, columns = people.data, people.series.parcels

    def read(row: int) -> np.ndarray:
        series = np.vstack([run.take(columns, axis=1) for run in data.curves.runs[row]])
        release_pages(data.curves.runs[row])
        return series

    return _viewers(people, families, read)


def _viewers(
    people: Measurements, families: np.ndarray, read: Callable[[int], np.ndarray]
) -> Viewers:
    rows = people.usable
    return Viewers(lambda row: read(rows[row]), people.data.curves.run_lengths, families[rows])
