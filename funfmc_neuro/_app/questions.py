"""What an analysis asks about its people: their families, two groups and the formulas."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._cohort.columns import Description, as_label, describe, tidied
from .._cohort.expressions import Condition
from .._cohort.participants import MEASURED, find_column
from .._cohort.subjects import ID_COLUMN, once_per_person, person_and_session, visits_of
from .._model.design import Design, Designs, two_groups
from .._model.families import NO_FAMILIES, code_families, families_in, family_column, log_families
from .._model.formula import Formula, read_formula
from .._model.people import OWN_VARIABLES
from .._support.errors import InputError, warn
from .._support.wording import distinct
from .inputs import ImageInput, SeriesInput
from .options import Analysis

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Questions:
    """Each row's family and group, the formulas, and the designs that are built so far."""

    families: list[str] | str | None  # as ``groups=`` takes them
    family_column: str | None
    groups: list[str | None] | None
    descriptions: list[Description]  # of the columns of families and groups
    formulas: list[Formula]
    contrasts: list[dict[str, str]]  # those that each formula can take
    designs: Designs


def check_before_extraction(
    source: ImageInput | SeriesInput, analysis: Analysis, designs: Designs | None
) -> None:
    """Check all that the files' names and the tables can tell.

    A job of the participant level has too few people to build `designs`, and passes None.
    """
    rules, runs = source.rules, source.plan.runs
    if not rules.questions or not all("sub" in run.entities for run in runs):
        return  # Where only the files' contents name the people, reading those is quick.
    visits = visits_of(((r.subject, r.entities.get("ses")) for r in runs), rules.split_sessions)
    table = rules.participants.about(visits, source.dataset, notes=[])
    for text in analysis.formulas:
        read_formula(text, [*table, *MEASURED, *OWN_VARIABLES])
    if rules.where is not None:
        condition = Condition.read(rules.where, [*table, *MEASURED])
        if designs is None or not condition.can_judge(table):
            return  # Whoever it leaves out may have values that would be refused.
        table = table[condition.judge(table)[0] == 1]
    if designs is not None:
        _read(source, analysis, table, designs, later=[*MEASURED, *OWN_VARIABLES])


def read_questions(
    source: ImageInput | SeriesInput, analysis: Analysis, table: pd.DataFrame, designs: Designs
) -> Questions:
    """Refuse what the cohort's `table` cannot answer, and log the columns that are used."""
    questions = _read(source, analysis, table, designs, later=OWN_VARIABLES)
    for description in questions.descriptions:
        if description.kind == "families":
            log_families(description)
        else:
            logger.info("%s", description)
    return questions


def _read(
    source: ImageInput | SeriesInput,
    analysis: Analysis,
    table: pd.DataFrame,
    designs: Designs,
    later: Collection[str],
) -> Questions:
    """Check all but the variables that are measured `later`."""
    rows, descriptions = list(table.index), []
    people = [person_and_session(row)[0] if source.rules.split_sessions else row for row in rows]
    families = groups = column = None
    is_declined = (analysis.family_column or "").lower() == NO_FAMILIES
    if not is_declined and (name := analysis.family_column or family_column(table)):
        column = _named_column(source, table, name) if analysis.family_column else table[name]
        families, description = families_in(column, people)
        descriptions.append(description)
    codes = code_families(families or people, rows)
    if name := analysis.compare_column:
        values = _named_column(source, table, name)
        own = once_per_person(values)
        descriptions.append(describe(own.dropna(), "factor", int(own.isna().sum())))
        if len(lacking := values.index[values.isna()]):
            warn(
                f"There is no {name!r} for {distinct(lacking)}: left out of the comparison, not "
                "of the fit."
            )
        groups = [None if pd.isna(value) else as_label(value) for value in values]
        two_groups(np.array(groups, dtype=object), codes, f"the column {name!r}")
    unknown = set(later) - set(table)
    formulas = [read_formula(text, [*table, *unknown]) for text in dict.fromkeys(analysis.formulas)]
    built = []
    for formula in formulas:
        known = [own for own in formula.terms if all(unknown.isdisjoint(f.columns) for f in own)]
        built.append(designs.of(replace(formula, terms=known), table, codes) if known else None)
    return Questions(
        NO_FAMILIES if is_declined else families,
        None if column is None else str(column.name),
        groups,
        descriptions,
        formulas,
        _share_out(dict(analysis.contrasts), formulas, built, unknown),
        designs,
    )


def _named_column(source: ImageInput | SeriesInput, table: pd.DataFrame, name: str) -> pd.Series:
    """Take a column that an option names. Everyone must have a row in the table."""
    participants = source.rules.participants
    if (path := participants.find(source.dataset)) is None and name not in table:
        raise InputError(f"Found no participants.tsv for {name!r}. Give --participants-file.")
    values = tidied(find_column(table.assign(**{ID_COLUMN: table.index}), name, str(path)))
    if absent := set(values.index[values.isna()]) & set(participants.absent):
        raise InputError(
            f"{path} has no row for {distinct(absent)}. Add them under {ID_COLUMN}, "
            "spelt the same, with any leading zeros."
        )
    if values.isna().all():
        raise InputError(f"{path} has only n/a in {name!r}. Choose another column.")
    return values


def _share_out(
    contrasts: Mapping[str, str],
    formulas: list[Formula],
    designs: list[Design | None],
    unknown: set[str],
) -> list[dict[str, str]]:
    """Give each contrast to every formula that has its levels, and refuse it if none has."""
    shares: list[dict[str, str]] = [{} for _ in formulas]
    for name, expression in contrasts.items():
        errors = [InputError(f"--contrast {name} needs a --formula with its levels. Add one.")]
        for share, formula, design in zip(shares, formulas, designs, strict=True):
            try:
                if any(own in expression for own in unknown.intersection(formula.columns)):
                    share[name] = expression  # which can be read only once that is measured
                elif design:
                    design.contrast(expression)
                    share[name] = expression
            except InputError as error:
                errors.append(error)
        if not any(name in share for share in shares):
            raise errors[-1]
    return shares
