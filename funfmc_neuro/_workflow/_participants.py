"""Families and groups, from participants.tsv."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .._engine._intervals import MIN_GROUPS_TO_TEST
from .._errors import InputError, warn
from .._readers.bids._names import listed
from .._tables import is_missing, read_text_table
from ._analysis import Analysis

_ID = "participant_id"


class Participants:
    """The columns that an analysis names. Reading them early spares a wasted extraction."""

    def __init__(self, analysis: Analysis, dataset: Path | None) -> None:
        self._family, self._compare = analysis.family_column, analysis.compare_column
        columns = [name for name in (self._family, self._compare) if name is not None]
        if not columns:
            if analysis.participants_file:
                raise InputError(
                    "--participants-file has no effect without --family-column or "
                    "--compare-column. Name a column, or leave it out."
                )
            return
        self._path = analysis.participants_file or _find_table(dataset)
        table = read_text_table(self._path)
        self._columns = {name: _find_column(table, name, self._path) for name in (_ID, *columns)}

    def families(self, subjects: Sequence[str]) -> list[str] | None:
        """Give each subject's family. Whoever has none is a family of one."""
        if self._family is None:
            return None
        values = self._read(self._family, subjects, "taken to be unrelated to anyone")
        families = [
            f"subject {subject}" if value is None else f"family {value}"
            for subject, value in zip(subjects, values, strict=True)
        ]
        if len(set(families)) < MIN_GROUPS_TO_TEST:
            raise InputError(
                f"{self._path}: {self._family!r} makes {len(set(families))} families of these "
                f"subjects, too few for standard errors, which need {MIN_GROUPS_TO_TEST}. "
                "Check that only relatives share a value."
            )
        return families

    def groups(self, subjects: Sequence[str]) -> list[str | None] | None:
        """Give each subject's group, or None for one who is in neither."""
        if self._compare is None:
            return None
        values = self._read(self._compare, subjects, "left out of the comparison, not of the fit")
        if len(kinds := {value for value in values if value is not None}) != 2:
            raise InputError(
                f"{self._path}: --compare-column needs two values in {self._compare!r}, and these "
                f"subjects have {len(kinds)}: {listed(kinds)}. Write n/a for anyone in neither."
            )
        return values

    def _read(self, column: str, subjects: Sequence[str], if_missing: str) -> list[str | None]:
        cells: dict[str, set[str | None]] = {}
        for subject, cell in zip(self._columns[_ID], self._columns[column], strict=True):
            value = None if is_missing(cell) else cell
            cells.setdefault(subject.removeprefix("sub-"), set()).add(value)
        found = {subject: cells.get(subject.removeprefix("sub-"), set()) for subject in subjects}
        if absent := [subject for subject in subjects if not found[subject]]:
            raise InputError(
                f"{self._path} has no row for {listed(absent)}. Add them under {_ID}, "
                "spelt the same, with any leading zeros."
            )
        if conflicting := [subject for subject in subjects if len(found[subject]) > 1]:
            raise InputError(
                f"{self._path} has rows that disagree on {column!r} for {listed(conflicting)}. "
                "Keep one row for each subject."
            )
        if missing := [subject for subject in subjects if None in found[subject]]:
            if len(missing) == len(subjects):
                raise InputError(f"{self._path} has only n/a in {column!r}. Choose another column.")
            warn(f"{self._path.name} has no {column!r} for {listed(missing)}: {if_missing}.")
        return [next(iter(found[subject])) for subject in subjects]


def _find_column(table: pd.DataFrame, name: str, path: Path) -> pd.Series:
    """Take the column of that name, or the only one that differs just in case and spaces."""
    spellings = [c for c in table.columns if c.lower().replace(" ", "_") == name.lower()]
    if name not in table and len(spellings) != 1:
        raise InputError(
            f"{path} has no column {name!r}, only {listed(table.columns, 30)}. "
            "Check the name, or give another table with --participants-file."
        )
    return table[name if name in table else spellings[0]]


def _find_table(dataset: Path | None) -> Path:
    """Look in the derivative, and then in the BIDS dataset that holds it."""
    folders = []
    if dataset:
        above = [folder for folder in (dataset, *dataset.parents) if folder.name == "derivatives"]
        folders = [dataset, *(folder.parent for folder in above[:1])]
    for folder in folders:
        if (path := folder / "participants.tsv").exists():
            return path
    where = f" in {' or '.join(map(str, folders))}" if folders else ""
    raise InputError(f"Found no participants.tsv{where}. Give it with --participants-file.")
