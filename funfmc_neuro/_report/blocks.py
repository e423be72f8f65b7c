"""What a section is made of: numbers in words, charts, tables and pictures."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _defaults
from .._atlas.naming import capitalised
from .._drawing.colours import LINE
from .study import Study

MOST_ROWS = 2_000
_FEWEST_TESTS, _MOST_TESTS = 10, 200

LEVEL = f"{100 * (1 - _defaults.ALPHA):g}% interval"
NO_TESTS = "There are no tests or intervals, since there are too few independent subjects."
ABOUT_Q = "q is p, corrected for the number of tests in the table. Intervals are not corrected."


# Numbers as they are read.


def number(value: Any, spec: str = ".2f") -> str:
    """Write a number with a true minus sign."""
    return "n/a" if pd.isna(value) else format(float(value), f"z{spec}").replace("-", "−")


def span(low: Any, high: Any, spec: str = ".2f") -> str:
    """Write "0.10 to 0.30"."""
    return "n/a" if pd.isna(low) else f"{number(low, spec)} to {number(high, spec)}"


def p_value(value: float) -> str:
    """Write p or q to three places."""
    return "< 0.001" if value < 0.001 else number(value, ".3f")


def interval_name(alpha: float | None) -> str:
    """Write "95% interval", or only "interval" where the level is not recorded."""
    return "interval" if alpha is None else f"{100 * (1 - alpha):g}% interval"


def out_of(part: int, whole: int, noun: str) -> str:
    """Write "3 of the 12 tests", "none of the 12 tests" or "all 12 tests"."""
    if whole == 1:
        return f"the one {noun}" if part else f"no {noun}"
    if part == whole:
        return f"all {whole:,} {noun}s"
    return f"{part:,} of the {whole:,} {noun}s" if part else f"none of the {whole:,} {noun}s"


# Charts as data. The page draws them at the width that they get, so their text never shrinks.


class Mark(NamedTuple):
    """One series. A band lies between `low` and `high` along y, and whiskers along x."""

    kind: Literal["line", "band", "points", "whiskers", "bars", "x-rule", "y-rule"]
    x: ArrayLike | None = None
    y: ArrayLike | None = None
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    colour: str = LINE
    label: str = ""
    hollow: bool = False


class Axis(NamedTuple):
    """A scale of numbers that reaches at least over `span`, or of `names` at 0, 1, 2, …."""

    label: str = ""
    span: Sequence[float] = ()
    names: Sequence[str] = ()
    whole: bool = False  # ticks at whole numbers only


class Chart(NamedTuple):
    """A titled pair of axes. `name` begins the name of its file."""

    name: str
    title: str
    x: Axis
    y: Axis
    marks: list[Mark]


def histogram(name: str, title: str, values: ArrayLike, x: str, y: str, *rules: Mark) -> Chart:
    """Count the values that are known."""
    known = np.asarray(values, dtype=float)
    known = known[np.isfinite(known)]
    counts, edges = np.histogram(known, int(np.clip(2 * np.sqrt(len(known)), 8, 40)))
    bars = Mark("bars", y=counts, low=edges[:-1], high=edges[1:])
    return Chart(name, title, Axis(x), Axis(y, span=[0], whole=True), [bars, *rules])


def span_of(*values: ArrayLike) -> list[float]:
    """Give the range that charts share, which includes zero."""
    joined = np.concatenate([np.asarray(own, dtype=float) for own in values])
    return [np.nanmin(joined, initial=0), np.nanmax(joined, initial=0)]


# Tables as cells for the template to escape. A row's first cell names it, and stays in view.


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
    return Column(title, [_sortable(number(value, spec), value) for value in values])


def intervals(title: str, low: Iterable[Any], high: Iterable[Any], spec: str = ".2f") -> Column:
    """Make a column of intervals, which sort by their lower ends."""
    cells = [_sortable(span(a, b, spec), a) for a, b in zip(low, high, strict=True)]
    return Column(title, cells)


def p_values(title: str, values: Iterable[Any]) -> Column:
    """Make a column of p or q."""
    return Column(title, [_sortable(p_value(value), value) for value in values])


def yes_or_no(value: float, passed: bool, unknown: str) -> Cell:
    """Give the verdict on a value, unless that is missing."""
    return Cell(unknown) if np.isnan(value) else Cell("Yes", "good") if passed else Cell("No")


def verdicts(table: pd.DataFrame) -> list[Column]:
    """Make the columns p, q and whether that is significant."""
    cells = [yes_or_no(*row, "Not tested") for row in table[["p", "significant"]].to_numpy()]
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


# Sections and their other blocks. The template escapes the text, and the page draws the pictures.


class Text(NamedTuple):
    """A paragraph, or the heading of a part of a section."""

    text: str
    style: Literal["plain", "lead", "note", "caution", "absent", "heading"] = "plain"


class Charts(NamedTuple):
    """Charts side by side, or each `wide`."""

    charts: list[Chart]
    wide: bool = False


class Picture(NamedTuple):
    """One map of a layer on the brain. Selecting it opens it in the explorer."""

    layer: str
    map: int | Literal["count", "effective"]  # a cluster, from 1, or a measure of overlap
    significance: float | Literal["all", "clear"] = "all"  # or the largest q that is coloured


class Pictures(NamedTuple):
    """Brains side by side."""

    pictures: list[Picture]


class Layer(NamedTuple):
    """Values for each parcel and cluster, which some `rows` of one of the files hold."""

    id: str
    title: str
    measure: str
    file: str
    column: str
    rows: tuple[int, int]  # the first, and one past the last
    level: str  # of the intervals, as in "95% interval"


Block = Text | Table | Charts | Pictures


@dataclass(frozen=True)
class Section:
    """One kind of result, led by a sentence that says it in plain words."""

    id: str
    title: str
    lead: str
    blocks: list[Block] = field(default_factory=list)
    files: dict[str, pd.DataFrame] = field(default_factory=dict)  # to download, by name
    layers: list[Layer] = field(default_factory=list)
    link: str = ""  # a shorter title, for the navigation bar


def caveat(study: Study) -> list[Text]:
    """Give the caution, if any, that must stand beside this fit's tests."""
    if not study.result.can_test:
        return [Text(NO_TESTS, "absent")]
    return [Text(caution, "caution")] if (caution := study.result.test_caveat) else []
