"""nilearn's MNI152 brain, and whether a volume lies in it."""

from functools import cache

import nibabel as nib
import numpy as np

_LEAST_INSIDE = 0.85  # of an atlas's voxels
_BRAIN = 0.2  # the template's intensity above which nilearn counts a voxel as brain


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


def labelled_points(image: nib.Nifti1Image) -> tuple[np.ndarray, np.ndarray]:
    """Give the centre in millimetres, and the label, of each voxel that has one."""
    labels = np.asarray(image.dataobj)
    voxels = np.argwhere(labels)
    return nib.affines.apply_affine(image.affine, voxels), labels[tuple(voxels.T)]


def values_at(image: nib.Nifti1Image, points: np.ndarray) -> np.ndarray:
    """Read the voxel nearest to each point, or 0 outside the image."""
    data = np.asarray(image.dataobj)
    voxels = np.floor(nib.affines.apply_affine(np.linalg.inv(image.affine), points) + 0.5)
    inside = ((voxels >= 0) & (voxels < data.shape)).all(axis=-1)
    values = np.zeros(inside.shape, dtype=data.dtype)
    values[inside] = data[tuple(voxels[inside].astype(int).T)]
    return values
