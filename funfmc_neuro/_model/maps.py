"""One value for each parcel, put in its atlas's order and written as a brain image."""

import logging
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from nibabel.gifti import GiftiDataArray, GiftiMetaData
from numpy.typing import ArrayLike

from .._atlas.atlas import Atlas, template_of
from .._atlas.geometry import parcel_rows, vertex_rows
from .._atlas.load import AtlasLike, atlas_from_table, load_atlas
from .._atlas.subcortex import grayordinates
from .._support.errors import InputError
from .._support.files import atomic_path
from .._version import __version__
from .estimator import FunFMC, result_of

try:
    from isal.igzip import IGzipFile as GzipFile  # several times as quick
except ImportError:  # isal has no wheel for this processor
    from gzip import GzipFile  # type: ignore[assignment]

MapSource: TypeAlias = FunFMC | ArrayLike | pd.Series | pd.DataFrame

logger = logging.getLogger(__name__)

_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_CIFTI_KINDS = {".dscalar", ".dlabel", ".dtseries", ".dconn", ".pscalar", ".ptseries", ".pconn"}


@dataclass(frozen=True)
class ParcelMaps:
    """Maps whose rows follow `atlas`. NaN marks a parcel with no value."""

    values: np.ndarray  # (n_parcels, n_maps)
    pure: np.ndarray  # (n_parcels, n_maps) of bool
    names: list[str]  # for the maps in a file
    titles: list[str]  # for people
    atlas: Atlas
    credit: str

    def at(self, rows: np.ndarray) -> np.ndarray:
        """Give the values of these rows along a new last axis, with NaN for a row of -1."""
        return np.vstack([self.values, np.full(len(self.names), np.nan)])[rows]


def credit(model: FunFMC) -> str:
    """Say what made a result, for the foot of a figure and the header of a map."""
    return result_of(model).credit


def cluster_titles(model: FunFMC) -> list[str]:
    """Put each cluster's name beside its number."""
    names = enumerate(result_of(model).cluster_labels, 1)
    return [f"Cluster {number}: {name}" for number, name in names]


def placeless_maps(source: MapSource, atlas: AtlasLike | None) -> ParcelMaps:
    """Do as `parcel_maps`, but let a model with no atlas have a nameless one of its parcels."""
    if isinstance(source, FunFMC) and atlas is None and result_of(source).atlas is None:
        atlas = atlas_from_table("", source.parcels_)
    return parcel_maps(source, atlas)


def parcel_maps(source: MapSource, atlas: AtlasLike | None) -> ParcelMaps:
    """Check that `source` has one row for each parcel of the atlas."""
    if not isinstance(source, FunFMC):
        if atlas is None:
            raise InputError(
                "Values alone do not say which parcels they belong to. "
                "Pass their atlas, such as atlas='Schaefer200-17'."
            )
        return _from_values(source, load_atlas(atlas))
    if (atlas := atlas or result_of(source).atlas) is None:
        raise InputError(
            "The model was fitted without an atlas, so its parcels have no place in the brain. "
            "If you know the atlas and its order, pass it, such as atlas='Schaefer200-17'."
        )
    return _from_model(source, load_atlas(atlas))


def _from_model(model: FunFMC, atlas: Atlas) -> ParcelMaps:
    atlas = _fitted_to(len(model.loadings_), atlas)
    names = model.parcels_["name"]
    unlabelled = [f"parcel_{position}" for position in range(1, len(names) + 1)]
    if list(names) not in (unlabelled, [str(index) for index in atlas.parcels["index"]]):
        for row, (ours, theirs) in enumerate(zip(names, atlas.parcels["name"], strict=True), 1):
            if ours != theirs:
                raise InputError(
                    f"Parcel {row} is {ours!r} in the model and {theirs!r} in {atlas.name}. "
                    "Pass the atlas that the series were extracted with."
                )
    pure = np.zeros(model.loadings_.shape, dtype=bool)
    for cluster, parcels in enumerate(model.pure_sets_):
        pure[parcels, cluster] = True
    numbered = [f"Cluster {number}" for number in range(1, model.n_clusters_ + 1)]
    return ParcelMaps(model.loadings_, pure, numbered, cluster_titles(model), atlas, credit(model))


def _from_values(source: ArrayLike | pd.Series | pd.DataFrame, atlas: Atlas) -> ParcelMaps:
    names = None
    if isinstance(source, pd.Series | pd.DataFrame):
        source = _in_atlas_order(source, atlas)
        if isinstance(source, pd.DataFrame):
            names = [str(column) for column in source.columns]
        elif source.name is not None:
            names = [str(source.name)]
    try:
        values = np.ma.filled(np.ma.asarray(source, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Pass a fitted FunFMC, or numbers for each parcel: {error}.") from error
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(
            f"The values have shape {values.shape}. Pass (n_parcels,) or (n_parcels, n_maps)."
        )
    atlas = _fitted_to(len(values), atlas)
    if np.isinf(values).any():
        raise InputError("Some values are infinite. Clip them, or set them to NaN.")
    values = values.reshape(len(values), -1)
    names = names or [f"Map {number}" for number in range(1, values.shape[1] + 1)]
    pure = np.zeros(values.shape, dtype=bool)
    return ParcelMaps(values, pure, names, names, atlas, f"funfmc-neuro {__version__}")


def _in_atlas_order(table: pd.Series | pd.DataFrame, atlas: Atlas) -> pd.Series | pd.DataFrame:
    """Match rows by their labels, so that a sorted or filtered table is not misplaced."""
    labels = table.index
    key = "index" if labels.name == "index" else "name"
    if key == "name" and labels.equals(pd.RangeIndex(len(labels))):
        return table
    known = pd.Index(atlas.parcels[key])
    refused = labels[~labels.isin(known) | labels.duplicated()].tolist()
    if refused:
        raise InputError(
            f"The row label {refused[0]!r} is repeated, or is not a parcel {key} of {atlas.name}. "
            "Label one row for each parcel with set_index('name') or set_index('index')."
        )
    if (cortex := atlas.cortex_alone) and set(labels) == set(cortex.parcels[key]):
        return table.reindex(cortex.parcels[key])
    return table.reindex(known)


def _fitted_to(n_rows: int, atlas: Atlas) -> Atlas:
    """Give the atlas, or the cortex of a dlabel, whichever has a parcel for each row."""
    if (cortex := atlas.cortex_alone) and n_rows == len(cortex.parcels):
        logger.info("The %d rows are those of the cortex of %s, used alone.", n_rows, atlas.name)
        return cortex
    if n_rows != len(atlas.parcels):
        raise InputError(
            f"There are {n_rows} rows of values, and {atlas.name} has {len(atlas.parcels)} "
            "parcels. Pass one row for each parcel, in the atlas's order."
        )
    return atlas


# Writing parcel maps as NIfTI, GIFTI and CIFTI.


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
    elif path.name.endswith((".nii", ".nii.gz")) and _CIFTI_KINDS.isdisjoint(path.suffixes):
        _write_nifti(maps, path, space or template_of(maps.atlas).space or "MNI152NLin2009cAsym")
    else:
        raise InputError(
            f"{path} is not a format that maps are written in. "
            "End its name with .nii.gz, .nii, .func.gii or .dscalar.nii."
        )
    return path


def _write_nifti(maps: ParcelMaps, path: Path, space: str) -> None:
    volume = maps.atlas.volume(space)
    labels = np.asanyarray(volume.image.dataobj)
    rows = parcel_rows(maps.atlas, labels.ravel(order="F")).astype(np.intp)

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
    with (
        atomic_path(path) as temporary,
        temporary.open("wb") as plain,
        GzipFile("", "wb", 1, plain, mtime=0) if path.suffix == ".gz" else plain as file,
    ):
        header.write_to(file)
        for values in maps.values.T:
            file.write(np.append(values, 0).astype(np.float32)[rows].tobytes())


def _write_gifti(maps: ParcelMaps, path: Path, mesh: str, hemisphere: str) -> None:
    values = maps.at(vertex_rows(maps.atlas, mesh)["LR".index(hemisphere)]).astype(np.float32)
    arrays = [
        GiftiDataArray(column, meta=GiftiMetaData(Name=name))
        for name, column in zip(maps.names, values.T, strict=True)
    ]
    meta = GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[hemisphere], **_metadata(maps))
    with atomic_path(path) as temporary:
        nib.GiftiImage(darrays=arrays, meta=meta).to_filename(temporary)


def _write_cifti(maps: ParcelMaps, path: Path, mesh: str) -> None:
    hemispheres = list(maps.at(vertex_rows(maps.atlas, mesh)))
    left, right = (
        BrainModelAxis.from_surface(np.arange(len(values)), len(values), structure)
        for values, structure in zip(hemispheres, _STRUCTURES.values(), strict=True)
    )
    values, locations = np.vstack(hemispheres), left + right
    if subcortex := grayordinates(maps.atlas):
        voxels, labels = subcortex
        values = np.vstack([values, maps.at(parcel_rows(maps.atlas, labels))])
        locations += voxels
    image = nib.Cifti2Image(values.T.astype(np.float32), header=(ScalarAxis(maps.names), locations))
    image.header.matrix.metadata = nib.cifti2.Cifti2MetaData(_metadata(maps))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    with atomic_path(path) as temporary:
        image.to_filename(temporary)


def _metadata(maps: ParcelMaps) -> dict[str, str]:
    return {"GeneratedBy": maps.credit, "Atlas": maps.atlas.name}
