"""The table of what is known about each subject: finding, reading and joining it."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

from .._support.errors import InputError, warn
from .._support.text_tables import as_number, is_missing, read_text_table, warn_of_lookalikes
from .._support.wording import distinct
from .run_store import StoredRun
from .subjects import (
    ID_COLUMN,
    SESSION_COLUMN,
    find_rows,
    match_ids,
    person_and_session,
    session_column,
    session_keys,
)

_log = logging.getLogger(__name__)

_PLAIN_SIGNS = str.maketrans("．－", ".-")
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_CODE = re.compile(r"\d{16,}|.*[dD].*")  # Too long for a float, or an exponent only in Fortran.


class Participants:
    """What a study's tables say of its people. The table of participants is read once.

    Parameters
    ----------
    path
        The table that the user named, in place of the dataset's own.
    by_session
        Whether the rows that are asked about are sessions.
    questions
        The formulas and column names that an analysis will use.
    """

    def __init__(self, path: Path | None, by_session: bool, questions: Sequence[str] = ()) -> None:
        self._path, self._by_session, self._questions = path, by_session, questions
        self._tables: dict[Path, pd.DataFrame] = {}

    def find(self, dataset: Path | None) -> Path | None:
        """Give the table that the user named, or else the dataset's."""
        return self._path or find_participants(dataset)

    def read(self, path: Path) -> pd.DataFrame:
        """Give the table at `path`, as `read_participants` does."""
        if path not in self._tables:
            self._tables[path] = read_participants(
                path, by_session=self._by_session, questions=self._questions
            )
        return self._tables[path]

    def about(self, rows: Sequence[str], dataset: Path | None, notes: list[str]) -> pd.DataFrame:
        """Join all that is known to these `rows`, which needs none of their series.

        A faulty table that nobody named or asked about is left out, and added to the `notes`.
        """
        table, is_named = pd.DataFrame(), self._path is not None
        if path := self.find(dataset):
            is_needed = is_named or self._questions
            with nullcontext() if is_needed else _left_out_if_faulty(path.name, notes):
                table = self.read(path)
        table = join_participants(table, rows, must_match=is_named, by_session=self._by_session)
        if self._by_session:
            with _left_out_if_faulty("A sessions.tsv", notes):
                table = _add_session_files(table, rows, dataset, overrule=not is_named)
        return table

    def labels(
        self, table: pd.DataFrame, column: str, dataset: Path | None, if_missing: str
    ) -> list[str | None]:
        """Take one of the columns that `about` gave as text. Everyone must have a row."""
        path = self.find(dataset)
        if path is None:
            folders = " or ".join(map(str, _dataset_folders(dataset)))
            where = f" in {folders}" if folders else ""
            raise InputError(f"Found no participants.tsv{where}. Give it with --participants-file.")
        values = find_column(table.reset_index(), column, path).set_axis(table.index)
        ids, people = (
            [person_and_session(row)[0] for row in own.index] for own in (self.read(path), table)
        )
        matches = zip(people, match_ids(ids, people), strict=True)
        if absent := [person for person, rows in matches if not rows]:
            raise InputError(
                f"{path} has no row for {distinct(absent)}. Add them under {ID_COLUMN}, "
                "spelt the same, with any leading zeros."
            )
        if values.isna().all():
            raise InputError(f"{path} has only n/a in {column!r}. Choose another column.")
        if missing := list(values.index[values.isna()]):
            warn(f"{path.name} has no {column!r} for {distinct(missing)}: {if_missing}.")
        return [None if pd.isna(value) else as_label(value) for value in values]


@contextmanager
def _left_out_if_faulty(name: str, notes: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        _log.warning("A participants table is left out. %s", error)
        notes.append(f"{name} could not be read.")


def find_participants(dataset: Path | None) -> Path | None:
    """Look for participants.tsv in a derivative, and then in the BIDS dataset that holds it."""
    paths = (folder / "participants.tsv" for folder in _dataset_folders(dataset))
    return next(filter(Path.exists, paths), None)


def _dataset_folders(dataset: Path | None) -> list[Path]:
    if dataset is None:
        return []
    dataset = dataset.absolute()
    above = [folder for folder in (dataset, *dataset.parents) if folder.name == "derivatives"]
    return [dataset, *(folder.parent for folder in above[:1])]


# Reading a table.


def read_participants(
    path: str | os.PathLike[str], *, by_session: bool = False, questions: Sequence[str] = ()
) -> pd.DataFrame:
    """Read a table with one row for each subject, indexed by its ``participant_id`` as text.

    A column of numbers becomes numeric, and ``n/a`` or an empty cell is missing. With `by_session`,
    a subject may have a row for each session, whose label stays text. Other repeated rows must
    agree, though given `questions`, only in the columns that those mention.
    """
    table = _typed_table(read_text_table(path), path, by_session=by_session)
    if by_session and session_column(table):
        return table
    people = (
        table.index.to_series().groupby(table.index.str.removeprefix("sub-")).transform("first")
    )
    repeated = table.set_axis(pd.Index(people))[people.duplicated(keep=False).to_numpy()]
    disagree = repeated.groupby(level=0).nunique(dropna=False) > 1
    for name in disagree.columns[disagree.any()]:
        if not questions or any(_folded(name) in _folded(text) for text in questions):
            raise InputError(
                f"{path} has rows that disagree for {distinct(disagree.index[disagree[name]])}, "
                f"in {name!r}. Keep one row for each subject."
            )
        _log.info("%s: %r is left out, since a subject's rows disagree in it.", path, name)
        del table[name]
    return table[~people.duplicated().to_numpy()]


def find_column(table: pd.DataFrame, name: str, path: str | os.PathLike[str]) -> pd.Series:
    """Take the column of that name, or the only one that differs just in case and spaces."""
    spellings = [c for c in table.columns if _folded(c) == _folded(name)]
    if name not in table and len(spellings) != 1:
        raise InputError(
            f"{path} has no column {name!r}, only {distinct(table.columns, 30)}. "
            "Check the name, or give another table with --participants-file."
        )
    return table[name if name in table else spellings[0]]


def as_label(value: object) -> str:
    """Write a code as it was typed, though a gap in its column has made it a float."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _folded(name: str) -> str:
    return name.lower().replace(" ", "_")


def _typed_table(
    cells: pd.DataFrame, path: str | os.PathLike[str], *, by_session: bool
) -> pd.DataFrame:
    ids = find_column(cells, ID_COLUMN, path)
    if (ids == "").all():
        raise InputError(f"{path} names no subject under {ID_COLUMN}. Add a row for each.")
    if n_nameless := int((ids == "").sum()):
        warn(f"{path} has {n_nameless} row(s) with no {ID_COLUMN}, which are left out.")
    cells = cells.drop(columns=[ids.name]).set_axis(pd.Index(ids, name=ID_COLUMN))
    cells = cells[cells.index != ""]
    session = session_column(cells) if by_session else None
    return pd.DataFrame(
        {name: cells[name] if name == session else _typed(cells[name], path) for name in cells},
        cells.index,
    )


def _typed(cells: pd.Series, path: str | os.PathLike[str]) -> pd.Series:
    where = f"{path}: {cells.name!r}"
    column = cells.mask(cells.map(is_missing).astype(bool)).str.normalize("NFC")
    labels = set(column.dropna())
    words = {label for label in labels if np.isnan(_number(label))}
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
            f"{where} is read as text, since it has {distinct(words, 3)} among its numbers. "
            "Write n/a for a missing value."
        )
    warn_of_lookalikes(column.dropna(), where)
    return column


def _number(cell: str) -> float:
    return np.nan if _CODE.fullmatch(cell) else as_number(cell.translate(_PLAIN_SIGNS))


# Joining a table to the subjects.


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
    if ID_COLUMN in table:
        table = table.set_index(ID_COLUMN)
    if by_session:
        table, keys = session_keys(table, subjects)
        joined = join_participants(table, list(dict.fromkeys(keys)), must_match=must_match)
        joined = joined.loc[keys].set_axis(index)
        joined.insert(0, SESSION_COLUMN, [person_and_session(row)[1] for row in subjects])
        return joined
    if table.columns.empty:
        return pd.DataFrame(index=index)
    rows = find_rows(table, subjects, "The participants table")
    if absent := [subject for subject, row in zip(subjects, rows, strict=True) if row < 0]:
        problem = f"The participants table has no row for {distinct(absent)}"
        if must_match and len(absent) == len(subjects):
            raise InputError(
                f"{problem}, only for {distinct(map(str, table.index), 3)}. "
                "Spell the IDs the same, with any leading zeros."
            )
        warn(f"{problem}, whose values are therefore missing.")
    return table.reset_index(drop=True).reindex(rows).set_axis(index)


def _add_session_files(
    table: pd.DataFrame, rows: Sequence[str], dataset: Path | None, *, overrule: bool
) -> pd.DataFrame:
    """Add the columns of BIDS' ``sub-*/sub-*_sessions.tsv`` to a table that is joined to `rows`.

    Where both have a value, the session's own is taken if it may `overrule` the table.
    """
    folders, parts = _dataset_folders(dataset), []
    for person in dict.fromkeys(person_and_session(row)[0] for row in rows):
        paths = (folder / person / f"{person}_sessions.tsv" for folder in folders)
        if path := next(filter(os.path.isfile, paths), None):
            cells = read_text_table(path)
            if (column := session_column(cells)) is None:
                raise InputError(f"{path} has no column session_id. Add it.")
            parts.append(cells.rename(columns={column: "session_id"}).assign(participant_id=person))
    if not parts:
        return table
    # Typed together, so that a column is numeric for everyone or for nobody.
    own = _typed_table(pd.concat(parts).fillna(""), "The sessions.tsv files", by_session=True)
    own = join_participants(own, rows, must_match=False, by_session=True)
    first, second = (own, table) if overrule else (table, own)
    merged = first.astype(object).combine_first(second.astype(object)).infer_objects()
    return merged[table.columns.union(own.columns, sort=False)]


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


def _mean_fd(runs: list[StoredRun]) -> float:
    """Average over a subject's volumes, which is unknown if it is for any run."""
    return float(np.average([run.mean_fd for run in runs], weights=[run.n_times for run in runs]))
