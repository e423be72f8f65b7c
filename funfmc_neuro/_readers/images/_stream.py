"""The NIfTI-1 and NIfTI-2 container, which CIFTI shares, read in bounded blocks.

nibabel interprets the header. The reading is ours, so that no size which a header claims is
allocated before it has been checked.
"""

import gzip
import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Any, cast

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from ..._errors import InputError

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


def read_rows(path: Path, header: Nifti1Header, row_length: int) -> Iterator[np.ndarray]:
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
