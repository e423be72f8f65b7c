"""A cohort's runs as they came, and the view of them on one time axis."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._defaults import Standardize
from ._runs import StoredRun
from ._standardize import scale_run
from ._storage import Layout, narrowed, stack


class ScaledRun(NamedTuple):
    """A run as a fit sees it. ``values * scale`` undoes the division of standardizing."""

    values: np.ndarray  # (n_times, n_parcels)
    scale: np.ndarray  # (n_parcels,)


@dataclass(eq=False)
class HeldRuns:
    """Each row's runs in time order, with how to show them. Subsets share the stored runs."""

    rows: list[list[StoredRun]]
    standardize: Standardize
    dropped: np.ndarray  # (n_parcels,), bool
    layout: Layout
    joined: np.ndarray | None = None

    def scaled(self, run: StoredRun) -> ScaledRun:
        """Crop a run, standardize it, and blank the dropped parcels."""
        values, scale = scale_run(run.cropped(), self.standardize)
        values = narrowed(np.where(self.dropped, np.nan, values), self.layout.dtype)
        return ScaledRun(values, np.where(self.dropped, np.nan, scale * run.scale))

    def run_lengths(self) -> tuple[int, ...]:
        """Give the lengths that every row's runs are cropped to."""
        return tuple(run.n_times for run in self.rows[0])

    def on_one_axis(self) -> np.ndarray:
        """Join each row's runs in time. This is a second copy, so it waits until it is needed."""
        if self.joined is None:
            rows = (np.concatenate([self.scaled(run).values for run in row]) for row in self.rows)
            shape = (len(self.rows), sum(self.run_lengths()), len(self.dropped))
            self.joined = stack(rows, shape, self.layout)
        return self.joined

    def take(self, positions: np.ndarray) -> "HeldRuns":
        """Keep some rows, reading nothing from disk."""
        # A view in memory is writable, and the subset must have what the user wrote there.
        joined = None if self.joined is None or self.layout.on_disk else self.joined[positions]
        return replace(self, rows=[self.rows[row] for row in positions], joined=joined)

    def __getstate__(self) -> dict[str, object]:
        # Another process can't open a nameless file, and can join the runs again.
        return vars(self) | ({"joined": None} if self.layout.on_disk else {})
