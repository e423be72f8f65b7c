"""A cohort's runs, in memory or on disk, and the view of them on one time axis."""

import math
import os
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import IO, Any, NamedTuple

import numpy as np

from .._defaults import Standardize
from .._support.errors import InputError
from .._support.limits import check_size

FEWEST_VOLUMES = 10  # for any check of a run's values

_WILD_SDS = 20
_WILD_SHARE_OF_PARCELS = 0.25
_SAMPLED_PARCELS = 32
SD_PER_MAD = 1.4826

MEMORY_BUDGET = 256 * 2**20  # Bytes.

Folder = str | os.PathLike[str] | None


# Putting one run's parcels on a common scale.


class ParcelScales(NamedTuple):
    """Each parcel's mean and standard deviation over a run's observed volumes."""

    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray) -> "ParcelScales":
        """Measure an array of shape (n_times, n_parcels). Under two volumes give NaN."""
        if len(observed) < 2:
            return cls(*np.full((2, observed.shape[1]), np.nan))
        observed = np.asarray(observed, dtype=np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(observed.mean(axis=0), observed.std(axis=0, ddof=1))

    def divisor(self, how: Standardize, baseline: np.ndarray | None = None) -> np.ndarray:
        """Give what standardizing divides each parcel by."""
        if how == "none":
            return np.ones(len(self.sd))
        level = self.mean if baseline is None else baseline
        scale = self.sd if how == "zscore" else np.abs(level) / 100
        return np.where((scale > 0) & ~np.isnan(self.mean), scale, np.nan)

    def standardize(
        self, values: np.ndarray, how: Standardize, baseline: np.ndarray | None = None
    ) -> np.ndarray:
        """Centre and scale the run that was measured, keeping its NaN."""
        values = np.asarray(values, dtype=np.float64)
        return values if how == "none" else (values - self.mean) / self.divisor(how, baseline)


def scale_run(
    values: np.ndarray, how: Standardize, baseline: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Scale a run of shape (n_times, n_parcels) over its observed volumes, keeping its NaN.

    Also give what each parcel was divided by. `baseline` is each parcel's mean before denoising,
    the reference of ``"psc"``. It defaults to the mean of `values`.
    """
    moments = ParcelScales.of(values[~np.isnan(values).all(axis=1)])
    return moments.standardize(values, how, baseline), moments.divisor(how, baseline)


# Volumes that are blank or wildly out of range. One of them would swamp its whole run.


def find_bad_volumes(values: np.ndarray, least_change: float = 0) -> np.ndarray:
    """Mark them in a run of shape (n_times, n_parcels), passing over what is NaN already.

    A wild value must also differ from its parcel's median by the share `least_change` of that.
    """
    bad = np.zeros(len(values), dtype=bool)
    gaps = np.isnan(values)
    kept, covered = np.flatnonzero(~gaps.all(axis=1)), np.flatnonzero(~gaps.all(axis=0))
    if len(kept) < FEWEST_VOLUMES or len(covered) < 2:
        return bad
    sample = values[np.ix_(kept, spaced(covered, _SAMPLED_PARCELS))]
    zeros = kept[~sample.any(axis=1)]
    bad[zeros] = ~values[np.ix_(zeros, covered)].any(axis=1)
    rest = ~bad[kept]
    if not rest.any():  # Its parcels are constant, which is another rule's matter.
        return np.zeros_like(bad)
    if rest.sum() < 2 * FEWEST_VOLUMES:  # The spread is too uncertain to call anything wild.
        return bad
    sample = sample[rest]
    centre = _medians(sample)
    distance = np.abs(sample - centre)
    spread = SD_PER_MAD * _medians(distance)
    is_wild = (distance > np.maximum(_WILD_SDS * spread, least_change * np.abs(centre))) & (
        spread > 0
    )
    bad[kept[rest]] = is_wild.sum(axis=1) >= max(2, _WILD_SHARE_OF_PARCELS * sample.shape[1])
    return bad


def _medians(columns: np.ndarray) -> np.ndarray:
    """Sort, which for short columns is several times quicker than `np.median`."""
    ordered = np.sort(columns, axis=0)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def describe_volumes(marked: np.ndarray) -> str:
    """Name some volumes in a message, counting from 1."""
    numbers = [str(volume + 1) for volume in np.flatnonzero(marked)]
    more = f" and {len(numbers) - 5} more" if numbers[5:] else ""
    return f"volume{'s' * (len(numbers) > 1)} {', '.join(numbers[:5])}{more}"


def spaced(positions: np.ndarray, at_most: int) -> np.ndarray:
    """Sample evenly, so that a check costs the same however large the data are."""
    count = min(len(positions), at_most)
    return positions[np.linspace(0, len(positions) - 1, count).round().astype(int)]


# Keeping series in memory while they are few, and in nameless temporary files after that.
#
# A nameless file vanishes with its process, however that ends.


class Placement(NamedTuple):
    """How and where series on one time axis are kept."""

    dtype: np.dtype
    on_disk: bool
    folder: Folder = None

    @classmethod
    def choose(cls, n_values: int, is_double: bool, folder: Folder) -> "Placement":
        """Keep series in memory if they fit the budget, and else as float32 on disk."""
        dtype = np.dtype(np.float64 if is_double and 8 * n_values <= MEMORY_BUDGET else np.float32)
        return cls(dtype, n_values * dtype.itemsize > MEMORY_BUDGET, folder)


class Spool:
    """The place of a cohort's runs, whose file lasts as long as any of them is in use."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._n_bytes = 0
        self.file: Any = None

    def put(self, values: np.ndarray) -> "np.ndarray | Spooled":
        """Keep a copy of a C-ordered array, which ``np.asarray`` gives back."""
        self._n_bytes += values.nbytes
        if self._n_bytes <= MEMORY_BUDGET // 8:  # The budget is for the view that is fitted.
            return values.copy()
        with _writing(self._folder):
            if self.file is None:
                self.file = _nameless_file(self._folder)
                weakref.finalize(self, _close, self.file)
            offset = self.file.seek(0, os.SEEK_END)
            self.file.write(values.data)
            self.file.flush()
        return Spooled(self, offset, values.shape, values.dtype)


@dataclass(frozen=True)
class Spooled:
    """An array in a spool's file. It is pickled as its values."""

    spool: Spool
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # Unlike seeking and reading, mapping is safe among threads.
        return np.array(np.memmap(self.spool.file, self.dtype, "r", self.offset, self.shape), dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)


def stack(rows: Iterable[np.ndarray], shape: tuple[int, ...], layout: Placement) -> np.ndarray:
    """Stack arrays one at a time, into memory or a read-only map."""
    if not layout.on_disk:
        return np.fromiter(rows, np.dtype((layout.dtype, shape[1:])), shape[0])
    # Plain writes, since pages written through a map would count as this process's memory.
    with _writing(layout.folder), _nameless_file(layout.folder) as file:
        for values in rows:
            file.write(np.ascontiguousarray(values).data)
        file.flush()
        return np.memmap(file, layout.dtype, mode="r", shape=shape)


def check_disk(source: object, n_values: int, folder: Folder = None) -> None:
    """Refuse at once series that memory and the scratch folder cannot hold."""
    n_bytes = 8 * n_values  # The spool and the stacked cohort each take four bytes or more.
    if n_bytes <= MEMORY_BUDGET:
        return
    with _writing(folder):
        free = shutil.disk_usage(folder or tempfile.gettempdir()).free
    if n_bytes > free:
        raise InputError(
            f"{source} needs about {n_bytes / 1e9:,.0f} GB of scratch space, and there are "
            f"{free / 1e9:,.0f} GB. Set TMPDIR to a larger folder, or analyse fewer subjects."
        )


def narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Convert to `dtype`, unless the values are beyond its range."""
    largest = np.fmax.reduce(np.abs(values), axis=None)
    if largest > np.finfo(dtype).max or 0 < largest < np.finfo(dtype).tiny:
        raise InputError(
            f"Values of about {largest:.0e} do not fit {dtype}, in which this cohort is kept. "
            "Rescale them, or use --standardize zscore."
        )
    return np.ascontiguousarray(values, dtype)


def _nameless_file(folder: Folder) -> IO[bytes]:
    return tempfile.TemporaryFile(prefix=".funfmc-", dir=folder)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # Closing tries a failed write again.
        file.close()


@contextmanager
def _writing(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Could not keep the cohort's series in {folder or tempfile.gettempdir()}: "
            f"{error.strerror or error}. Free some space there, or set TMPDIR to another folder."
        ) from error


# One run's series: as a reader offers it, and as the cohort stores it.


@dataclass(frozen=True)
class RunSeries:
    """A run that can be read on demand.

    `run` holds its acquisition entities, such as ``"ses-1_run-2"``, and `source` names its file.
    `load` gives an array of shape (n_times, n_parcels), in which a censored volume is a row of NaN
    and an uncovered parcel is a column of NaN. `session` is the bare label, such as ``"1"``.
    `scale` is what the reader divided each parcel by, if it standardized the run itself.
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


class StoredRun:
    """A run that was read once and is kept whole, with what it lacks in the part that is used.

    With `screen`, volumes that are blank or wildly out of range are censored, and marked in `bad`.
    """

    def __init__(
        self, series: RunSeries, labels: Sequence[str], spool: Spool, *, screen: bool = True
    ) -> None:
        values = _checked(series.load(), series.source, labels)
        # All but `load`, which can't be pickled and may hold a whole file.
        self.subject, self.session, self.run = series.subject, series.session, series.run
        self.source, self.t_r = series.source, series.t_r
        self.mean_fd, self.min_coverage = series.mean_fd, series.min_coverage
        self.scale = 1.0 if series.scale is None else series.scale
        self.bad = find_bad_volumes(values) if screen else np.zeros(len(values), dtype=bool)
        if self.bad.any():
            values = np.where(self.bad[:, None], np.nan, values)
        self.values = spool.put(values)
        self._inspect(values, labels)

    @property
    def n_times(self) -> int:
        """The number of volumes in use."""
        return len(self.censored)

    @property
    def n_kept(self) -> int:
        """The number of volumes in use that are not censored."""
        return int((~self.censored).sum())

    @property
    def name(self) -> str:
        """The subject and the run, as in ``sub-01_run-2``."""
        return run_name(self.subject, self.run)

    def observed(self) -> np.ndarray:
        """Read the volumes in use that are not censored."""
        values = self.cropped()
        return values[~self.censored] if self.censored.any() else values

    def cropped(self) -> np.ndarray:
        """Read the volumes in use."""
        return np.asarray(self.values)[: self.n_times]

    def crop(self, n_times: int, labels: Sequence[str]) -> None:
        """Stop using the end, which may leave a parcel constant."""
        self._inspect(self.cropped()[:n_times], labels)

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
        self.missing = uncovered | _is_constant(observed)
        self.moments = ParcelScales.of(observed)


def run_name(subject: str, run: str) -> str:
    """Name a run in a message or a table."""
    return f"{subject}_{run}" if run else subject


def check_distinct(names: list[str], what: str) -> None:
    """Refuse names that repeat, since tables are joined by them."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{what} hold {repeated[0]!r} more than once. Give each its own name.")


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


def _is_constant(observed: np.ndarray) -> np.ndarray:
    """Tell parcels that vary by no more than rounding, which z-scoring would blow up."""
    if len(observed) < 2:
        return np.zeros(observed.shape[1], dtype=bool)
    low, high = observed.min(axis=0), observed.max(axis=0)
    return high - low <= 4 * np.finfo(observed.dtype).eps * np.maximum(abs(low), abs(high))


def _first_place(flags: np.ndarray, labels: Sequence[str]) -> str:
    time, parcel = divmod(int(flags.argmax()), flags.shape[1])
    return f"at volume {time + 1} of parcel {labels[parcel]!r}"


# A cohort's runs as they came, and the view of them on one time axis.


class ScaledRun(NamedTuple):
    """A run as a fit sees it. ``values * scale`` undoes the division of standardizing."""

    values: np.ndarray  # (n_times, n_parcels)
    scale: np.ndarray  # (n_parcels,)


@dataclass(eq=False)
class HeldRuns:
    """Each row's runs in time order, with how to show them. Subsets share the stored runs."""

    rows: list[list[StoredRun]]
    standardize: Standardize
    dropped: np.ndarray  # (n_parcels,), bool
    layout: Placement
    joined: np.ndarray | None = None

    def scaled(self, run: StoredRun) -> ScaledRun:
        """Crop a run, standardize it, and blank the dropped parcels."""
        values = run.moments.standardize(run.cropped(), self.standardize)
        if self.dropped.any():
            values = np.where(self.dropped, np.nan, values)
        return ScaledRun(narrowed(values, self.layout.dtype), self.scale(run))

    def scale(self, run: StoredRun) -> np.ndarray:
        """Give what a run's parcels were divided by, here or by its reader."""
        return np.where(self.dropped, np.nan, run.moments.divisor(self.standardize) * run.scale)

    @cached_property
    def lengths(self) -> set[tuple[int, ...]]:
        """The lengths of a row's runs, in each form that occurs."""
        return {tuple(run.n_times for run in row) for row in self.rows}

    def run_lengths(self) -> tuple[int, ...]:
        """Give the lengths that every row's runs have, or nothing if they differ."""
        return next(iter(self.lengths)) if len(self.lengths) == 1 else ()

    def on_one_axis(self) -> np.ndarray:
        """Join each row's runs in time. This is a second copy, so it waits until it is needed."""
        if len(self.lengths) > 1:
            one, other = (" + ".join(map(str, own(self.lengths))) for own in (min, max))
            raise InputError(
                f"The subjects' runs differ in length ({one} and {other} volumes), so they make "
                "no single array. Pass the cohort itself, or take one subject's array with "
                "cohort[[row]].timeseries[0]."
            )
        if self.joined is None:
            rows = (np.concatenate([self.scaled(run).values for run in row]) for row in self.rows)
            shape = (len(self.rows), sum(self.run_lengths()), len(self.dropped))
            self.joined = stack(rows, shape, self.layout)
        return self.joined

    def take(self, positions: np.ndarray) -> "HeldRuns":
        """Keep some rows, reading nothing from disk."""
        # A view in memory is writable, and the subset must have what the user wrote there.
        joined = None if self.joined is None or self.layout.on_disk else self.joined[positions]
        return replace(self, rows=[self.rows[row] for row in positions], joined=joined)

    def __getstate__(self) -> dict[str, object]:
        # Another process can't open a nameless file, and can join the runs again.
        return vars(self) | ({"joined": None} if self.layout.on_disk else {})


def layout_of(runs: Sequence[StoredRun], folder: Folder) -> Placement:
    """Choose how these runs are shown, and where they are joined."""
    n_values = sum(run.n_times * len(run.missing) for run in runs)
    return Placement.choose(n_values, any(run.values.dtype == np.float64 for run in runs), folder)
