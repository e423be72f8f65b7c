"""How series lie where they don't say: what the user tells, and what their shape shows."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, get_args

from .. import _defaults
from .._atlas.atlas import Atlas
from .._atlas.label_tables import read_parcel_table
from .._cohort.provenance import Finding
from .._cohort.run_store import check_distinct
from .._support.errors import InputError, object_to
from .._support.limits import MAX_TIMES, check_size
from .._support.text_tables import read_rows
from .table import Table, label_numbers

Columns = str | Iterable[int] | None
ColumnNames = str | os.PathLike[str] | Iterable[str] | None

BACKGROUND = re.compile(r"(?i)background\S*|unknown|none|\?+")
TURN_REMEDY = "If each row is a parcel, give --time-axis columns, and if not, --time-axis rows."


@dataclass(frozen=True, eq=False)
class SeriesOptions:
    """The axis of time, and the columns' choice and names. `load_timeseries` describes each."""

    time_axis: _defaults.TimeAxis | None = None
    columns: Columns = None
    column_names: ColumnNames = None
    extra_parcels: _defaults.ExtraParcels = _defaults.EXTRA_PARCELS

    def __post_init__(self) -> None:
        if self.time_axis not in (None, *get_args(_defaults.TimeAxis)):
            raise InputError(f"time_axis is {self.time_axis!r}. Use 'rows' or 'columns'.")
        if self.extra_parcels not in get_args(_defaults.ExtraParcels):
            raise InputError(f"extra_parcels is {self.extra_parcels!r}. Use 'drop' or 'keep'.")
        self.positions, self.names  # noqa: B018 - a fault is refused now, not at its first use

    @cached_property
    def positions(self) -> list[int] | None:
        """The columns to keep, counted from 0."""
        return None if self.columns is None else _positions(self.columns)

    @cached_property
    def names(self) -> list[str] | None:
        """The names of all columns, or of those that are kept."""
        given = self.column_names
        if given is None:
            return None
        is_file = isinstance(given, str | os.PathLike)
        names = _read_names(Path(given)) if is_file else list(map(str, given))  # type: ignore[arg-type]
        check_distinct(names, f"The column names of {given}" if is_file else "The column names")
        return names

    def n_parcels(self, path: Path, atlas: Atlas | None, shape: tuple[int, ...]) -> int | None:
        """Give the size of the axis of parcels in an array of this shape, where that is known."""
        if self.positions:
            return None
        if self.names or atlas is None:
            return len(without_background(self.names, shape)) if self.names else None
        # A dlabel has two sizes. Where both are in the shape, the usual axis of parcels decides.
        sizes = [len(own.parcels) for own in (atlas.cortex_alone, atlas) if own]
        if len(sizes) == 2 and list(shape[-2:]) == sizes and self.time_axis is None:
            raise InputError(
                f"{path} has the shape {shape}, in which one axis fits {atlas.name} and another "
                f"its cortex alone. {TURN_REMEDY}"
            )
        usual = shape[-2:-1] if self.time_axis == "columns" else shape[-1:]
        return next((size for size in (*usual, *shape[::-1]) if size in sizes), sizes[-1])

    def apply(self, source: str, table: Table) -> Table:
        """Keep the chosen columns, and name them."""
        n_names = len(without_background(self.names or [], table.values.shape[1:]))
        if n_names == table.values.shape[1] != len(self.positions or ()):
            return self._chosen(source, self._named(source, table))
        return self._named(source, self._chosen(source, table))

    def _chosen(self, source: str, table: Table) -> Table:
        if not self.positions:
            return table
        if max(self.positions) >= table.values.shape[1]:
            raise InputError(
                f"{source} has {table.values.shape[1]} columns of series, and --columns asks for "
                f"column {max(self.positions) + 1}. Check that option, and --time-axis."
            )
        names = table.names and [table.names[i] for i in self.positions]
        return table._replace(values=table.values[:, self.positions], names=names)

    def _named(self, source: str, table: Table) -> Table:
        if self.names is None:
            return table
        names = without_background(self.names, table.values.shape[1:])
        if len(names) != table.values.shape[1]:
            raise InputError(
                f"{source} has {table.values.shape[1]} columns to name, and --column-names gives "
                f"{len(names)}. Give one name for each, or choose some with --columns."
            )
        if table.names and set(table.names) == set(names):
            return table
        counts = [list(range(first, first + len(names))) for first in (0, 1)]
        if table.names and label_numbers(table.names) not in counts:
            raise InputError(
                f"{source} names its own columns, such as {table.names[-1]!r}, and --column-names "
                "would overrule that. Leave it out, or give the atlas with --atlas-file."
            )
        return table._replace(names=names, named_by=("option", "--column-names"))


def without_background(names: list[str], sizes: Sequence[int]) -> list[str]:
    """Drop the label that nilearn lists first, unless the last of `sizes` leaves it a column."""
    has_no_column = len(names) - 1 in sizes and len(names) != sizes[-1]
    return names[1:] if has_no_column and BACKGROUND.fullmatch(names[0]) else names


def _positions(columns: str | Iterable[int]) -> list[int]:
    parts: Sequence[object] = [columns]
    if isinstance(columns, Iterable):
        parts = re.split(r"\s*,\s*", columns.strip()) if isinstance(columns, str) else list(columns)
    numbers: list[int] = []
    for part in parts:
        match = re.fullmatch(r"(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?", str(part))
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= MAX_TIMES:
            raise InputError(
                f"columns holds {part!r}. Give numbers or ranges that count from 1, as in "
                "'1-268' or '1-100,120'."
            )
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    if not 0 < len(set(numbers)) == len(numbers):
        raise InputError(f"columns is {columns!r}. Choose at least one column, and each only once.")
    return [number - 1 for number in numbers]


def _read_names(path: Path) -> list[str]:
    """Read one row of names, one name on each line, or an atlas's table in its indices' order."""
    rows = read_rows(path)
    if len(rows.cells) == 1:
        return rows.cells[0]
    try:
        table = read_parcel_table(path)
    except InputError:
        if rows.separator != " ":
            raise
        return [" ".join(row) for row in rows.cells]
    if "index" in table:
        table = table.sort_values("index", kind="stable")
        if BACKGROUND.fullmatch(str(table["name"].iloc[0])):
            table = table.iloc[1:]
    return table["name"].fillna("").tolist()


# Which axis of an array holds the subjects, which the times and which the parcels.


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
    time_axis: _defaults.TimeAxis | None = None,
) -> Axes:
    """Find the axes from the numbers of parcels and subjects, where those are known.

    An array that `is_upright`, as one with its own labels is taken to be, keeps the documented
    order wherever its shape allows. `time_axis` says how each subject's matrix lies.
    """
    usual = len(shape) - 1 - (time_axis == "columns")
    fitting = [usual] if n_parcels is None else [a for a, n in enumerate(shape) if n == n_parcels]
    if (is_upright or time_axis) and usual in fitting:
        fitting = [usual]
    if len(fitting) != 1:
        order = "(subjects, times, parcels)" if len(shape) == 3 else "(times, parcels)"
        n_axes, remedy = "no", "Check the atlas and the labels, or choose columns with --columns"
        if fitting:
            n_axes, remedy = "more than one", "Say which is time with --time-axis"
        raise InputError(
            f"{source} has the shape {shape}, and {n_axes} axis fits the {n_parcels} parcels "
            f"expected. {remedy}. The usual order is {order}."
        )
    (parcels,) = fitting
    subjects, times = 0, 1 - parcels
    if len(shape) == 3:
        is_stated = time_axis is not None and parcels == usual
        subjects, times = _other_axes(source, shape, parcels, n_subjects, is_stated)
        if n_subjects not in (None, shape[subjects]) or (subjects and n_parcels is None):
            raise InputError(
                f"{source} names {n_subjects} subjects, and its series have the shape {shape}. "
                "Save them as (subjects, times, parcels), with one name for each subject."
            )
        check_size(source, n_subjects=shape[subjects])
    check_size(source, n_times=shape[times], n_parcels=shape[parcels])

    axis = "columns" if parcels < times else "rows"
    if time_axis not in (None, axis):
        raise InputError(
            f"{source} has the shape {shape}, so its {n_parcels} parcels lie where --time-axis "
            f"{time_axis} would have its volumes. Check that option, and the atlas."
        )
    roles = sorted(zip((subjects, times, parcels), ("subjects", "times", "parcels"), strict=True))
    decision = axis if len(shape) == 2 else f"arrays of ({', '.join(name for _, name in roles)})"
    finding = Finding("axis", decision, "convention", "the documented layout (--time-axis)")
    if time_axis:
        finding = Finding("axis", decision, "option", "--time-axis")
    elif n_parcels and shape.count(n_parcels) == 1:
        finding = Finding("axis", decision, "data", f"the only axis that fits {n_parcels} parcels")
    return Axes(subjects, parcels < times, finding)


def _other_axes(
    source: str, shape: tuple[int, ...], parcels: int, n_subjects: int | None, is_stated: bool
) -> tuple[int, int]:
    """Give the axes of subjects and times, and object where only their sizes tell them apart."""
    # Parcels first is the documented order in reverse, as MATLAB users keep it.
    subjects, times = {2: (0, 1), 1: (0, 2), 0: (2, 1)}[parcels]
    if shape[subjects] != n_subjects == shape[times]:
        subjects, times = times, subjects
    is_unnamed = n_subjects is None or shape[subjects] == shape[times]
    if parcels != 2 and is_unnamed and not is_stated:
        object_to(
            "assumed",
            f"{Path(source).name} has the shape {shape}, and is read as {shape[subjects]} subjects "
            f"with {shape[times]} volumes. Save it as (subjects, times, parcels), or with "
            "`subjects`. For (subjects, parcels, times), give --time-axis columns.",
        )
    return subjects, times
