"""What a section is made of: numbers in words, charts, tables and pictures."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _defaults
from .._atlas.naming import capitalised
from .._cohort.columns import Description
from .._drawing.colours import LINE
from .study import Study

MOST_ROWS = 2_000

LEVEL = f"{100 * (1 - _defaults.ALPHA):g}% interval"
NO_TESTS = "There are no tests or intervals, since there are too few independent subjects."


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

    kind: Literal["line", "band", "points", "whiskers", "bars", "cells", "x-rule", "y-rule"]
    x: ArrayLike | None = None
    y: ArrayLike | None = None
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    colour: str = LINE
    label: str = ""
    hollow: bool = False
    value: ArrayLike | None = None  # of each cell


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
    source: tuple[str, int] | None = None  # the file and the first row of a time course


def histogram(name: str, title: str, values: ArrayLike, x: str, y: str, *rules: Mark) -> Chart:
    """Count the values that are known."""
    known = np.asarray(values, dtype=float)
    known = known[np.isfinite(known)]
    counts, edges = np.histogram(known, int(np.clip(2 * np.sqrt(len(known)), 8, 40)))
    bars = Mark("bars", y=counts, low=edges[:-1], high=edges[1:])
    return Chart(name, title, Axis(x), Axis(y, span=[0], whole=True), [bars, *rules])


def matrix(
    study: Study, name: str, title: str, pairs: pd.DataFrame, column: str, key: str
) -> Chart:
    """Colour a `column` for each pair of clusters, and dot those that are significant."""
    order = study.cluster_order
    ends = [np.argsort(order)[pairs[side] - 1] for side in ("cluster_a", "cluster_b")]
    x, y = np.concatenate(ends), np.concatenate(ends[::-1])
    marks = [Mark("cells", x, y, value=np.tile(pairs[column], 2), label=key)]
    if "significant" in pairs:
        found = np.tile(pairs["significant"], 2)
        marks.append(Mark("points", x[found], y[found], colour="#000000", label="Significant"))
    axes = Axis(names=[str(k + 1) for k in order]), Axis(names=study.labels(order + 1))
    return Chart(name, title, *axes, marks)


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
    """Columns, the `file` that has their rows, if any, and a remark to print under them."""

    id: str
    title: str
    columns: list[Column]
    file: str
    note: str = ""
    folded: bool = False  # and then not printed
    positions: Iterable[int] | None = None  # of the rows in the file, unless they are all, in order

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        """The cells, row by row."""
        return list(zip(*(column.cells for column in self.columns), strict=True))


class Tests(NamedTuple):
    """Some `rows` of a file of tests, which the page names, searches and shows a few at a time."""

    id: str
    title: str
    file: str
    numbers: dict[str, str]  # the file's column under each heading, before the interval, p and q
    level: str
    words: dict[str, str] | None = None
    rows: tuple[int, int] | None = None  # the first, and one past the last
    maps: str = "loadings"  # the file whose layers show the rows on the brain
    folded: bool = False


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


def described(name: str, used: Sequence[Description]) -> Table:
    """Say how some columns of the participants table were read."""
    kinds = {"number": "A number", "factor": "A factor", "families": "Families"}
    columns = [
        words("Column", [own.name for own in used]),
        words("Read as", [kinds[own.kind] for own in used]),
        words("What it holds", [own.summary for own in used], "prose"),
        numbers("Missing", [own.n_missing for own in used], ",.0f"),
    ]
    return Table(name, "The columns that were used", columns, "")


def cut_note(n_rows: int, which: str, n_shown: int = MOST_ROWS) -> str:
    """Say so when a table is too long for a page."""
    if n_rows <= n_shown:
        return ""
    return f"Of {n_rows:,} rows, the {n_shown:,} {which} are shown. Downloads has them all."


def _sortable(text: str, value: Any) -> Cell:
    return Cell(text, "n", "" if pd.isna(value) else f"{value:.6g}".replace("inf", "Infinity"))


# Sections and their other blocks. The template escapes the text, and the page draws the pictures.


class Text(NamedTuple):
    """A paragraph, or the heading of a part of a section."""

    text: str
    style: Literal["plain", "note", "caution", "absent", "heading", "subheading"] = "plain"
    id: str = ""  # for a link to it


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


class Drawing(NamedTuple):
    """A figure that Matplotlib drew, as a JPEG in base 64."""

    title: str
    jpeg: str


class Widget(NamedTuple):
    """A template with controls, and the `data` that its script finds under the same name."""

    name: str
    data: dict[str, Any] | None = None


class Finding(NamedTuple):
    """What the first screen says of one question, and the id of the place that says more."""

    question: str
    text: str
    id: str


Block = Text | Table | Tests | Charts | Pictures | Drawing | Widget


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
    findings: list[Finding] = field(default_factory=list)


def caveat(study: Study) -> list[Text]:
    """Give the caution, if any, that must stand beside this fit's tests."""
    if not study.result.can_test:
        return [Text(NO_TESTS, "absent")]
    return [Text(caution, "caution")] if (caution := study.result.test_caveat) else []
