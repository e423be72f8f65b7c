"""Who is related to whom, and so which rows count as one sample."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._cohort.columns import Description, as_label, describe_families, folded, tidied
from .._cohort.subjects import once_per_person, person_and_session
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._support.errors import InputError, object_to, warn
from .._support.wording import distinct
from .inputs import LabelledCurves, encode_labels, training_data
from .result import Result

logger = logging.getLogger(__name__)

NO_FAMILIES = "none"
_HEADINGS = ("family_id", "familyid", "family")
_USUAL_SIZE = 4  # Few families that are larger, on average, are more likely sites or answers.
_DECLINE = "If the column is not about relatives, pass --family-column none (groups='none')."


def family_column(table: pd.DataFrame) -> Any:
    """Name the column that gives families without being asked to, if the table has one."""
    headings = {folded(name): name for name in table}
    found = (headings[heading] for heading in _HEADINGS if heading in headings)
    return next((name for name in found if tidied(table[name]).notna().any()), None)


def families_in(column: pd.Series, people: Sequence[str]) -> tuple[list[str], Description]:
    """Label each row's family, from a column that one of a person's sessions may fill for all."""
    said = once_per_person(tidied(column).astype(object).set_axis(list(people)).dropna())
    if said.index.has_duplicates:
        raise InputError(
            f"{column.name!r} gives {distinct(said.index[said.index.duplicated()])} several "
            f"families. Give all of a person's sessions the same one. {_DECLINE}"
        )
    lacking = set(people) - set(said.index)
    n_families = said.map(as_label).nunique() + len(lacking)
    if n_families < min(MIN_FAMILIES_TO_TEST, len(set(people)) / _USUAL_SIZE):
        object_to(
            "values",
            f"The column {column.name!r} makes {n_families} families of these subjects, too few "
            f"for standard errors, which need {MIN_FAMILIES_TO_TEST}. Check that only relatives "
            f"share a value. {_DECLINE}",
        )
    description = describe_families(said, len(lacking))
    if lacking:
        warn(
            f"There is no {column.name!r} for {distinct(lacking)}: taken to be unrelated to anyone."
        )
    labels = said.map(as_label).to_dict()
    families = [f"family {labels[own]}" if own in labels else f"subject {own}" for own in people]
    return families, description


def log_families(description: Description) -> None:
    """Say that a column is used, and how to decline it."""
    logger.info("%s %s", description, _DECLINE)


def family_codes(
    groups: Any, data: LabelledCurves, table: pd.DataFrame | None = None
) -> np.ndarray:
    """Code each row's family from 0: the `groups`, or else the table's or the cohort's column.

    A person's sessions are one family, whatever those say.
    """
    names = data.people or [data.name_subject(row) for row in range(len(data))]
    people = pd.factorize(np.array(names))[0]
    if groups is None and (column := _column_of(data, table)) is not None:
        found, description = families_in(column, names)
        log_families(description)
        return pd.factorize(np.array(found))[0]
    if groups is None or (isinstance(groups, str) and groups.lower() == NO_FAMILIES):
        return people
    families, labels = encode_labels(groups, data, "groups")
    if (divided := pd.Series(families).groupby(people).transform("nunique") > 1).any():
        raise InputError(
            f"groups gives {data.name_subject(int(divided.argmax()))} another label than that "
            "person's other sessions. Give all of a person's rows the same one."
        )
    heading = getattr(groups, "name", None)
    name = heading if folded(heading) in _HEADINGS else "groups"
    given = pd.Series([labels[code] for code in families], names, object, name)
    describe_families(once_per_person(given))  # which objects to doubtful labels
    return families


def _column_of(data: LabelledCurves, table: pd.DataFrame | None) -> pd.Series | None:
    for own in (table, None if data.cohort is None else data.cohort.participants):
        if own is not None and (name := family_column(own)) is not None:
            return own[name]
    return None


def families_of(
    result: Result, X: Any, data: LabelledCurves, groups: Any, table: pd.DataFrame | None = None
) -> np.ndarray:
    """Code the families of a test from 0.

    They are the first of: the `groups`, any that the fit was given for all of these people, a
    column of the `table` or the cohort, and those of the fit.
    """
    if groups is None:
        fitted = _fitted_families(result, X, data)
        is_settled = result.had_groups and (fitted >= 0).all()
        if is_settled or _column_of(data, table) is None:
            _tell_of_fitted_families(result, data, n_strangers=int((fitted < 0).sum()))
            codes = np.where(
                fitted < 0, result.n_families + family_codes(NO_FAMILIES, data), fitted
            )
            return code_families(codes, data.subjects or codes)
    codes = family_codes(groups, data, table)
    return code_families(codes, data.subjects or codes)


def code_families(labels: Any, subjects: Any) -> np.ndarray:
    """Code families in the order of the IDs, so that any order of rows flips the same signs."""
    first_ids = pd.Series(subjects).groupby(np.asarray(labels)).transform("min")
    return pd.factorize(first_ids, sort=True)[0]


def _fitted_families(result: Result, X: Any, data: LabelledCurves) -> np.ndarray:
    """Give each row's family in the fit, or -1."""
    if data.people and result.subjects:
        fitted = [person_and_session(row)[0] for row in result.subjects]
        known = dict(zip(fitted + result.subjects, np.tile(result.families, 2), strict=True))
        return np.array([known.get(person, -1) for person in data.people])
    if result.had_groups or result.n_families < len(result.families):
        with suppress(InputError):
            training_data(result, X)  # which refuses other data
            return result.families
    return np.full(len(data), -1)


def _tell_of_fitted_families(result: Result, data: LabelledCurves, n_strangers: int) -> None:
    """Say who takes the fit's families, and who does not, if the fit had any relatives."""
    people = {person_and_session(row)[0] for row in result.subjects or ()}
    n_samples = len(people) if people and data.subjects else len(result.families)
    if result.n_families >= n_samples:
        return
    if n_strangers < len(data):
        logger.info(
            "%d rows take their families from the fit. If they are other people with the same "
            "IDs, pass groups=, or groups='none'.",
            len(data) - n_strangers,
        )
    if n_strangers:
        warn(
            f"The model was fitted with families, and {n_strangers} rows of X were not in that "
            "fit, so they are taken to be unrelated. Name any relatives with groups= or "
            "--family-column."
        )
