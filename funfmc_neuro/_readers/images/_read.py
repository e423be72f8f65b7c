"""The one contract that every image format meets."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ._cifti import lacks_voxels, sum_cifti
from ._gifti import sum_gifti_pair
from ._nifti import sum_nifti
from ._parcellation import Parcellation

#: Raise this with any change to the means that an image gives. Cached ones then go stale.
AVERAGING_VERSION = 1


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


def holds_only_cortex(image: Path) -> bool:
    """Tell a GIFTI run, or a CIFTI one with no voxels. Damage is reported when a run is read."""
    try:
        return (
            lacks_voxels(image) if image.name.endswith(".dtseries.nii") else image.suffix == ".gii"
        )
    except InputError:
        return False


def read_parcel_means(
    images: Sequence[Path], parcellation: Parcellation, mask: Path | None = None
) -> ParcelMeans:
    """Average a NIfTI image, a CIFTI dtseries or a left and a right GIFTI file within parcels."""
    if parcellation.voxels and not parcellation.columns().any() and holds_only_cortex(images[0]):
        raise InputError(
            f"{images[0]} holds only cortex, and the atlas has none. "
            "Use CIFTI images with a subcortex, such as fMRIPrep's den-91k output."
        )
    if images[0].name.endswith(".gii"):
        sums, sizes, t_r = sum_gifti_pair(images, parcellation)
    elif images[0].name.endswith(".dtseries.nii"):
        sums, sizes, t_r = sum_cifti(images[0], parcellation)
    else:
        sums, sizes, t_r = sum_nifti(images[0], parcellation, mask)
    covered = sums.counts > 0
    return ParcelMeans(
        values=sums.totals / np.where(covered, sums.counts, np.nan),
        coverage=sums.counts / np.where(covered, sizes, 1),
        # Headers hold float32, in which 0.72 is 0.72000003.
        t_r=float(f"{t_r:.6g}") if t_r and 0 < t_r < np.inf else None,
    )
