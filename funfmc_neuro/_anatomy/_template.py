"""nilearn's MNI152 brain, and whether a volume lies in it."""

from functools import cache

import nibabel as nib
import numpy as np

from .._atlas import values_at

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
