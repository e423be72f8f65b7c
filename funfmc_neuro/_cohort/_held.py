"""A cohort's runs as they came, and the view of them on one time axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._defaults import Standardize
from .._errors import InputError
from ._runs import StoredRun
from ._storage import Folder, Layout, narrowed, stack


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
        values = run.moments.standardize(run.cropped(), self.standardize)
        if self.dropped.any():
            values = np.where(self.dropped, np.nan, values)
        return ScaledRun(narrowed(values, self.layout.dtype), self.scale(run))

    def scale(self, run: StoredRun) -> np.ndarray:
        """Give what a run's parcels were divided by, here or by its reader."""
        return np.where(self.dropped, np.nan, run.moments.divisor(self.standardize) * run.scale)

    @cached_property
    def lengths(self) -> set[tuple[int, ...]]:
        """The lengths of a row's runs, in each form that occurs."""
        return {tuple(run.n_times for run in row) for row in self.rows}

    def run_lengths(self) -> tuple[int, ...]:
        """Give the lengths that every row's runs have, or nothing if they differ."""
        return next(iter(self.lengths)) if len(self.lengths) == 1 else ()

    def on_one_axis(self) -> np.ndarray:
        """Join each row's runs in time. This is a second copy, so it waits until it is needed."""
        if len(self.lengths) > 1:
            one, other = (" + ".join(map(str, own(self.lengths))) for own in (min, max))
            raise InputError(
                f"The subjects' runs differ in length ({one} and {other} volumes), so they make "
                "no single array. Pass the cohort itself, or take one subject's array with "
                "cohort[[row]].timeseries[0]."
            )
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


def layout_of(runs: Sequence[StoredRun], folder: Folder) -> Layout:
    """Choose how these runs are shown, and where they are joined."""
    n_values = sum(run.n_times * len(run.missing) for run in runs)
    return Layout.choose(n_values, any(run.values.dtype == np.float64 for run in runs), folder)
