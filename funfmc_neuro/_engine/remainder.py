"""How much of the covariance replicates, judged by what a fit of some rank leaves in two halves.

All of it is in units of the parcels' standard deviations, so that a loud parcel counts no more
than another.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh

from .covariance import off_diagonal
from .halves import Halves
from .subspace import Subspace

_N_SPLITS = 4
_LEAST_REMAINDER = 0.1
_BEYOND_CHANCE = 3  # standard deviations of a correlation between unrelated remainders
_NEGLIGIBLE = 0.003  # a correlation between two parcels that is too small to be worth a cluster


@dataclass(frozen=True, eq=False)
class Probe:
    """Both halves of the first few splits, on which any rank can be tried quickly."""

    halves: Halves
    deviations: np.ndarray  # (p,), in the whole sample
    subspace: Subspace

    @classmethod
    def of(cls, halves: Halves, max_rank: int) -> Self:
        """Prepare for ranks up to `max_rank`."""
        deviations = np.sqrt(np.diag(halves.whole()))
        traces = halves.traces(range(_N_SPLITS)) / np.outer(deviations, deviations)
        return cls(halves, deviations, Subspace.of(traces, max_rank))

    def remainder(self, rank: int) -> float:
        """Correlate what a fit of `rank` leaves off the diagonal in one half with the other's."""
        left = self.subspace.shared
        if rank:
            axes = self.subspace.principal_axes(rank)
            left = off_diagonal(left - axes @ axes.mT)
        left = np.array([_without_deepest_trough(one) for one in left])
        squares = np.square(left).mean(axis=(1, 2)) + _NEGLIGIBLE**2
        products = (left[::2] * left[1::2]).mean(axis=(1, 2))
        return float(np.mean(products / np.sqrt(squares[::2] * squares[1::2])))

    def mark(self, rank: int) -> float:
        """Give the `remainder` above which something replicates. Few parcels raise it."""
        n_parcels = len(self.deviations)
        n_free = (n_parcels - rank) * (n_parcels - rank + 1) / 2 - n_parcels
        return max(_LEAST_REMAINDER, _BEYOND_CHANCE / np.sqrt(max(n_free, 1)))

    def best_rank(self, most: int) -> int:
        """Give the rank up to `most` that best predicts the other half, or 0 if none does.

        The first rank with no remainder would not do: where factors are equally strong, each half
        leaves out another of them, and the remainder vanishes too early.
        """
        explained = [
            self.subspace.explained_in_partner(self.subspace.principal_axes(rank)).mean()
            for rank in range(1, most + 1)
        ]
        rank = int(np.argmax([0, *explained]))
        return rank - 1 if rank > 1 and self._ends_in_an_echo(rank) else rank

    def _ends_in_an_echo(self, rank: int) -> bool:
        """Tell a last axis that is far weaker than the one before, and about as deep as a trough.

        Where noise is unequal, removing the global signal leaves such an axis beside its trough.
        """
        axes = self.subspace.principal_axes(rank)
        left = off_diagonal(self.subspace.shared - axes @ axes.mT).mean(axis=0)
        *_, before, last = np.square(axes).sum(axis=1).mean(axis=0)
        return bool(last < min(before / 4, -2 * np.linalg.eigvalsh(left)[0]))


def _without_deepest_trough(left: np.ndarray) -> np.ndarray:
    """Take out the most negative component.

    Removing the global signal makes all parcels' noise covary a little below zero. That replicates,
    though no number of factors could explain it.
    """
    value, vector = eigh(left, subset_by_index=(0, 0))
    return off_diagonal(left - value * vector @ vector.T)
