"""Where an atlas's parcels lie: on meshes, on spheres, and against another atlas's parcels."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from .anatomy import place_shares
from .atlas import MESH_SIZES, Atlas, offline_volume
from .bundled import bundled_surface, fslr_surface
from .label_images import labelled_points, relabel, values_at
from .load import load_atlas

Surface = Literal["inflated", "pial"]

_LEAST_INSIDE = 0.85  # of an atlas's voxels
_BRAIN = 0.2  # the template's intensity above which nilearn counts a voxel as brain

#: FreeSurfer's affine from fsaverage's space, MNI305.
_TO_MNI152 = nib.affines.from_matvec(
    np.array([[0.9975, -0.0073, 0.0176], [0.0146, 1.0009, -0.0024], [-0.013, -0.0093, 0.9971]]),
    [-0.0429, 1.5496, 1.184],
)
_REACH_MM = 3
_LEAST_CORTEX = 0.25  # of the vertices

_BANDS = 256  # of latitude, in a grid of equal cells that is several times finer than a mesh
_MIRRORS = np.array([[1, 1, 1], [-1, 1, 1]])

_REFERENCE_SCALE = 400  # the finest that is bundled on both meshes and as a volume


@dataclass(frozen=True)
class Mesh:
    """One hemisphere, in millimetres toward the right, the front and the top."""

    points: np.ndarray  # (n_vertices, 3)
    faces: np.ndarray  # (n_faces, 3), anticlockwise from outside

    def normals(self) -> np.ndarray:
        """Give the unit vector that points outward at each vertex."""
        a, b, c = self.points[self.faces.T]
        normals = np.zeros_like(self.points)
        np.add.at(normals, self.faces, np.cross(b - a, c - a)[:, None])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def smoother(self) -> sparse.csr_array:
        """Give the matrix that averages each vertex with its neighbours."""
        edges = (self.faces.ravel(), np.roll(self.faces, 1, axis=1).ravel())
        links = sparse.csr_array((np.ones(self.faces.size), edges))
        links = links + 2 * sparse.eye_array(len(self.points))
        return sparse.csr_array(links / links.sum(axis=1)[:, None])


@cache
def load_meshes(mesh: str, surface: str) -> tuple[Mesh, Mesh]:
    """Load the left and the right hemisphere of ``fsaverage5`` or ``fsLR``."""
    if mesh == "fsLR":
        sides = list(zip(*fslr_surface(surface), strict=True))
    else:
        from nilearn.datasets import load_fsaverage  # slow, and most fits need no mesh

        parts = load_fsaverage("fsaverage5")[surface].parts
        sides = [(parts[side].coordinates, parts[side].faces) for side in ("left", "right")]
    left, right = (Mesh(np.asarray(points, float), np.asarray(faces)) for points, faces in sides)
    return left, right


def parcel_rows(atlas: Atlas, labels: np.ndarray) -> np.ndarray:
    """Give each label's row among the atlas's parcels, or -1 where it is no parcel's."""
    numbers = 1 + np.arange(len(atlas.parcels))
    return relabel(labels, atlas.parcels["index"], numbers).astype(np.int32) - 1


def vertex_rows(atlas: Atlas, mesh: str) -> np.ndarray:
    """Give each vertex's row, of shape (2, n_vertices), with -1 on the medial wall."""
    return parcel_rows(atlas, np.stack(atlas.surface_labels(mesh)))


@cache
def mni_template() -> nib.Nifti1Image:
    """Give the skull-stripped T1 image at 1 mm, from 0 to 1."""
    from nilearn.datasets import load_mni152_template  # slow, and most fits need no template

    return load_mni152_template(resolution=1)


def lies_in_mni(image: nib.Nifti1Image) -> bool:
    """Tell whether nearly all labelled voxels fall within the adult MNI brain."""
    template = mni_template()
    inside = values_at(template, labelled_points(image)[0]) > _BRAIN
    return bool(inside.mean() >= _LEAST_INSIDE)


# A volume's cortex on the surface, for figures.


@lru_cache(maxsize=2)
def projected_rows(atlas: Atlas) -> np.ndarray | None:
    """Give the row of the parcel at each vertex of fsaverage5, or -1, as (2, n_vertices).

    It is None unless the atlas is a volume in a standard space that covers much of the cortex.
    """
    if atlas.mesh or (image := offline_volume(atlas)) is None or place_shares(atlas) is None:
        return None
    points, labels = labelled_points(image)
    reach = _REACH_MM + nib.affines.voxel_sizes(image.affine).max() / 2
    pial, white = (load_meshes("fsaverage5", kind) for kind in ("pial", "white_matter"))
    middle = np.mean([[mesh.points for mesh in meshes] for meshes in (pial, white)], axis=0)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)  # far quicker to build
    nearest = tree.query(nib.affines.apply_affine(_TO_MNI152, middle), distance_upper_bound=reach)[
        1
    ]
    rows = np.append(parcel_rows(atlas, labels), -1)[nearest]
    choices = sparse.eye_array(len(atlas.parcels) + 1, format="csr")
    for own, mesh in zip(rows, pial, strict=True):
        # A vote among neighbours clears the specks where a vertex reached across a sulcus.
        smoother = mesh.smoother()
        own[:] = (smoother @ (smoother @ choices[own + 1])).toarray().argmax(axis=1) - 1
    rows[medial_wall()] = -1
    return rows if np.mean(rows >= 0) >= _LEAST_CORTEX else None


def medial_wall() -> np.ndarray:
    """Mark its vertices on fsaverage5, as (2, n_vertices)."""
    return np.array(bundled_surface(_REFERENCE_SCALE, 17, "fsaverage5")) == 0


# Two atlases on one sphere, and turning one of them at random against the other.


def spun_overlaps(
    ours: Atlas, theirs: Atlas, n_spins: int, rng: np.random.Generator
) -> Iterator[sparse.csr_array]:
    """Count the vertices that each pair of parcels shares, after each random rotation of ours."""
    rows, their_rows = _paired_vertices(ours, theirs)
    mesh = "fsLR" if rows.shape[1] == MESH_SIZES["fsLR"] else "fsaverage5"
    parcel_of_cell = np.take_along_axis(their_rows, _vertex_of_cell(mesh), axis=1)
    side, points = np.nonzero(rows >= 0)[0], _sphere(mesh)[rows >= 0].astype(np.float32)
    rows, shape = rows[rows >= 0], (len(ours.parcels), len(theirs.parcels) + 1)
    for rotation in Rotation.from_quat(rng.normal(size=(n_spins, 4))).as_matrix():
        cells = _cell(points @ rotation.astype(np.float32))
        columns = parcel_of_cell[side, cells] % shape[1]  # the wall comes last
        yield sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)[:, :-1]


def _paired_vertices(ours: Atlas, theirs: Atlas) -> tuple[np.ndarray, np.ndarray]:
    """Give the row in each atlas, or -1, of every vertex of one mesh."""
    mesh = str(ours.mesh)
    if theirs.mesh == mesh:
        return vertex_rows(ours, mesh), vertex_rows(theirs, mesh)
    if ours.supports("fsLR") and theirs.supports("fsLR"):
        return vertex_rows(ours, "fsLR"), vertex_rows(theirs, "fsLR")
    other = str(theirs.mesh)
    nearest = [KDTree(_sphere(other)[side]).query(_sphere(mesh)[side])[1] for side in (0, 1)]
    carried = np.take_along_axis(vertex_rows(theirs, other), np.array(nearest), axis=1)
    return vertex_rows(ours, mesh), carried


@cache
def _sphere(mesh: str) -> np.ndarray:
    """Give unit vectors in fsaverage's frame, with the right sphere laid over the left.

    One rotation then moves matching places of both hemispheres alike, which keeps the symmetry
    that most brain maps have. fsaverage's two spheres are not mirror images as they come.
    """
    spheres = load_meshes(mesh, "fsaverage_sphere" if mesh == "fsLR" else "sphere")
    points = np.array([sphere.points for sphere in spheres]) * _MIRRORS[:, None]
    points /= np.linalg.norm(points, axis=-1, keepdims=True)
    # On fsLR, vertices of the same number are the same place in the two hemispheres.
    left, right = load_meshes("fsLR", "fsaverage_sphere")
    points[1] = Rotation.align_vectors(left.points, right.points * _MIRRORS[1])[0].apply(points[1])
    return points


def _cell(points: np.ndarray) -> np.ndarray:
    x, y, z = points.T
    band = np.clip(((z + 1) / 2 * _BANDS).astype(int), 0, _BANDS - 1)
    sector = ((np.arctan2(y, x) / np.pi + 1) * _BANDS).astype(int) % (2 * _BANDS)
    return band * 2 * _BANDS + sector


@cache
def _vertex_of_cell(mesh: str) -> np.ndarray:
    """Look up the nearest vertex once for each cell, which spares every spin a search."""
    band, sector = np.divmod(np.arange(2 * _BANDS**2), 2 * _BANDS)
    z, angle = 2 * (band + 0.5) / _BANDS - 1, ((sector + 0.5) / _BANDS - 1) * np.pi
    radius = np.sqrt(1 - z**2)
    centres = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])
    return np.array([KDTree(points).query(centres)[1] for points in _sphere(mesh)])


# How many vertices or voxels each parcel of one atlas shares with each parcel of another.


def shared_places(ours: Atlas, theirs: Atlas) -> sparse.csr_array | None:
    """Count shared vertices, or else voxels, or give None if the atlases have neither in common."""
    if ours.mesh and theirs.mesh:
        return _tally(ours, theirs, *_paired_vertices(ours, theirs))
    return shared_voxels(ours, theirs, offline_volume)


def shared_voxels(
    ours: Atlas, theirs: Atlas, image_of: Callable[[Atlas], nib.Nifti1Image | None]
) -> sparse.csr_array | None:
    """Count the voxels of our image by their parcel in each atlas, if both images exist."""
    if (our_image := image_of(ours)) is None or (their_image := image_of(theirs)) is None:
        return None
    points, labels = labelled_points(our_image)
    found = values_at(their_image, points)
    return _tally(ours, theirs, parcel_rows(ours, labels), parcel_rows(theirs, found))


def _tally(ours: Atlas, theirs: Atlas, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    both = (rows >= 0) & (columns >= 0)
    shape = len(ours.parcels), len(theirs.parcels)
    return sparse.csr_array((np.ones(both.sum()), (rows[both], columns[both])), shape=shape)


# The networks of Yeo et al. (2011), as Schaefer et al. (2018) assigned their parcels to them.


def yeo_networks(n_networks: int, like: Atlas) -> tuple[Atlas, pd.DataFrame]:
    """Give an atlas and a 0/1 column for each network, on the same parcels as `like` if it can."""
    same = re.match(r"Schaefer(\d+)-", like.name) if like.is_bundled else None
    atlas = load_atlas(f"Schaefer{same[1] if same else _REFERENCE_SCALE}-{n_networks}")
    networks = atlas.parcels["network"]
    return atlas, pd.get_dummies(networks, dtype=float)[networks.unique()]
