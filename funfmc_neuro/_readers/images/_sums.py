"""Parcel sums over a stream of volumes, leaving out voxels that are constant or not finite."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ParcelSums:
    """Sums of shape (n_times, n_parcels), and the number of voxels or vertices in each."""

    totals: np.ndarray
    counts: np.ndarray

    def __add__(self, other: "ParcelSums") -> "ParcelSums":
        return ParcelSums(self.totals + other.totals, self.counts + other.counts)

    def scaled(self, slope: float, intercept: float) -> "ParcelSums":
        """Apply a header's scaling, which commutes with the sum."""
        return ParcelSums(self.totals * slope + self.counts * intercept, self.counts)


def sum_parcels(
    read_blocks: Callable[[], Iterable[np.ndarray]], columns: np.ndarray, n_parcels: int
) -> ParcelSums:
    """Sum blocks of shape (n_volumes, n_voxels) by each voxel's column (from 1; 0 is no parcel).

    That a voxel is constant is known only at the end. Summing each voxel's change since the first
    volume makes such voxels add nothing, so one pass is enough. Only a voxel that turns NaN after
    it has been summed makes a second pass necessary.
    """
    voxels = np.flatnonzero(columns)
    voxels = voxels[np.argsort(columns[voxels], kind="stable")]
    parcel_of = columns[voxels].astype(np.intp) - 1
    parcels, starts = np.unique(parcel_of, return_index=True)

    first = None
    summed = np.zeros(len(voxels), bool)
    broken = np.zeros(len(voxels), bool)
    changes = []
    # Infinities and signalling NaNs are expected here, and dealt with.
    with np.errstate(invalid="ignore", over="ignore"):
        for block in read_blocks():
            change = block.take(voxels, axis=1).astype(np.float64, copy=False)
            if first is None:
                first = change[0].copy()
            change -= first
            if not np.isfinite(change.sum()):
                broken |= ~np.isfinite(change).all(axis=0)
            change[:, broken] = 0
            summed |= (change != 0).any(axis=0)
            changes.append(np.add.reduceat(change, starts, axis=1))
    assert first is not None, "the readers refuse a run without volumes"

    if (summed & broken).any():
        columns = columns.copy()
        columns[voxels[broken]] = 0
        return sum_parcels(read_blocks, columns, n_parcels)

    totals = np.zeros((sum(map(len, changes)), n_parcels))
    totals[:, parcels] = np.concatenate(changes)
    totals += np.bincount(parcel_of[summed], first[summed], minlength=n_parcels)
    return ParcelSums(totals, np.bincount(parcel_of[summed], minlength=n_parcels))
