"""Reading surface labels from CIFTI, GIFTI and FreeSurfer files."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from .._support.errors import InputError
from .._support.limits import MAX_VOXELS
from .atlas import MESH_SIZES
from .label_images import as_labels, parcel_sides
from .label_tables import hex_color, is_background

_CORTICES = ("CIFTI_STRUCTURE_CORTEX_LEFT", "CIFTI_STRUCTURE_CORTEX_RIGHT")
_SIDE_MARKS = [("hemi-L", "hemi-R"), ("lh", "rh"), ("L", "R"), ("left", "right")]

# Each label's name and colour.
_Legend = dict[int, tuple[str, str | None]]


def read_surfaces(paths: Sequence[Path]) -> tuple[np.ndarray, nib.Nifti1Image | None, pd.DataFrame]:
    """Read a dlabel, a pair of hemispheres, or one hemisphere and the other beside it.

    Give labels of shape (2, n_vertices), left first, those in a dlabel's voxels, and their table.
    """
    if len(paths) == 1 and paths[0].name.endswith(".dlabel.nii"):
        with _reading(paths[0]):
            labels, voxels, legend = _read_dlabel(paths[0])
    else:
        (labels, legend), voxels = _read_pair(*_left_and_right(paths)), None
    if labels.shape[1] not in MESH_SIZES.values():
        raise InputError(
            f"{paths[0]} has {labels.shape[1]:,} vertices a hemisphere. "
            "Resample it to fsaverage, fsaverage6, fsaverage5 or fsLR 32k."
        )
    left, right = (set(np.unique(side).tolist()) - {0} for side in labels)
    sides = dict.fromkeys(left - right, "L") | dict.fromkeys(right - left, "R")
    indices = left | right
    if voxels is not None:
        sides |= {i: side for i, side in parcel_sides(voxels).items() if i not in indices}
        indices |= set(np.unique(voxels.dataobj).tolist()) - {0}
    rows = [(i, *legend.get(i, (f"parcel_{i}", None)), sides.get(i)) for i in sorted(indices)]
    table = pd.DataFrame(rows, columns=["index", "name", "color", "hemisphere"])
    # The cortex's names do not depend on the subcortex's, so that they serve without it too.
    is_cortical = table["index"].isin(left | right)
    sided = [
        f"{side}_{name}" if isinstance(side, str) else name
        for side, name in zip(table["hemisphere"], table["name"], strict=True)
    ]
    if table["name"][is_cortical].duplicated().any():
        table["name"] = sided
    elif table["name"].duplicated().any():
        table["name"] = np.where(is_cortical, table["name"], sided).tolist()
    return labels, voxels, table


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # nibabel's parsers share no base class for a damaged file.
        raise InputError(
            f"Could not read {path} as surface labels: {error}. "
            "Give an intact dlabel, GIFTI label or annot file."
        ) from error


def _read_dlabel(path: Path) -> tuple[np.ndarray, nib.Nifti1Image | None, _Legend]:
    # Unchecked, because the Schaefer atlas's makers wrote a pixdim of zeros that nibabel refuses.
    with path.open("rb") as stream:
        header = nib.Nifti2Header.from_fileobj(stream, check=False)
        cifti = header.extensions[header.extensions.get_codes().index(32)].get_content()
        maps, models = cifti.get_axis(0), cifti.get_axis(1)
        if len(maps) != 1 or header.get_data_shape()[4:] != (1, len(models)):
            raise ValueError(f"it holds {len(maps)} maps, where one is needed")
        values = as_labels(np.ravel(header.data_from_fileobj(stream)))
    legend: _Legend = {
        key: (name, hex_color(rgba, 1)) for key, (name, rgba) in maps.label[0].items()
    }
    values = _clear_background(values, legend)

    sizes = {models.nvertices.get(cortex) for cortex in _CORTICES}
    voxels = _voxel_labels(models, values)
    if sizes == {None} and voxels is not None:
        return np.zeros((2, MESH_SIZES["fsLR"]), values.dtype), voxels, legend
    if sizes - set(MESH_SIZES.values()) or len(sizes) > 1:
        raise ValueError("it needs both hemispheres, on fsLR 32k or fsaverage")
    labels = np.zeros((2, sizes.pop()), dtype=values.dtype)
    for side, cortex in zip(labels, _CORTICES, strict=True):
        side[models.vertex[models.name == cortex]] = values[models.name == cortex]
    return labels, voxels, legend


def _voxel_labels(models: nib.cifti2.BrainModelAxis, values: np.ndarray) -> nib.Nifti1Image | None:
    labelled = models.volume_mask & (values > 0)
    if not labelled.any():
        return None
    if math.prod(models.volume_shape) > MAX_VOXELS:
        raise ValueError(f"its volume has the shape {models.volume_shape}")
    labels = np.zeros(models.volume_shape, values.dtype)
    labels[tuple(models.voxel[labelled].T)] = values[labelled]
    return nib.Nifti1Image(labels, models.affine)


def _read_pair(left_path: Path, right_path: Path) -> tuple[np.ndarray, _Legend]:
    (left, legend), (right, right_legend) = map(_read_hemisphere, (left_path, right_path))
    if left.shape != right.shape:
        raise InputError(
            f"{left_path} has {left.size:,} vertices and {right_path} has {right.size:,}. "
            "Give both hemispheres on one mesh."
        )
    # Where each hemisphere counts for itself, the right one continues from the left.
    offset = int(left.max()) if np.intersect1d(left[left > 0], right).size else 0
    legend = {key: entry for key, entry in legend.items() if key in left}
    legend |= {key + offset: entry for key, entry in right_legend.items() if key and key in right}
    return np.array([left, np.where(right > 0, right.astype("<i4") + offset, 0)]), legend


def _read_hemisphere(path: Path) -> tuple[np.ndarray, _Legend]:
    legend: _Legend
    with _reading(path):
        if path.suffix == ".annot":
            values, colors, names = nib.freesurfer.read_annot(path)
            # Entry 0 is the background only by custom. Where it is a parcel, count from 1.
            first = 0 if is_background(names[0].decode()) else 1
            values = np.where(values < 0, 0, values + first)
            entries = enumerate(zip(names, colors, strict=True), first)
            legend = {key: (name.decode(), hex_color(rgb, 255)) for key, (name, rgb) in entries}
        else:
            image = nib.GiftiImage.from_filename(path)
            if len(image.darrays) != 1 or np.squeeze(image.darrays[0].data).ndim != 1:
                raise ValueError("it does not hold exactly one value for each vertex")
            values = np.maximum(np.ravel(image.darrays[0].data), 0)
            entries_by_key = {entry.key: entry for entry in image.labeltable.labels}
            legend = {
                key: (entry.label, hex_color(entry.rgba, 1))
                for key, entry in entries_by_key.items()
                if getattr(entry, "label", None)
            }
        return _clear_background(as_labels(values), legend), legend


def _clear_background(values: np.ndarray, legend: _Legend) -> np.ndarray:
    background = [key for key, (name, _) in legend.items() if is_background(name)]
    return np.where(np.isin(values, background), 0, values)


def _left_and_right(paths: Sequence[Path]) -> tuple[Path, Path]:
    """Put a pair in order by its names, or find a single file's other half."""
    pair = _pair_by_name(paths[0])
    if len(paths) == 2 and paths[0] != paths[1]:
        swapped = pair is not None and pair[1] == paths[0]
        return (paths[1], paths[0]) if swapped else (paths[0], paths[1])
    if len(paths) == 1 and pair and all(path.is_file() for path in pair):
        return pair
    raise InputError(
        f"{paths[0]} is one hemisphere, and the atlas needs exactly two. Put the other beside it, "
        "with the same name but for lh and rh, or hemi-L and hemi-R."
    )


def _pair_by_name(path: Path) -> tuple[Path, Path] | None:
    for left, right in _SIDE_MARKS:
        mark = rf"(?<![a-zA-Z0-9])({left}|{right})(?![a-zA-Z0-9])"
        if re.search(mark, path.name):
            names = re.sub(mark, left, path.name), re.sub(mark, right, path.name)
            return path.with_name(names[0]), path.with_name(names[1])
    return None
