"""One run as a format's reader gives it, and what its header may mean."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._atlas import Atlas
from ..._cohort import Basis, Finding
from ..runs import Run, bundled_atlas, named_schaefer

#: How AFNI, ABIDE, C-PAC, R and people head the column of an atlas's label.
_NUMBERED = re.compile(
    r"(?i)#?\s*(?:(?:nz)?(?:mean|med|median)|roi|label|parcel|region|var|v|x)?[-_ .]?"
    r"(\d{1,9}(?:[.,]0+)?|\d\.\d+e\+0\d)"
)


class Table(NamedTuple):
    """One run, of shape (n_times, n_columns), with its columns' names if it has any."""

    values: np.ndarray
    names: list[str] | None
    findings: tuple[Finding, ...] = ()  # on its axis of time
    named_by: tuple[Basis, str] = ("name", "the names in the files")
    is_one_atlas: bool = False  # by its format, so that no column beside the cortex is extra


def fixed_by(format_name: str, axis: str = "rows") -> Finding:
    """Say that a format leaves no doubt of its axis of time."""
    return Finding("axis", axis, "format", f"the layout of {format_name}")


def named_by_file(run: Run, table: Table) -> Table:
    """Name columns that only have numbers, where the file's name states a bundled atlas."""
    atlas = bundled_atlas(named_schaefer(run.entities))
    if atlas is None:
        return table
    names = dict(zip(atlas.parcels["index"], atlas.parcels["name"], strict=True))
    numbers = label_numbers(table.names) if table.names else range(1, len(names) + 1)
    if not numbers or len(numbers) != table.values.shape[1] or not names.keys() >= set(numbers):
        return table
    evidence = f"the files' names, which give the order of {atlas.name}"
    return table._replace(names=[names[n] for n in numbers], named_by=("name", evidence))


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
    return list(map(without_hash, header))


def without_hash(name: str) -> str:
    """Drop what XCP-D's multiverse layout adds to each column's name."""
    return re.sub(r"_hash-[A-Za-z0-9+]+$", "", name)


def label_numbers(names: Sequence[str]) -> list[int] | None:
    """Give the numbers of names like ``#2003`` or ``Mean_17``, if all are such."""
    matches = [_NUMBERED.fullmatch(name) for name in names]
    numbers = [float(match[1].replace(",", ".")) for match in matches if match]
    is_whole = len(numbers) == len(names) and all(map(float.is_integer, numbers))
    return list(map(int, numbers)) if is_whole else None
