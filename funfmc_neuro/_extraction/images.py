"""NIfTI, CIFTI and GIFTI runs, streamed so that no run is held in memory."""

import base64
import gzip
import math
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple, cast
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np
from nibabel.affines import apply_affine
from nibabel.cifti2.parse_cifti2 import Cifti2Extension
from nibabel.nifti1 import Nifti1Header, data_type_codes
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from .._atlas.label_images import values_at
from .._support.errors import InputError
from .._support.limits import MAX_VOXELS, check_memory, check_size
from .parcel_means import (
    Grid,
    Parcellation,
    ParcelSums,
    parcels_on_grid,
    resample_nearest,
    sum_parcels,
)

#: Raise this with any change to the means that an image gives. Cached ones then go stale.
AVERAGING_VERSION = 1

_DECODING_ERRORS: tuple[type[Exception], ...] = (
    OSError,
    EOFError,
    ValueError,
    HeaderDataError,
    zlib.error,
)
try:
    from isal import igzip, isal_zlib

    open_gzip: Callable[..., Any] = igzip.open
    _DECODING_ERRORS += (cast(type[Exception], isal_zlib.error),)
except ImportError:  # isal has no wheel for this processor
    open_gzip = gzip.open

BLOCK_BYTES = 2**21  # small enough to be summed while it is still in the processor's cache
_MAX_DEFLATE_RATIO = 1032
_MAX_HEADER_BYTES = 2**26
_ANNEX_POINTER = b"/annex/objects/"

_SECONDS_BY_UNIT_CODE = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_WORKING_BYTES_PER_VOXEL = 24

_HEMISPHERES = {"CIFTI_STRUCTURE_CORTEX_LEFT": 0, "CIFTI_STRUCTURE_CORTEX_RIGHT": 1}

_STRUCTURES = ("CortexLeft", "CortexRight")
_LONGEST_STEP_IN_SECONDS = 50


# The one contract that every image format meets.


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


# The NIfTI-1 and NIfTI-2 container, which CIFTI shares, read in bounded blocks.
#
# nibabel interprets the header. The reading is ours, so that no size which a header claims is
# allocated before it has been checked.


def damaged(path: Path, cause: object) -> InputError:
    """Describe an image that cannot be read."""
    return InputError(
        f"{path} is truncated or corrupt ({cause}). Copy or download it again, "
        "or preprocess that run again."
    )


@contextmanager
def open_image(path: Path) -> Iterator[BufferedIOBase]:
    """Open an image, gzipped or not, and name it in any failure to decode it."""
    try:
        with open_gzip(path, "rb") if _is_gzipped(path) else path.open("rb") as stream:
            yield stream
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check that file.") from error
    except _DECODING_ERRORS as error:
        raise damaged(path, error) from error


def read_header(path: Path) -> Nifti1Header:
    """Read the header of an image of real numbers, without its extensions."""
    with open_image(path) as stream:
        start = stream.read(Nifti2Header.sizeof_hdr)
        for kind in (Nifti1Header, Nifti2Header):
            if len(start) >= kind.sizeof_hdr and kind.may_contain_header(start):
                header = kind(start[: kind.sizeof_hdr], check=False)
                break
        else:
            raise ValueError("it does not start with a NIfTI header")
        if not 1 <= header["dim"][0] <= 7 or min(header.get_data_shape()) < 1:
            raise ValueError(f"its dimensions are {header['dim'].tolist()}")
        if not 0 <= header["vox_offset"] <= _MAX_HEADER_BYTES:
            raise ValueError(f"its data are said to start at byte {header['vox_offset']}")
        try:
            dtype = header.get_data_dtype()
        except KeyError:
            raise ValueError(f"its data type has the unknown code {header['datatype']}") from None
        header.get_slope_inter()  # raises on an invalid pair
    if dtype.kind not in "iuf":
        raise InputError(f"{path} holds {dtype} values. Give an image of real numbers.")
    return header


def scaling(header: Nifti1Header) -> tuple[float, float]:
    """Give the slope and intercept that turn stored numbers into values."""
    slope, intercept = header.get_slope_inter()
    return (1.0, 0.0) if slope is None else (slope, intercept)


def data_offset(header: Nifti1Header) -> int:
    """Give the first byte of the data, which some writers leave as 0."""
    return max(int(header["vox_offset"]), header.single_vox_offset)


def check_complete(path: Path, header: Nifti1Header) -> None:
    """Refuse a file too small to hold what its header claims."""
    claimed = math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize
    size = path.stat().st_size
    if data_offset(header) + claimed > size * (_MAX_DEFLATE_RATIO if _is_gzipped(path) else 1):
        raise damaged(path, f"its header claims {claimed:,} bytes of data in a file of {size:,}")


def read_blocks(path: Path, header: Nifti1Header, row_length: int) -> Iterator[np.ndarray]:
    """Yield the stored numbers as blocks of whole rows, which are read-only."""
    dtype = header.get_data_dtype()
    n_rows = math.prod(header.get_data_shape()) // row_length
    step = max(1, BLOCK_BYTES // (row_length * dtype.itemsize))
    with open_image(path) as stream:
        stream.read(data_offset(header))
        for start in range(0, n_rows, step):
            n_bytes = min(step, n_rows - start) * row_length * dtype.itemsize
            if len(block := stream.read(n_bytes)) < n_bytes:  # gzip's readinto would copy it
                raise EOFError("it ends before its last volume")
            yield np.frombuffer(block, dtype).reshape(-1, row_length)
        # gzip verifies its checksum only on reaching the end.
        if len(stream.read(BLOCK_BYTES)) == BLOCK_BYTES:
            raise ValueError("it holds more data than its header describes")


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(len(_ANNEX_POINTER))
    if start == _ANNEX_POINTER:  # what DataLad leaves on a file system without links
        raise InputError(f"{path} has no content yet. Fetch it with `datalad get`.")
    return start.startswith(b"\x1f\x8b")


# Parcel sums of a 4-D NIfTI image.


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
        lambda: read_blocks(path, header, len(columns)), columns, len(parcellation.names)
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
        [np.nan_to_num(rows * slope + intercept) for rows in read_blocks(path, header, shape[0])],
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


# Parcel sums of a CIFTI dense time series.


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
    for rows in read_blocks(path, header, n_times):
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


# Parcel sums of a pair of GIFTI files.
#
# nibabel's reader holds every array at once and inflates each without a bound, so the arrays are
# decoded here, one at a time and no further than their stated size.


def sum_gifti_pair(
    paths: Sequence[Path], parcellation: Parcellation
) -> tuple[ParcelSums, np.ndarray, float]:
    """Give the parcels' sums, their full sizes and the header's repetition time."""
    if parcellation.source == "bundled" and (parcellation.structures or parcellation.voxels):
        raise InputError(
            f"{paths[0]} holds only cortex, and the atlas has a subcortex. "
            "Use NIfTI or CIFTI images, or an atlas of the cortex alone."
        )
    labels = parcellation.columns()
    sums = []
    for hemisphere, (path, columns) in enumerate(zip(paths, labels, strict=True)):
        metadata: dict[str, str] = {}
        read = partial(_read_volumes, path, len(columns), metadata)
        sums.append(sum_parcels(read, columns, len(parcellation.names)))
        if metadata.get("AnatomicalStructurePrimary") == _STRUCTURES[1 - hemisphere]:
            raise InputError(
                f"{path} says inside that it is {_STRUCTURES[1 - hemisphere]}, against its name. "
                "Check whether the hemispheres were swapped."
            )
    left, right = sums
    if len(left.totals) != len(right.totals):
        raise InputError(
            f"{paths[0]} has {len(left.totals)} volumes and {paths[1].name} has "
            f"{len(right.totals)}. Restore both from the same preprocessing."
        )
    return left + right, parcellation.count(labels), _time_step(metadata)


def _read_volumes(path: Path, n_vertices: int, metadata: dict[str, str]) -> Iterator[np.ndarray]:
    """Yield blocks of shape (n_volumes, n_vertices), and fill `metadata` on the way."""
    n_times = 0
    with open_image(path) as stream:
        try:
            for _, element in iterparse(stream):
                if element.tag == "MD":
                    name, value = (element.findtext(tag, "").strip() for tag in ("Name", "Value"))
                    metadata[name] = value
                elif element.tag == "DataArray":
                    volumes = _decode(path, element, n_vertices)
                    element.clear()
                    n_times += len(volumes)
                    check_size(path, n_times=n_times)
                    yield from np.array_split(volumes, math.ceil(volumes.nbytes / BLOCK_BYTES))
        except (ParseError, LookupError) as error:
            raise ValueError(f"it is not valid GIFTI: {error}") from error
    if n_times < 2:
        raise InputError(f"{path} is not a time series. Replace it with the preprocessed BOLD run.")


def _decode(path: Path, array: Element, n_vertices: int) -> np.ndarray:
    """Decode one volume, or all of them where a single array holds the run."""
    stated = array.attrib
    shape = tuple(int(stated[f"Dim{axis}"]) for axis in range(int(stated["Dimensionality"])))
    if len(shape) > 2 or n_vertices not in shape or min(shape) < 1:
        raise InputError(
            f"{path} holds an array of shape {shape}, and the mesh in its name has "
            f"{n_vertices:,} vertices. Check the file's space- entity."
        )
    check_size(path, n_times=math.prod(shape) // n_vertices)
    dtype: Any = data_type_codes.dtype[stated["DataType"]]
    if dtype.kind not in "iuf":
        raise ValueError(f"it holds {dtype} values")
    dtype = dtype.newbyteorder(">" if stated.get("Endian") == "BigEndian" else "<")
    n_bytes = math.prod(shape) * dtype.itemsize
    if n_bytes > BLOCK_BYTES:
        check_memory(3 * n_bytes, f"Reading {path}", "Save it with one array for each volume.")

    text, encoding = array.findtext("Data", ""), stated["Encoding"]
    if encoding == "ASCII":
        values = np.array(text.split(), np.float64)
    elif encoding == "Base64Binary":
        values = np.frombuffer(base64.b64decode(text), dtype)
    elif encoding == "GZipBase64Binary":
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # 32: a zlib or a gzip wrapper
        content = inflater.decompress(base64.b64decode(text), n_bytes + 1)
        if not inflater.eof:
            raise ValueError("an array does not have its stated size")
        values = np.frombuffer(content, dtype)
    else:
        raise InputError(
            f"{path} has the encoding {encoding}, which is not read. "
            "Convert it with `wb_command -gifti-convert GZIP_BASE64_BINARY`."
        )
    by_column = stated.get("ArrayIndexingOrder") == "ColumnMajorOrder"
    values = values.reshape(shape, order="F" if by_column else "C")
    return np.atleast_2d(values.T if shape[0] == n_vertices else values)


def _time_step(metadata: dict[str, str]) -> float:
    try:
        step = float(metadata.get("TimeStep", ""))
    except ValueError:
        return 0.0
    # GIFTI gives the step no unit, and FreeSurfer writes milliseconds.
    return step / 1000 if step > _LONGEST_STEP_IN_SECONDS else step
