"""The rows of a heat map, and the names under them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._brain import Brain, make_plate
from .._canvas import LITERAL, SMALL, shorten, show_painting
from .._naming import spell_network

_MOST_LABELS = 60
_LONGEST = 28  # characters


class Columns(NamedTuple):
    """Labels and ticks, at places from 0 to 1 along a row."""

    labels: list[str]
    places: np.ndarray
    ticks: np.ndarray

    @property
    def height(self) -> float:
        """The room that the labels need, in inches."""
        return 0.1 + 0.055 * max(map(len, self.labels))

    def draw(self, axes: Axes) -> None:
        """Write them under a row."""
        axes.set_xticks(self.places, self.labels, rotation=90, fontsize=SMALL - 0.5, **LITERAL)
        axes.tick_params(length=0, pad=4)
        axes.vlines(self.ticks, 1, 1.12, color="black", linewidth=0.6, clip_on=False)


def label_columns(parcels: pd.DataFrame) -> Columns:
    """Name every parcel if they are few, or else each run of one network, or else some parcels."""
    size = len(parcels)
    networks = parcels["network"].astype(object).fillna("").to_numpy()
    edges = np.flatnonzero(np.r_[True, networks[1:] != networks[:-1], True])
    middles = (edges[1:] + edges[:-1]) / 2
    if size > _MOST_LABELS and len(middles) > 1 and np.diff(middles).min() * _MOST_LABELS >= size:
        labels = [shorten(spell_network(network), _LONGEST) for network in networks[edges[:-1]]]
        return Columns(labels, middles / size, edges / size)
    rows = np.arange(0, size, 1 if size <= _MOST_LABELS else 5 * -(-size // 125))
    places = (rows + 0.5) / size
    return Columns([shorten(name, _LONGEST) for name in parcels["name"].iloc[rows]], places, places)


def show_strip(axes: Axes, brain: Brain, colours: np.ndarray, marked: np.ndarray) -> None:
    """Fill the axes with a cell for each parcel."""
    layout = brain.layout(stacked=False)
    plate = make_plate(layout, (layout.width, layout.height))
    show_painting(axes, plate.paint(colours, marked, outlines=False), (0, 1, 1, 0))
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_linewidth(0.4)
