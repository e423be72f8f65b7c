"""The table of what is known about each subject: finding, reading and joining it."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._tables import is_missing, is_value, read_text_table
from ._runs import StoredRun, listed
from ._sessions import person_and_session, row_id
from ._subjects import find_rows, match_ids

ID_COLUMN = "participant_id"
SESSION_COLUMN = "session"

_PLAIN_SIGNS = str.maketrans(",．−－", "..--")
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_CODE = re.compile(r"\d{16,}|.*[dD].*")  # Too long for a float, or an exponent only in Fortran.


def find_participants(dataset: Path | None, *, required: bool = False) -> Path | None:
    """Look for participants.tsv in a derivative, and then in the BIDS dataset that holds it."""
    folders = []
    if dataset:
        above = [folder for folder in (dataset, *dataset.parents) if folder.name == "derivatives"]
        folders = [dataset, *(folder.parent for folder in above[:1])]
    for folder in folders:
        if (path := folder / "participants.tsv").exists():
            return path
    if required:
        where = f" in {' or '.join(map(str, folders))}" if folders else ""
        raise InputError(f"Found no participants.tsv{where}. Give it with --participants-file.")
    return None


def read_participants(path: str | os.PathLike[str], *, by_session: bool = False) -> pd.DataFrame:
    """Read a table with one row for each subject, indexed by its ``participant_id`` as text.

    A column of numbers becomes numeric, and ``n/a`` or an empty cell is missing. With `by_session`,
    a subject may have a row for each session, whose label stays text.
    """
    return typed_participants(read_text_table(path), path, by_session=by_session)


def typed_participants(
    cells: pd.DataFrame, path: str | os.PathLike[str], *, by_session: bool
) -> pd.DataFrame:
    """Do the work of `read_participants` on a table of text."""
    ids = find_column(cells, ID_COLUMN, path)
    if (ids == "").all():
        raise InputError(f"{path} names no subject under {ID_COLUMN}. Add a row for each.")
    if n_nameless := int((ids == "").sum()):
        warn(f"{path} has {n_nameless} row(s) with no {ID_COLUMN}, which are left out.")
    cells = cells.drop(columns=[ids.name]).set_axis(pd.Index(ids, name=ID_COLUMN))
    cells = cells[cells.index != ""]
    session = session_column(cells) if by_session else None
    table = pd.DataFrame(
        {name: cells[name] if name == session else _typed(cells[name], path) for name in cells},
        cells.index,
    )
    if session:
        return table
    distinct = cells.index[~cells.index.str.removeprefix("sub-").duplicated()]
    return table.iloc[find_rows(table, list(distinct), str(path))]


def join_participants(
    table: pd.DataFrame,
    subjects: Sequence[str],
    *,
    must_match: bool = True,
    by_session: bool = False,
) -> pd.DataFrame:
    """Give `table` one row for each subject, in their order. Whoever it lacks has NaN.

    With `by_session`, the subjects are sessions, and each takes its own row or else its person's.
    """
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"participants is a {type(table).__name__}. Give a data frame indexed by subject ID."
        )
    index = pd.Index(subjects, name=ID_COLUMN)
    if by_session:
        table, keys = _session_keys(table, subjects)
        joined = join_participants(table, list(dict.fromkeys(keys)), must_match=must_match)
        joined = joined.loc[keys].set_axis(index)
        joined.insert(0, SESSION_COLUMN, [person_and_session(row)[1] for row in subjects])
        return joined
    if table.columns.empty:
        return pd.DataFrame(index=index)
    if ID_COLUMN in table:
        table = table.set_index(ID_COLUMN)
    rows = find_rows(table, subjects, "The participants table")
    if absent := [subject for subject, row in zip(subjects, rows, strict=True) if row < 0]:
        problem = f"The participants table has no row for {listed(absent)}"
        if must_match and len(absent) == len(subjects):
            raise InputError(
                f"{problem}, only for {listed(map(str, table.index), 3)}. "
                "Spell the IDs the same, with any leading zeros."
            )
        warn(f"{problem}, whose values are therefore missing.")
    return table.reset_index(drop=True).reindex(rows).set_axis(index)


def session_column(table: pd.DataFrame) -> str | None:
    """Name the column that says which session a row is about."""
    names = {str(name).lower().replace(" ", "_"): name for name in table.columns}
    return names.get("session_id") or names.get(SESSION_COLUMN) or names.get("ses")


def _session_keys(table: pd.DataFrame, rows: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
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


def _bare_session(cell: object) -> str | int | None:
    if not isinstance(cell, str):
        return int(cell) if isinstance(cell, Real) and cell % 1 == 0 else str(cell)  # type: ignore[call-overload]
    return None if is_missing(cell) else cell.removeprefix("ses-")


def _spelt_as(names: list[Any], known: Sequence[str]) -> list[Any]:
    """Respell those of `names` that match one of `known`."""
    distinct = list(dict.fromkeys(known))
    for name, positions in zip(distinct, match_ids(names, distinct), strict=True):
        for position in positions:
            names[position] = name
    return names


def add_measures(table: pd.DataFrame, rows: list[list[StoredRun]]) -> tuple[str, ...]:
    """Add what the loader measured, unless `table` has that column, and name what was added."""
    measures: dict[str, list[float]] = {
        "mean_fd": [_mean_fd(runs) for runs in rows],
        "n_censored": [sum(int(run.censored.sum()) for run in runs) for runs in rows],
    }
    added = []
    for name, values in measures.items():
        if np.isnan(values).all():
            continue
        if name not in table:
            table[name] = values
            added.append(name)
        elif not np.allclose(pd.to_numeric(table[name], errors="coerce"), values, equal_nan=True):
            warn(
                f"The participants table has its own {name!r}, which is kept. "
                "The values measured in these runs differ, and are in the quality table."
            )
    return tuple(added)


def find_column(table: pd.DataFrame, name: str, path: str | os.PathLike[str]) -> pd.Series:
    """Take the column of that name, or the only one that differs just in case and spaces."""
    spellings = [c for c in table.columns if c.lower().replace(" ", "_") == name.lower()]
    if name not in table and len(spellings) != 1:
        raise InputError(
            f"{path} has no column {name!r}, only {listed(table.columns, 30)}. "
            "Check the name, or give another table with --participants-file."
        )
    return table[name if name in table else spellings[0]]


def warn_of_lookalikes(labels: Iterable[str], where: str) -> None:
    """Warn of labels that differ only in case, spacing, a period, or Unicode or numeric form."""
    spellings: dict[str | float, list[str]] = {}
    for label in dict.fromkeys(labels):
        folded = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        spellings.setdefault(_number(label) if _is_number(label) else folded, []).append(label)
    if alike := [" and ".join(map(ascii, own)) for own in spellings.values() if len(own) > 1]:
        warn(
            f"{where} has labels that look alike and count as different: {listed(alike, 3)}. "
            "If they mean the same, spell them the same."
        )


def _mean_fd(runs: list[StoredRun]) -> float:
    """Average over a subject's volumes, which is unknown if it is for any run."""
    return float(np.average([run.mean_fd for run in runs], weights=[run.n_times for run in runs]))


def _typed(cells: pd.Series, path: str | os.PathLike[str]) -> pd.Series:
    where = f"{path}: {cells.name!r}"
    column = cells.mask(cells.map(is_missing).astype(bool)).str.normalize("NFC")
    labels = set(column.dropna())
    words = {label for label in labels if not _is_number(label)}
    with_comma = [label for label in labels if "," in label]
    whole = [int(label) for label in labels if label.isdecimal() and label not in words]
    if not words and with_comma and all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
        warn(
            f"{where} is read as text, since the comma in {min(with_comma)} may mark decimals or "
            "thousands. Save it with decimal points and no thousands separator."
        )
    elif not words and len(set(whole)) == len(whole):  # 01 beside 1 may be two codes.
        numbers = column.map(_number, na_action="ignore").astype(float)
        return (
            numbers.astype(int) if ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all() else numbers
        )
    elif 0 < 2 * len(words) < len(labels):
        warn(
            f"{where} is read as text, since it has {listed(words, 3)} among its numbers. "
            "Write n/a for a missing value."
        )
    warn_of_lookalikes(column.dropna(), where)
    return column


def _is_number(cell: str) -> bool:
    cell = cell.translate(_PLAIN_SIGNS)
    return is_value(cell) and not _CODE.fullmatch(cell)


def _number(cell: str) -> float:
    return float(cell.translate(_PLAIN_SIGNS))
