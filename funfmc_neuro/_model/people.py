"""Each person's loadings, amplitudes, correlations and time courses, and how well they fit."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._cohort.subjects import ID_COLUMN
from .._engine.clusters import Fit, averaging_matrix, factor_covariance
from .._engine.covariance import gram
from .._engine.curves import Curves
from .._engine.individuals import Projection, correlate, explained_share, z_scored
from .._support.errors import InputError, warn
from .._support.limits import check_memory
from .._support.wording import distinct, join_words
from .inputs import (
    LabelledCurves,
    check_data,
    check_fit,
    model_columns,
    read_data,
)
from .result import Result

NOISE_SHARE = "noise_share"
OWN_VARIABLES = (NOISE_SHARE, "n_volumes", "t_r")  # which any formula may name

_LEFTOVERS = 8


@dataclass(frozen=True, eq=False)
class Measurements:
    """What a model finds in each row of some data. A row with no shared signal is NaN."""

    result: Result
    data: LabelledCurves
    series: Curves  # z-scored in each run
    present: np.ndarray  # which of the model's kept parcels the data have
    loadings: np.ndarray  # (n, present parcels, K)
    connections: np.ndarray  # (n, K, K): correlations, with amplitudes on the diagonal
    noise_share: np.ndarray
    fit: np.ndarray
    trust: np.ndarray  # the share of a row's departure from the group that is no chance
    n_flat: np.ndarray  # parcels that never vary, which only a user's own arrays can have
    n_volumes: np.ndarray  # that were not censored
    courses: np.ndarray  # (n, m, K), with no time points unless they were asked for
    leftovers: np.ndarray  # (n, m, a few): mixtures of what those leave, where rows are in step
    resolutions: dict[int, np.ndarray]  # the loadings at each other K, if they were asked for

    def best_loadings(self, rows: Any = slice(None)) -> np.ndarray:
        """Draw some rows' loadings toward the group's, as far as their scans are noisy."""
        group = self.result.fit.loadings[self.present]
        return group + self.trust[rows, None, None] * (self.loadings[rows] - group)

    def all_loadings(self, rows: Any = slice(None), *, shrink: bool = False) -> np.ndarray:
        """Give some rows' loadings for all of the model's parcels, NaN for a dropped one."""
        own = self.best_loadings(rows) if shrink else self.loadings[rows]
        full = np.full((*own.shape[:-2], *self.result.loadings.shape), np.nan)
        full[..., self.result.kept[self.present], :] = own
        return full

    @property
    def usable(self) -> np.ndarray:
        """The rows that have results."""
        return np.flatnonzero(~np.isnan(self.connections[:, 0, 0]))

    def variables(self) -> dict[str, np.ndarray]:
        """Give each row's `OWN_VARIABLES`."""
        t_r = np.full(len(self.data), np.nan)
        if (cohort := self.data.cohort) is not None:
            t_r = cohort.runs.groupby("subject")["t_r"].mean().loc[cohort.subjects].to_numpy()
        return dict(zip(OWN_VARIABLES, (self.noise_share, self.n_volumes, t_r), strict=True))

    def table(self) -> pd.DataFrame:
        """Tabulate all but the loadings."""
        numbers = range(self.loadings.shape[2])
        columns = {f"amplitude_{k + 1}": self.connections[:, k, k] for k in numbers} | {
            f"correlation_{a + 1}_{b + 1}": self.connections[:, a, b]
            for a in numbers
            for b in numbers[a + 1 :]
        }
        columns |= {NOISE_SHARE: self.noise_share, "fit": self.fit}
        table = pd.DataFrame(columns, row_index(self.data))
        table.attrs["tentative"] = (np.flatnonzero(self.result.fit.is_tentative) + 1).tolist()
        return table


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


def subject_loadings(result: Result, X: Any, *, shrink: bool = False) -> np.ndarray:
    """Give each person's own version of the loadings, as dual regression does for ICA.

    A row's loadings depend on that row and the model alone. They show which clusters each parcel
    belongs to, and in what shares. Neither a parcel's gain nor its independent noise changes that.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        Any people, scanned for any length of time, on the model's parcels.
    shrink : bool, default False
        Give the best estimate of each person, drawn toward ``loadings_`` as far as the two halves
        of their scan disagree. Look at these, and test the others: a short scan is drawn further.

    Returns
    -------
    ndarray of shape (n_subjects, n_parcels, n_clusters)
        On the scale of ``loadings_``. A parcel that the model or `X` dropped is NaN.
    """
    return measure_people(result, X).all_loadings(shrink=shrink)


def subject_table(result: Result, X: Any) -> pd.DataFrame:
    """Describe the clusters in each person.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        As in `subject_loadings`.

    Returns
    -------
    pandas.DataFrame
        Indexed by subject ID. ``amplitude_k`` is cluster k's standard deviation in the z-scored
        series, relative to that person's clusters as a whole. Noise in its parcels lowers it.
        ``correlation_j_k`` is between two clusters, corrected for noise. ``noise_share`` is the
        share of the variance that the clusters leave, and ``fit`` the share of the covariance
        between parcels that they explain. ``attrs["tentative"]`` numbers the less sure clusters.
    """
    return measure_people(result, X).table()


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
    curves, present = own_curves(result, data := read_data(X, any_lengths=True))
    _warn_of_other_preparation(result, data, {"standardize"})  # which only a score depends on
    return explained_share(_mean_covariance(curves), loadings_in(result.fit, present))


def measure_people(
    result: Result,
    X: Any,
    *,
    with_courses: bool = False,
    with_resolutions: bool = False,
) -> Measurements:
    """Read `X` once. The courses take memory, and other resolutions time, so they are optional."""
    data = read_data(X, any_lengths=True)
    curves, present = own_curves(result, data)
    check_fit(result, data, curves.parcels)
    others = [k for k, fit in result.fit.resolutions.items() if isinstance(fit, Fit)]
    others = [k for k in others if with_resolutions and k != result.fit.n_clusters]
    n_rows, n_times, n_parcels = curves.shape
    n_times, n_clusters = n_times if with_courses else 0, result.fit.n_clusters
    check_memory(
        8 * n_rows * ((4 * n_parcels + n_times) * n_clusters + n_parcels * sum(others)),
        f"The loadings of {n_rows:,} people, with their tests,",
        "Use fewer parcels or clusters.",
    )
    people = _measure(result, data, replace(curves, z_scores=True), present, n_times, others)
    if empty := np.flatnonzero(np.isnan(people.connections[:, 0, 0])).tolist():
        warn(
            f"The clusters carry no signal in {distinct(map(data.name_subject, empty))}, whose "
            "results are therefore missing. Check those series."
        )
    if flat := np.flatnonzero(people.n_flat > 0).tolist():
        warn(
            f"Some parcels are constant in {distinct(map(data.name_subject, flat))}, who get the "
            "group's loadings there. Read the series with load_timeseries, which leaves those out."
        )
    return people


def without_responses(people: Measurements, basis: np.ndarray) -> Measurements:
    """Measure again, less what an orthonormal `basis` (n, d) predicts of each time point."""
    responses = people.series.sum(lambda chunk, rows: np.tensordot(basis[rows].T, chunk, 1))

    def predict(rows: slice) -> np.ndarray:
        return np.tensordot(basis[rows], responses, 1)

    others = list(people.resolutions)
    return _measure(people.result, people.data, people.series, people.present, 0, others, predict)


def _measure(
    result: Result,
    data: LabelledCurves,
    series: Curves,
    present: np.ndarray,
    n_times: int,
    others: list[int],
    predict: Callable[[slice], np.ndarray] | None = None,
) -> Measurements:
    finest, *coarser = _projections(result, others, series, present)
    n_rows, (n_parcels, n_clusters) = len(data), finest.loadings.shape
    is_in_step = data.curves.is_locked and (data.cohort is not None or not data.may_have_gaps)
    outside = finest.outside(_LEFTOVERS if is_in_step else 0)

    def blank(*shape: int) -> np.ndarray:
        return np.full((n_rows, *shape), np.nan)

    people = Measurements(
        result,
        data,
        series,
        present,
        loadings=blank(n_parcels, n_clusters),
        connections=blank(n_clusters, n_clusters),
        noise_share=blank(),
        fit=blank(),
        trust=blank(),
        n_flat=blank(),
        n_volumes=blank(),
        courses=blank(n_times, n_clusters),
        leftovers=blank(n_times, outside.shape[1]),
        resolutions={k: blank(n_parcels, k) for k in others},
    )

    def measure(row: int, z_scores: np.ndarray, observed: np.ndarray) -> None:
        correlations, people.n_volumes[row] = correlate(z_scores), len(z_scores)
        if (person := finest.measure(correlations)) is None:
            return
        people.n_flat[row] = np.sum(~z_scores.any(axis=0))
        for name in ("loadings", "connections", "noise_share", "fit", "trust"):
            getattr(people, name)[row] = getattr(person, name)
        for k, projection in zip(others, coarser, strict=True):
            people.resolutions[k][row] = projection.own_loadings(correlations)
        if n_times:
            people.courses[row, observed] = z_scores @ person.weights
            people.leftovers[row, observed] = z_scores @ outside

    def measure_chunk(chunk: np.ndarray, rows: slice) -> None:
        left = chunk - predict(rows) if predict else chunk
        for row, given, own in zip(range(n_rows)[rows], chunk, left, strict=True):
            observed = np.flatnonzero(given.any(axis=1))
            measure(row, z_scored(own[observed]), observed)

    list(series.map(measure_chunk))
    return people


def row_index(data: LabelledCurves) -> pd.Index:
    """Label rows by their IDs, or by position if they have none."""
    return pd.Index(data.subjects, name=ID_COLUMN) if data.subjects else pd.RangeIndex(len(data))


def own_curves(result: Result, data: LabelledCurves) -> tuple[Curves, np.ndarray]:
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
    _warn_of_other_preparation(result, data, data.preparation.keys() - {"standardize"})
    return replace(curves, parcels=columns[present]).within_runs().centred(), present


def _warn_of_other_preparation(result: Result, data: LabelledCurves, names: Container[str]) -> None:
    differences = [
        f"{name}={value!r} where the model's had {result.preparation[name]!r}"
        for name, value in data.preparation.items()
        if name in names and result.preparation.get(name, value) != value
    ]
    if differences:
        warn(
            f"These series have {join_words(differences)}, which shifts everyone's results away "
            "from the model's. Load them with the model's settings."
        )


def loadings_in(fit: Fit, present: np.ndarray) -> np.ndarray:
    # Pinned rows would put the same error into everyone.
    loadings = fit.unpinned[present]
    if np.linalg.matrix_rank(loadings) < loadings.shape[1] or len(loadings) < 2 * loadings.shape[1]:
        raise InputError(
            f"X has only {len(loadings)} of the model's parcels, which cannot tell its clusters "
            "apart. Load it with a higher max_missing."
        )
    return loadings


def _projections(
    result: Result, others: list[int], series: Curves, present: np.ndarray
) -> Iterator[Projection]:
    """Prepare the model's own fit, and then those at the `others` of its resolutions."""
    # The first release saved no C, and that of a shared response is unlike any one person's.
    lacks_factors = result.fit.factors is None or result.options["signal"] == "shared"
    covariance = _mean_covariance(series) if lacks_factors else None
    for fit in (result.fit, *(result.fit.resolutions[k] for k in others)):
        assert isinstance(fit, Fit)
        loadings = loadings_in(fit, present)
        factors = fit.factors if covariance is None else factor_covariance(covariance, loadings)
        assert factors is not None
        yield Projection(loadings, factors)


def _mean_covariance(curves: Curves) -> np.ndarray:
    """Average the people's covariances, up to scale, after giving each the same total variance."""

    def total(chunk: np.ndarray, _: slice) -> np.ndarray:
        sizes = np.linalg.norm(chunk, axis=(1, 2), keepdims=True)
        return gram(chunk / np.where(sizes > 0, sizes, 1))

    return curves.sum(total)
