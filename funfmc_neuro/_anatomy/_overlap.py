"""How many vertices or voxels each parcel of one atlas shares with each parcel of another."""

import nibabel as nib
import numpy as np
from scipy import sparse

from .._atlas import Atlas, values_at
from ._rows import parcel_rows
from ._sphere import paired_vertices
from ._template import labelled_points


def shared_places(ours: Atlas, theirs: Atlas) -> sparse.csr_array | None:
    """Count shared vertices, or else voxels, or give None if the atlases have neither in common."""
    if ours.mesh and theirs.mesh:
        return _tally(ours, theirs, *paired_vertices(ours, theirs))
    return shared_voxels(ours, ours.offline_volume(), theirs, theirs.offline_volume())


def shared_voxels(
    ours: Atlas,
    our_image: nib.Nifti1Image | None,
    theirs: Atlas,
    their_image: nib.Nifti1Image | None,
) -> sparse.csr_array | None:
    """Count the voxels of our image by their parcel in each atlas, if both images exist."""
    if our_image is None or their_image is None:
        return None
    points, labels = labelled_points(our_image)
    found = values_at(their_image, points)
    return _tally(ours, theirs, parcel_rows(ours, labels), parcel_rows(theirs, found))


def _tally(ours: Atlas, theirs: Atlas, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    both = (rows >= 0) & (columns >= 0)
    shape = len(ours.parcels), len(theirs.parcels)
    return sparse.csr_array((np.ones(both.sum()), (rows[both], columns[both])), shape=shape)
