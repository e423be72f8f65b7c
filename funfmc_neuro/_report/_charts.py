"""Charts as data. The page draws them at the width that they get, so their text never shrinks."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._canvas import LINE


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
