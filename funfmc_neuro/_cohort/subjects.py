"""The IDs of people and their sessions, and matching values to them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._support.errors import InputError, warn
from .._support.text_tables import is_missing
from .._support.wording import distinct, join_words, natural_key
from .columns import as_label, folded
from .run_store import RunSeries

ID_COLUMN = "participant_id"
SESSION_COLUMN = "session"

#: The rows of a cohort, each with the sessions that its runs come from.
Visits = Mapping[str, Collection[str]]

_MARK = "_ses-"
_ID_HEADING = re.compile(
    r"e?id|(src_|bids_)?(sub|subj|subject|participant|patient|person)s?"
    r"_?(id|label|name|key|code|no|nr|num|number)?"
)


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
    rows = find_rows(values.to_frame(), dict.fromkeys(subjects, ()), what)
    if absent := [subject for subject, row in zip(subjects, rows, strict=True) if row < 0]:
        raise InputError(
            f"{what} has no value for {distinct(absent)}. Index it by subject ID, spelt as in the "
            "cohort, or pass a list in the cohort's order."
        )
    return values.iloc[rows].tolist()


def find_rows(table: pd.DataFrame, visits: Visits, what: str) -> list[int]:
    """Give the position of each subject's row in `table`, or -1. Repeated rows must agree."""
    column = session_column(table)
    matches = match_rows(list(table.index), table[column] if column else None, visits)
    if _numbers_rows(table.index, matches, what):
        if len(table) != len(visits):
            raise InputError(
                f"{what} has {len(table)} values, but there are {len(visits)} subjects. "
                "Give one for each subject, in their order, or index them by subject ID."
            )
        return list(range(len(visits)))
    if conflicting := [
        subject
        for subject, rows in zip(visits, matches, strict=True)
        if len(rows) > 1
        and not table.empty
        and len(table.iloc[rows].map(str).drop_duplicates()) > 1
    ]:
        raise InputError(
            f"{what} has rows that disagree for {distinct(conflicting)}. "
            "Keep one row for each subject."
        )
    return [rows[0] if rows else -1 for rows in matches]


def id_column(table: Any, rows: Iterable[str], what: str) -> Any:
    """Name the column of a frame or mapping that holds the IDs of these `rows`, if one does."""
    if named := [name for name in table if folded(name) == ID_COLUMN]:
        return named[0]
    people = list(dict.fromkeys(person_and_session(row)[0] for row in rows))
    headed = [name for name in table if _ID_HEADING.fullmatch(folded(name))]
    for candidates in (headed, [name for name in table if _has_letters(table[name])]):
        holders = {}
        for name in candidates:
            ids = [_split(cell)[0] for cell in table[name]]
            matches = match_ids(ids, people, loosely=True)
            if 2 * sum(map(bool, matches)) > min(len(people), len(ids)):
                holders[name] = matches
        if any(own != next(iter(holders.values())) for own in holders.values()):
            raise InputError(
                f"{what} has IDs under {join_words(list(map(repr, holders)))}. "
                f"Head the subjects' own {ID_COLUMN}."
            )
        if holders:
            return next(iter(holders))
    return next((name for name in headed if 2 * len(set(table[name])) > len(table[name]) > 4), None)


def _has_letters(cells: Iterable[Any]) -> bool:
    return any(isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in cells)


def indexed_by_id(table: pd.DataFrame, rows: Sequence[str], what: str) -> pd.DataFrame:
    """Index a frame by the column that holds the subjects' IDs, unless its index does."""
    is_plain = table.index.name is None and pd.api.types.is_integer_dtype(table.index)
    if ID_COLUMN not in table and not is_plain:
        if isinstance(table.index, pd.MultiIndex):
            table = table.reset_index()
        elif any(match_rows(list(table.index), None, dict.fromkeys(rows, ()))):
            return table
    if (column := id_column(table, rows, what)) is not None:
        return table.set_index(column)
    for name, values in table.items():
        if is_plain and _may_reorder(values, rows):
            raise InputError(
                f"{what} has no index of IDs, and its {name!r} may hold them. Use "
                f"set_index({name!r}) if it does. Otherwise index it by the cohort's subjects."
            )
    return table


def _may_reorder(values: pd.Series, rows: Sequence[str]) -> bool:
    """Tell a column that holds nearly all the numbers in the subjects' IDs, in another order."""
    numbers, own = list(map(_number_in, values)), list(map(_number_in, rows))
    shared = (set(numbers) & set(own)) - {None}
    is_each_once = len(shared) == sum(number in shared for number in numbers)
    if len(shared) <= 4 or len(shared) < 0.8 * len(rows) or not is_each_once:
        return False
    return any(one != other for one, other in zip(numbers, own, strict=False) if one in shared)


def _number_in(name: object) -> int | None:
    """Give the 7 of ``S007``, or of ``/data2/sub-07_run-1.nii``."""
    found = re.search(r"\d+", re.split(r"[/\\]", as_label(name))[-1])
    return int(found[0]) if found else None


def match_ids(
    ids: Iterable[Hashable], subjects: Sequence[str], *, loosely: bool = False
) -> list[list[int]]:
    """Give each subject's positions among `ids`, with or without ``sub-`` on either side.

    An ID that is a number has lost any leading zeros, so 7 is also ``sub-007``. If none is found,
    the IDs may lack an ending that all subjects have from their files' names. `loosely`, as for
    typed text, one who is not found takes the only spare ID that differs in case or zeros alone.
    """
    ids, exact = list(ids), set(subjects)
    for ending in _shared_endings(exact):
        spellings: dict[Hashable, list[str]] = {}
        for subject in exact:
            bare = _bare(subject.removesuffix(ending))
            for spelling in (bare, int(bare)) if bare.isdecimal() else (bare,):
                spellings.setdefault(spelling, []).append(subject)
        found: dict[str, list[int]] = {subject: [] for subject in subjects}
        spare: dict[Hashable, list[int]] = {}
        for position, name in enumerate(ids):
            key = name if isinstance(name, Real) else _bare(str(name))
            owners = [str(name)] if name in exact else spellings.get(key, [])
            if len(owners) > 1:
                raise InputError(
                    f"The ID {name} could be {distinct(owners)}. Spell it in full, as text."
                )
            if owners:
                found[owners[0]].append(position)
            elif loosely:
                spare.setdefault(_loose(str(name)), []).append(position)
        lost = {own: _loose(own.removesuffix(ending)) for own in found if spare and not found[own]}
        claims = Counter(lost.values())
        for subject, loose in lost.items():
            if claims[loose] == 1 == len({ids[position] for position in spare.get(loose, ())}):
                found[subject] = spare[loose]
        if any(found.values()):
            break
    return [found[subject] for subject in subjects]


def _bare(name: str) -> str:
    """Compose accents too, which macOS's file names leave decomposed."""
    return unicodedata.normalize("NFC", name).removeprefix("sub-")


def _loose(name: str) -> Hashable:
    return natural_key(re.sub(r"^sub[-_ ]?|(?<=\d)\.0$", "", _bare(name).casefold()))


def _shared_endings(names: Collection[str]) -> list[str]:
    """Give no ending, and then ``_cc200`` and ``_rois_cc200`` if all `names` end so."""
    first = min(names, default="")
    endings = [first[mark.start() :] for mark in re.finditer(r"[_.](?=[^\W\d])", first)]
    return ["", *(own for own in reversed(endings) if all(name.endswith(own) for name in names))]


def _numbers_rows(index: pd.Index, matches: list[list[int]], what: str) -> bool:
    """Tell row numbers, such as filtering a frame leaves, from numeric IDs."""
    if index.name is not None or not pd.api.types.is_integer_dtype(index):
        return False
    if isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1):
        return True
    unmatched = index.delete([row for rows in matches for row in rows])
    are_no_ids = not any(matches) or 0 in unmatched
    may_be_rows = are_no_ids or index.min() < len(index)
    name_it = f"rename_axis('{ID_COLUMN}')"
    if all(matches) and may_be_rows and not are_no_ids and len(unmatched):
        warn(
            f"{what} has an index that is taken to hold subject IDs, though it could be row "
            f"numbers. If they are IDs, say so with {name_it}."
        )
    if len(index) != len(matches) or all(matches) or not may_be_rows:
        return are_no_ids
    if not are_no_ids or not index.is_monotonic_increasing:
        raise InputError(
            f"{what} has an index that looks like row numbers that sorting or filtering has left, "
            f"so it does not say whose each row is. Index it by ID, named with {name_it}, or use "
            "reset_index(drop=True) if it is in the subjects' order."
        )
    if index[-1] >= len(index):
        warn(
            f"{what} has an index that holds row numbers, not subject IDs, so it is taken to be in "
            "the subjects' order. Index it by ID, or use reset_index(drop=True) if it is."
        )
    return True


# Rows that are one person's session, whose IDs read ``<person>_ses-<session>``.


def row_id(person: str, session: str | None) -> str:
    """Name a person's session, or just the person if it has no label."""
    return f"{person}{_MARK}{session}" if session else person


def person_and_session(row: str) -> tuple[str, str | None]:
    """Undo `row_id`."""
    person, _, session = row.partition(_MARK)
    return person, session or None


def once_per_person(column: pd.Series) -> pd.Series:
    """Drop the rows that repeat what another session of the same person has."""
    people = [person_and_session(str(row))[0] for row in column.index]
    return column[~pd.DataFrame({"person": people, "value": column.array}).duplicated().to_numpy()]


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


def visits_of(runs: Iterable[tuple[str, str | None]], are_split: bool) -> Visits:
    """Gather the rows of a cohort from each run's subject and session."""
    visits: dict[str, set[str]] = {}
    for subject, session in runs:
        sessions = visits.setdefault(row_id(subject, session if are_split else None), set())
        sessions.update([session] if session else [])
    return visits


def session_column(table: Iterable[Any]) -> str | None:
    """Name the column that says which session a row is about. ``SES`` is a social status."""
    names = {folded(name): name for name in table}
    return names.get("session_id") or names.get(SESSION_COLUMN)


def match_rows(
    ids: Sequence[Any],
    labels: Iterable[Any] | None,
    visits: Visits,
    *,
    loosely: bool = False,
    must_name_session: bool = False,
) -> list[list[int]]:
    """Give the positions of the table's rows that are about each of a cohort's.

    Those are a person's rows whose `labels` name its sessions, or else those that name none.
    Labels that name no session at all of an unsplit cohort are about something else.
    """
    owners, named = [_split(name)[0] for name in ids], [_split(name)[1] for name in ids]
    cells = named if labels is None else labels
    labels = [own or _bare_session(cell) for own, cell in zip(named, cells, strict=True)]
    people, split = [_split(row)[0] for row in visits], [_split(row)[1] for row in visits]
    wanted = [[own] if own else visits[row] for row, own in zip(visits, split, strict=True)]
    sessions = list({session for own in wanted for session in own})
    found = match_ids(labels, sessions, loosely=loosely)
    rows_of = dict(zip(sessions, map(set, found), strict=True))
    matches = match_ids(owners, people, loosely=loosely)
    if not (must_name_session or any(split) or any(found)):
        return matches

    def choose(rows: list[int], sessions: Collection[str]) -> list[int]:
        chosen = [row for row in rows if any(row in rows_of[session] for session in sessions)]
        return chosen or [row for row in rows if labels[row] is None or not sessions]

    return list(map(choose, matches, wanted))


def _split(name: Any) -> tuple[Any, str | None]:
    return person_and_session(name) if isinstance(name, str) else (name, None)


def _bare_session(cell: Any) -> str | int | None:
    if pd.isna(cell) or is_missing(str(cell)):
        return None
    is_whole = isinstance(cell, Real) and cell % 1 == 0
    return int(float(cell)) if is_whole else str(cell).removeprefix("ses-")
