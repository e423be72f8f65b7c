"""Parcel sums of a CIFTI dense time series."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nibabel.cifti2.parse_cifti2 import Cifti2Extension
from nibabel.nifti1 import Nifti1Header

from ..._atlas import values_at
from ..._errors import InputError
from ..._limits import MAX_VOXELS, check_size
from ._parcellation import Parcellation
from ._stream import (
    check_complete,
    damaged,
    data_offset,
    open_image,
    read_header,
    read_rows,
    scaling,
)
from ._sums import ParcelSums, sum_parcels

_HEMISPHERES = {"CIFTI_STRUCTURE_CORTEX_LEFT": 0, "CIFTI_STRUCTURE_CORTEX_RIGHT": 1}


def sum_cifti(path: Path, parcellation: Parcellation) -> tuple[ParcelSums, np.ndarray, float]:
    """Give the parcels' sums, their full sizes and the header's repetition time."""
    header = read_header(path)
    shape = header.get_data_shape()
    if len(shape) != 6 or shape[:4] != (1, 1, 1, 1) or shape[4] < 2 or shape[5] > MAX_VOXELS:
        raise _not_a_series(path, f"its shape is {shape}")
    n_times, n_locations = shape[4:]
    check_size(path, n_times=n_times)
    check_complete(path, header)

    time_map, location_map = _read_index_maps(path, header)
    labels = parcellation.columns()
    columns = _columns_of_locations(path, location_map, labels, n_locations)
    # The file has only grey matter, so its voxels in a parcel are the whole of that parcel.
    in_voxels = _columns_of_voxels(path, location_map, parcellation, n_locations)
    sizes = parcellation.count(labels) + parcellation.count(in_voxels)
    columns += in_voxels

    # The file holds one location's whole series after another.
    n_parcels = len(parcellation.names)
    sums = ParcelSums(np.zeros((n_times, n_parcels)), np.zeros(n_parcels, int))
    start = 0
    for rows in read_rows(path, header, n_times):
        sums += sum_parcels([rows.T].copy, columns[start : start + len(rows)], n_parcels)
        start += len(rows)

    t_r = 0.0
    if time_map.series_unit == "SECOND":
        t_r = float(f"{time_map.series_step or 0:f}e{time_map.series_exponent or 0}")
    return sums.scaled(*scaling(header)), sizes, t_r


def lacks_voxels(path: Path) -> bool:
    """Tell a CIFTI file of vertices alone. Its XML is only searched, as parsing it is slow."""
    extensions = _read_extensions(path, read_header(path))
    return b"<VertexIndices" in extensions and b"<VoxelIndicesIJK" not in extensions


def _read_extensions(path: Path, header: Nifti1Header) -> bytes:
    with open_image(path) as stream:
        return stream.read(data_offset(header))[header.single_vox_offset :]


def _read_index_maps(path: Path, header: Nifti1Header) -> tuple[Any, Any]:
    extensions = _read_extensions(path, header)
    try:
        while True:
            size, code = struct.unpack_from(f"{header.endianness}ii", extensions)
            if code == Cifti2Extension.code:
                break
            extensions = extensions[max(size, 8) :]
        matrix = Cifti2Extension(code, extensions[8:size].rstrip(b"\0")).get_content().matrix
        maps = matrix.get_index_map(0), matrix.get_index_map(1)
    except Exception as error:  # nibabel's parser raises many kinds on bad XML
        raise damaged(path, f"its CIFTI header cannot be read: {error}") from error
    kinds = [item.indices_map_to_data_type.removeprefix("CIFTI_INDEX_TYPE_") for item in maps]
    if kinds != ["SERIES", "BRAIN_MODELS"]:
        raise _not_a_series(path, f"its axes are {' and '.join(kinds).lower()}")
    return maps


def _columns_of_locations(
    path: Path, location_map: Any, labels: np.ndarray, n_locations: int
) -> np.ndarray:
    spans = sorted((m.index_offset or 0, m.index_count or 0) for m in location_map.brain_models)
    if [start for start, _ in spans] + [n_locations] != [0] + [sum(span) for span in spans]:
        raise damaged(path, "its structures do not add up to its data")
    columns = np.zeros(n_locations, labels.dtype)
    for model in location_map.brain_models:
        if model.brain_structure not in _HEMISPHERES or model.vertex_indices is None:
            continue
        if model.surface_number_of_vertices != labels.shape[1]:
            raise InputError(
                f"{path} lies on a mesh of {model.surface_number_of_vertices} vertices a "
                f"hemisphere, and the atlas has {labels.shape[1]}. Use the den-91k output."
            )
        vertices = np.array(list(model.vertex_indices), np.intp)
        on_mesh = ((vertices >= 0) & (vertices < labels.shape[1])).all()
        if not on_mesh or model.index_count != len(vertices):
            raise damaged(path, "its vertex indices do not fit its data")
        columns[model.index_offset :][: len(vertices)] = labels[
            _HEMISPHERES[model.brain_structure], vertices
        ]
    return columns


def _columns_of_voxels(
    path: Path, location_map: Any, parcellation: Parcellation, n_locations: int
) -> np.ndarray:
    columns = np.zeros(n_locations, "<u2")
    structures = dict(parcellation.structures)
    image = parcellation.voxels.image() if parcellation.voxels else None
    for model in location_map.brain_models:
        if model.voxel_indices_ijk is None:
            continue
        own = columns[model.index_offset or 0 :][: model.index_count or 0]
        if image is None:
            own[:] = structures.get(model.brain_structure, 0)
        else:
            own[:] = values_at(image, _places_of_voxels(path, location_map.volume, model))
    return columns


def _places_of_voxels(path: Path, volume: Any, model: Any) -> np.ndarray:
    """Give a structure's voxels in mm."""
    voxels = np.reshape(list(model.voxel_indices_ijk), (-1, 3))
    transform = volume and volume.transformation_matrix_voxel_indices_ijk_to_xyz
    if transform is None or len(voxels) != model.index_count:
        raise damaged(path, "its voxel indices do not fit its data")
    return apply_affine(transform.matrix, voxels) * 10.0 ** (transform.meter_exponent + 3)


def _not_a_series(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is not a dense time series: {cause}. Replace it with fMRIPrep's dtseries file."
    )
