"""Keeping series in memory while they are few, and in nameless temporary files after that.

A nameless file vanishes with its process, however that ends.
"""

import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO

import numpy as np

from .._errors import InputError

MEMORY_BUDGET = 256 * 2**20  # Bytes.

Folder = str | os.PathLike[str] | None


class Spool:
    """A place to set runs aside until the cohort is decided, so that each file is read once."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._n_bytes = 0
        self._file: IO[bytes] | None = None

    def put(self, values: np.ndarray) -> Callable[[], np.ndarray]:
        """Keep a C-ordered array, and give the function that fetches it."""
        self._n_bytes += values.nbytes
        if self._n_bytes <= MEMORY_BUDGET:
            return lambda: values
        with _writing(self._folder):
            self._file = self._file or _nameless_file(self._folder)
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(values.data)
            self._file.flush()
        return partial(_read_back, self._file, offset, values.shape, values.dtype)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # Closing tries a failed write again.
                self._file.close()


def stack(
    subjects: Iterable[np.ndarray], shape: tuple[int, int, int], is_double: bool, folder: Folder
) -> np.ndarray:
    """Stack subjects in memory if they fit the budget, and else as float32 mapped from disk."""
    size = math.prod(shape)
    dtype = np.dtype(np.float64 if is_double and 8 * size <= MEMORY_BUDGET else np.float32)
    converted = (_narrowed(values, dtype) for values in subjects)
    if size * dtype.itemsize <= MEMORY_BUDGET:
        return np.fromiter(converted, np.dtype((dtype, shape[1:])), shape[0])
    # Plain writes, since pages written through a map would count as this process's memory.
    with _writing(folder), _nameless_file(folder) as file:
        for values in converted:
            file.write(values.data)
        file.flush()
        return np.memmap(file, dtype, mode="r", shape=shape)


def check_disk(source: object, n_values: int, folder: Folder = None) -> None:
    """Refuse at once series that memory and the scratch folder cannot hold."""
    n_bytes = 8 * n_values  # The spool and the stacked cohort each take four bytes or more.
    if n_bytes <= MEMORY_BUDGET:
        return
    with _writing(folder):
        free = shutil.disk_usage(folder or tempfile.gettempdir()).free
    if n_bytes > free:
        raise InputError(
            f"{source} needs about {n_bytes / 1e9:,.0f} GB of scratch space, and there are "
            f"{free / 1e9:,.0f} GB. Set TMPDIR to a larger folder, or analyse fewer subjects."
        )


def _narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    largest = np.fmax.reduce(np.abs(values), axis=None)
    if largest > np.finfo(dtype).max or 0 < largest < np.finfo(dtype).tiny:
        raise InputError(
            f"Values of about {largest:.0e} do not fit {dtype}, in which this cohort is kept. "
            "Rescale them, or use --standardize zscore."
        )
    return np.ascontiguousarray(values, dtype)


def _nameless_file(folder: Folder) -> IO[bytes]:
    return tempfile.TemporaryFile(prefix=".funfmc-", dir=folder)


def _read_back(file: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    file.seek(offset)
    return np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)


@contextmanager
def _writing(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Could not keep the cohort's series in {folder or tempfile.gettempdir()}: "
            f"{error.strerror or error}. Free some space there, or set TMPDIR to another folder."
        ) from error
