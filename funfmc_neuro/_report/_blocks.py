"""What a section is made of. The template escapes their text, and the page draws the pictures."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import pandas as pd

from ._charts import Chart
from ._tables import Table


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
    caveat: str = ""
    pure: bool = True  # whether the fit's pure parcels are special in it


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
