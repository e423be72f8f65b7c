"""NIfTI, CIFTI and GIFTI runs, read in blocks so that no run is held in memory.

Each reader's ``pieces`` are stretches of its locations, each with a function that yields their
stored numbers in blocks of shape (n_volumes, n_locations). Nothing here knows of parcels. nibabel
interprets the headers, and the reading is ours, so that no size which a header claims is allocated
before it has been checked. Runs with one ``signature`` have the same locations.
"""

import base64
import gzip
import hashlib
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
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

from .._atlas.label_images import Grid, hash_arrays, resample
from .._support.errors import InputError
from .._support.limits import MAX_VOXELS, check_memory, check_size

_DECODING_ERRORS: tuple[type[Exception], ...] = (
    OSError,
    EOFError,
    ValueError,
    HeaderDataError,
    zlib.error,
)
try:
    from isal import igzip, isal_zlib

    _open_gzip: Callable[..., Any] = igzip.open
    _DECODING_ERRORS += (cast(type[Exception], isal_zlib.error),)
except ImportError:  # isal has no wheel for this processor
    _open_gzip = gzip.open

BLOCK_BYTES = 2**21  # small enough to be summed while it is still in the processor's cache
_MAX_DEFLATE_RATIO = 1032
_MAX_HEADER_BYTES = 2**26
_ANNEX_POINTER = b"/annex/objects/"

_SECONDS_BY_UNIT_CODE = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_WORKING_BYTES_PER_VOXEL = 24

SIDES = ("CortexLeft", "CortexRight")
_LONGEST_STEP_IN_SECONDS = 50
_LOCATIONS = re.compile(rb"<(?:Volume|BrainModel)\b.*</(?:Volume|BrainModel)>", re.DOTALL)

ReadBlocks = Callable[[], Iterable[np.ndarray]]
Pieces = Iterator[tuple[slice, ReadBlocks]]


def holds_only_cortex(image: Path) -> bool:
    """Tell a GIFTI run, or a CIFTI one with no voxels. Damage is reported when a run is read."""
    if not image.name.endswith(".dtseries.nii"):
        return image.suffix == ".gii"
    with suppress(InputError):  # The XML is only searched, as parsing it is slow.
        extensions = _read_extensions(image, _read_header(image))
        return b"<VertexIndices" in extensions and b"<VoxelIndicesIJK" not in extensions
    return False


class NiftiRun:
    """A 4-D image, whose locations are the voxels of `grid`, with x running fastest."""

    def __init__(self, path: Path) -> None:
        self.path, self._header = path, _read_header(path)
        shape = self._header.get_data_shape()
        if len(shape) < 4 or shape[3] < 2 or math.prod(shape[4:]) > 1:
            raise InputError(
                f"{path} has shape {shape}, so it is not a 4-D series of volumes. "
                "Replace it with the preprocessed BOLD run."
            )
        check_size(path, n_times=shape[3])
        self.grid, self.scaling = _checked_grid(path, self._header), _scaling(self._header)
        self.n_times, self.n_locations = shape[3], math.prod(shape[:3])
        self.signature = hash_arrays(np.round([*shape[:3], *self.grid.affine], 3) + 0.0)
        seconds = _SECONDS_BY_UNIT_CODE.get(int(self._header["xyzt_units"]) & 0x38, 0.0)
        self.t_r = float(self._header["pixdim"][4]) * seconds

    def pieces(self) -> Pieces:
        """Give all the voxels, a few volumes at a time."""
        size = self.n_locations
        yield slice(0, size), partial(_read_blocks, self.path, self._header, size)


def read_mask(path: Path, target: Grid) -> np.ndarray:
    """Tell whether each voxel of `target` is in a brain mask."""
    header = _read_header(path)
    shape = header.get_data_shape()
    if len(shape) < 3 or math.prod(shape[3:]) > 1:
        raise InputError(f"{path} has shape {shape}. Replace it with the run's 3-D brain mask.")
    grid = _checked_grid(path, header)
    slope, intercept = _scaling(header)
    # Half the largest value, as a mask stored with scaling or interpolated is not exactly 0 and 1.
    values = np.concatenate(
        [np.nan_to_num(rows * slope + intercept) for rows in _read_blocks(path, header, shape[0])],
        dtype=np.float32,
    )
    inside = values > min(values.max(), 1) / 2
    return resample(inside.ravel().reshape(grid.shape, order="F"), grid, target)


def _checked_grid(path: Path, header: Nifti1Header) -> Grid:
    shape = header.get_data_shape()[:3]
    n_voxels = math.prod(shape)
    if n_voxels > MAX_VOXELS:
        raise InputError(
            f"{path} claims {' × '.join(map(str, shape))} voxels a volume, and the limit is "
            f"{MAX_VOXELS:,} in all. Check its header, or resample it to a coarser grid."
        )
    _check_complete(path, header)
    check_memory(
        n_voxels * _WORKING_BYTES_PER_VOXEL, f"Reading {path}", "Resample it to a coarser grid."
    )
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
        raise _damaged(path, error) from error
    return Grid.of(shape, affine)


class CiftiRun:
    """A dense time series, whose locations are those of its `structures`.

    If they are written as those of the run that it may be `like`, its XML is not parsed, which
    takes as long as reading its values. Its `t_r` then stays unknown.
    """

    structures: list["Structure"]
    index_map: Any
    signature: str
    _spelling: tuple[int, bytes]

    def __init__(self, path: Path, like: "ImageRun | None" = None) -> None:
        self.path, self._header = path, _read_header(path)
        shape = self._header.get_data_shape()
        if len(shape) != 6 or shape[:4] != (1, 1, 1, 1) or shape[4] < 2 or shape[5] > MAX_VOXELS:
            raise _not_a_series(path, f"its shape is {shape}")
        self.n_times, self.n_locations = shape[4:]
        check_size(path, n_times=self.n_times)
        _check_complete(path, self._header)
        self.scaling, self.t_r = _scaling(self._header), 0.0

        extensions = _read_extensions(path, self._header)
        written = b"".join(_LOCATIONS.findall(extensions))
        self._spelling = self.n_locations, hashlib.sha256(written).digest()
        if written and isinstance(like, CiftiRun) and like._spelling == self._spelling:
            self.structures, self.index_map = like.structures, like.index_map
            self.signature = like.signature
            return
        times, locations = _read_index_maps(path, self._header, extensions)
        self.structures = [_structure(path, m, locations.volume) for m in locations.brain_models]
        spans = sorted((each.span.start, each.span.stop) for each in self.structures)
        if [start for start, _ in spans] + [self.n_locations] != [0] + [stop for _, stop in spans]:
            raise _damaged(path, "its structures do not add up to its data")
        self.index_map = locations
        places = (
            np.array(own.points if own.vertices is None else own.vertices, float)
            for own in self.structures
        )
        self.signature = hash_arrays(np.array(spans), *places)
        if times.series_unit == "SECOND":
            self.t_r = float(f"{times.series_step or 0:f}e{times.series_exponent or 0}")

    def pieces(self) -> Pieces:
        """Give the whole series of a few locations at a time, as the file holds them."""
        start = 0
        for rows in _read_blocks(self.path, self._header, self.n_times):
            yield slice(start, start + len(rows)), [rows.T].copy
            start += len(rows)


class Structure(NamedTuple):
    """A stretch of a CIFTI file's locations: `vertices` of a mesh, or voxels at `points` in mm."""

    name: str
    span: slice
    mesh_size: int | None = None
    vertices: np.ndarray | None = None
    points: np.ndarray | None = None


def _structure(path: Path, model: Any, volume: Any) -> Structure:
    start, size = model.index_offset or 0, model.index_count or 0
    name, span = model.brain_structure, slice(start, start + size)
    if model.vertex_indices is not None:
        vertices = np.array(list(model.vertex_indices), np.intp)
        mesh_size = model.surface_number_of_vertices or 0
        if len(vertices) != size or not ((vertices >= 0) & (vertices < mesh_size)).all():
            raise _damaged(path, "its vertex indices do not fit its data")
        return Structure(name, span, mesh_size, vertices)
    if model.voxel_indices_ijk is not None:
        voxels = np.reshape(list(model.voxel_indices_ijk), (-1, 3))
        transform = volume and volume.transformation_matrix_voxel_indices_ijk_to_xyz
        if transform is None or len(voxels) != size:
            raise _damaged(path, "its voxel indices do not fit its data")
        to_mm = 10.0 ** ((transform.meter_exponent or 0) + 3)
        return Structure(name, span, points=apply_affine(transform.matrix, voxels) * to_mm)
    return Structure(name, span)


def _read_extensions(path: Path, header: Nifti1Header) -> bytes:
    with _open_image(path) as stream:
        return stream.read(_data_offset(header))[header.single_vox_offset :]


def _read_index_maps(path: Path, header: Nifti1Header, extensions: bytes) -> tuple[Any, Any]:
    try:
        while True:
            size, code = struct.unpack_from(f"{header.endianness}ii", extensions)
            if code == Cifti2Extension.code:
                break
            extensions = extensions[max(size, 8) :]
        matrix = Cifti2Extension(code, extensions[8:size].rstrip(b"\0")).get_content().matrix
        maps = matrix.get_index_map(0), matrix.get_index_map(1)
    except Exception as error:  # nibabel's parser raises many kinds on bad XML
        raise _damaged(path, f"its CIFTI header cannot be read: {error}") from error
    kinds = [item.indices_map_to_data_type.removeprefix("CIFTI_INDEX_TYPE_") for item in maps]
    if kinds != ["SERIES", "BRAIN_MODELS"]:
        raise _not_a_series(path, f"its axes are {' and '.join(kinds).lower()}")
    return maps


def _not_a_series(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is not a dense time series: {cause}. Use fMRIPrep's dtseries file.")


class GiftiRun:
    """A left and a right hemisphere, whose `t_r` is known once their blocks have been read.

    nibabel's reader holds every array at once and inflates each without a bound, so the arrays are
    decoded here, one at a time and no further than their stated size.
    """

    def __init__(self, paths: Sequence[Path], n_vertices: int) -> None:
        self.paths, self.n_vertices = paths, n_vertices
        self.n_locations, self.signature = 2 * n_vertices, str(n_vertices)
        self.scaling, self.t_r, self._n_times = (1.0, 0.0), 0.0, 0

    def pieces(self) -> Pieces:
        """Give each hemisphere's vertices, a few volumes at a time."""
        for side, start in enumerate((0, self.n_vertices)):
            yield slice(start, start + self.n_vertices), partial(self._blocks, side)

    def _blocks(self, side: int) -> Iterator[np.ndarray]:
        path, n_times, metadata = self.paths[side], 0, {}
        with _open_image(path) as stream:
            try:
                for _, element in iterparse(stream):
                    if element.tag == "MD":
                        name = element.findtext("Name", "").strip()
                        metadata[name] = element.findtext("Value", "").strip()
                    elif element.tag == "DataArray":
                        volumes = _decode(path, element, self.n_vertices)
                        element.clear()
                        n_times += len(volumes)
                        check_size(path, n_times=n_times)
                        yield from np.array_split(volumes, math.ceil(volumes.nbytes / BLOCK_BYTES))
            except (ParseError, LookupError) as error:
                raise ValueError(f"it is not valid GIFTI: {error}") from error
        if n_times < 2:
            raise InputError(
                f"{path} is not a time series. Replace it with the preprocessed BOLD run."
            )
        other = SIDES[1 - side]
        if metadata.get("AnatomicalStructurePrimary") == other:
            raise InputError(
                f"{path} says inside that it is {other}, against its name. "
                "Check whether the hemispheres were swapped."
            )
        if side and n_times != self._n_times:
            raise InputError(
                f"{self.paths[0]} has {self._n_times} volumes and {path.name} has {n_times}. "
                "Restore both from the same preprocessing."
            )
        self._n_times = n_times
        with suppress(KeyError, ValueError):
            # GIFTI gives the step no unit, and FreeSurfer writes milliseconds.
            step = float(metadata["TimeStep"])
            self.t_r = step / 1000 if step > _LONGEST_STEP_IN_SECONDS else step


ImageRun = NiftiRun | CiftiRun | GiftiRun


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


# The NIfTI-1 and NIfTI-2 container, which CIFTI shares.


def _read_header(path: Path) -> Nifti1Header:
    """Read the header of an image of real numbers, without its extensions."""
    with _open_image(path) as stream:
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


def _scaling(header: Nifti1Header) -> tuple[float, float]:
    """Give the slope and intercept that turn stored numbers into values."""
    slope, intercept = header.get_slope_inter()
    return (1.0, 0.0) if slope is None else (slope, intercept)


def _data_offset(header: Nifti1Header) -> int:
    """Give the first byte of the data, which some writers leave as 0."""
    return max(int(header["vox_offset"]), header.single_vox_offset)


def _check_complete(path: Path, header: Nifti1Header) -> None:
    """Refuse a file too small to hold what its header claims."""
    claimed = math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize
    size = path.stat().st_size
    if _data_offset(header) + claimed > size * (_MAX_DEFLATE_RATIO if _is_gzipped(path) else 1):
        raise _damaged(path, f"its header claims {claimed:,} bytes of data in a file of {size:,}")


def _read_blocks(path: Path, header: Nifti1Header, row_length: int) -> Iterator[np.ndarray]:
    """Yield the stored numbers as blocks of whole rows, which are read-only."""
    dtype = header.get_data_dtype()
    n_rows = math.prod(header.get_data_shape()) // row_length
    step = max(1, BLOCK_BYTES // (row_length * dtype.itemsize))
    with _open_image(path) as stream:
        stream.read(_data_offset(header))
        for start in range(0, n_rows, step):
            n_bytes = min(step, n_rows - start) * row_length * dtype.itemsize
            if len(block := stream.read(n_bytes)) < n_bytes:  # gzip's readinto would copy it
                raise EOFError("it ends before its last volume")
            yield np.frombuffer(block, dtype).reshape(-1, row_length)
        # gzip verifies its checksum only on reaching the end.
        if len(stream.read(BLOCK_BYTES)) == BLOCK_BYTES:
            raise ValueError("it holds more data than its header describes")


@contextmanager
def _open_image(path: Path) -> Iterator[BufferedIOBase]:
    """Open an image, gzipped or not, and name it in any failure to decode it."""
    try:
        with _open_gzip(path, "rb") if _is_gzipped(path) else path.open("rb") as stream:
            yield stream
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check that file.") from error
    except _DECODING_ERRORS as error:
        raise _damaged(path, error) from error


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(len(_ANNEX_POINTER))
    if start == _ANNEX_POINTER:  # what DataLad leaves on a file system without links
        raise InputError(f"{path} has no content yet. Fetch it with `datalad get`.")
    return start.startswith(b"\x1f\x8b")


def _damaged(path: Path, cause: object) -> InputError:
    """Describe an image that cannot be read."""
    return InputError(
        f"{path} is truncated or corrupt ({cause}). Copy or download it again, "
        "or preprocess that run again."
    )
