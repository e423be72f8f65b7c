"""An atlas in one space, in the form that the readers and their worker processes need."""

import hashlib
import json
import zlib
from dataclasses import dataclass, field
from typing import Self

import nibabel as nib
import numpy as np

from ..._atlas import Atlas, PackedLabels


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
