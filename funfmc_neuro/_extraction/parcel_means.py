"""Averaging a stream of volumes within an atlas's parcels."""

import hashlib
import json
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, Self

import nibabel as nib
import numpy as np

from .._atlas.atlas import Atlas
from .._atlas.label_images import PackedLabels

_TIE = 1e-9  # a centre midway between two voxels takes the same one in every orientation
_EDGE = 1e-3  # of a voxel: the round-off of an affine stored as float32


# An atlas in one space, in the form that the readers and their worker processes need.


def is_surface_space(space: str) -> bool:
    """Tell FreeSurfer's and the HCP's meshes (fsaverage5, fsnative, fsLR) from volume spaces."""
    return space.startswith("fs")


@dataclass(frozen=True)
class Parcellation:
    """The column, from 1, of each voxel or vertex, with 0 outside all parcels.

    It is resolved once and travels with each task, so that workers neither fetch an atlas nor can
    disagree about it. Compression keeps that cheap, and being hashable lets workers cache on it.
    """

    space: str
    names: tuple[str, ...]
    source: str
    checksum: str
    table_checksum: str
    shape: tuple[int, ...]
    affine: tuple[float, ...]
    packed: bytes = field(repr=False)
    #: Beside a mesh, the columns of a CIFTI file's voxels: by their structure, or else their place.
    structures: tuple[tuple[str, int], ...] = ()
    voxels: PackedLabels | None = field(default=None, repr=False)

    @classmethod
    def from_atlas(cls, atlas: Atlas, space: str) -> Self:
        """Take the volume of `atlas` in `space`, or both hemispheres of that mesh."""
        source: str = "bundled" if atlas.is_bundled else "file"
        affine: tuple[float, ...] = ()
        indices, names = atlas.parcels["index"], tuple(atlas.parcels["name"])
        structures, voxels = {}, None
        if is_surface_space(space):
            labels = np.stack(atlas.surface_labels(space))
            column_of = {index: column for column, index in enumerate(indices, 1)}
            structures = {name: column_of[i] for name, i in atlas.cifti_structures.items()}
            if not structures and (image := atlas.subcortex_volume()) is not None:
                below = _to_columns(np.asarray(image.dataobj), indices.to_numpy()).astype("<i2")
                voxels = PackedLabels.of(nib.Nifti1Image(below, image.affine))
        else:
            volume = atlas.volume(space)
            labels, source = np.asanyarray(volume.image.dataobj), volume.source
            affine = tuple(np.ravel(volume.image.affine).tolist())
        columns = _to_columns(labels, indices.to_numpy())
        return cls(
            space=space,
            names=names,
            source=source,
            checksum=atlas.checksum(space),
            table_checksum=hashlib.sha256(
                json.dumps([indices.tolist(), names]).encode()
            ).hexdigest(),
            shape=labels.shape,
            affine=affine,
            packed=zlib.compress(columns.tobytes(order="F"), level=1),
            structures=tuple(structures.items()),
            voxels=voxels,
        )

    def columns(self) -> np.ndarray:
        """Unpack an array of shape (x, y, z), or (2, n_vertices) with the left hemisphere first."""
        return np.frombuffer(zlib.decompress(self.packed), "<u2").reshape(self.shape, order="F")

    def count(self, columns: np.ndarray) -> np.ndarray:
        """Count each parcel's entries in `columns`."""
        return np.bincount(columns[columns > 0], minlength=len(self.names) + 1)[1:]


def _to_columns(labels: np.ndarray, indices: np.ndarray) -> np.ndarray:
    flat = labels.ravel(order="F")
    labelled = np.flatnonzero(flat)
    order = np.argsort(indices)
    nearest = order[np.searchsorted(indices[order], flat[labelled]).clip(max=len(order) - 1)]
    columns = np.zeros(flat.size, "<u2")
    columns[labelled] = np.where(indices[nearest] == flat[labelled], nearest + 1, 0)
    return columns.reshape(labels.shape, order="F")


# Moving labels from one voxel grid to another.


class Grid(NamedTuple):
    """A volume's shape, and its affine row by row."""

    shape: tuple[int, ...]
    affine: tuple[float, ...]

    def to(self, other: "Grid") -> np.ndarray:
        """Give the affine from this grid's voxel indices to the other's."""
        return np.linalg.solve(np.reshape(other.affine, (4, 4)), np.reshape(self.affine, (4, 4)))


def resample_nearest(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Sample `values` at the target's voxel centres, flattened in a NIfTI file's voxel order."""
    if source == target:
        return values.ravel(order="F")
    transform = target.to(source)
    last = np.array(source.shape)[:, None] - 1
    y, x = np.indices(target.shape[1::-1]).reshape(2, -1)
    plane = transform[:3, :2] @ [x, y] + transform[:3, 3:]
    resampled = np.zeros((target.shape[2], len(x)), values.dtype)
    for z, row in enumerate(resampled):
        points = plane + z * transform[:3, 2:3]
        inside = ((points > -_EDGE) & (points < last + _EDGE)).all(axis=0)
        row[inside] = values[tuple((points[:, inside] + 0.5 + _TIE).astype(np.intp))]
    return resampled.ravel()


@lru_cache(maxsize=4)
def parcels_on_grid(parcellation: Parcellation, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Give each voxel's column, and each parcel's size were the grid to hold all of it."""
    labels = parcellation.columns()
    source = Grid(parcellation.shape, parcellation.affine)
    columns = resample_nearest(labels, source, grid)
    columns.flags.writeable = False

    transform = source.to(grid)
    ends = np.array(grid.shape)[:, None] - 0.5
    whole, in_view = np.zeros((2, len(parcellation.names)))
    for z in range(source.shape[2]):
        y, x = np.nonzero(labels[:, :, z].T)
        points = transform[:3, :2] @ [x, y] + z * transform[:3, 2:3] + transform[:3, 3:]
        inside = ((points >= -0.5) & (points <= ends)).all(axis=0)
        whole += parcellation.count(labels[x, y, z])
        in_view += parcellation.count(labels[x, y, z][inside])
    return columns, parcellation.count(columns) * (whole / np.maximum(in_view, 1))


# Parcel sums over a stream of volumes, leaving out voxels that are constant or not finite.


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
