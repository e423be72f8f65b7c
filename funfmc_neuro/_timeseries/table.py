"""One run, or one file of arrays, as a format's reader gives it."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._atlas.atlas import Atlas
from .._cohort.provenance import Basis, Finding
from .._support.errors import InputError
from .._support.limits import check_size
from .._support.text_tables import as_number

#: How AFNI, ABIDE, C-PAC, R and people head the column of an atlas's label.
_NUMBERED = re.compile(
    r"(?i)#?\s*(?:(?:nz)?(?:mean|med|median)|roi|label|parcel|region|var|v|x)?[-_ .]?"
    r"(\d{1,9}(?:[.,]0+)?|\d\.\d+e\+0\d)"
)

_AFNI_MEAN = re.compile(r"^(NZ)?Mean_")

_SERIES_KEY = "timeseries"
_DETAIL_KEYS = ("labels", "subjects", "t_r")

#: Room for the names of the largest cohort.
_MAX_DETAIL_BYTES = 64 * 2**20
_BLOCK_BYTES = 128 * 2**20


class Table(NamedTuple):
    """One run, of shape (n_times, n_columns), with its columns' names if it has any."""

    values: np.ndarray
    names: list[str] | None
    findings: tuple[Finding, ...] = ()  # on its axis of time
    named_by: tuple[Basis, str] = ("name", "the names in the files")


def fixed_by(format_name: str, axis: str = "rows") -> Finding:
    """Say that a format leaves no doubt of its axis of time."""
    return Finding("axis", axis, "format", f"the layout of {format_name}")


def real_names(header: list[str] | None, atlas: Atlas | None = None) -> list[str] | None:
    """Give the header's names, unless it only counts the columns.

    R's ``V1`` and MATLAB's ``Var1`` serve as names, until an atlas offers better ones.
    """
    if header is None:
        return None
    if header[-1].startswith("#"):  # ABIDE marks each, and the first mark was taken for a comment's
        header = ["#" + header[0].lstrip("#"), *header[1:]]
    prefix = "(?:v|x|var|col|column)? ?" if atlas else ""
    counts = [re.fullmatch(rf"(?i){prefix}(\d[\d.,e+]*)", name) for name in header]
    numbers = label_numbers([count[1] if count else "" for count in counts])
    if numbers in (list(range(len(header))), list(range(1, len(header) + 1))):
        return None
    if not label_numbers(header) and all(map(_AFNI_MEAN.match, header)):  # of a table of labels
        return [_AFNI_MEAN.sub("", name) for name in header]
    return list(map(without_hash, header))


def without_hash(name: str) -> str:
    """Drop what XCP-D's multiverse layout adds to each column's name."""
    return re.sub(r"_hash-[A-Za-z0-9+]+$", "", name)


def label_numbers(names: Sequence[str]) -> list[int] | None:
    """Give the numbers of names like ``#2003`` or ``Mean_17``, if all are such."""
    matches = [_NUMBERED.fullmatch(name) for name in names]
    numbers = [as_number(match[1]) for match in matches if match]
    is_whole = len(numbers) == len(names) and all(map(float.is_integer, numbers))
    return list(map(int, numbers)) if is_whole else None


# What the readers of array files give: shapes and names at once, and values on demand.


class StoredArray(NamedTuple):
    """A 3-D array in a file, or a 2-D one.

    ``slices(axis)`` yields a 3-D array's 2-D slices along that axis, and a 2-D array once, whole.
    """

    shape: tuple[int, ...]
    slices: Callable[[int], Iterator[np.ndarray]]


class ArrayFile(NamedTuple):
    """A file's one array, or one for each subject, and the names and times beside them."""

    arrays: list[StoredArray]
    details: dict[str, np.ndarray]
    axis: Finding | None = None  # of a format that holds one run, as (times, parcels)


def choose_keys(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> tuple[str, list[str]]:
    """Name the series, as ``timeseries`` or the only array beyond a vector, and their details."""
    details = [key for key in _DETAIL_KEYS if key in shapes]
    others = [key for key in shapes if key not in (*details, "names")]
    matrices = [key for key in others if sum(size > 1 for size in shapes[key]) > 1]
    named = [key for key in others if shapes[key] == shapes.get("names")]  # cells, as CONN's are
    keys = {_SERIES_KEY} & {*others} or {"data"} & {*named} or matrices or others
    if len(keys) != 1:
        held = ", ".join(f"{key} {shape}" for key, shape in list(shapes.items())[:8]) or "nothing"
        raise InputError(f"{path} holds {held}. Save the series under the name {_SERIES_KEY!r}.")
    beside = [key for key in ("names", "xyz") if shapes.get(key) == shapes[min(keys)]]
    return min(keys), details + (beside if min(keys) in named else [])


def check_array(path: Path, shape: tuple[int, ...], dtype: np.dtype | None = None) -> None:
    """Refuse, from its header alone, an array that no order of the axes makes acceptable."""
    if dtype is not None and dtype.kind not in "fiu":
        raise InputError(f"{path} holds values of type {dtype}. Save the series as real numbers.")
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(
            f"{path} has the shape {shape}. Give (subjects, times, parcels) in one file, "
            "or (times, parcels) in one file for each subject."
        )
    least, middle, most, *_ = *sorted(shape), 0
    check_size(path, n_parcels=least, n_times=middle, n_subjects=most)


def check_detail(path: Path, key: str, shape: tuple[int, ...], itemsize: int = 8) -> None:
    """Refuse, from its header alone, a list of names or times that no cohort could have."""
    if (n_bytes := math.prod(shape) * max(itemsize, 1)) > _MAX_DETAIL_BYTES:
        raise InputError(f"{path} has {n_bytes:,} bytes of {key!r}. Check the file.")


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
