"""The index of a table's rows, which tells where its volumes stand in time."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._cohort import Finding
from ..._errors import InputError
from ..._limits import check_size
from ..._tables import read_number_table
from ..runs import Run
from ._axes import TURN_REMEDY

IN_STEP = "runs that start late are put in step"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Clock:
    """How to place a run's rows. Of runs that start apart, the first gives `start` and `length`."""

    is_locked: bool = True
    start: float | None = None  # in volumes
    length: int = 0

    def place(
        self, path: Path, values: np.ndarray, index: list[str] | None
    ) -> tuple[np.ndarray, list[Finding]]:
        """Put gaps where the index shows that volumes are missing."""
        times = _times(index)
        if index is None or times is None:
            return values, []
        steps = np.diff(times)
        if steps.min() <= 0:
            if len(set(times)) < len(times):  # joined runs each count anew
                return values, []
            raise InputError(
                f"{path} has {index[steps.argmin() + 1]} after {index[steps.argmin()]} in its "
                f"index, so its rows are not in the order of time. Sort them. {TURN_REMEDY}"
            )
        if (skips := steps > 1.75 * steps.min()).any():
            return self._with_gaps(path, values, index, np.where(skips, steps / steps.min(), 1))
        lag = 0 if self.start is None else round(_in_volumes(times) - self.start)
        if not 0 < lag < self.length:  # past that, the index runs on from one person to the next
            return values, []
        if (self.start, lag, len(values)) == (0, 1, self.length):
            decision = "An index from 1 and one from 0 are taken to start at the same volume"
            return values, [Finding("axis", decision, "assumed", "If not, add a row of n/a.")]
        logger.info("%s starts %d volumes late, which are put back as gaps.", path.name, lag)
        return delayed(values, lag), [Finding("axis", IN_STEP, "data", "their index")]

    def _with_gaps(
        self, path: Path, values: np.ndarray, index: list[str], steps: np.ndarray
    ) -> tuple[np.ndarray, list[Finding]]:
        if self.is_locked:
            gap = int(np.argmax(steps > 1))
            raise InputError(
                f"{path} skips from {index[gap]} to {index[gap + 1]} in its index, so it is out of "
                "step with other subjects. Put the volumes that were cut out back as rows of n/a, "
                f"or use --timing free. {TURN_REMEDY}"
            )
        check_size(path, n_times=int(min(steps.round().sum(), 1e18)) + 1)
        rows = np.r_[0, steps.round().cumsum()].astype(int)
        placed = np.full((rows[-1] + 1, values.shape[1]), np.nan)
        placed[rows] = values
        return placed, [Finding("axis", "volumes that were cut out are gaps", "data", "the index")]


def delayed(values: np.ndarray, n_volumes: int) -> np.ndarray:
    """Put gaps in place of the volumes that were cut from a run's start."""
    return np.pad(values.astype(float), ((n_volumes, 0), (0, 0)), constant_values=np.nan)


def set_clocks(runs: Sequence[Run], is_locked: bool) -> dict[str, Clock]:
    """Give the clock of each run's label, from the first rows of these text files."""
    starts: dict[str, dict[float, Path]] = defaultdict(dict)
    for run in runs if is_locked else []:
        with suppress(InputError):  # reading it in earnest will name the fault
            times = _times(read_number_table(run.files[0], max_rows=4).row_labels)
            if times is not None and np.diff(times).min() > 0:
                starts[run.label].setdefault(round(_in_volumes(times), 2), run.files[0])
    clocks = {run.label: Clock(is_locked) for run in runs}
    for label, paths in starts.items():
        if len(paths) > 1:
            clocks[label] = Clock(
                True, min(paths), len(read_number_table(paths[min(paths)]).values)
            )
    return clocks


def _times(index: list[str] | None) -> np.ndarray | None:
    with suppress(ValueError):
        times = np.array([float(cell.replace(",", ".")) for cell in index or []])
        return times if len(times) > 1 and np.isfinite(times).all() else None
    return None


def _in_volumes(times: np.ndarray) -> float:
    return float(times[0] / np.median(np.diff(times)))
