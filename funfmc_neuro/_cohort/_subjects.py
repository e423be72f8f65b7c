"""Matching values to subjects: by ID where they have one, and by position where they don't."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from ._runs import listed

ID_COLUMN = "participant_id"


def by_subject(values: Any, subjects: Sequence[str], what: str) -> list[Any]:
    """Give one of `values` for each subject, calling them `what` in messages.

    A mapping, Series or one-column frame is joined by ID. A list, an array, or a Series whose
    index only numbers its rows goes by position.
    """
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), pd.Index(list(values), name="ID"), dtype=object)
    if not isinstance(values, pd.Series):
        array = np.asarray(values, dtype=object)
        if array.ndim != 1:
            raise InputError(f"{what} has shape {array.shape}. Give one value for each subject.")
        values = pd.Series(array, dtype=object)
    rows = find_rows(values.to_frame(), subjects, what)
    if absent := [subject for subject, row in zip(subjects, rows, strict=True) if row < 0]:
        raise InputError(
            f"{what} has no value for {listed(absent)}. Index it by subject ID, spelt as in the "
            "cohort, or pass a list in the cohort's order."
        )
    return values.iloc[rows].tolist()


def find_rows(table: pd.DataFrame, subjects: Sequence[str], what: str) -> list[int]:
    """Give the position of each subject's row in `table`, or -1. Repeated rows must agree."""
    matches = match_ids(table.index, subjects)
    if _numbers_rows(table.index, matches, what):
        if len(table) != len(subjects):
            raise InputError(
                f"{what} has {len(table)} values, but there are {len(subjects)} subjects. "
                "Give one for each subject, in their order, or index them by subject ID."
            )
        return list(range(len(subjects)))
    if conflicting := [
        subject
        for subject, rows in zip(subjects, matches, strict=True)
        if len(rows) > 1 and not table.empty and len(table.iloc[rows].drop_duplicates()) > 1
    ]:
        raise InputError(
            f"{what} has rows that disagree for {listed(conflicting)}. "
            "Keep one row for each subject."
        )
    return [rows[0] if rows else -1 for rows in matches]


def match_ids(ids: Iterable[Hashable], subjects: Sequence[str]) -> list[list[int]]:
    """Give each subject's positions among `ids`, with or without ``sub-`` on either side.

    An ID that is a number has lost any leading zeros, so 7 is also ``sub-007``.
    """
    exact = set(subjects)
    spellings: dict[Hashable, list[str]] = {}
    for subject in exact:
        bare = _bare(subject)
        for spelling in (bare, int(bare)) if bare.isdecimal() else (bare,):
            spellings.setdefault(spelling, []).append(subject)
    found: dict[str, list[int]] = {subject: [] for subject in subjects}
    for position, name in enumerate(ids):
        key = name if isinstance(name, Real) else _bare(str(name))
        owners = [str(name)] if name in exact else spellings.get(key, [])
        if len(owners) > 1:
            raise InputError(f"The ID {name} could be {listed(owners)}. Spell it in full, as text.")
        for owner in owners:
            found[owner].append(position)
    return [found[subject] for subject in subjects]


def _bare(name: str) -> str:
    """Compose accents too, which macOS's file names leave decomposed."""
    return unicodedata.normalize("NFC", name).removeprefix("sub-")


def _numbers_rows(index: pd.Index, matches: list[list[int]], what: str) -> bool:
    """Tell row numbers, such as filtering or sorting a frame leaves, from numeric IDs."""
    if index.name is not None or not pd.api.types.is_integer_dtype(index):
        return False
    if isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1):
        return True
    unmatched = index.delete([row for rows in matches for row in rows])
    if not any(matches) or 0 in unmatched:
        if len(index) == len(matches):
            warn(
                f"The index of {what} holds row numbers, not subject IDs, so it is taken to be in "
                "the subjects' order. Index it by ID, or use reset_index(drop=True) if it is."
            )
        return True
    if all(matches) and len(unmatched) and index.min() < len(index):
        warn(
            f"The index of {what} is taken to hold subject IDs, though it could be row numbers. "
            "If they are IDs, say so with rename_axis('participant_id')."
        )
    return False
