"""Averaging a run's image within an atlas's parcels."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from .._atlas.atlas import Atlas, checksum_of, subcortex_volume
from .._atlas.label_images import Grid, PackedLabels, relabel, resample, values_at
from .._atlas.subcortex import cifti_structures
from .._discovery.bids_names import is_surface_space
from .._support.errors import InputError
from .images import CiftiRun, GiftiRun, ImageRun, NiftiRun, ReadBlocks, holds_only_cortex, read_mask

#: Raise this with any change to the means that an image gives. Cached ones then go stale.
AVERAGING_VERSION = 1

#: Where no mask says so, what is this much fainter than the bright parts is outside the brain.
FAINTEST_SHARE = 0.01

_HEMISPHERES = {"CIFTI_STRUCTURE_CORTEX_LEFT": 0, "CIFTI_STRUCTURE_CORTEX_RIGHT": 1}


@dataclass(frozen=True)
class Parcellation:
    """An atlas in one space: the column, from 1, of each voxel or vertex, with 0 for no parcel.

    It is resolved once and travels with each task, so that workers neither fetch an atlas nor can
    disagree about it. Compression keeps that cheap, and being hashable lets workers cache on it.
    """

    space: str
    names: tuple[str, ...]
    source: str
    checksum: str
    table_checksum: str
    #: Of shape (x, y, z), or (2, n_vertices) with the left hemisphere first.
    columns: PackedLabels = field(repr=False)
    #: Beside a mesh, the columns of a CIFTI file's voxels: by their structure, or else their place.
    structures: tuple[tuple[str, int], ...] = ()
    voxels: PackedLabels | None = field(default=None, repr=False)

    @classmethod
    def from_atlas(cls, atlas: Atlas, space: str) -> Self:
        """Take the volume of `atlas` in `space`, or both hemispheres of that mesh."""
        indices, names = atlas.parcels["index"].tolist(), tuple(atlas.parcels["name"])

        def pack(labels: np.ndarray, affine: np.ndarray) -> PackedLabels:
            return PackedLabels.of(relabel(labels, indices, 1 + np.arange(len(names))), affine)

        source: str = "bundled" if atlas.is_bundled else "file"
        structures, voxels = {}, None
        if is_surface_space(space):
            columns = pack(np.stack(atlas.surface_labels(space)), np.eye(4))
            structures = {name: 1 + indices.index(i) for name, i in cifti_structures(atlas).items()}
            if not structures and (image := subcortex_volume(atlas)) is not None:
                voxels = pack(np.asarray(image.dataobj), image.affine)
        else:
            volume = atlas.volume(space)
            columns = pack(np.asarray(volume.image.dataobj), volume.image.affine)
            source = volume.source
        return cls(
            space=space,
            names=names,
            source=source,
            checksum=checksum_of(atlas, space),
            table_checksum=hashlib.sha256(json.dumps([indices, names]).encode()).hexdigest(),
            columns=columns,
            structures=tuple(structures.items()),
            voxels=voxels,
        )

    def count(self, columns: np.ndarray) -> np.ndarray:
        """Count each parcel's entries in `columns`."""
        return np.bincount(columns[columns > 0], minlength=len(self.names) + 1)[1:]


class ParcelMeans(NamedTuple):
    """One run, reduced to parcels.

    Attributes
    ----------
    values : ndarray of shape (n_times, n_parcels)
        Means over each parcel's usable voxels or vertices, NaN where it has none.
    coverage : ndarray of shape (n_parcels,)
        The share of each parcel that is usable: in the image and its mask, finite and not constant.
    t_r : float or None
        The repetition time that the image's header states, in seconds.
    """

    values: np.ndarray
    coverage: np.ndarray
    t_r: float | None


def read_parcel_means(
    images: Sequence[Path], parcellation: Parcellation, mask: Path | None = None
) -> ParcelMeans:
    """Average a NIfTI image, a CIFTI dtseries or a left and a right GIFTI file within parcels."""
    run, columns, sizes = open_run(images, parcellation, mask)
    totals, levels = _sum_run(run, columns, len(sizes))
    if not isinstance(run, NiftiRun) and (faint := is_faint(levels)).any():
        totals, levels = _sum_run(run, columns * ~faint, len(sizes))
    counts = parcellation.count(columns[levels > 0])
    slope, intercept = run.scaling  # which commutes with the sum
    return ParcelMeans(
        values=(totals * slope + counts * intercept) / np.where(counts, counts, np.nan),
        coverage=counts / np.where(counts, sizes, 1),
        # Headers hold float32, in which 0.72 is 0.72000003.
        t_r=float(f"{run.t_r:.6g}") if 0 < run.t_r < np.inf else None,
    )


def is_faint(levels: np.ndarray) -> np.ndarray:
    """Mark the sizes that are next to nothing, among those that are known."""
    if not (is_known := levels > 0).any():
        return np.zeros(len(levels), bool)
    return is_known & (levels < FAINTEST_SHARE * np.quantile(levels[is_known], 0.9))


def open_run(
    images: Sequence[Path],
    parcellation: Parcellation,
    mask: Path | None,
    like: ImageRun | None = None,
) -> tuple[ImageRun, np.ndarray, np.ndarray]:
    """Give a run's reader, the column of each of its locations, and each parcel's full size."""
    path = images[0]
    if parcellation.voxels and not parcellation.columns.array().any() and holds_only_cortex(path):
        raise InputError(
            f"{path} holds only cortex, and the atlas has none. "
            "Use CIFTI images with a subcortex, such as fMRIPrep's den-91k output."
        )
    if path.name.endswith(".gii"):
        if parcellation.source == "bundled" and (parcellation.structures or parcellation.voxels):
            raise InputError(
                f"{path} holds only cortex, and the atlas has a subcortex. "
                "Use NIfTI or CIFTI images, or an atlas of the cortex alone."
            )
        cortex = parcellation.columns.array()
        return GiftiRun(images, cortex.shape[1]), cortex.ravel(), parcellation.count(cortex)
    if path.name.endswith(".dtseries.nii"):
        dense = CiftiRun(path, like)
        return dense, *_parcels_in_cifti(parcellation, dense)
    volumes = NiftiRun(path)
    columns, sizes = parcels_on_grid(parcellation, volumes.grid)
    if mask is not None:
        columns = columns * read_mask(mask, volumes.grid).ravel(order="F")
    return volumes, columns, sizes


@lru_cache(maxsize=4)
def parcels_on_grid(parcellation: Parcellation, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Give each voxel's column, and each parcel's size were the grid to hold all of it."""
    labels, source = parcellation.columns.array(), parcellation.columns.grid
    columns = resample(labels, source, grid).ravel(order="F")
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


def _parcels_in_cifti(parcellation: Parcellation, run: CiftiRun) -> tuple[np.ndarray, np.ndarray]:
    cortex, whole_structures = parcellation.columns.array(), dict(parcellation.structures)
    image = parcellation.voxels.image() if parcellation.voxels else None
    columns, sizes = np.zeros(run.n_locations, cortex.dtype), parcellation.count(cortex)
    for name, span, mesh_size, vertices, points in run.structures:
        if vertices is not None and name in _HEMISPHERES:
            if mesh_size != cortex.shape[1]:
                raise InputError(
                    f"{run.path} lies on a mesh of {mesh_size} vertices a hemisphere, and the "
                    f"atlas has {cortex.shape[1]}. Use the den-91k output."
                )
            columns[span] = cortex[_HEMISPHERES[name], vertices]
        elif points is not None:
            columns[span] = values_at(image, points) if image else whole_structures.get(name, 0)
            # The file has only grey matter, so its voxels in a parcel are the whole of that parcel.
            sizes += parcellation.count(columns[span])
    return columns, sizes


def _sum_run(run: ImageRun, columns: np.ndarray, n_parcels: int) -> tuple[np.ndarray, np.ndarray]:
    """Give sums of shape (n_times, n_parcels), and the size of each location that is in them."""
    totals, levels = np.zeros(n_parcels), np.zeros(len(columns))
    for span, read_blocks in run.pieces():
        own, voxels, first, spread = _sum_parcels(read_blocks, columns[span], n_parcels)
        totals = totals + own
        slope, intercept = run.scaling
        levels[span][voxels] = np.abs(first * slope + intercept) + np.abs(spread * slope)
    return totals, levels


def _sum_parcels(
    read_blocks: ReadBlocks, columns: np.ndarray, n_parcels: int
) -> tuple[np.ndarray, ...]:
    """Sum the voxels that vary and are finite. Also give those, their first values and spreads.

    That a voxel is constant is known only at the end. Summing each voxel's change since the first
    volume makes such voxels add nothing, so one pass is enough. Only a voxel that turns NaN after
    it has been summed makes a second pass necessary.
    """
    voxels = np.flatnonzero(columns)
    voxels = voxels[np.argsort(columns[voxels], kind="stable")]
    parcel_of = columns[voxels].astype(np.intp) - 1
    parcels, starts = np.unique(parcel_of, return_index=True)

    first = None
    squares = np.zeros(len(voxels))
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
            squares += np.einsum("tv,tv->v", change, change)
            changes.append(np.add.reduceat(change, starts, axis=1))
    assert first is not None, "the readers refuse a run without volumes"

    summed = squares > 0
    if (summed & broken).any():
        columns = columns.copy()
        columns[voxels[broken]] = 0
        return _sum_parcels(read_blocks, columns, n_parcels)

    totals = np.zeros((sum(map(len, changes)), n_parcels))
    totals[:, parcels] = np.concatenate(changes)
    totals += np.bincount(parcel_of[summed], first[summed], minlength=n_parcels)
    return totals, voxels[summed], first[summed], np.sqrt(squares[summed] / len(totals))
