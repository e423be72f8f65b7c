"""What is known about each subject: finding a study's tables of people, and joining them."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.errors import InputError, warn
from .._support.files import read_json
from .._support.text_tables import read_rows
from .._support.wording import distinct
from .columns import folded, is_conflict, one_cell, typed
from .datasets import raw_datasets
from .run_store import StoredRun, check_distinct
from .subjects import (
    ID_COLUMN,
    SESSION_COLUMN,
    Visits,
    find_rows,
    id_column,
    indexed_by_id,
    match_rows,
    person_and_session,
    session_column,
)

logger = logging.getLogger(__name__)

MEASURED = ("mean_fd", "n_censored")
_PARTICIPANTS = "participants.tsv"
_UNREAD = "\0"  # heads the one row of a faulty sessions.tsv, which says n/a in every column

_Cells = dict[str, Sequence[str]]  # a table's text, by heading


class _Column(NamedTuple):
    """One cell for each row of a cohort, None where the table has no row for it."""

    cells: list[str | None]
    sidecar: Any


class Participants:
    """What a study's tables say of its people. Each table is read and typed once.

    A column comes from the first of these that has it: the table that the user named, the
    sessions' tables, the dataset's participants.tsv, and its folder ``phenotype``.

    Parameters
    ----------
    path
        The table that the user named.
    by_session
        Whether the rows that are asked about are sessions.
    is_needed
        Whether an analysis is known to use the tables, so that a faulty one is an error.
    """

    def __init__(self, path: Path | None, by_session: bool, is_needed: bool = False) -> None:
        self._path, self._by_session, self._is_needed = path, by_session, is_needed
        self._tables: dict[Path, _Cells] = {}
        self._values: dict[tuple[str | None, ...], Any] = {}  # by a column's heading and cells
        #: The rows that the main table lacked, when it was last joined.
        self.absent: list[str] = []

    def find(self, dataset: Path | None) -> Path | None:
        """Give the main table: the one that the user named, or else the dataset's."""
        return self._path or find_participants(dataset)

    def read(self, path: Path) -> _Cells:
        """Give the cells of the table at `path`."""
        if path not in self._tables:
            self._tables[path] = read_cells(path)
        return self._tables[path]

    def about(self, visits: Visits, dataset: Path | None, notes: list[str]) -> pd.DataFrame:
        """Join all that is known to a cohort's rows, which needs none of their series.

        A faulty table that no analysis is known to need is left out, and added to the `notes`.
        """
        folders, main = _dataset_folders(dataset), self.find(dataset)
        if self._path and _is_a_datasets_own(self._path, folders):
            folders.insert(0, self._path.parent)
        own_tables = _existing(folder / _PARTICIPANTS for folder in folders)
        named = self._join(main, visits, is_main=True) if main and main not in own_tables else {}
        columns: dict[str, _Column] = {}
        for path in own_tables:
            with self._unless_faulty(path, notes, is_needed=path == main):
                joined = self._join(path, visits, is_main=path == main)
                columns |= {name: own for name, own in joined.items() if name not in columns}
        for name, own in self._sessions(folders, visits, notes, [*columns, *named]).items():
            if name in named:
                logger.info("%r is taken from %s, and not from each sessions.tsv.", name, main)
            else:
                columns[name] = _over_baseline(name, own, columns[name]) if name in columns else own
        columns = named | {name: own for name, own in columns.items() if name not in named}
        columns |= self._phenotypes(folders, visits, notes, taken=columns)
        values = {name: self._typed(name, column) for name, column in columns.items()}
        table = pd.DataFrame(values, pd.Index(list(visits), name=ID_COLUMN))
        return _with_sessions(table) if self._by_session else table

    def _typed(self, name: str, column: _Column) -> Any:
        if (key := (name, *column.cells)) not in self._values:
            self._values[key] = typed(name, [cell or "" for cell in column.cells], column.sidecar)
        return self._values[key]

    def _join(self, path: Path, visits: Visits, is_main: bool = False) -> dict[str, _Column]:
        cells = dict(self.read(path))
        if (heading := id_column(cells, visits, str(path))) is None:
            raise InputError(
                f"{path} has no column {ID_COLUMN!r}, only {distinct(cells, 30)}. "
                "Head the subjects' IDs so, or give another table with --participants-file."
            )
        if not any(ids := cells.pop(heading)):
            raise InputError(f"{path} names no subject under {heading}. Add a row for each.")
        labels = cells[session] if (session := session_column(cells)) else None
        matches = match_rows(ids, labels, visits, loosely=True)
        if is_main:
            self.absent = [row for row, own in zip(visits, matches, strict=True) if not own]
            if n_repeated := sum(len(own) > 1 for own in matches):
                logger.info(
                    "%s has several rows for %d subject(s), which are joined.", path, n_repeated
                )
            if cells:
                _tell_of_absent(str(path), ids, matches, visits, must_match=path == self._path)
        return _columns_of(cells, matches, _sidecar(path.with_suffix(".json")))

    def _sessions(
        self, folders: list[Path], visits: Visits, notes: list[str], known: list[str]
    ) -> dict[str, _Column]:
        """Join BIDS' ``sub-*/sub-*_sessions.tsv`` as one table, under any `known` headings."""
        spellings = {folded(name): name for name in known}
        rows: list[dict[str, str]] = []
        sidecars = [folder / "sessions.json" for folder in folders]
        for person in dict.fromkeys(person_and_session(row)[0] for row in visits):
            if not (paths := _existing(own / person / f"{person}_sessions.tsv" for own in folders)):
                continue
            cells: _Cells = {_UNREAD: [""]}
            with self._unless_faulty(paths[0], notes, is_needed=True):
                cells = _as_sessions(self.read(paths[0]), paths[0], spellings)
            for row in zip(*cells.values(), strict=True):
                rows.append(dict(zip(cells, row, strict=True)) | {ID_COLUMN: person})
            sidecars.append(paths[0].with_suffix(".json"))
        headings = dict.fromkeys(name for row in rows for name in row if name != _UNREAD)
        table: dict[str, Any] = {
            name: [row.get(name, row.get(_UNREAD)) for row in rows] for name in headings
        }
        ids, labels = table.pop(ID_COLUMN, []), table.pop(SESSION_COLUMN, None)
        matches = match_rows(ids, labels, visits, loosely=True, must_name_session=True)
        return _columns_of(table, matches, _sidecar(*sidecars))

    def _phenotypes(
        self, folders: list[Path], visits: Visits, notes: list[str], taken: Iterable[str]
    ) -> dict[str, _Column]:
        """Join the tables in ``phenotype``. A heading that recurs is named as ``table.heading``."""
        found: dict[tuple[str, str], _Column] = {}
        paths = {p.name: p for own in folders[::-1] for p in sorted(own.glob("phenotype/*.tsv"))}
        for path in paths.values():
            if not (self._path and path.resolve() == self._path.resolve()):
                with self._unless_faulty(path, notes, is_needed=False):
                    joined = self._join(path, visits)
                    joined.pop(session_column(joined) or ID_COLUMN, None)
                    found |= {(path.stem, name): own for name, own in joined.items()}
        uses = Counter([*taken, *(name for _, name in found)])
        return {
            name if uses[name] == 1 else f"{stem}.{name}": own
            for (stem, name), own in found.items()
        }

    @contextmanager
    def _unless_faulty(self, path: Path, notes: list[str], is_needed: bool) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if path == self._path or (is_needed and self._is_needed):
                raise
            logger.warning("A participants table is left out. %s", error)
            notes.append(f"{path.name} could not be read.")


def find_participants(dataset: Path | None) -> Path | None:
    """Look for participants.tsv in a derivative, and then in the raw datasets behind it."""
    return next(iter(_existing(own / _PARTICIPANTS for own in _dataset_folders(dataset))), None)


def find_column(table: pd.DataFrame, name: str, path: str | os.PathLike[str]) -> pd.Series:
    """Take the column of that name, or the only one that differs just in case and spaces."""
    spellings = [own for own in table.columns if folded(own) == folded(name)]
    if name not in table and len(spellings) != 1:
        raise InputError(
            f"{path} has no column {name!r}, only {distinct(table.columns, 30)}. "
            "Check the name, or give another table with --participants-file."
        )
    return table[name if name in table else spellings[0]]


def _dataset_folders(dataset: Path | None) -> list[Path]:
    return [] if dataset is None else [dataset.absolute(), *raw_datasets(dataset.absolute())]


def _is_a_datasets_own(path: Path, folders: list[Path]) -> bool:
    is_in_dataset = path.with_name("dataset_description.json").exists()
    is_in_dataset |= path.parent.resolve() in map(Path.resolve, folders)
    return path.name == _PARTICIPANTS and is_in_dataset


def _existing(paths: Iterable[Path]) -> list[Path]:
    """Count a link whose file is not fetched yet, so that reading it says so."""
    return list(filter(os.path.lexists, dict.fromkeys(paths)))


# From a table's file to the cells of a cohort's rows.


def read_cells(path: Path) -> _Cells:
    """Read a table's columns as text. Of those with no heading, only the first can be of use."""
    header, *body = read_rows(path).cells
    columns: _Cells = {}
    for position, (heading, *cells) in enumerate(zip(header, *body, strict=True)):
        if heading in columns and heading:
            cells = list(map(one_cell, zip(columns[heading], cells, strict=True)))
        if heading or not position:
            columns[heading] = cells
    return columns


def _as_sessions(cells: _Cells, path: Path, spellings: dict[str, str]) -> _Cells:
    """Head one person's sessions.tsv with the first `spellings` that any table used."""
    if (heading := session_column(cells)) is None:
        raise InputError(f"{path} has no column session_id. Add it.")
    others = [name for name in cells if name != heading]
    respelt = {spellings.setdefault(folded(name), name): cells[name] for name in others}
    return {SESSION_COLUMN: cells[heading]} | respelt


def _sidecar(*paths: Path) -> dict[str, Any]:
    """Read the first of these descriptions of a table's columns."""
    try:
        return next(map(read_json, filter(os.path.isfile, paths)), {})
    except InputError as error:
        warn(f"{error} Until then, write C(column) for any numbers that it lists as levels.")
        return {}


def _columns_of(
    table: _Cells, matches: list[list[int]], sidecar: dict[str, Any]
) -> dict[str, _Column]:
    def cell(cells: Sequence[str], rows: list[int]) -> str | None:
        if len(rows) == 1:
            return cells[rows[0]]
        said = [cells[row] for row in rows if cells[row] is not None]
        return one_cell(said) if said else None

    return {
        heading: _Column([cell(cells, rows) for rows in matches], sidecar.get(heading))
        for heading, cells in table.items()
        if heading
    }


def _over_baseline(name: str, session: _Column, baseline: _Column) -> _Column:
    """Take what a session says, even n/a. Sessions that are joined and disagree say nothing."""
    cells = list(session.cells)
    silent = [row for row, own in enumerate(cells) if own is None or is_conflict(own)]
    if filled := [row for row in silent if baseline.cells[row]]:
        logger.info("%d rows have no one session's %r, and take the person's.", len(filled), name)
    for row in filled:
        cells[row] = baseline.cells[row]
    return _Column(cells, session.sidecar or baseline.sidecar)


def _tell_of_absent(
    table: str, ids: Iterable[Any], found: Sequence[object], rows: Iterable[str], must_match: bool
) -> None:
    if absent := [row for row, own in zip(rows, found, strict=True) if not own]:
        problem = f"{table} has no row for {distinct(absent)}"
        if must_match and not any(found):
            raise InputError(
                f"{problem}, only for {distinct(map(str, ids), 3)}. Spell the IDs and any "
                "sessions the same, with any leading zeros."
            )
        warn(f"{problem}, whose values are therefore missing.")


# Joining a data frame to the subjects.


def join_participants(
    table: pd.DataFrame,
    subjects: Sequence[str] | Visits,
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
    check_distinct(list(table.columns), "The participants table's headings")
    what, index = "The participants table", pd.Index(list(subjects), name=ID_COLUMN)
    joined = pd.DataFrame(index=index)
    if not table.columns.empty:
        visits = subjects if isinstance(subjects, Mapping) else dict.fromkeys(subjects, ())
        table = indexed_by_id(table, list(visits), what)
        rows = find_rows(table, visits, what)
        _tell_of_absent(what, table.index, [row >= 0 for row in rows], visits, must_match)
        joined = table.reset_index(drop=True).reindex(rows).set_axis(index)
    return _with_sessions(joined) if by_session else joined


def _with_sessions(table: pd.DataFrame) -> pd.DataFrame:
    """Put each row's session first, in place of the table's own spelling of it."""
    table = table.drop(columns=[session_column(table), SESSION_COLUMN], errors="ignore")
    sessions = [person_and_session(row)[1] for row in table.index]
    return pd.concat([pd.DataFrame({SESSION_COLUMN: sessions}, table.index), table], axis=1)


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
