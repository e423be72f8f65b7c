"""Streaming npy and npz files, which `numpy.load` would read whole before any check."""

import io
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format

from .._support.errors import InputError
from .table import ArrayFile, StoredArray, blocks, check_array, check_detail, choose_keys, reading

_MAX_HEADER_BYTES = 10_000


class _Header(NamedTuple):
    path: Path
    member: str | None  # of an archive
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    offset: int


def open_npy(path: Path) -> ArrayFile:
    """Open one bare array."""
    with reading(path), path.open("rb") as stream:
        return ArrayFile([_series(_read_header(stream, path, None), path.stat().st_size)], {})


def open_npz(path: Path) -> ArrayFile:
    """Open an archive of the series and their details."""
    with reading(path), ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = {name[:-4]: _read_header(archive.open(name), path, name) for name in names}
        key, details = choose_keys(path, {key: array.shape for key, array in arrays.items()})
        series = _series(arrays[key], archive.getinfo(f"{key}.npy").file_size)
        return ArrayFile([series], {key: _detail(arrays[key], key) for key in details})


def _open(path: Path, member: str | None) -> IO[bytes]:
    if member is None:
        return path.open("rb")
    with ZipFile(path) as archive:  # The file stays open until the member is closed too.
        return archive.open(member)


def _read_header(stream: IO[bytes], path: Path, member: str | None) -> _Header:
    start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    if npy_format.read_magic(start) == (1, 0):
        return _Header(path, member, *npy_format.read_array_header_1_0(start), start.tell())
    return _Header(path, member, *npy_format.read_array_header_2_0(start), start.tell())


def _series(header: _Header, size: int) -> StoredArray:
    path, shape = header.path, header.shape
    _refuse_pickle(header, "one numeric array, or one file for each subject if lengths differ")
    check_array(path, shape, header.dtype)
    if size < header.offset + (n_bytes := math.prod(shape) * header.dtype.itemsize):
        raise InputError(
            f"{path} is truncated: the shape {shape} needs {n_bytes:,} bytes, "
            f"and it holds {size:,}. Copy or save it again."
        )
    return StoredArray(shape, partial(_slices, header))


def _detail(header: _Header, key: str) -> np.ndarray:
    _refuse_pickle(header, f"{key!r} as numbers, or as numpy.array(names, dtype=str)")
    check_detail(header.path, key, header.shape, header.dtype.itemsize)
    return _whole(header)


def _refuse_pickle(header: _Header, instead: str) -> None:
    if header.dtype.hasobject:
        cause = "pickled Python objects, which are never loaded since they can run code"
        raise InputError(f"{header.path} holds {cause}. Save {instead}.")


def _whole(header: _Header) -> np.ndarray:
    with _open(header.path, header.member) as stream:
        return npy_format.read_array(stream, allow_pickle=False)


def _slices(header: _Header, axis: int) -> Iterator[np.ndarray]:
    with reading(header.path):
        if len(header.shape) == 2:
            yield _whole(header)
        elif header.is_fortran:  # It lies on disk as its transpose.
            stored = header._replace(shape=header.shape[::-1], is_fortran=False)
            yield from map(np.transpose, _slices(stored, 2 - axis))
        elif axis == 0:
            yield from _slabs(header)
        else:  # Each subject is spread over the file, so every pass gathers as many as fit.
            for block in blocks(header.shape, axis, header.dtype.itemsize):
                wanted = np.arange(block.start, block.stop)
                gathered = np.stack([slab.take(wanted, axis - 1) for slab in _slabs(header)])
                yield from np.moveaxis(gathered, axis, 0)


def _slabs(header: _Header) -> Iterator[np.ndarray]:
    count, *shape = header.shape
    n_bytes = math.prod(shape) * header.dtype.itemsize
    with _open(header.path, header.member) as stream:
        stream.read(header.offset)
        for _ in range(count):
            yield np.frombuffer(stream.read(n_bytes), header.dtype).reshape(shape)
