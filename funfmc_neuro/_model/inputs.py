"""Turning what users pass to a model into labelled curves, or into one clear error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._atlas.atlas import Atlas
from .._atlas.subcortex import match_atlas
from .._cohort.cohort import Cohort, people_of, runs_of, scales_of
from .._cohort.run_store import ScaledRun
from .._cohort.subjects import by_subject, match_ids
from .._engine.curves import Curves, Series
from .._engine.intervals import family_errors
from .._support.errors import InputError, warn
from .._support.limits import check_size
from .._support.text_tables import warn_of_lookalikes
from .._support.wording import join_words
from .result import Result

_SHAPE = "(n_subjects, n_times, n_parcels)"
_DENOISING = ("denoise_strategy", "fd_thresh", "high_pass", "low_pass")
PARCEL_COLUMNS = ["index", "name", "hemisphere", "network"]

_Z_SCORED_SPREAD = 0.01
_ROWS_TO_INSPECT = 5

# Of a subject's size. It forgives single precision, and a detour through a text file.
_TOLERANCE = 1e-5


# Turning what users pass to `fit` into labelled curves, or into one clear error.


@dataclass(frozen=True, eq=False)
class PaddedSeries:
    """Subjects that are read one at a time. One that is shorter than `shape` ends in NaN."""

    read: Callable[[int], np.ndarray]
    shape: tuple[int, ...]

    def __getitem__(self, row: int) -> np.ndarray:
        values = self.read(row)
        if len(values) == self.shape[1]:
            return values
        return np.vstack([values, np.full((self.shape[1] - len(values), self.shape[2]), np.nan)])


@dataclass(frozen=True, eq=False)
class Data:
    """Series with whatever labels came with them."""

    series: Series
    labels: list[str] | None = None
    subjects: list[str] | None = None
    atlas: Atlas | None = None
    run_lengths: tuple[int, ...] = ()
    cohort: Cohort | None = None

    def __len__(self) -> int:
        return self.series.shape[0]

    @property
    def may_have_gaps(self) -> bool:
        """Whether a whole volume or parcel of NaN is known to be missing, rather than a mistake."""
        return self.cohort is not None or isinstance(self.series, PaddedSeries)

    @property
    def is_locked(self) -> bool:
        """Whether a time point is the same moment for everyone."""
        return self.cohort is None or self.cohort.timing == "locked"

    @property
    def people(self) -> list[str] | None:
        """Each row's person, which repeats where sessions are split."""
        return None if self.cohort is None else people_of(self.cohort)

    @property
    def preparation(self) -> dict[str, Any]:
        """Those of the loader's settings that other people's series should share."""
        if self.cohort is None:
            return {}
        record = self.cohort.provenance
        names = ["standardize", *(_DENOISING if record.is_extracted else ())]
        return {name: record[name] for name in names if name in record}

    def runs(self, row: int) -> list[ScaledRun]:
        """Give one subject's runs."""
        if self.cohort is not None:
            return runs_of(self.cohort, row)
        return [ScaledRun(self.series[row], np.ones(self.series.shape[2]))]

    def parcel_table(self) -> pd.DataFrame:
        """List the columns' index, name, hemisphere and network."""
        if self.atlas is not None:
            return self.atlas.parcels[PARCEL_COLUMNS].copy()
        index = np.arange(1, self.series.shape[2] + 1)
        names = self.labels or [f"parcel_{position}" for position in index]
        return pd.DataFrame({"index": index, "name": names}).reindex(columns=PARCEL_COLUMNS)

    def name_subject(self, position: int) -> str:
        """Name a subject in a message."""
        return self.subjects[position] if self.subjects else f"X[{position}]"

    def name_parcel(self, position: int) -> str:
        """Name a parcel in a message."""
        return f"parcel {self.labels[position]!r}" if self.labels else f"column {position}"


@dataclass(frozen=True, eq=False)
class CheckedData:
    """Curves with no stray gap, not yet centred, and what one look at each subject showed."""

    curves: Curves
    scales: np.ndarray  # each subject's standard deviation over time
    fingerprints: np.ndarray  # each subject's size, and then a few fixed projections
    unvarying: np.ndarray  # the parcels in which all subjects are alike


def read_data(X: Any, any_lengths: bool = False) -> Data:
    """Accept a cohort, a 3-D array, or a list of 2-D arrays or data frames."""
    if isinstance(X, Cohort):
        labels = list(X.labels), list(X.subjects), X.atlas
        if X.timing == "locked":
            return Data(X.timeseries, *labels, X.run_lengths, X)
        return Data(PaddedSeries(partial(_joined_runs, X), X.shape), *labels, (), X)
    data = _read_list(X, any_lengths) if isinstance(X, list | tuple) else Data(_as_real_array(X))
    shape = data.series.shape
    if len(shape) == 2:
        raise InputError(
            f"X has shape {shape}, which looks like one subject's series, and the method needs "
            f"many subjects: {_SHAPE}. For one number per subject and parcel, pass X[:, None, :]."
        )
    if len(shape) != 3 or 0 in shape:
        raise InputError(f"X has shape {shape}. Pass a Cohort, or an array of shape {_SHAPE}.")
    return data


def _joined_runs(cohort: Cohort, row: int) -> np.ndarray:
    return np.concatenate([run.values for run in runs_of(cohort, row)])


def check_data(data: Data, n_jobs: int | None) -> CheckedData:
    """Check every value, and leave out the parcels that a cohort has dropped."""
    n_subjects, n_times, n_parcels = data.series.shape
    check_size("X", n_subjects=n_subjects, n_times=n_times, n_parcels=n_parcels)
    curves = replace(
        Curves.of(data.series), n_jobs=n_jobs, run_lengths=data.run_lengths or (n_times,)
    )
    if data.may_have_gaps:
        curves = replace(curves, parcels=np.setdiff1d(curves.parcels, _dropped(data.series)))
    if len(curves.parcels) < 2:
        raise InputError(f"X has {len(curves.parcels)} usable parcel(s), and a cluster needs two.")
    summaries = curves.stack(partial(_summarise, data, curves.parcels))
    scales, sizes, marks = summaries[:, 0], summaries[:, 1], summaries[:, 2:]
    fingerprints = np.column_stack([sizes, marks @ _waves(marks.shape[1], 3)])
    return CheckedData(curves, scales, fingerprints, curves.parcels[np.ptp(marks, axis=0) == 0])


def encode_labels(
    values: Any, data: Data, argument: str, allow_missing: bool = False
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
    warn_of_lookalikes((label for label in distinct if isinstance(label, str)), argument)
    return codes, list(distinct)


def family_codes(groups: Any, data: Data) -> np.ndarray:
    """Code each row's family from 0. A person's sessions are one family, whatever the `groups`."""
    people = pd.factorize(np.array(data.people))[0] if data.people else np.arange(len(data))
    if groups is None:
        return people
    families, _ = encode_labels(groups, data, "groups")
    if (divided := pd.Series(families).groupby(people).transform("nunique") > 1).any():
        raise InputError(
            f"groups gives {data.name_subject(int(divided.argmax()))} another label than that "
            "person's other sessions. Give all of a person's rows the same one."
        )
    return families


def _by_id(values: Any, data: Data, argument: str) -> Any:
    """Join by the rows' IDs, or by their people's where sessions are split and those are named."""
    if not data.subjects or not data.people:
        return values
    if isinstance(values, Mapping | pd.Series) and data.people != data.subjects:
        people = list(dict.fromkeys(data.people))
        if not isinstance(values.keys(), pd.RangeIndex) and any(match_ids(values.keys(), people)):
            found = dict(zip(people, by_subject(values, people, argument), strict=True))
            return [found[person] for person in data.people]
    return by_subject(values, data.subjects, argument)


def _dropped(series: Series) -> np.ndarray:
    """Find the parcels that every subject lacks."""
    lacking = np.arange(series.shape[2])
    for row in range(series.shape[0]):
        if not len(lacking := lacking[np.isnan(series[row][:, lacking]).all(axis=0)]):
            break
    return lacking


def _as_real_array(values: Any, name: str = "X") -> np.ndarray:
    if isinstance(values, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, values.dtypes)):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths. Make it rectangular.") from error
    if array.dtype.kind not in "fiub":
        raise InputError(
            f"{name} is a {type(values).__name__} of {array.dtype}, not of real numbers. "
            "To read files, use load_timeseries or load_bids."
        )
    return array


def _read_list(subjects: Sequence[Any], any_lengths: bool) -> Data:
    if not subjects:
        raise InputError("X is an empty list. Pass one (n_times, n_parcels) array per subject.")
    labels = _column_names(subjects[0])
    arrays: list[np.ndarray] = []
    for position, subject in enumerate(subjects):
        array = _as_real_array(subject, f"X[{position}]")
        alike = slice(any_lengths and array.ndim == 2, None)
        if arrays and array.shape[alike] != arrays[0].shape[alike]:
            raise InputError(
                f"X[{position}] has shape {array.shape}, but X[0] has {arrays[0].shape}. Subjects "
                "need the same time points and parcels: crop them, or load them with "
                "load_timeseries(timing='free')."
            )
        names = _column_names(subject)
        if (names is None) != (labels is None):
            warn(
                f"Only one of X[0] and X[{position}] names its columns, so they are taken to be "
                "in one order. Give every subject the same column names."
            )
        if not any_lengths:
            array = array[_row_order(subject, subjects[0], position)]
        arrays.append(array[:, _column_order(names, labels, f"X[{position}]")] if labels else array)
    match = match_atlas(labels) if labels else None
    in_atlas_order = match is not None and np.array_equal(match[1], np.arange(len(labels or ())))
    series: Series
    if len({array.shape for array in arrays}) == 1:
        series = np.stack(arrays)
    else:
        shape = len(arrays), max(map(len, arrays)), arrays[0].shape[1]
        series = PaddedSeries(arrays.__getitem__, shape)
    return Data(series, labels, atlas=match[0] if match and in_atlas_order else None)


def model_columns(data: Data, names: list[str] | None, n_parcels: int) -> np.ndarray:
    """Give the column of `data` for each of a model's parcels, by name where both have names."""
    if data.series.shape[2] != n_parcels:
        raise InputError(
            f"X has {data.series.shape[2]} parcels, and the model has {n_parcels}. "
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
    if not isinstance(subject, pd.DataFrame) or not isinstance(first, pd.DataFrame):
        return slice(None)
    if subject.index.equals(first.index):
        return slice(None)
    if subject.index.is_unique and set(subject.index) == set(first.index):
        return subject.index.get_indexer(first.index)
    if subject.index.isin(first.index).any() and not isinstance(first.index, pd.MultiIndex):
        warn(
            f"The rows of X[{position}] start at {subject.index[0]}, and those of X[0] at "
            f"{first.index[0]}, and their labels differ. They are matched by position. If the "
            "labels are times, crop the frames to those that they share."
        )
    return slice(None)


def _column_names(subject: Any) -> list[str] | None:
    if isinstance(subject, pd.DataFrame) and not isinstance(subject.columns, pd.RangeIndex):
        return [str(column) for column in subject.columns]
    return None


def _summarise(data: Data, parcels: np.ndarray, chunk: np.ndarray, rows: slice) -> np.ndarray:
    """Give each subject's scale and size, then one number that marks each of its curves."""
    with np.errstate(invalid="ignore"):
        summaries = _summaries(chunk)
    for subject in np.flatnonzero(~np.isfinite(summaries).all(axis=1)).tolist():
        observed = _observed_volumes(data, parcels, chunk[subject], rows.start + subject)
        summaries[subject] = _summaries(observed[None])
    return summaries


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


def _observed_volumes(
    data: Data, parcels: np.ndarray, curves: np.ndarray, subject: int
) -> np.ndarray:
    """Drop a cohort's censored volumes, and refuse any other value that is not finite."""
    censored = np.isnan(curves).all(axis=1) & data.may_have_gaps
    bad = np.argwhere(~np.isfinite(curves) & ~censored[:, None])
    if len(bad) or censored.all():
        time, parcel = bad[0] if len(bad) else (0, 0)
        value = "NaN" if np.isnan(curves[time, parcel]) else "an infinite value"
        raise InputError(
            f"{data.name_subject(subject)} has {value} at time point {time} of "
            f"{data.name_parcel(parcels[parcel])}. Remove that subject or parcel, or read the "
            "series with load_timeseries, which records what it leaves out."
        )
    return curves[~censored]


# Two other views of the subjects' series: centred on themselves, and with z-scoring undone.
#
# Z-scoring divides a parcel by a standard deviation that includes its noise, so a noisier subject
# seems to have smaller loadings. To compare subjects, each run gets its own standard deviations
# back, and is divided by the cohort's typical ones.


class OwnSeries(NamedTuple):
    """Any subjects on a model's parcels, each in a form that depends on no other."""

    data: Data
    curves: Curves  # a subject's Gram matrix, over `curves.shape[1]`, is its covariance
    present: np.ndarray  # which of the model's kept parcels the curves have
    came_z_scored: bool  # so that it could not be undone


def own_series(result: Result, X: Any) -> OwnSeries:
    """Read `X`, centre each run on itself, and undo z-scoring."""
    data = read_data(X, any_lengths=True)
    if data.series.shape[1] < 3:
        raise InputError(
            f"X has {data.series.shape[1]} time point(s), too few for one subject's own results."
        )
    columns = model_columns(data, result.names, len(result.parcels))[result.kept]
    curves = check_data(data, result.n_jobs).curves
    present = np.isin(columns, curves.parcels)
    if not present.all():
        warn(
            f"X has dropped {(~present).sum()} of the model's parcels, such as "
            f"{data.name_parcel(columns[~present][0])}. Results come from the others."
        )
    _warn_of_other_preparation(result, data)
    units = units_for(result, data)
    curves = view(data, curves, units, on_own_time=True, columns=columns[present]).centred()
    return OwnSeries(data, curves, present, came_z_scored(data))


def _warn_of_other_preparation(result: Result, data: Data) -> None:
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


def typical_units(data: Data) -> np.ndarray | None:
    """Give each parcel's geometric mean standard deviation, where the loader z-scored the runs."""
    if data.cohort is None or data.cohort.provenance.standardize != "zscore":
        return None
    return None if came_z_scored(data) else np.exp(np.log(scales_of(data.cohort)).mean(axis=0))


def units_for(result: Result, data: Data) -> np.ndarray | None:
    """Give the units for the columns of z-scored `data`: the model's, or failing that its own."""
    own = typical_units(data)
    if own is None or result.units is None:
        return own
    own[model_columns(data, result.names, len(result.parcels))] = result.units
    return own


def came_z_scored(data: Data) -> bool:
    """Tell whether all parcels had one standard deviation already when we got them."""

    def spread(run: ScaledRun) -> float:
        usable = ~np.isnan(run.values).all(axis=0)
        sizes = np.nanstd(run.values[:, usable], axis=0) * run.scale[usable]
        return sizes.std() / sizes.mean() if sizes.any() else np.inf

    rows = range(min(len(data), _ROWS_TO_INSPECT))
    return all(spread(data.runs(row)[0]) < _Z_SCORED_SPREAD for row in rows)


def view(
    data: Data,
    curves: Curves,
    units: np.ndarray | None = None,
    *,
    on_own_time: bool,
    columns: np.ndarray | None = None,
) -> Curves:
    """Show the subjects of uncentred `curves` in `units`, and each on its own time if asked."""
    if units is None and not on_own_time:
        return curves
    columns = curves.parcels if columns is None else columns
    read = partial(_read_subject, data, columns, units, on_own_time)
    series = PaddedSeries(read, (*data.series.shape[:2], len(columns)))
    run_lengths = (series.shape[1],) if on_own_time else curves.run_lengths
    return replace(
        curves,
        series=series,
        parcels=np.arange(len(columns)),
        run_lengths=run_lengths,
        is_locked=not on_own_time,
    )


def _read_subject(
    data: Data, columns: np.ndarray, units: np.ndarray | None, on_own_time: bool, row: int
) -> np.ndarray:
    parts = []
    for run in data.runs(row):
        values = run.values.take(columns, axis=1).astype(float, copy=False)
        if units is not None:
            ratios = run.scale[columns] / units[columns]
            values *= ratios / np.exp(np.log(ratios).mean())  # a run's overall gain means nothing
        if on_own_time and (observed := ~np.isnan(values[:, 0])).any():
            values -= (values if observed.all() else values[observed]).mean(axis=0)
        parts.append(values)
    joined = np.concatenate(parts) if len(parts) > 1 else parts[0]
    if on_own_time:  # so that each subject counts once, however long it was scanned
        joined *= np.sqrt(data.series.shape[1] / np.count_nonzero(~np.isnan(joined[:, 0])))
    return joined


# Recognising the data of a fit, in whatever order its subjects come.


class TrainingData(NamedTuple):
    """The data as they were given, and their uncentred curves in the order of the fit."""

    data: Data
    curves: Curves


def training_data(result: Result, X: Any, undo_z_scoring: bool = False) -> TrainingData:
    """Read the data of the fit again, realign its subjects by ID, and refuse any other data."""
    data = read_data(X)
    checked = check_data(data, result.n_jobs)
    expected = (len(result.families), sum(result.run_lengths), len(result.parcels))
    if data.series.shape != expected or not np.array_equal(checked.curves.parcels, result.kept):
        raise InputError(
            f"X has shape {data.series.shape} with {len(checked.curves.parcels)} usable parcels, "
            f"and the model was fitted to {expected} with {len(result.kept)}. Pass the same data."
        )
    if result.named and data.labels and data.labels != list(result.parcels["name"]):
        raise InputError("X has other parcel names than the model. Pass the data of the fit.")

    order = np.arange(len(result.families))
    if data.subjects and result.subjects and set(data.subjects) == set(result.subjects):
        order = pd.Index(data.subjects).get_indexer(pd.Index(result.subjects))
    curves = replace(checked.curves, subjects=order, run_lengths=result.run_lengths)
    if not (same := _same_subjects(result, curves, checked.fingerprints[order])).all():
        raise InputError(
            f"X is not the data that the model was fitted to: {data.name_subject(order[~same][0])} "
            "differs. Pass the same data, and in the same order unless a Cohort names its subjects."
        )
    units = units_for(result, data) if undo_z_scoring else None
    return TrainingData(data, view(data, curves, units, on_own_time=not result.is_locked))


def _same_subjects(result: Result, curves: Curves, fingerprints: np.ndarray) -> np.ndarray:
    if result.fingerprints is not None:
        gaps = np.abs(fingerprints - result.fingerprints).max(axis=1)
        return gaps <= _TOLERANCE * result.fingerprints[:, 0]
    # Format 1 has no fingerprints, but only the same data in the same order give its errors.
    _, influence = result.method.solve(curves.centred(), result.basis, result.fit)
    gaps = np.abs(family_errors(influence, result.families) - result.fit.errors).max(axis=(1, 2))
    return (gaps <= 1e-3 * np.abs(result.fit.errors).max())[result.families]
