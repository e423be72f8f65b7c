"""The way of a run from its reader into a cohort's one store of series.

A reader offers a `RunSeries`. It is read once, screened, and waits in a `Spool` as it came while
the rules of inclusion judge it. The runs that stay are then scaled, once, into one read-only
array, of which `RunStore` holds views. Large arrays go to nameless temporary files, which vanish
with their process however that ends.
"""

import math
import mmap
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._defaults import Standardize
from .._engine.curves import release_pages
from .._support.errors import InputError
from .._support.limits import check_size
from .._support.wording import some

Folder = str | os.PathLike[str] | None

FEWEST_VOLUMES = 10  # for any check of a run's values
SD_PER_MAD = 1.4826

_MEMORY_BUDGET = 256 * 2**20  # Bytes.
_WILD_SDS = 12  # No volume of five real cohorts has two parcels past 11.
_STEADY_VOLUMES = 50  # A shorter run's spread is less sure, and so the limit is higher.
_SPIKY_SHARE_OF_VOLUMES = 0.1
_WILD_SHARE_OF_PARCELS = 0.25


@dataclass(frozen=True)
class RunSeries:
    """A run that can be read on demand.

    `run` holds its acquisition entities, such as ``"ses-1_run-2"``, and `source` names its file.
    `load` gives an array of shape (n_times, n_parcels), in which a censored volume is a row of NaN
    and an uncovered parcel is a column of NaN. `session` is the bare label, such as ``"1"``.
    `scale` is what the reader divided each parcel by, if it standardized the run itself.

    `events` reads the run's ``onset``, ``duration`` and ``trial_type``, on whose clock the first
    row is at `start_time` seconds. `first` counts the rows that were cut from the start to put the
    run in step, or is minus the number of gaps put there.
    """

    subject: str
    run: str
    source: str
    load: Callable[[], np.ndarray]
    t_r: float | None = None
    mean_fd: float = math.nan
    min_coverage: float = math.nan
    session: str | None = None
    scale: np.ndarray | None = None
    events: Callable[[], pd.DataFrame | None] | None = None
    start_time: float = 0.0
    first: int = 0
    image: Any = None  # how extraction can read the run's image again

    @property
    def name(self) -> str:
        """The subject and the run, as in ``sub-01_run-2``."""
        return run_name(self.subject, self.run)


class StoredRun:
    """A run that was read, with what it lacks in the part that is used.

    Volumes that are blank or wildly out of range are censored, and marked in `bad`. Once the run
    is in a `RunStore`, ``values * scale + offset`` is the series before any scaling.
    """

    values: np.ndarray  # (n_times, n_parcels)
    scale: np.ndarray  # (n_parcels,)
    offset: np.ndarray  # (n_parcels,)

    def __init__(self, series: RunSeries, labels: Sequence[str], spool: "Spool") -> None:
        values = _checked(series.load(), series.source, labels)
        # All but `load`, which can't be pickled and may hold a whole file.
        self.subject, self.session, self.run = series.subject, series.session, series.run
        self.name, self.source, self.t_r = series.name, series.source, series.t_r
        self.mean_fd, self.min_coverage = series.mean_fd, series.min_coverage
        self.start_time, self.first, self.image = series.start_time, series.first, series.image
        self.scale = np.ones(len(labels)) if series.scale is None else series.scale
        self.length, self.is_double = len(values) + series.first, values.dtype == np.float64
        self.bad = find_bad_volumes(values)
        if self.bad.any():
            values = np.where(self.bad[:, None], np.nan, values)
        self._read_back = spool.put(values)
        self._inspect(values, labels)

    @property
    def n_times(self) -> int:
        """The number of volumes in use."""
        return len(self.censored)

    @property
    def n_kept(self) -> int:
        """The number of volumes in use that are not censored."""
        return int((~self.censored).sum())

    def crop(self, n_times: int, labels: Sequence[str]) -> None:
        """Stop using the end, which may leave a parcel constant."""
        self._inspect(self._read_back()[:n_times], labels)

    def leave_spool(self, how: Standardize, dropped: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Give the values to store: cropped, standardized, and NaN in the `dropped` parcels."""
        raw = self._read_back()[: self.n_times]
        del self._read_back
        observed = raw[~self.censored] if self.censored.any() else raw
        if how == "psc":
            _check_baseline(observed[:, ~dropped], self.source)
        centre, divisor = _scaling(observed, how)
        divisor[dropped] = np.nan
        self.offset, self.scale = centre * self.scale, divisor * self.scale
        values = (raw - centre) / divisor
        if how == "none":  # Only unscaled values can be out of range.
            _check_range(values, dtype)
        return values.astype(dtype, copy=False)

    def _inspect(self, values: np.ndarray, labels: Sequence[str]) -> None:
        gaps = np.isnan(values)
        self.censored: np.ndarray = np.asarray(gaps.all(axis=1))
        uncovered = gaps.all(axis=0)
        observed = values[~self.censored] if self.censored.any() else values
        if gaps.any() and (stray := gaps & ~self.censored[:, None] & ~uncovered).any():
            raise InputError(
                f"{self.source} has NaN {_first_place(stray, labels)}. Only a whole volume "
                "(censored) or a whole parcel (not covered) can be missing: set one of them to NaN."
            )
        self.missing = uncovered
        if len(observed) > 1:  # What varies only by rounding is constant too.
            low, high = observed.min(axis=0), observed.max(axis=0)
            self.missing |= high - low <= 4 * np.finfo(values.dtype).eps * np.fmax(-low, high)


@dataclass(eq=False)
class RunStore:
    """The series of a cohort: each row's runs in time order. A subset shares their values."""

    series: list[list[np.ndarray]]  # each (its own length, n_parcels)
    runs: list[list[StoredRun]]  # what a loader knows of them, and empty for a user's arrays
    folder: Folder = None
    joined: np.ndarray | None = None  # (n_rows, n_times, n_parcels), read-only

    def __post_init__(self) -> None:
        self.lengths = {tuple(map(len, row)) for row in self.series}  # each form that occurs
        self.run_lengths = next(iter(self.lengths)) if len(self.lengths) == 1 else ()
        self.shape = len(self.series), max(map(sum, self.lengths)), self.series[0][0].shape[1]

    @classmethod
    def of_runs(
        cls, rows: list[list[StoredRun]], how: Standardize, dropped: np.ndarray, folder: Folder
    ) -> "RunStore":
        """Scale spooled runs into one array, which is float32 unless doubles fit in memory."""
        runs = [run for row in rows for run in row]
        ends = np.cumsum([run.n_times for run in runs])
        shape = int(ends[-1]), len(dropped)
        is_double = any(run.is_double for run in runs) and 8 * math.prod(shape) <= _MEMORY_BUDGET
        dtype = np.dtype(np.float64 if is_double else np.float32)
        volumes = _join(
            (run.leave_spool(how, dropped, dtype) for run in runs), shape, dtype, folder
        )
        for run, values in zip(runs, np.split(volumes, ends[:-1]), strict=True):
            run.values = values
        store = cls([[run.values for run in row] for row in rows], rows, folder)
        if store.run_lengths:
            store.joined = volumes.reshape(store.shape)
        return store

    @classmethod
    def of_arrays(cls, timeseries: Any, run_lengths: Sequence[int]) -> "RunStore":
        """View a user's 3-D array, or each subject's array or list of arrays, as they are."""
        if isinstance(timeseries, list | tuple) and timeseries:
            rows = [_runs_in(row, f"timeseries[{n}]") for n, row in enumerate(timeseries)]
            if len({run.shape[1] for row in rows for run in row}) > 1:
                raise InputError(
                    "The arrays of timeseries differ in their number of columns. "
                    "Give every run the same parcels, one in each column."
                )
            if any(len(row) > 1 or len(row[0]) != len(rows[0][0]) for row in rows):
                return cls(rows, [])
            timeseries = np.stack([row[0] for row in rows])
        joined = _with_axes(timeseries, "timeseries", "n_subjects", "n_times", "n_parcels").view()
        joined.flags.writeable = False
        if len(run_lengths) and (sum(run_lengths) != joined.shape[1] or min(run_lengths) < 1):
            raise InputError(
                f"run_lengths is {run_lengths}, and there are {joined.shape[1]} volumes. "
                "Give positive lengths with that sum."
            )
        parts = np.split(joined, np.cumsum(run_lengths[:-1], dtype=int), axis=1)
        return cls([list(row) for row in zip(*parts, strict=True)], [], joined=joined)

    def take(self, positions: Sequence[int]) -> "RunStore":
        """Keep some rows, copying no series."""
        runs = [self.runs[row] for row in positions] if self.runs else []
        return RunStore([self.series[row] for row in positions], runs, self.folder)

    def on_one_axis(self) -> np.ndarray:
        """Give the rows as one array. For a subset that is a copy, so it waits until now."""
        if not self.run_lengths:
            one, other = (" + ".join(map(str, own(self.lengths))) for own in (min, max))
            raise InputError(
                f"The subjects' runs differ in length ({one} and {other} volumes), so they make "
                "no single array. Pass the cohort itself, or take one subject's array with "
                "cohort[[row]].timeseries[0]."
            )
        if self.joined is None:
            runs = [run for row in self.series for run in row]
            dtype = np.result_type(*{run.dtype for run in runs})
            shape = self.shape[0] * self.shape[1], self.shape[2]
            self.joined = _join(runs, shape, dtype, self.folder).reshape(self.shape)
        return self.joined

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"joined": None}  # which would be a second copy of `series`


def run_name(subject: str, run: str) -> str:
    """Name a run in a message or a table."""
    return f"{subject}_{run}" if run else subject


def check_distinct(names: list[str], what: str) -> None:
    """Refuse names that repeat, since tables are joined by them."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{what} hold {repeated[0]!r} more than once. Give each its own name.")


# Values that a reader or a user gives.


def real_array(values: Any, name: str) -> np.ndarray:
    """Give an array of real numbers, with NaN where `values` are masked or missing."""
    if isinstance(values, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, values.dtypes)):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    if np.ma.is_masked(values):
        values = np.where(np.ma.getmask(values), np.nan, np.ma.getdata(values))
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


def _runs_in(row: Any, name: str) -> list[np.ndarray]:
    are_runs = isinstance(row, list | tuple) and row and np.ndim(row[0]) == 2
    runs = {f"{name}[{n}]": run for n, run in enumerate(row)} if are_runs else {name: row}
    return [_with_axes(run, own, "n_times", "n_parcels") for own, run in runs.items()]


def _with_axes(values: Any, name: str, *axes: str) -> np.ndarray:
    array = real_array(values, name)
    if array.ndim != len(axes) or not array.size:
        raise InputError(
            f"{name} has the shape {array.shape}. Give it the shape ({', '.join(axes)})."
        )
    return array


def _checked(values: np.ndarray, source: str, labels: Sequence[str]) -> np.ndarray:
    if values.ndim != 2 or values.shape[1] != len(labels) or not len(values):
        raise InputError(
            f"{source} has the shape {values.shape}, where (n_times, {len(labels)}) is needed. "
            "Give every run the same parcels, one in each column."
        )
    check_size(source, n_times=len(values))
    values = np.ascontiguousarray(values, np.float32 if values.dtype == np.float32 else np.float64)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{source} has an infinite value {_first_place(infinite, labels)}. "
            "Mend the series, or leave this subject out."
        )
    return values


def _first_place(flags: np.ndarray, labels: Sequence[str]) -> str:
    time, parcel = divmod(int(flags.argmax()), flags.shape[1])
    return f"at volume {time + 1} of parcel {labels[parcel]!r}"


# Volumes that are blank or wildly out of range. One of them would swamp its whole run.


def find_bad_volumes(values: np.ndarray, least_change: float = 0) -> np.ndarray:
    """Mark them in a run of shape (n_times, n_parcels), passing over what is NaN already.

    A wild value must also differ from its parcel's median by the share `least_change` of that.
    """
    gaps = np.isnan(values)
    kept, covered = ~gaps.all(axis=1), ~gaps.all(axis=0)
    observed = values[np.ix_(kept, covered)] if gaps.any() else values
    is_bad = np.count_nonzero(observed, axis=1) == 0
    bad = np.zeros(len(values), dtype=bool)
    # Parcels that are constant are another rule's matter.
    if len(observed) >= FEWEST_VOLUMES and covered.sum() > 1 and not is_bad.all():
        is_bad[~is_bad] = wild_volumes(observed[~is_bad], least_change)
        bad[kept] = is_bad
    return bad


def wild_volumes(observed: np.ndarray, least_change: float = 0) -> np.ndarray:
    """Mark the volumes in which two parcels spike, or a quarter of them are wild for longer."""
    n_times, n_parcels = observed.shape
    if n_times < 2 * FEWEST_VOLUMES:  # The spread is too uncertain to call anything wild.
        return np.zeros(n_times, dtype=bool)
    limit = _WILD_SDS * max(1, _STEADY_VOLUMES / n_times) ** 0.5

    def outside(columns: np.ndarray, sample: np.ndarray, n_sds: float) -> np.ndarray:
        centre = _medians(sample)
        spread = SD_PER_MAD * _medians(np.abs(sample - centre))
        reach = np.maximum(n_sds * spread, least_change * np.abs(centre))
        return np.abs(columns - centre) > np.where(spread > 0, reach, np.inf)

    # Medians are slow, so those of a few volumes pick the parcels that are worth the whole run's.
    suspects = observed[:, outside(observed, spaced(observed, _STEADY_VOLUMES), limit / 2).any(0)]
    is_wild = outside(suspects, suspects, limit)
    is_spike = is_wild & (is_wild.mean(axis=0) <= _SPIKY_SHARE_OF_VOLUMES)
    is_general = is_wild.sum(axis=1) >= max(2, _WILD_SHARE_OF_PARCELS * n_parcels)
    return is_general | (is_spike.sum(axis=1) >= 2)


def _medians(columns: np.ndarray) -> np.ndarray:
    """Sort, which for short columns is several times quicker than `np.median`."""
    ordered = np.sort(columns, axis=0)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def describe_volumes(marked: np.ndarray) -> str:
    """Name some volumes in a message, counting from 1."""
    numbers = [str(volume + 1) for volume in np.flatnonzero(marked)]
    return f"{'volumes' if numbers[1:] else 'volume'} {some(numbers, 5)}"


def spaced(positions: np.ndarray, at_most: int) -> np.ndarray:
    """Sample evenly, so that a check costs the same however large the data are."""
    count = min(len(positions), at_most)
    return positions[np.linspace(0, len(positions) - 1, count).round().astype(int)]


# Putting one run's parcels on a common scale.


def scale_run(
    values: np.ndarray, how: Standardize, baseline: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Scale a run of shape (n_times, n_parcels) over its observed volumes, keeping its NaN.

    Also give what each parcel was divided by. `baseline` is each parcel's mean before denoising,
    the reference of ``"psc"``. It defaults to the mean of `values`.
    """
    centre, divisor = _scaling(values[~np.isnan(values).all(axis=1)], how, baseline)
    return (values - centre) / divisor, divisor


def _scaling(
    observed: np.ndarray, how: Standardize, baseline: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Give each parcel's centre and divisor, which are NaN where it has no scale."""
    n_times, n_parcels = observed.shape
    if how == "none":
        return np.zeros(n_parcels), np.ones(n_parcels)
    if n_times < 2:
        return np.full(n_parcels, np.nan), np.full(n_parcels, np.nan)
    observed = np.asarray(observed, dtype=np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = observed.mean(axis=0)
        level = mean if baseline is None else baseline
        divisor = observed.std(axis=0, ddof=1) if how == "zscore" else np.abs(level) / 100
    return mean, np.where((divisor > 0) & ~np.isnan(mean), divisor, np.nan)


def _check_baseline(observed: np.ndarray, source: str) -> None:
    if (np.abs(observed.mean(axis=0)) < observed.std(axis=0)).any():
        raise InputError(
            f"{source} is centred near zero, so it has no baseline for percent signal change. "
            "Use --standardize zscore or none."
        )


def _check_range(values: np.ndarray, dtype: np.dtype) -> None:
    largest = np.fmax.reduce(np.abs(values), axis=None)
    if largest > np.finfo(dtype).max or 0 < largest < np.finfo(dtype).tiny:
        raise InputError(
            f"Values of about {largest:.0e} do not fit {dtype}, in which this cohort is kept. "
            "Rescale them, or use --standardize zscore."
        )


# Keeping series in memory while they are few, and on disk after that.


class Spool:
    """Where runs wait, as they came, until it is settled which stay and how long they are."""

    def __init__(self, folder: Folder) -> None:
        self.folder = os.fspath(folder) if folder else None
        # Most of the budget is left for the store.
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BUDGET // 8, dir=self.folder)  # noqa: SIM115

    def put(self, values: np.ndarray) -> Callable[[], np.ndarray]:
        """Keep a copy of a C-ordered array, and give the function that reads it back."""
        with _writing(self.folder):
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(values.data)
            self._file.flush()
        return partial(self._read, start, values.shape, values.dtype)

    def _read(self, start: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        self._file.seek(start)
        return np.ndarray(shape, dtype, self._file.read(math.prod(shape) * dtype.itemsize))

    def close(self) -> None:
        """Give the space back."""
        with suppress(OSError):  # Closing tries a failed write again.
            self._file.close()


def check_disk(source: object, n_values: int, folder: Folder = None) -> None:
    """Refuse at once series that memory and the scratch folder cannot hold."""
    n_bytes = 8 * n_values  # The spool and the store each take four bytes or more.
    if n_bytes <= _MEMORY_BUDGET:
        return
    with _writing(folder):
        free = shutil.disk_usage(folder or tempfile.gettempdir()).free
    if n_bytes > free:
        raise InputError(
            f"{source} needs about {n_bytes / 1e9:,.0f} GB of scratch space, and there are "
            f"{free / 1e9:,.0f} GB in {folder or tempfile.gettempdir()}. {_more_room(folder)}."
        )


def _join(
    runs: Iterable[np.ndarray], shape: tuple[int, int], dtype: np.dtype, folder: Folder
) -> np.ndarray:
    """Join runs in time, one at a time, into a read-only array in memory or on disk."""
    if math.prod(shape) * dtype.itemsize <= _MEMORY_BUDGET:
        volumes, start = np.empty(shape, dtype), 0
        for run in runs:
            volumes[start : start + len(run)] = run
            start += len(run)
        volumes.flags.writeable = False
        return volumes
    # Plain writes, since pages written through a map would count as this process's memory.
    with _writing(folder), tempfile.TemporaryFile(dir=folder) as file:
        for run in runs:
            file.write(np.ascontiguousarray(run, dtype).data)
            release_pages([run])
        file.flush()
        # Not a numpy.memmap, which joblib's workers would try to open by its name.
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


@contextmanager
def _writing(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Could not keep the cohort's series in {folder or tempfile.gettempdir()}: "
            f"{error.strerror or error}. {_more_room(folder)}."
        ) from error


def _more_room(folder: Folder) -> str:
    elsewhere = (
        "choose an output folder (cache_dir in Python)" if folder else "set TMPDIR to a folder"
    )
    return f"Free some space there, or {elsewhere} on a larger disk"
