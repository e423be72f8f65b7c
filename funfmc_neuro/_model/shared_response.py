"""What follows the film: the part of each cluster's time course that people share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import _defaults
from .._engine.individuals import synchrony
from .._engine.intervals import Correction, assess
from .._support.errors import InputError
from .design import families_of
from .inference import check_enough_families, check_test_options
from .inputs import read_data
from .people import Measurements, measure_people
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
    alpha : float
        Intervals cover 1 − `alpha`.
    """

    isc: pd.DataFrame
    time_courses: pd.DataFrame
    alpha: float


def shared_response(
    result: Result,
    X: Any,
    *,
    groups: Any = None,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> SharedResponse:
    """Give each cluster's shared time course and its intersubject correlation.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        People for whom each time point is the same moment of a film or task.
    groups, alpha, correction
        As in `regress`.

    Returns
    -------
    SharedResponse
        The data frames ``isc`` and ``time_courses``.
    """
    check_test_options(alpha, correction)
    data = read_data(X)
    if not data.curves.is_locked:
        raise InputError(
            "Under free timing a time point is another moment for each person, so nothing is "
            "shared. For a film or a task, load the series with timing='locked'."
        )
    families = families_of(result, X, data, groups)
    people = measure_people(result, X, with_courses=True)
    return shared_response_of(people, families, alpha, correction)


def shared_response_of(
    people: Measurements,
    families: np.ndarray,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> SharedResponse:
    """Do the work of `shared_response`, for people whose courses are already measured."""
    result, data, n_times = people.result, people.data, people.courses.shape[1]
    families = np.unique(families[people.usable], return_inverse=True)[1]
    check_enough_families(families, "X")
    run_lengths = data.curves.run_lengths
    clusters = (people.courses[people.usable, :, k] for k in range(result.fit.n_clusters))
    found = synchrony(clusters, run_lengths, families)
    tests = assess(
        found.correlations,
        found.errors,
        len(found.errors) - 1,
        alpha=alpha,
        correction=correction,
        seed=result.options["random_state"],
    )
    t_r = data.cohort.t_r if data.cohort is not None else None
    volumes = pd.DataFrame(
        {
            "run": np.repeat(np.arange(len(run_lengths)) + 1, run_lengths),
            "volume": np.arange(n_times),
            "time": np.arange(n_times) * (t_r or np.nan),
        }
    )
    mean = found.mean.T.ravel()
    margin = (stats.t.isf(alpha / 2, found.n_families.T - 1) * found.mean_se.T).ravel()
    isc = add_words(result, result.cluster_numbers.assign(isc=found.correlations, **tests))
    isc.attrs = {"alpha": alpha, "correction": correction}  # for the report's methods text
    return SharedResponse(
        isc,
        result.cluster_numbers.merge(volumes, how="cross").assign(
            mean=mean, ci_low=mean - margin, ci_high=mean + margin
        ),
        alpha,
    )
