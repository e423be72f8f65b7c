"""Parcel sums of a 4-D NIfTI image."""

import math
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header

from ..._errors import InputError
from ..._limits import MAX_VOXELS, check_memory, check_size
from ._grid import Grid, parcels_on_grid, resample_nearest
from ._parcellation import Parcellation
from ._stream import check_complete, damaged, read_header, read_rows, scaling
from ._sums import ParcelSums, sum_parcels

_SECONDS_BY_UNIT_CODE = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_WORKING_BYTES_PER_VOXEL = 24


def sum_nifti(
    path: Path, parcellation: Parcellation, mask: Path | None
) -> tuple[ParcelSums, np.ndarray, float]:
    """Give the parcels' sums, their full sizes and the header's repetition time."""
    header = read_header(path)
    shape = header.get_data_shape()
    if len(shape) < 4 or shape[3] < 2 or math.prod(shape[4:]) > 1:
        raise InputError(
            f"{path} has shape {shape}, so it is not a 4-D series of volumes. "
            "Replace it with the preprocessed BOLD run."
        )
    check_size(path, n_times=shape[3])
    grid = _checked_grid(path, header)

    columns, sizes = parcels_on_grid(parcellation, grid)
    if mask is not None:
        columns = columns * _read_mask(mask, grid)
    sums = sum_parcels(
        lambda: read_rows(path, header, len(columns)), columns, len(parcellation.names)
    )
    seconds = _SECONDS_BY_UNIT_CODE.get(int(header["xyzt_units"]) & 0x38, 0.0)
    return sums.scaled(*scaling(header)), sizes, float(header["pixdim"][4]) * seconds


def _read_mask(path: Path, target: Grid) -> np.ndarray:
    header = read_header(path)
    shape = header.get_data_shape()
    if len(shape) < 3 or math.prod(shape[3:]) > 1:
        raise InputError(f"{path} has shape {shape}. Replace it with the run's 3-D brain mask.")
    grid = _checked_grid(path, header)
    slope, intercept = scaling(header)
    # Half the largest value, as a mask stored with scaling or interpolated is not exactly 0 and 1.
    values = np.concatenate(
        [np.nan_to_num(rows * slope + intercept) for rows in read_rows(path, header, shape[0])],
        dtype=np.float32,
    )
    inside = values > min(values.max(), 1) / 2
    return resample_nearest(inside.ravel().reshape(grid.shape, order="F"), grid, target)


def _checked_grid(path: Path, header: Nifti1Header) -> Grid:
    shape = header.get_data_shape()[:3]
    n_voxels = math.prod(shape)
    if n_voxels > MAX_VOXELS:
        raise InputError(
            f"{path} claims {' × '.join(map(str, shape))} voxels a volume, and the limit is "
            f"{MAX_VOXELS:,} in all. Check its header, or resample it to a coarser grid."
        )
    check_complete(path, header)
    check_memory(
        n_voxels * _WORKING_BYTES_PER_VOXEL, f"Reading {path}", "Resample it to a coarser grid."
    )
    return Grid(shape, tuple(_affine(path, header).ravel().tolist()))


def _affine(path: Path, header: Nifti1Header) -> np.ndarray:
    if not (header["sform_code"] or header["qform_code"]):
        raise InputError(
            f"{path} does not say where it lies (its sform and qform codes are 0), so left cannot "
            "be told from right. Restore its header from the preprocessed original."
        )
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # the standard reads 0 as 1
    try:
        affine = header.get_best_affine()
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            raise ValueError("its affine is singular")
    except Exception as error:  # nibabel has several for a bad quaternion or voxel size
        raise damaged(path, error) from error
    return affine
