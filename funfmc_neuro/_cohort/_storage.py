"""Keeping series in memory while they are few, and in nameless temporary files after that.

A nameless file vanishes with its process, however that ends.
"""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from .._errors import InputError

MEMORY_BUDGET = 256 * 2**20  # Bytes.

Folder = str | os.PathLike[str] | None


class Layout(NamedTuple):
    """How and where series on one time axis are kept."""

    dtype: np.dtype
    on_disk: bool
    folder: Folder = None

    @classmethod
    def choose(cls, n_values: int, is_double: bool, folder: Folder) -> "Layout":
        """Keep series in memory if they fit the budget, and else as float32 on disk."""
        dtype = np.dtype(np.float64 if is_double and 8 * n_values <= MEMORY_BUDGET else np.float32)
        return cls(dtype, n_values * dtype.itemsize > MEMORY_BUDGET, folder)


class Spool:
    """The place of a cohort's runs, whose file lasts as long as any of them is in use."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._n_bytes = 0
        self.file: Any = None

    def put(self, values: np.ndarray) -> "np.ndarray | Spooled":
        """Keep a copy of a C-ordered array, which ``np.asarray`` gives back."""
        self._n_bytes += values.nbytes
        if self._n_bytes <= MEMORY_BUDGET // 8:  # The budget is for the view that is fitted.
            return values.copy()
        with _writing(self._folder):
            if self.file is None:
                self.file = _nameless_file(self._folder)
                weakref.finalize(self, _close, self.file)
            offset = self.file.seek(0, os.SEEK_END)
            self.file.write(values.data)
            self.file.flush()
        return Spooled(self, offset, values.shape, values.dtype)


@dataclass(frozen=True)
class Spooled:
    """An array in a spool's file. It is pickled as its values."""

    spool: Spool
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # Unlike seeking and reading, mapping is safe among threads.
        return np.array(np.memmap(self.spool.file, self.dtype, "r", self.offset, self.shape), dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)


def stack(rows: Iterable[np.ndarray], shape: tuple[int, ...], layout: Layout) -> np.ndarray:
    """Stack arrays one at a time, into memory or a read-only map."""
    if not layout.on_disk:
        return np.fromiter(rows, np.dtype((layout.dtype, shape[1:])), shape[0])
    # Plain writes, since pages written through a map would count as this process's memory.
    with _writing(layout.folder), _nameless_file(layout.folder) as file:
        for values in rows:
            file.write(np.ascontiguousarray(values).data)
        file.flush()
        return np.memmap(file, layout.dtype, mode="r", shape=shape)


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


def narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Convert to `dtype`, unless the values are beyond its range."""
    largest = np.fmax.reduce(np.abs(values), axis=None)
    if largest > np.finfo(dtype).max or 0 < largest < np.finfo(dtype).tiny:
        raise InputError(
            f"Values of about {largest:.0e} do not fit {dtype}, in which this cohort is kept. "
            "Rescale them, or use --standardize zscore."
        )
    return np.ascontiguousarray(values, dtype)


def _nameless_file(folder: Folder) -> IO[bytes]:
    return tempfile.TemporaryFile(prefix=".funfmc-", dir=folder)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # Closing tries a failed write again.
        file.close()


@contextmanager
def _writing(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Could not keep the cohort's series in {folder or tempfile.gettempdir()}: "
            f"{error.strerror or error}. Free some space there, or set TMPDIR to another folder."
        ) from error
