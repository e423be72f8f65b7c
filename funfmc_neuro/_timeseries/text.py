"""Reading one run from a text file: which way it lies, and where its volumes stand in time."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._atlas.atlas import Atlas
from .._cohort.provenance import Finding
from .._discovery.bids_names import is_pipeline_series
from .._discovery.companions import Run
from .._discovery.preference import named_atlas
from .._support.errors import InputError
from .._support.limits import check_size
from .._support.number_tables import NumberTable, read_number_table
from .._support.text_tables import as_number, is_value
from .columns import Aligner, recognise
from .options import TURN_REMEDY, SeriesOptions, find_axes
from .table import Table, fixed_by, real_names

logger = logging.getLogger(__name__)

IN_STEP = "runs that start late are put in step"

_FEW_ROWS = 4
_VOLUME = re.compile(r"(?i)(time[-_ ]?(point)?|vol(ume)?|frame|scan|tp|tr|(?P<bare>t))[-_ .]?\d+")


def read_text_run(run: Run, aligner: Aligner, clock: "Clock") -> Table:
    """Read a table with one column or one row for each parcel."""
    path, atlas = run.files[0], aligner.atlas
    # A pipeline's table is upright, even if it has as many volumes as parcels.
    if is_upright := is_pipeline_series(run.entities):
        atlas = named_atlas(run.entities) or atlas
    table = _without_other_statistics(read_number_table(path))
    axis = _time_axis(path, table, atlas, aligner.layout, is_upright)
    if axis.decision != "columns":
        values, findings = clock.place(path, table.values, table.row_labels)
        labels = table.header
    else:
        values, labels = _split_labels(table)
        values, findings = values.T, []
    check_size(path, n_times=values.shape[0], n_parcels=values.shape[1])
    return Table(values, real_names(labels, atlas), (axis, *findings))


def _without_other_statistics(table: NumberTable) -> NumberTable:
    """Keep the means, where 3dROIstats wrote more for each label: ``Mean_1``, ``Sigma_1``."""
    header = table.header or []
    if not (match := re.fullmatch(r"((?:NZ)?Mean)(_\S+) [A-Za-z]+\2", " ".join(header[:2]))):
        return table
    kept = [i for i, name in enumerate(header) if name.startswith(f"{match[1]}_")]
    return table._replace(values=table.values[:, kept], header=[header[i] for i in kept])


def _time_axis(
    path: Path, table: NumberTable, atlas: Atlas | None, layout: SeriesOptions, is_upright: bool
) -> Finding:
    """Go by the parcels' names, the user, the format, other names and then the shape."""
    values, header, index = table
    names = real_names(header, atlas)
    row_names = real_names(index) if index and not is_value(index[0]) else None
    for axis, labels in [("columns", row_names), ("rows", names)]:
        if labels and _are_parcels(labels, atlas):
            if layout.time_axis not in (None, axis):
                raise InputError(
                    f"{path} names parcels, such as {labels[0]!r}, where --time-axis "
                    f"{layout.time_axis} would have its volumes. Leave that option out."
                )
            return Finding("axis", axis, "name", "where the parcels' names stand")
    if layout.time_axis:
        return Finding("axis", layout.time_axis, "option", "--time-axis")
    if path.suffix == ".netts":
        return fixed_by("AFNI's netts files", "columns")
    if names and _are_volumes(names, has_names=row_names is not None):
        return Finding("axis", "columns", "name", "a header that counts volumes")
    are_distinct = 2 * len({*(row_names or ())}) > max(len(values), 2)  # unlike conditions
    if row_names and are_distinct and not _are_volumes(row_names, has_names=True):
        if names is None:
            raise InputError(
                f"{path} has names such as {row_names[0]!r} in its first column and none in a "
                f"header, so its {values.shape} table may be on its side. {TURN_REMEDY}"
            )
        stems = {re.sub(r"[\d.]+", "", name) for name in names}
        if len(stems) == 1 and not re.search("(?i)mean|roi|parcel|region|label|area", names[0]):
            decision = "The text in the first column is taken to name the volumes"
            return Finding("axis", decision, "assumed", TURN_REMEDY)
    if names:
        return Finding("axis", "rows", "name", "the header, which names the columns")
    n_parcels = layout.n_parcels(path, atlas, values.shape)
    shape, unlabelled = values.shape, _split_labels(table)[0].shape
    if len(values) == n_parcels:  # a column of labels is no volume
        shape = unlabelled
    elif shape != unlabelled and len(values) > _FEW_ROWS:
        raise InputError(
            f"{path} has whole numbers in its first column, which look like the labels of parcels "
            f"and not like a signal. {TURN_REMEDY}"
        )
    return find_axes(str(path), shape, n_parcels, is_upright=is_upright or bool(header)).finding


def _split_labels(table: NumberTable) -> tuple[np.ndarray, list[str] | None]:
    """Give the rows' labels, which may be whole numbers in any order before the measurements."""
    values, _, index = table
    first, rest = values[:, 0], values[:, 1:]
    are_labels = (first >= 0).all() and (first % 1 == 0).all() and len({*first}) == len(first) > 1
    if index is None and are_labels and np.nan_to_num(rest % 1).any():
        return rest, [f"{label:.0f}" for label in first]
    return values, index


def _are_volumes(names: list[str], has_names: bool) -> bool:
    """Tell names like ``timepoint_1``. ``t1`` counts only where the other side `has_names`."""
    return all((m := _VOLUME.fullmatch(name)) and (has_names or not m["bare"]) for name in names)


def _are_parcels(names: list[str], atlas: Atlas | None) -> bool:
    is_the_atlas = atlas and set((atlas.cortex_alone or atlas).parcels["name"]) <= set(names)
    return bool(is_the_atlas or recognise(names))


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
            start = min(paths)
            clocks[label] = Clock(True, start, len(read_number_table(paths[start]).values))
    return clocks


def _times(index: list[str] | None) -> np.ndarray | None:
    times = np.array([as_number(cell) for cell in index or []])
    return times if len(times) > 1 and np.isfinite(times).all() else None


def _in_volumes(times: np.ndarray) -> float:
    return float(times[0] / np.median(np.diff(times)))
