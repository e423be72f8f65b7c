"""What every atlas offers, whatever files it comes from."""

import hashlib
import os
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd

PARCEL_COLUMNS = ["index", "name", "hemisphere", "network", "color"]

#: Vertices in one hemisphere. Each fsaverage mesh is the first vertices of the next finer one.
MESH_SIZES = {"fsaverage": 163_842, "fsaverage6": 40_962, "fsaverage5": 10_242, "fsLR": 32_492}

VolumeSource = Literal["templateflow", "bundled", "file"]
Hemispheres = tuple[np.ndarray, np.ndarray]


class AtlasVolume(NamedTuple):
    """An image of atlas indices, and where it came from."""

    image: nib.Nifti1Image
    space: str
    source: VolumeSource
    checksum: str


class Atlas(ABC):
    """A table of parcels together with their places in the brain. See `load_atlas`.

    Attributes
    ----------
    name : str
        Such as ``"Schaefer200-17"``.
    parcels : pandas.DataFrame
        One row for each parcel, in the order of a cohort's columns: ``index`` (its value in the
        images), ``name``, ``hemisphere`` (``"L"`` or ``"R"``), ``network`` and ``color``. What is
        unknown is NaN.
    entities : dict
        The BIDS entities that name the atlas in output files.
    is_bundled : bool
        Whether the atlas comes with the package.
    """

    name: str
    parcels: pd.DataFrame
    entities: dict[str, str]
    is_bundled: bool

    @property
    @abstractmethod
    def has_surface(self) -> bool:
        """Whether the parcels can be drawn on fsaverage5."""

    @abstractmethod
    def supports(self, space: str) -> bool:
        """Tell whether the atlas can parcellate data in `space`, without fetching anything."""

    @abstractmethod
    def surface_labels(self, mesh: str) -> Hemispheres:
        """Give each vertex's parcel.

        Parameters
        ----------
        mesh : {"fsaverage", "fsaverage6", "fsaverage5", "fsLR"}
            ``"fsLR"`` is the 32k mesh.

        Returns
        -------
        left, right : ndarray of shape (n_vertices,)
            The parcel's ``index``, or 0 on the medial wall.
        """

    @abstractmethod
    def volume(self, space: str) -> AtlasVolume:
        """Give each voxel's parcel.

        Parameters
        ----------
        space : str
            A template's name, such as ``"MNI152NLin2009cAsym"``.

        Returns
        -------
        namedtuple
            ``image`` (of each parcel's ``index``, or 0), ``space``, ``source`` and ``checksum``.
        """

    def checksum(self, space: str) -> str:
        """Give a SHA-256 that changes whenever the parcels' places in `space` do."""
        if space in MESH_SIZES:
            return hash_arrays(*(labels.astype("<i4") for labels in self.surface_labels(space)))
        return self.volume(space).checksum

    def pinned(self, folder: str | os.PathLike[str]) -> "Atlas":
        """Give this atlas with the volumes that the first job to write in `folder` used."""
        return self

    def __repr__(self) -> str:
        return f"<Atlas {self.name}: {len(self.parcels)} parcels>"


def hash_arrays(*arrays: np.ndarray) -> str:
    """Give the SHA-256 of some arrays' shapes and values."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
