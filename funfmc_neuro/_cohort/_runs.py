"""One run's series: as a reader offers it, and as the cohort stores it."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._limits import check_size
from ._standardize import Moments
from ._storage import Spool
from ._volumes import find_bad_volumes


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
        self.moments = Moments.of(observed)


def run_name(subject: str, run: str) -> str:
    """Name a run in a message or a table."""
    return f"{subject}_{run}" if run else subject


def natural_key(text: str) -> tuple[str | int, ...]:
    """Sort numbers as numbers, with ``run-02`` equal to ``run-2``."""
    parts = re.split(r"(\d+)", text)
    return tuple(int(part) if i % 2 else part for i, part in enumerate(parts))


def listed(values: Iterable[str], limit: int = 10) -> str:
    """List distinct values for a message."""
    ordered = sorted(sorted(set(values)), key=natural_key)
    more = f" and {len(ordered) - limit} more" if len(ordered) > limit else ""
    return ", ".join(ordered[:limit]) + more or "none"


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
