"""The IDs of people and their sessions, and matching values to them."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._support.errors import InputError, warn
from .._support.text_tables import is_missing
from .._support.wording import distinct
from .run_store import RunSeries

ID_COLUMN = "participant_id"
SESSION_COLUMN = "session"

_MARK = "_ses-"


# Matching values to subjects: by ID where they have one, and by position where they don't.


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
            f"{what} has no value for {distinct(absent)}. Index it by subject ID, spelt as in the "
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
            f"{what} has rows that disagree for {distinct(conflicting)}. "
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
            raise InputError(
                f"The ID {name} could be {distinct(owners)}. Spell it in full, as text."
            )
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


# Rows that are one person's session, whose IDs read ``<person>_ses-<session>``.


def row_id(person: str, session: str | None) -> str:
    """Name a person's session, or just the person if it has no label."""
    return f"{person}{_MARK}{session}" if session else person


def person_and_session(row: str) -> tuple[str, str | None]:
    """Undo `row_id`."""
    person, _, session = row.partition(_MARK)
    return person, session or None


def by_session(runs: Sequence[RunSeries]) -> list[RunSeries]:
    """Make each session a subject of its own, keeping each person's together."""
    split = [
        replace(
            run,
            subject=row_id(run.subject, run.session),
            run=run.run.removeprefix(f"ses-{run.session}").removeprefix("_"),
        )
        for run in runs
    ]
    if not any(_MARK in run.subject for run in split):
        warn(
            "--split-sessions changes nothing, as no run names its session. Put ses- in the "
            "files' names, or a session column in a table of runs."
        )
    order = {person: i for i, person in enumerate(dict.fromkeys(run.subject for run in runs))}
    pairs = sorted(zip(runs, split, strict=True), key=lambda pair: order[pair[0].subject])
    return [run for _, run in pairs]


def session_column(table: pd.DataFrame) -> str | None:
    """Name the column that says which session a row is about."""
    names = {str(name).lower().replace(" ", "_"): name for name in table.columns}
    return names.get("session_id") or names.get(SESSION_COLUMN) or names.get("ses")


def session_keys(table: pd.DataFrame, rows: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Index `table` by session or by person, and give the key that each of `rows` has in it."""
    people, sessions = zip(*map(person_and_session, rows), strict=True)
    column = session_column(table)
    rest = table.drop(columns=[column, SESSION_COLUMN], errors="ignore")
    is_by_row = any(_MARK in str(name) for name in table.index)
    if is_by_row or (isinstance(table.index, pd.RangeIndex) and table.index.name is None):
        return rest, list(rows)
    if column is None:
        return rest, list(people)
    owners = _spelt_as(list(table.index), people)
    visits = _spelt_as(list(map(_bare_session, table[column])), list(filter(None, sessions)))
    return rest.set_axis(pd.Index(map(row_id, map(str, owners), visits), name=ID_COLUMN)), [*rows]


def _bare_session(cell: Any) -> str | int | None:
    if pd.isna(cell) or is_missing(str(cell)):
        return None
    is_whole = isinstance(cell, Real) and cell % 1 == 0
    return int(float(cell)) if is_whole else str(cell).removeprefix("ses-")


def _spelt_as(names: list[Any], known: Sequence[str]) -> list[Any]:
    """Respell those of `names` that match one of `known`."""
    for name, positions in zip(known, match_ids(names, known), strict=True):
        for position in positions:
            names[position] = name
    return names
