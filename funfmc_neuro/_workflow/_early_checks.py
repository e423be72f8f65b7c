"""Finding the faults of the tests that are asked for, before any extraction and before the fit."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from .._cohort import Cohort, find_participants, person_and_session, read_participants, row_id
from .._estimator import MEASURED, NOISE_SHARE, Formula, make_design, read_formula
from ._analysis import Analysis
from ._inputs import Images, Series
from ._participants import Participants


def check_before_extraction(
    source: Images | Series, analysis: Analysis, participants: Participants | None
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
