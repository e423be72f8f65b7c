"""Rows that are one person's session, whose IDs read ``<person>_ses-<session>``."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from .._errors import warn
from .._tables import is_missing
from ._runs import RunSeries
from ._subjects import ID_COLUMN, match_ids

SESSION_COLUMN = "session"

_MARK = "_ses-"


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
    table = table.set_index(ID_COLUMN) if ID_COLUMN in table else table
    people, sessions = zip(*map(person_and_session, rows), strict=True)
    column = session_column(table)
    rest = table.drop(columns=[column, SESSION_COLUMN], errors="ignore")
    is_by_row = any(person_and_session(str(name))[1] for name in table.index)
    if is_by_row or (isinstance(table.index, pd.RangeIndex) and table.index.name is None):
        return rest, list(rows)
    if column is None:
        return rest, list(people)
    labels = [None if pd.isna(cell) else _bare_session(cell) for cell in table[column]]
    owners = _spelt_as(list(table.index), people)
    visits = _spelt_as(labels, [session for session in sessions if session])
    keys = [row_id(str(owner), visit) for owner, visit in zip(owners, visits, strict=True)]
    return rest.set_axis(pd.Index(keys, name=ID_COLUMN)), list(rows)


def _bare_session(cell: Any) -> str | int | None:
    if not isinstance(cell, str):
        return int(float(cell)) if isinstance(cell, Real) and cell % 1 == 0 else str(cell)
    return None if is_missing(cell) else cell.removeprefix("ses-")


def _spelt_as(names: list[Any], known: Sequence[str]) -> list[Any]:
    """Respell those of `names` that match one of `known`."""
    distinct = list(dict.fromkeys(known))
    for name, positions in zip(distinct, match_ids(names, distinct), strict=True):
        for position in positions:
            names[position] = name
    return names
