"""Which axis holds the subjects, the times and the parcels, and where the volumes stand in time."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._cohort.provenance import Finding
from .._defaults import TimeAxis
from .._discovery.companions import Run
from .._support.errors import InputError
from .._support.limits import check_size
from .._support.number_tables import read_number_table

TURN_REMEDY = "If each row is a parcel, give --time-axis columns, and if not, --time-axis rows."

IN_STEP = "runs that start late are put in step"

logger = logging.getLogger(__name__)


# Which axis of an array holds the subjects, and which the parcels.


class Axes(NamedTuple):
    """How to read an array: along `subjects`, transposing each slice or not, and why."""

    subjects: int
    transpose: bool
    finding: Finding


def find_axes(
    source: str,
    shape: tuple[int, ...],
    n_parcels: int | None,
    n_subjects: int | None = None,
    is_upright: bool = False,
    time_axis: TimeAxis | None = None,
) -> Axes:
    """Find the axes from the numbers of parcels and subjects, where those are known.

    An array that `is_upright`, as one with its own labels is taken to be, keeps the documented
    order wherever its shape allows. `time_axis` says how each subject's matrix lies.
    """
    last = len(shape) - 1
    usual = last - (time_axis == "columns")
    fitting = [usual] if n_parcels is None else [a for a, n in enumerate(shape) if n == n_parcels]
    if (is_upright or time_axis) and usual in fitting:
        fitting = [usual]
    if len(fitting) != 1:
        raise _unclear(source, shape, n_parcels, fitting)
    (parcels,) = fitting
    if len(shape) == 2:
        subjects, times, is_assumed = 0, 1 - parcels, False
    else:
        is_stated = time_axis is not None and parcels == usual
        subjects, times, is_assumed = _other_axes(source, shape, parcels, n_subjects, is_stated)
        if subjects and n_parcels is None:
            raise _other_subjects(source, shape, n_subjects)
        check_size(source, n_subjects=shape[subjects])
    check_size(source, n_times=shape[times], n_parcels=shape[parcels])

    axis = "columns" if parcels < times else "rows"
    if time_axis not in (None, axis):
        raise InputError(
            f"{source} has the shape {shape}, so its {n_parcels} parcels lie where --time-axis "
            f"{time_axis} would have its volumes. Check that option, and the atlas."
        )
    names = {subjects: "subjects", times: "times", parcels: "parcels"}
    decision = (
        axis if len(shape) == 2 else f"arrays of ({', '.join(map(names.__getitem__, range(3)))})"
    )
    if is_assumed:
        finding = Finding(
            "axis",
            f"{Path(source).name} has the shape {shape}, and is read as {shape[subjects]} subjects "
            f"with {shape[parcels]} parcels each",
            "assumed",
            "Save it as (subjects, times, parcels), or with `subjects`. For (subjects, parcels, "
            "times), give --time-axis columns.",
        )
    elif time_axis:
        finding = Finding("axis", decision, "option", "--time-axis")
    elif n_parcels and shape.count(n_parcels) == 1:
        finding = Finding("axis", decision, "data", f"the only axis that fits {n_parcels} parcels")
    else:
        finding = Finding("axis", decision, "convention", "the documented layout (--time-axis)")
    return Axes(subjects, parcels < times, finding)


def _other_axes(
    source: str, shape: tuple[int, ...], parcels: int, n_subjects: int | None, is_stated: bool
) -> tuple[int, int, bool]:
    """Give the axes of subjects and times, and whether only their sizes told them apart."""
    # Parcels first is the documented order in reverse, as MATLAB users keep it.
    subjects, times = {2: (0, 1), 1: (0, 2), 0: (2, 1)}[parcels]
    if n_subjects is not None and shape[subjects] != n_subjects:
        subjects, times = times, subjects
        if shape[subjects] != n_subjects:
            raise _other_subjects(source, shape, n_subjects)
    is_unnamed = n_subjects is None or shape[subjects] == shape[times]
    is_assumed = parcels != 2 and is_unnamed and not is_stated
    if is_assumed and shape[subjects] >= shape[times]:
        raise InputError(
            f"{source} has the shape {shape}, in which either of the axes beside the "
            f"{shape[parcels]} parcels may be the subjects. Save it as (subjects, times, parcels)."
        )
    return subjects, times, is_assumed


def _other_subjects(source: str, shape: tuple[int, ...], n_subjects: int | None) -> InputError:
    return InputError(
        f"{source} names {n_subjects} subjects, and its series have the shape {shape}. "
        "Save them as (subjects, times, parcels), with one name for each subject."
    )


def _unclear(
    source: str, shape: tuple[int, ...], n_parcels: int | None, fitting: list[int]
) -> InputError:
    order = "(subjects, times, parcels)" if len(shape) == 3 else "(times, parcels)"
    if fitting:
        return InputError(
            f"{source} has the shape {shape}, in which more than one axis fits the {n_parcels} "
            f"parcels. Say which is time with --time-axis, or save it as {order} with the "
            "parcels' names, as `labels` or as a header."
        )
    return InputError(
        f"{source} has the shape {shape}, and no axis fits the {n_parcels} parcels expected. "
        f"Check the atlas and the labels, and that the axes are {order}. If it has more "
        "columns than parcels, choose them with --columns."
    )


# The index of a table's rows, which tells where its volumes stand in time.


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
