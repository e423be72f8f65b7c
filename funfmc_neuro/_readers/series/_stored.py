"""What the readers of array files give: shapes and names at once, and values on demand."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._cohort import Finding
from ..._errors import InputError
from ..._limits import MAX_PARCELS, MAX_SUBJECTS, MAX_TIMES

SERIES_KEY = "timeseries"
DETAIL_KEYS = ("labels", "subjects", "t_r")

#: Room for the names of the largest cohort.
MAX_DETAIL_BYTES = 64 * 2**20
_BLOCK_BYTES = 128 * 2**20


class StoredArray(NamedTuple):
    """A 3-D array in a file, or a 2-D one.

    ``slices(axis)`` yields a 3-D array's 2-D slices along that axis, and a 2-D array once, whole.
    """

    shape: tuple[int, ...]
    slices: Callable[[int], Iterator[np.ndarray]]


class ArrayFile(NamedTuple):
    """A file's one array, or one for each subject, and the arrays under `DETAIL_KEYS`."""

    arrays: list[StoredArray]
    details: dict[str, np.ndarray]
    axis: Finding | None = None  # of a format that holds one run, as (times, parcels)


def choose_key(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Take ``timeseries``, or else the only other array that is more than a vector."""
    if SERIES_KEY in shapes:
        return SERIES_KEY
    if "names" in shapes and shapes.get("data") == shapes["names"]:  # CONN's cells
        return "data"
    others = {key: shape for key, shape in shapes.items() if key not in (*DETAIL_KEYS, "names")}
    candidates = [key for key, shape in others.items() if sum(size > 1 for size in shape) > 1]
    if len(candidates or others) != 1:
        held = ", ".join(f"{key} {shape}" for key, shape in list(shapes.items())[:8]) or "nothing"
        raise InputError(f"{path} holds {held}. Save the series under the name {SERIES_KEY!r}.")
    return (candidates or list(others))[0]


def check_array(path: Path, shape: tuple[int, ...], dtype: np.dtype | None = None) -> None:
    """Refuse, from its header alone, an array that no order of the axes makes acceptable."""
    if dtype is not None and dtype.kind not in "fiu":
        raise InputError(f"{path} holds values of type {dtype}. Save the series as real numbers.")
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(
            f"{path} has the shape {shape}. Give (subjects, times, parcels) in one file, "
            "or (times, parcels) in one file for each subject."
        )
    limits = (MAX_PARCELS, MAX_TIMES, MAX_SUBJECTS)
    if any(size > limit for size, limit in zip(sorted(shape), limits, strict=False)):
        raise InputError(
            f"{path} has the shape {shape}, past the limits of {MAX_SUBJECTS:,} subjects, "
            f"{MAX_TIMES:,} time points and {MAX_PARCELS:,} parcels. Analyse a part of it."
        )


def blocks(shape: tuple[int, ...], axis: int, itemsize: int) -> Iterator[slice]:
    """Cut an axis into pieces small enough to hold in memory."""
    step = max(1, _BLOCK_BYTES * shape[axis] // (math.prod(shape) * itemsize))
    for start in range(0, shape[axis], step):
        yield slice(start, min(start + step, shape[axis]))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the failures of a format's library, which share no base class, into one message."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path} expands past the memory that this process can have. "
            "Save it as npz, or as one file for each subject."
        ) from None
    except Exception as error:
        raise InputError(
            f"Could not read {path}: {getattr(error, 'strerror', None) or error}. "
            f"Check that it is a complete {path.suffix} file."
        ) from error
