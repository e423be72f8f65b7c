"""What the user says of series that don't describe themselves."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import get_args

from .. import _defaults
from .._atlas.atlas import Atlas
from .._atlas.label_tables import read_parcel_table
from .._cohort.run_store import check_distinct
from .._support.errors import InputError
from .._support.limits import MAX_TIMES
from .._support.text_tables import read_rows
from .orientation import TURN_REMEDY
from .table import Table, label_numbers

Columns = str | Iterable[int] | None
ColumnNames = str | os.PathLike[str] | Iterable[str] | None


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
            return len(self.names) if self.names else None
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
        n_columns = table.values.shape[1]
        if self.names and len(self.names) == n_columns != len(self.positions or ()):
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
        if len(self.names) != table.values.shape[1]:
            raise InputError(
                f"{source} has {table.values.shape[1]} columns to name, and --column-names gives "
                f"{len(self.names)}. Give one name for each, or choose some with --columns."
            )
        if table.names and set(table.names) == set(self.names):
            return table
        counts = [list(range(first, first + len(self.names))) for first in (0, 1)]
        if table.names and label_numbers(table.names) not in counts:
            raise InputError(
                f"{source} names its own columns, such as {table.names[-1]!r}, and --column-names "
                "would overrule that. Leave it out, or give the atlas with --atlas-file."
            )
        return table._replace(names=self.names, named_by=("option", "--column-names"))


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
        if re.fullmatch(r"(?i)background|unknown|none|\?+", str(table["name"].iloc[0])):
            table = table.iloc[1:]
    return table["name"].fillna("").tolist()
