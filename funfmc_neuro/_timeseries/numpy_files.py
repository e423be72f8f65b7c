"""Streaming npy and npz files, which `numpy.load` would read whole before any check."""

import io
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format

from .._support.errors import InputError
from .table import (
    DETAIL_KEYS,
    MAX_DETAIL_BYTES,
    ArrayFile,
    StoredArray,
    blocks,
    check_array,
    choose_key,
    reading,
)

_MAX_HEADER_BYTES = 10_000

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class _Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    offset: int

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def open_npy(path: Path) -> ArrayFile:
    """Open one bare array."""
    with reading(path):
        return ArrayFile([_series(path, lambda: path.open("rb"), path.stat().st_size)], {})


def open_npz(path: Path) -> ArrayFile:
    """Open an archive of the series and their details."""
    with reading(path), ZipFile(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        headers = {}
        for key, member in members.items():
            with archive.open(member) as stream:
                headers[key] = _read_header(stream)
        key = choose_key(path, {key: header.shape for key, header in headers.items()})
        series = _series(path, partial(_open_member, path, f"{key}.npy"), members[key].file_size)
        details = {key: _detail(path, key, headers[key]) for key in DETAIL_KEYS if key in headers}
        return ArrayFile([series], details)


@contextmanager
def _open_member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with ZipFile(path) as archive, archive.open(name) as stream:
        yield stream


def _read_header(stream: IO[bytes]) -> _Header:
    start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    is_first_version = npy_format.read_magic(start) == (1, 0)
    parse = (
        npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
    )
    return _Header(*parse(start), offset=start.tell())


def _series(path: Path, opener: Opener, size: int) -> StoredArray:
    with opener() as stream:
        header = _read_header(stream)
    if header.dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded since they can run code. "
            "Save one numeric array, or one file for each subject if their lengths differ."
        )
    check_array(path, header.shape, header.dtype)
    if size < header.offset + header.n_bytes:
        raise InputError(
            f"{path} is truncated: the shape {header.shape} needs {header.n_bytes:,} bytes, "
            f"and it holds {size:,}. Copy or save it again."
        )
    return StoredArray(header.shape, partial(_slices, path, opener, header))


def _detail(path: Path, key: str, header: _Header) -> np.ndarray:
    if header.dtype.hasobject:
        raise InputError(
            f"{path} holds {key!r} as pickled Python objects, which are never loaded since they "
            "can run code. Save names as numpy.array(names, dtype=str), and t_r as a number."
        )
    if max(header.n_bytes, math.prod(header.shape)) > MAX_DETAIL_BYTES:
        raise InputError(f"{path} has {header.n_bytes:,} bytes of {key!r}. Check the file.")
    with _open_member(path, f"{key}.npy") as stream:
        return npy_format.read_array(stream, allow_pickle=False)


def _slices(path: Path, opener: Opener, header: _Header, axis: int) -> Iterator[np.ndarray]:
    # A Fortran-ordered array lies on disk as its transpose.
    shape = header.shape[::-1] if header.is_fortran else header.shape
    if len(shape) == 2:
        shape, axis = (1, *shape), 0
    elif header.is_fortran:
        axis = 2 - axis
    with reading(path):
        for values in _stored_slices(opener, header._replace(shape=shape), axis):
            yield values.T if header.is_fortran else values


def _stored_slices(opener: Opener, header: _Header, axis: int) -> Iterator[np.ndarray]:
    if axis == 0:
        yield from _slabs(opener, header)
        return
    # Each subject is spread over the whole file, so every pass gathers as many as fit in memory.
    for block in blocks(header.shape, axis, header.dtype.itemsize):
        wanted = np.arange(block.start, block.stop)
        gathered = np.stack([slab.take(wanted, axis - 1) for slab in _slabs(opener, header)])
        yield from np.moveaxis(gathered, axis, 0)


def _slabs(opener: Opener, header: _Header) -> Iterator[np.ndarray]:
    count, *shape = header.shape
    with opener() as stream:
        stream.read(header.offset)
        for _ in range(count):
            yield np.frombuffer(stream.read(header.n_bytes // count), header.dtype).reshape(shape)
