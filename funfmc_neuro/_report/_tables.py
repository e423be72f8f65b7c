"""Tables as cells for the template to escape. A row's first cell names it, and stays in view."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._naming import capitalised
from ._wording import number, p_value, span

MOST_ROWS = 2_000
_FEWEST_TESTS, _MOST_TESTS = 10, 200


class Cell(NamedTuple):
    """Text to show, its CSS classes, the number to sort it by, and a smaller second line."""

    text: str
    style: str = ""
    value: str = ""
    aside: str = ""


class Column(NamedTuple):
    """A heading and the cells under it."""

    title: str
    cells: list[Cell]
    numeric: bool = False


@dataclass(frozen=True)
class Table:
    """Columns, the `file` that has all of their rows, and a remark to print under them."""

    id: str
    title: str
    columns: list[Column]
    file: str
    note: str = ""
    folded: bool = False

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        """The cells, row by row."""
        return list(zip(*(column.cells for column in self.columns), strict=True))


def words(title: str, values: Iterable[Any], style: str = "") -> Column:
    """Make a column of text."""
    return Column(title, [Cell("" if pd.isna(value) else str(value), style) for value in values])


def parcels(table: pd.DataFrame) -> Column:
    """Name each row's parcel, under its region where the name tells of one."""
    rows = zip(table["name"], table.get("region", table["name"]), strict=True)
    cells = [
        Cell(str(name)) if region == name else Cell(capitalised(region), aside=name)
        for name, region in rows
    ]
    return Column("Parcel", cells)


def numbers(title: str, values: Iterable[Any], spec: str = ".2f") -> Column:
    """Make a column of numbers in the format `spec`."""
    return Column(title, [_sortable(number(value, spec), value) for value in values], numeric=True)


def intervals(title: str, low: Iterable[Any], high: Iterable[Any], spec: str = ".2f") -> Column:
    """Make a column of intervals, which sort by their lower ends."""
    cells = [_sortable(span(a, b, spec), a) for a, b in zip(low, high, strict=True)]
    return Column(title, cells, numeric=True)


def p_values(title: str, values: Iterable[Any]) -> Column:
    """Make a column of p or q."""
    return Column(title, [_sortable(p_value(value), value) for value in values], numeric=True)


def verdicts(table: pd.DataFrame) -> list[Column]:
    """Make the columns p, q and whether that is significant."""
    cells = [
        Cell("Not tested") if np.isnan(p) else Cell("Yes", "good") if passed else Cell("No")
        for p, passed in zip(table["p"], table["significant"], strict=True)
    ]
    return [p_values("p", table["p"]), p_values("q", table["q"]), Column("Significant", cells)]


def estimates(
    title: str, table: pd.DataFrame, column: str, level: str, spec: str = ".2f"
) -> list[Column]:
    """Make the columns of an estimate, its interval and its test."""
    interval = intervals(level.capitalize(), table["ci_low"], table["ci_high"], spec)
    return [numbers(title, table[column], spec), interval, *verdicts(table)]


def strongest(tests: pd.DataFrame, most: int = _MOST_TESTS) -> tuple[pd.DataFrame, str]:
    """Keep the significant tests, or at least a few, with a note on what that leaves out."""
    n_rows = int(np.clip(tests["significant"].sum(), _FEWEST_TESTS, most))
    shown = tests.sort_values(["significant", "p"], ascending=[False, True], kind="stable")
    return shown.head(n_rows), cut_note(len(tests), "with the strongest evidence", n_rows)


def cut_note(n_rows: int, which: str, n_shown: int = MOST_ROWS) -> str:
    """Say so when a table is too long for a page."""
    if n_rows <= n_shown:
        return ""
    return f"Of {n_rows:,} rows, the {n_shown:,} {which} are shown. The TSV has them all."


def _sortable(text: str, value: Any) -> Cell:
    return Cell(text, "n", "" if pd.isna(value) else f"{value:.6g}".replace("inf", "Infinity"))
