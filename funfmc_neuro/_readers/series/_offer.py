"""What every reader of series files gives, before the cohort's columns are decided."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._atlas import Atlas


class Table(NamedTuple):
    """One run, of shape (n_times, n_columns), with its columns' names if it has any."""

    values: np.ndarray
    names: list[str] | None


class Offer(NamedTuple):
    """A run that can be read on demand, and what its file says about it."""

    subject: str
    run: str
    source: str
    read: Callable[[], Table]
    t_r: float | None = None
    mean_fd: float = np.nan
    min_coverage: float = np.nan


def size_of(atlas: Atlas | None) -> int | None:
    """Give the number of columns that a file with no names must have."""
    return None if atlas is None else len(atlas.parcels)


def printable(name: str) -> str:
    """Put a name on one line, without the characters that no output file can hold."""
    return re.sub(
        r"[\x00-\x1f\x7f\ud800-\udfff]", "\ufffd", re.sub(r"[\t\r\n]+", " ", name.strip())
    )
