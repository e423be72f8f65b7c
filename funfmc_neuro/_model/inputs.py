"""Turning what users pass to a model into labelled curves, or into one clear error."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._atlas.atlas import Atlas
from .._atlas.subcortex import match_atlas
from .._cohort.cohort import Cohort, Headcount, people_of, store_of
from .._cohort.layout import Scan
from .._cohort.provenance import Provenance
from .._cohort.quality import check_alike, check_arrays, mean_pattern, sampled
from .._cohort.run_store import RunStore, real_array
from .._cohort.subjects import by_subject, match_ids
from .._engine.curves import Curves, release_pages
from .._support.errors import Accept, InputError, accepting, object_to
from .._support.limits import check_size
from .result import Result

_PARCEL_COLUMNS = ["index", "name", "hemisphere", "network"]
_SHAPE = "(n_subjects, n_times, n_parcels)"
_DENOISING = ("denoise_strategy", "fd_thresh", "high_pass", "low_pass")

# A loader's series can't change, so one look at them does for every later use.
_summaries_by_store: "WeakKeyDictionary[RunStore, Summary]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class LabelledCurves:
    """Curves as they were given, unchecked and uncentred, with whatever labels came with them."""

    curves: Curves
    labels: list[str] | None = None
    subjects: list[str] | None = None
    atlas: Atlas | None = None
    cohort: Cohort | None = None
    may_have_gaps: bool = False  # whether a volume or parcel of NaN is missing, and no mistake

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def shape(self) -> tuple[int, int, int]:
        """Subjects, times and parcels."""
        return self.curves.shape

    @property
    def people(self) -> list[str] | None:
        """Each row's person, which repeats where sessions are split."""
        return None if self.cohort is None else people_of(self.cohort)

    @property
    def headcount(self) -> Headcount:
        """The numbers of people and of rows."""
        return Headcount(len(self), len(self)) if self.cohort is None else self.cohort.headcount

    @property
    def provenance(self) -> Provenance:
        """How the series were made, as far as is known."""
        return Provenance() if self.cohort is None else self.cohort.provenance

    @property
    def preparation(self) -> dict[str, Any]:
        """Those of the loader's settings that other people's series should share."""
        record = self.provenance
        if "settings" in record:
            return {**record["settings"], "space": record.space}
        names = ["standardize", *(_DENOISING if record.is_extracted else ())]
        return {name: record[name] for name in names if name in record}

    def parcel_table(self) -> pd.DataFrame:
        """List the columns' index, name, hemisphere and network, and any anatomy."""
        if self.atlas is not None:
            return self.atlas.parcels.drop(columns="color")
        index = np.arange(1, self.shape[2] + 1)
        names = self.labels or [f"parcel_{position}" for position in index]
        return pd.DataFrame({"index": index, "name": names}).reindex(columns=_PARCEL_COLUMNS)

    def name_subject(self, position: int) -> str:
        """Name a subject in a message."""
        return self.subjects[position] if self.subjects else f"X[{position}]"

    def name_parcel(self, position: int) -> str:
        """Name a parcel in a message."""
        return f"parcel {self.labels[position]!r}" if self.labels else f"column {position}"


def read_data(X: Any, any_lengths: bool = False) -> LabelledCurves:
    """Accept a cohort, a 3-D array, or a list of 2-D arrays or data frames."""
    if isinstance(X, Cohort):
        curves = Curves.of(store_of(X).series, store_of(X).run_lengths)
        if X.timing == "free":
            curves = curves.within_runs()
        return LabelledCurves(
            curves, list(X.labels), list(X.subjects), X.atlas, X, may_have_gaps=True
        )
    if isinstance(X, list | tuple):
        return _read_list(X, any_lengths)
    array = real_array(X, "X")
    _check_shape(array.shape)
    return LabelledCurves(Curves.of(array, (array.shape[1],)))


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) == 2:
        raise InputError(
            f"X has shape {shape}, which looks like one subject's series, and the method needs "
            f"many subjects: {_SHAPE}. For one number per subject and parcel, pass X[:, None, :]."
        )
    if len(shape) != 3 or 0 in shape:
        raise InputError(f"X has shape {shape}. Pass a Cohort, or an array of shape {_SHAPE}.")


def _read_list(subjects: Sequence[Any], any_lengths: bool) -> LabelledCurves:
    if not subjects:
        raise InputError("X is an empty list. Pass one (n_times, n_parcels) array per subject.")
    labels = _column_names(subjects[0])
    arrays: list[np.ndarray] = []
    for position, subject in enumerate(subjects):
        array = real_array(subject, f"X[{position}]")
        alike = slice(any_lengths and array.ndim == 2, None)
        if arrays and array.shape[alike] != arrays[0].shape[alike]:
            raise InputError(
                f"X[{position}] has shape {array.shape}, but X[0] has {arrays[0].shape}. Subjects "
                "need the same time points and parcels: crop them, or load them with "
                "load_timeseries(timing='free')."
            )
        names = _column_names(subject)
        if (names is None) != (labels is None):
            object_to(
                "parcel_order",
                f"Only one of X[0] and X[{position}] names its columns, so they may not be in one "
                "order. Give every subject the same column names.",
            )
        if not any_lengths:
            array = array[_row_order(subject, subjects[0], position)]
        arrays.append(array[:, _column_order(names, labels, f"X[{position}]")] if labels else array)
    _check_shape((len(arrays), *arrays[0].shape))
    match = match_atlas(labels) if labels else None
    return LabelledCurves(
        Curves.of([[array] for array in arrays]),
        labels,
        atlas=match[0] if match and np.array_equal(match[1], range(arrays[0].shape[1])) else None,
        may_have_gaps=len({len(array) for array in arrays}) > 1,
    )


def model_columns(data: LabelledCurves, names: list[str] | None, n_parcels: int) -> np.ndarray:
    """Give the column of `data` for each of a model's parcels, by name where both have names."""
    if data.shape[2] != n_parcels:
        raise InputError(
            f"X has {data.shape[2]} parcels, and the model has {n_parcels}. "
            "Extract the series with the model's atlas."
        )
    return np.arange(n_parcels)[_column_order(data.labels, names, "X")]


def _column_order(names: list[str] | None, expected: list[str] | None, where: str) -> Any:
    """Index columns called `names` so that they follow `expected`."""
    if names is None or expected is None or names == expected:
        return slice(None)
    if sorted(names) != sorted(expected) or len(set(names)) < len(names):
        first = next(a for a, b in zip(names, expected, strict=True) if a != b)
        raise InputError(
            f"{where} has other parcels than expected, starting with {first!r}. "
            "Extract all series with one atlas."
        )
    return pd.Index(names).get_indexer(pd.Index(expected))


def _row_order(subject: Any, first: Any, position: int) -> Any:
    """Put a frame's rows in the order of the first subject's, where they have the same labels."""
    are_frames = isinstance(subject, pd.DataFrame) and isinstance(first, pd.DataFrame)
    if not are_frames or subject.index.equals(first.index):
        return slice(None)
    if subject.index.is_unique and set(subject.index) == set(first.index):
        return subject.index.get_indexer(first.index)
    if subject.index.isin(first.index).any() and not isinstance(first.index, pd.MultiIndex):
        object_to(
            "out_of_step",
            f"The rows of X[{position}] start at {subject.index[0]}, and those of X[0] at "
            f"{first.index[0]}, and their labels differ. If the labels are times, crop the frames "
            "to those that they share. If not, drop them with reset_index(drop=True).",
        )
    return slice(None)


def _column_names(subject: Any) -> list[str] | None:
    if isinstance(subject, pd.DataFrame) and not isinstance(subject.columns, pd.RangeIndex):
        return [str(column) for column in subject.columns]
    return None


# Checking every value.


class Summary(NamedTuple):
    """What one look at each subject showed."""

    kept: np.ndarray  # the parcels that a cohort has not dropped
    scales: np.ndarray  # each subject's standard deviation over time
    fingerprints: np.ndarray  # each subject's size, and then a few fixed projections
    unvarying: np.ndarray  # the parcels in which all subjects are alike


def check_data(data: LabelledCurves, n_jobs: int | None) -> tuple[Curves, Summary]:
    """Refuse stray gaps, and give the uncentred curves of the parcels that are kept."""
    curves = replace(data.curves, n_jobs=n_jobs)
    if data.cohort is not None and (store := store_of(data.cohort)).runs:
        summary = _summaries_by_store.get(store) or _summarise(data, curves)
        _summaries_by_store[store] = summary
    else:
        summary = _summarise(data, curves)
    return replace(curves, parcels=summary.kept), summary


def _summarise(data: LabelledCurves, curves: Curves) -> Summary:
    n_subjects, n_times, n_parcels = curves.shape
    check_size("X", n_subjects=n_subjects, n_times=n_times, n_parcels=n_parcels)
    kept = np.setdiff1d(curves.parcels, _dropped(curves)) if data.may_have_gaps else curves.parcels
    if len(kept) < 2:
        raise InputError(f"X has {len(kept)} usable parcel(s), and a cluster needs two.")
    rows = replace(curves, parcels=kept).stack(partial(_summarise_chunk, data, kept))
    scales, sizes, marks = rows[:, 0].copy(), rows[:, 1], rows[:, 2:]
    fingerprints = np.column_stack([sizes, marks @ _waves(len(kept), 3)])
    return Summary(kept, scales, fingerprints, kept[np.ptp(marks, axis=0) == 0])


def _dropped(curves: Curves) -> np.ndarray:
    """Find the parcels that every subject lacks."""
    lacking = curves.parcels
    for runs in curves.runs:
        for run in runs:
            lacking = lacking[np.isnan(run[:, lacking]).all(axis=0)]
        release_pages(runs)
        if not len(lacking):
            break
    return lacking


def _summarise_chunk(
    data: LabelledCurves, parcels: np.ndarray, chunk: np.ndarray, rows: slice
) -> np.ndarray:
    """Give each subject's scale and size, then one number that marks each of its curves.

    A cohort's censored volumes are passed over, and any other value that is not finite is refused.
    """
    summaries = _summaries(chunk)
    for row in np.flatnonzero(~np.isfinite(summaries).all(axis=1)).tolist():
        censored = np.isnan(chunk[row]).all(axis=1) & data.may_have_gaps
        bad = np.argwhere(~np.isfinite(chunk[row]) & ~censored[:, None])
        if len(bad) or censored.all():
            time, parcel = bad[0] if len(bad) else (0, 0)
            value = "NaN" if np.isnan(chunk[row, time, parcel]) else "an infinite value"
            raise InputError(
                f"{data.name_subject(rows.start + row)} has {value} at time point {time} of "
                f"{data.name_parcel(parcels[parcel])}. Remove that subject or parcel, or read the "
                "series with load_timeseries, which records what it leaves out."
            )
        summaries[row] = _summaries(chunk[None, row, ~censored])
    return summaries


@np.errstate(invalid="ignore")
def _summaries(chunk: np.ndarray) -> np.ndarray:
    n_times = chunk.shape[1]
    weights = np.vstack([np.full(n_times, 1 / n_times), _waves(n_times, 1).T])
    means, marks = (weights @ chunk).swapaxes(0, 1)
    flat = chunk.reshape(len(chunk), -1)
    squares = np.vecdot(flat, flat)
    variances = squares / flat.shape[1] - np.square(means).mean(axis=1)
    return np.column_stack([np.sqrt(variances.clip(min=0)), np.sqrt(squares), marks])


def _waves(length: int, n_waves: int) -> np.ndarray:
    """Give weights that hold every frequency, so that no filter empties a sum with them."""
    return np.cos(np.outer(np.square(np.arange(length)), np.arange(1, n_waves + 1)))


# Signs that the series were misread.


@contextmanager
def accepting_with(accept: Accept, *arguments: Any) -> Iterator[None]:
    """Accept a model's checks, and those that any cohort among the `arguments` was loaded with."""
    records = [own.provenance for own in arguments if isinstance(own, Cohort)]
    with accepting(accept), accepting(chain(*(record.get("accept", ()) for record in records))):
        yield


def check_reading(data: LabelledCurves, kept: np.ndarray, families: np.ndarray) -> None:
    """Give series the loaders' checks, unless a loader has."""
    if data.cohort is None or not store_of(data.cohort).runs:
        labels = data.labels or [f"column {position}" for position in range(data.shape[2])]
        check_arrays(_scans(data), kept, labels, data.curves.is_locked, families)


def pattern_of(data: LabelledCurves, kept: np.ndarray) -> np.ndarray:
    """Give the few correlations by which a model will know data like its own."""
    return mean_pattern(_scans(data), sampled(kept))


def check_fit(result: Result, data: LabelledCurves, parcels: np.ndarray) -> None:
    """Object to data that are unlike a model's own in those `parcels` that they have kept."""
    own, fit = result.pattern, result.fit
    if own is None:  # Release 0.2 saved none, but its mean of many fits to z-scores is close.
        is_sound = fit.errors_include_search and fit.n_clusters > 2 and fit.factors is not None
        if not is_sound or result.preparation.get("standardize") != "zscore":
            return
        own = np.stack([sampled(fit.unpinned) @ fit.factors @ sampled(fit.unpinned).T] * 2)
    columns = model_columns(data, result.names, len(result.parcels))[sampled(result.kept)]
    shared = np.isin(columns, parcels)
    new = mean_pattern(_scans(data), columns[shared])
    check_alike(own[:, shared][..., shared], new, data.headcount.n_people)


def _scans(data: LabelledCurves) -> list[list[Scan]]:
    return [
        [
            Scan(data.name_subject(row) + (f" run {number}" if len(runs) > 1 else ""), run)
            for number, run in enumerate(runs, 1)
        ]
        for row, runs in enumerate(data.curves.runs)
    ]


# Recognising the data of a fit, in whatever order its subjects come.


def training_data(result: Result, X: Any) -> Curves:
    """Give the uncentred curves of the fit, realigned by ID, and refuse any other data."""
    data = read_data(X)
    curves, summary = check_data(data, result.n_jobs)
    expected = (len(result.families), sum(result.run_lengths), len(result.parcels))
    if data.shape != expected or not np.array_equal(summary.kept, result.kept):
        raise InputError(
            f"X has shape {data.shape} with {len(summary.kept)} usable parcels, "
            f"and the model was fitted to {expected} with {len(result.kept)}. Pass the same data."
        )
    if result.named and data.labels and data.labels != list(result.parcels["name"]):
        raise InputError("X has other parcel names than the model. Pass the data of the fit.")

    order = curves.subjects
    if data.subjects and result.subjects and set(data.subjects) == set(result.subjects):
        order = pd.Index(data.subjects).get_indexer(pd.Index(result.subjects))
    curves = replace(
        curves, subjects=order, run_lengths=result.run_lengths, covariance="across subjects"
    )
    if not result.is_locked:
        curves = curves.within_runs()
    if not (same := result.recognises(curves, summary.fingerprints[order])).all():
        raise InputError(
            f"X is not the data that the model was fitted to: {data.name_subject(order[~same][0])} "
            "differs. Pass the same data, and in the same order unless a Cohort names its subjects."
        )
    return curves


# One label for each subject, such as its family.


def encode_labels(
    values: Any, data: LabelledCurves, argument: str, allow_missing: bool = False
) -> tuple[np.ndarray, list[Any]]:
    """Code one label for each subject from 0, in order of first appearance. Missing is -1."""
    labels = np.asarray(_by_id(values, data, argument), dtype=object)
    if labels.shape != (len(data),):
        raise InputError(
            f"{argument} has shape {labels.shape}, but X has {len(data)} subjects. "
            "Give one label for each subject, in the order of X."
        )
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any() and not allow_missing:
        who = repr(data.subjects[codes.argmin()]) if data.subjects else codes.argmin()
        raise InputError(f"{argument}[{who}] is missing. Give every subject a label.")
    return codes, list(distinct)


def _by_id(values: Any, data: LabelledCurves, argument: str) -> Any:
    """Join by the rows' IDs, or by their people's where sessions are split and those are named."""
    if not data.subjects or not data.people:
        return values
    if isinstance(values, Mapping | pd.Series) and data.people != data.subjects:
        people = list(dict.fromkeys(data.people))
        if not isinstance(values.keys(), pd.RangeIndex) and any(match_ids(values.keys(), people)):
            found = dict(zip(people, by_subject(values, people, argument), strict=True))
            return [found[person] for person in data.people]
    return by_subject(values, data.subjects, argument)
