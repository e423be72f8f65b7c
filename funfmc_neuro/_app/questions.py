"""What an analysis asks about its people: their families, two groups and the formulas."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._cohort.subjects import person_and_session, row_id
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._model.design import MEASURED, Designs, code_families, two_groups
from .._model.formula import Formula, read_formula
from .._model.people import NOISE_SHARE
from .._support.errors import InputError
from .inputs import ImageInput, SeriesInput
from .options import Analysis


@dataclass(frozen=True)
class Questions:
    """Each row's family and group, the formulas, and the designs that are built so far."""

    families: list[str] | None
    groups: list[str | None] | None
    formulas: list[Formula]
    designs: Designs


def check_before_extraction(
    source: ImageInput | SeriesInput, analysis: Analysis, designs: Designs | None
) -> None:
    """Check all that the files' names and the tables can tell.

    A job of the participant level has too few people to build `designs`, and passes None.
    """
    split, runs = source.rules.split_sessions, source.plan.runs
    if not source.rules.questions or not all("sub" in run.entities for run in runs):
        return  # Where only the files' contents name the people, reading those is quick.
    named = (row_id(run.subject, run.entities.get("ses") if split else None) for run in runs)
    table = source.rules.participants.about(list(dict.fromkeys(named)), source.dataset, notes=[])
    if designs is None:
        for text in analysis.formulas:
            read_formula(text, [*table, *MEASURED, NOISE_SHARE])
    else:
        read_questions(source, analysis, table, designs, later=[*MEASURED, NOISE_SHARE])


def read_questions(
    source: ImageInput | SeriesInput,
    analysis: Analysis,
    table: pd.DataFrame,
    designs: Designs,
    later: Collection[str] = (NOISE_SHARE,),
) -> Questions:
    """Refuse what the rows of `table` cannot answer, but for the variables measured `later`."""
    participants, rows = source.rules.participants, list(table.index)
    people = [person_and_session(row)[0] if source.rules.split_sessions else row for row in rows]
    families = groups = None
    if column := analysis.family_column:
        labels = participants.labels(
            table, column, source.dataset, "taken to be unrelated to anyone"
        )
        families = [
            f"subject {person}" if label is None else f"family {label}"
            for person, label in zip(people, labels, strict=True)
        ]
        if (n_families := len(set(families))) < MIN_FAMILIES_TO_TEST:
            raise InputError(
                f"The column {column!r} makes {n_families} families of these subjects, too few for "
                f"standard errors, which need {MIN_FAMILIES_TO_TEST}. Check that only relatives "
                "share a value."
            )
    codes = code_families(families or people, rows)
    if column := analysis.compare_column:
        groups = participants.labels(
            table, column, source.dataset, "left out of the comparison, not of the fit"
        )
        two_groups(np.array(groups, dtype=object), codes, f"the column {column!r}")
    unknown = set(later) - set(table)
    formulas = [read_formula(text, [*table, *unknown]) for text in dict.fromkeys(analysis.formulas)]
    for formula in formulas:
        if known := [
            term
            for term in formula.terms
            if all(unknown.isdisjoint(factor.columns) for factor in term)
        ]:
            designs.of(replace(formula, terms=known), table, codes)
    return Questions(families, groups, formulas, designs)
