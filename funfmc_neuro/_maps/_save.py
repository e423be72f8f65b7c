"""Writing parcel maps as NIfTI, GIFTI and CIFTI."""

import os
import re
from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiMetaData
from nibabel.openers import ImageOpener

from .._anatomy import parcel_rows
from .._atlas import AtlasLike, grayordinates
from .._errors import InputError
from .._files import atomic_path
from ._values import MapSource, ParcelMaps, parcel_maps

_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}


def save_map(
    source: MapSource,
    path: str | os.PathLike[str],
    *,
    atlas: AtlasLike | None = None,
    space: str | None = None,
    hemisphere: Literal["L", "R"] | None = None,
) -> Path:
    """Write loadings, or any values for each parcel, as a float32 brain image.

    The file has one volume or array for each cluster, unthresholded. Dropped parcels and the
    medial wall are NaN, and voxels outside the atlas are 0. NIfTI and CIFTI hold the subcortex
    too, and GIFTI only the cortex.

    Parameters
    ----------
    source : FunFMC or array-like of shape (n_parcels,) or (n_parcels, n_maps)
        A fitted model, or values in the atlas's order. A pandas object is matched by its row
        labels when they are parcel names, or an index named ``index``.
    path : path-like
        Its ending chooses the format: ``.nii`` or ``.nii.gz``, ``.func.gii`` or ``.shape.gii``,
        or ``.dscalar.nii``.
    atlas : Atlas, str or path-like, optional
        Defaults to the model's. Values need one.
    space : str, optional
        Defaults to ``"MNI152NLin2009cAsym"``, or your own volume's template, for NIfTI,
        ``"fsaverage5"`` for GIFTI and ``"fsLR"`` (32k) for CIFTI.
    hemisphere : {"L", "R"}, optional
        The one that a GIFTI file holds. The other formats hold both.

    Returns
    -------
    pathlib.Path
        The file written.
    """
    path = Path(path)
    maps = parcel_maps(source, atlas)
    if path.name.endswith(".gii"):
        if hemisphere not in _STRUCTURES:
            raise InputError(f"{path} holds one hemisphere. Set hemisphere to 'L' or 'R'.")
        if set(re.findall(r"(?:^|_)hemi-([LR])[_.]", path.name)) - {hemisphere}:
            raise InputError(f"{path} is named for the other hemisphere. Make the two agree.")
        _write_gifti(maps, path, space or "fsaverage5", hemisphere)
    elif hemisphere is not None:
        raise InputError(f"Only GIFTI holds one hemisphere. Leave hemisphere out for {path}.")
    elif path.name.endswith(".dscalar.nii"):
        _write_cifti(maps, path, space or "fsLR")
    elif path.name.endswith((".nii", ".nii.gz")) and not _names_cifti(path):
        _write_nifti(maps, path, space or maps.atlas.offline_space or "MNI152NLin2009cAsym")
    else:
        raise InputError(
            f"{path} is not a format that maps are written in. "
            "End its name with .nii.gz, .nii, .func.gii or .dscalar.nii."
        )
    return path


def _names_cifti(path: Path) -> bool:
    kinds = {".dscalar", ".dlabel", ".dtseries", ".dconn", ".pscalar", ".ptseries", ".pconn"}
    return not kinds.isdisjoint(path.suffixes)


def _write_nifti(maps: ParcelMaps, path: Path, space: str) -> None:
    volume = maps.atlas.volume(space)
    labels = np.asanyarray(volume.image.dataobj)
    rows = parcel_rows(maps.atlas, labels.ravel(order="F"))

    header = nib.Nifti1Header()
    header.set_data_shape((*labels.shape[:3], len(maps.names)))
    header.set_data_dtype(np.float32)
    code = "mni" if space.startswith("MNI") else "aligned"
    header.set_qform(volume.image.affine, code)
    header.set_sform(volume.image.affine, code)
    header.set_xyzt_units("mm", "sec")  # Workbench warns of a fourth axis without a unit.
    header.set_slope_inter(1, 0)
    header["descrip"] = maps.credit

    # One volume at a time: at 1 mm, sixty of them would take 2 GB.
    with atomic_path(path) as temporary, ImageOpener(str(temporary), "wb") as file:
        header.write_to(file)
        for values in maps.values.T:
            file.write(np.append(values, 0).astype(np.float32)[rows].tobytes())


def _write_gifti(maps: ParcelMaps, path: Path, mesh: str, hemisphere: str) -> None:
    values = maps.on_vertices(mesh)["LR".index(hemisphere)].astype(np.float32)
    arrays = [
        GiftiDataArray(column, meta=GiftiMetaData(Name=name))
        for name, column in zip(maps.names, values.T, strict=True)
    ]
    meta = GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[hemisphere], **_metadata(maps))
    with atomic_path(path) as temporary:
        nib.GiftiImage(darrays=arrays, meta=meta).to_filename(temporary)


def _write_cifti(maps: ParcelMaps, path: Path, mesh: str) -> None:
    hemispheres = maps.on_vertices(mesh)
    left, right = (
        BrainModelAxis.from_surface(np.arange(len(values)), len(values), structure)
        for values, structure in zip(hemispheres, _STRUCTURES.values(), strict=True)
    )
    values, locations = np.vstack(hemispheres), left + right
    if subcortex := grayordinates(maps.atlas):
        voxels, labels = subcortex
        padded = np.vstack([maps.values, np.full(len(maps.names), np.nan)])
        values = np.vstack([values, padded[parcel_rows(maps.atlas, labels)]])
        locations += voxels
    image = nib.Cifti2Image(values.T.astype(np.float32), header=(ScalarAxis(maps.names), locations))
    image.header.matrix.metadata = nib.cifti2.Cifti2MetaData(_metadata(maps))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    with atomic_path(path) as temporary:
        image.to_filename(temporary)


def _metadata(maps: ParcelMaps) -> dict[str, str]:
    return {"GeneratedBy": maps.credit, "Atlas": maps.atlas.name}
