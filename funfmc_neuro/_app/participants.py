"""Families, groups and formulas, checked before any extraction and before the fit."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from .._cohort.cohort import Cohort
from .._cohort.participants import (
    find_column,
    find_participants,
    join_participants,
    read_participants,
)
from .._cohort.subjects import ID_COLUMN, match_ids, person_and_session, row_id
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._model.design import MEASURED, make_design
from .._model.formula import Formula, read_formula
from .._model.people import NOISE_SHARE
from .._support.errors import InputError, warn
from .._support.text_tables import is_missing, read_text_table, warn_of_lookalikes
from .._support.wording import distinct
from .analysis import Analysis
from .inputs import ImageInput, SeriesInput

# Families and groups, from participants.tsv.


class Participants:
    """The columns that an analysis names. Reading them early spares a wasted extraction."""

    def __init__(self, analysis: Analysis, dataset: Path | None, by_session: bool) -> None:
        self._by_session = by_session
        self._family, self._compare = analysis.family_column, analysis.compare_column
        columns = [name for name in (self._family, self._compare) if name is not None]
        if not columns:
            if analysis.participants_file and not analysis.formulas:
                raise InputError(
                    "--participants-file has no effect without --formula, --family-column or "
                    "--compare-column. Name a column, or leave it out."
                )
            return
        path = analysis.participants_file or find_participants(dataset, required=True)
        assert path is not None
        # As text, with any repeated rows, which need agree only in the named columns.
        self._path, table = path, read_text_table(path)
        self._table = table.rename(columns={find_column(table, ID_COLUMN, path).name: ID_COLUMN})
        for name in columns:
            if not (by_session and name == "session"):
                find_column(table, name, path)

    def families(self, subjects: Sequence[str]) -> list[str] | None:
        """Give each subject's family. Whoever has none is a family of one."""
        if self._family is None:
            return None
        values = self._read(self._family, subjects, "taken to be unrelated to anyone")
        families = [
            f"subject {self._person(subject)}" if value is None else f"family {value}"
            for subject, value in zip(subjects, values, strict=True)
        ]
        if len(set(families)) < MIN_FAMILIES_TO_TEST:
            raise InputError(
                f"{self._path}: {self._family!r} makes {len(set(families))} families of these "
                f"subjects, too few for standard errors, which need {MIN_FAMILIES_TO_TEST}. "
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
                f"subjects have {len(kinds)}: {distinct(kinds)}. Write n/a for anyone in neither."
            )
        self.check_group_sizes(subjects)
        return values

    def check_group_sizes(self, subjects: Sequence[str]) -> None:
        """Refuse a group that is too small already. Exclusions can only make it smaller."""
        if self._compare is None:
            return
        found = self._values(self._compare, subjects)
        sizes = Counter(value for own in found.values() for value in own - {None})
        if len(sizes) == 2 and (size := min(sizes.values())) < MIN_FAMILIES_TO_TEST:
            raise InputError(
                f"{self._path}: the group {sizes.most_common()[-1][0]!r} of {self._compare!r} has "
                f"{size} subjects, too few for standard errors, which need {MIN_FAMILIES_TO_TEST}. "
                "Add subjects, or leave out --compare-column."
            )

    def _person(self, row: str) -> str:
        return person_and_session(row)[0] if self._by_session else row

    def _values(self, column: str, subjects: Sequence[str]) -> dict[str, set[str | None]]:
        table = self._table
        if self._by_session:
            table = join_participants(table, subjects, by_session=True).fillna("").reset_index()
        cells = [None if is_missing(c) else c for c in find_column(table, column, self._path)]
        rows = dict(zip(subjects, match_ids(table[ID_COLUMN], subjects), strict=True))
        return {subject: {cells[row] for row in own} for subject, own in rows.items()}

    def _read(self, column: str, subjects: Sequence[str], if_missing: str) -> list[str | None]:
        found = self._values(column, subjects)
        if absent := [subject for subject in subjects if not found[subject]]:
            raise InputError(
                f"{self._path} has no row for {distinct(absent)}. Add them under {ID_COLUMN}, "
                "spelt the same, with any leading zeros."
            )
        if conflicting := [subject for subject in subjects if len(found[subject]) > 1]:
            raise InputError(
                f"{self._path} has rows that disagree on {column!r} for {distinct(conflicting)}. "
                "Keep one row for each subject."
            )
        if missing := [subject for subject in subjects if None in found[subject]]:
            if len(missing) == len(subjects):
                raise InputError(f"{self._path} has only n/a in {column!r}. Choose another column.")
            warn(f"{self._path.name} has no {column!r} for {distinct(missing)}: {if_missing}.")
        values = [next(iter(found[subject])) for subject in subjects]
        warn_of_lookalikes(filter(None, values), f"{self._path.name}: {column!r}")
        return values


# Finding the faults of the tests that are asked for, before any extraction and before the fit.


def check_before_extraction(
    source: ImageInput | SeriesInput, analysis: Analysis, participants: Participants | None
) -> None:
    """Check all that the files' names and the tables can tell.

    A job of the participant level has no `participants`, and too few people to check a design.
    """
    split, runs = source.rules.split_sessions, source.plan.runs
    if analysis.formulas and (
        path := analysis.participants_file or find_participants(source.dataset)
    ):
        read_participants(path, by_session=split)  # The loader would only note its faults.
    if not all("sub" in run.entities for run in runs):
        return  # Only the files' contents name the people, and reading those is quick.
    named = (row_id(run.subject, run.entities.get("ses") if split else None) for run in runs)
    rows = list(dict.fromkeys(named))
    if participants:
        participants.check_group_sizes(rows)
    if not analysis.formulas:
        return
    table = source.rules.participants_of(rows, source.dataset)
    table = pd.DataFrame(index=rows) if table is None else table.reindex(rows)
    if split:
        table = table.assign(session=[person_and_session(row)[1] or "n/a" for row in rows])
    later = {*MEASURED, NOISE_SHARE} - set(table)
    for formula in _read(analysis, table, later):
        if participants:
            _check_design(formula, table, participants.families(rows), later)


def formulas_for(cohort: Cohort, analysis: Analysis, families: list[str] | None) -> list[Formula]:
    """Read the formulas, and check their designs among those who stayed in the cohort."""
    table = cohort.participants
    later = {NOISE_SHARE} - set(table)
    formulas = _read(analysis, table, later)
    for formula in formulas:
        _check_design(formula, table, families, later)
    return formulas


def _read(analysis: Analysis, table: pd.DataFrame, later: Collection[str]) -> list[Formula]:
    return [read_formula(text, [*table, *later]) for text in dict.fromkeys(analysis.formulas)]


def _check_design(
    formula: Formula, table: pd.DataFrame, families: list[str] | None, later: Collection[str]
) -> None:
    """Leave out the terms whose variables are measured `later`."""
    known = [
        term
        for term in formula.terms
        if not any(name in later for factor in term for name in factor.columns)
    ]
    if known:
        is_split = "session" in table
        labels = families or [
            person_and_session(row)[0] if is_split else row for row in table.index
        ]
        make_design(replace(formula, terms=known), table, pd.factorize(np.array(labels))[0])
