"""From a formula and what is known of people to a design that can be tested."""

import re
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from scipy import stats

from .._cohort.participants import join_participants
from .._cohort.subjects import person_and_session
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._engine.least_squares import LeastSquares
from .._support.errors import InputError, warn
from .._support.text_tables import warn_of_lookalikes
from .._support.wording import count, distinct, join_words
from .formula import Factor, Formula
from .inference import check_enough_families
from .inputs import LabelledCurves, family_codes, training_data
from .people import NOISE_SHARE, row_index
from .result import Result

_SPARE_FAMILIES = 4  # beyond the coefficients
_COLLINEAR = 1e-7
_CODED = re.compile(r"x(\d+)(?:\[(T\.)?(\d+)\])?")

_Values = dict[Factor, np.ndarray | pd.Categorical]

MEASURED = ("mean_fd", "n_censored")
_NUISANCES = {"mean_fd": "head motion", NOISE_SHARE: "the share of noise"}
_RELATED = 0.01  # the p-value below which a possible confound is warned of


class _Coefficient(NamedTuple):
    """A column of the design. A slope has neither a `level` nor a `reference`."""

    term: str
    level: str
    reference: str


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's matrix for the rows that have all of its variables."""

    formula: Formula
    rows: np.ndarray  # their positions in the table
    coefficients: list[_Coefficient]  # the intercept first
    model: LeastSquares
    variables: pd.DataFrame  # the columns that it uses, as numbers or as categories
    warnings: list[str]  # for whoever uses it to give

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """Each term's columns."""
        names = np.array([coefficient.term for coefficient in self.coefficients])
        return {str(term): np.flatnonzero(names == term) for term in dict.fromkeys(names[1:])}

    def columns_of(self, term: str) -> list[str]:
        """Name the table's columns that a term uses."""
        factors = next(factors for factors in self.formula.terms if _spell(factors) == term)
        return list(dict.fromkeys(name for factor in factors for name in factor.columns))


class Designs:
    """The designs of one job. One that was built to find its faults early is not built again."""

    def __init__(self) -> None:
        self._built: dict[Hashable, Design] = {}

    def of(self, formula: Formula, table: pd.DataFrame, families: np.ndarray) -> Design:
        """Give the design, as `make_design` does. A row's values must not have changed."""
        key = formula.text, tuple(formula.terms), tuple(table.index), tuple(families)
        if key not in self._built:
            self._built[key] = make_design(formula, table, families)
        return self._built[key]


def make_design(formula: Formula, table: pd.DataFrame, families: np.ndarray) -> Design:
    """Code the variables of `table`, whose index names its rows and whose `families` are codes."""
    try:
        rows, cautions = _complete_rows(formula, table)
        table = table.iloc[rows]
        families = np.unique(families[rows], return_inverse=True)[1]
        _check_size(families, n_coefficients=0)
        values = {factor: _compute(factor, table) for factor in formula.factors}
        matrix, coefficients = _code(formula, values)
        _check_size(families, len(coefficients))
        _check_rank(matrix, coefficients)
        model = LeastSquares(matrix, families)
        _check_leverage(model, coefficients, table.index)
    except InputError as error:
        raise InputError(f"Formula {formula.text!r}: {error}") from None
    cautions += dict.fromkeys(_far_origins(formula, values))
    variables = {
        name: own if isinstance(own, pd.Categorical) else table[name].to_numpy(float)
        for factor, own in values.items()
        for name in factor.columns
    }
    return Design(
        formula, rows, coefficients, model, pd.DataFrame(variables, table.index), cautions
    )


def _complete_rows(formula: Formula, table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    used = table[formula.columns]
    missing = used.isna() | used.astype(object).isin(["", "n/a"])
    cautions = []
    for name, lacking in missing.items():
        if lacking.all():
            raise InputError(f"{name!r} has no value for anyone. Fill it in, or leave it out.")
        if lacking.any():
            cautions.append(
                f"Formula {formula.text!r} leaves out {lacking.sum()} of {len(table)} rows, which "
                f"have no {name!r}: {distinct(map(str, table.index[lacking]))}."
            )
    return np.flatnonzero(~missing.any(axis=1)), cautions


def _compute(factor: Factor, table: pd.DataFrame) -> np.ndarray | pd.Categorical:
    for name in factor.columns:
        if table[name].nunique() < 2:
            raise InputError(
                f"{name!r} is {table[name].iloc[0]} for everyone who is used. Leave it out."
            )
    with np.errstate(all="ignore"):
        values = factor.compute(table)
    if isinstance(values, pd.Categorical):
        warn_of_lookalikes(values.categories, f"The column {factor.columns[0]!r}")
        if 2 * len(values.categories) > len(values):
            raise InputError(
                f"{factor.spelling} is a factor with {len(values.categories)} levels in "
                f"{len(values)} rows, such as {distinct(values.categories, 3)}. If it is a number, "
                "mend the cells that hold text. Otherwise merge levels, or leave it out."
            )
    elif (bad := ~np.isfinite(values).reshape(len(table), -1).all(axis=1)).any():
        raise InputError(
            f"{factor.spelling} is not a finite number for {distinct(map(str, table.index[bad]))}. "
            "Mend those values, or write n/a."
        )
    return values


def _code(formula: Formula, values: _Values) -> tuple[np.ndarray, list[_Coefficient]]:
    """Let formulaic choose the contrasts. It sees only numbers, under names of our own."""
    factors = formula.factors
    context = {
        f"x{position}": pd.Series(pd.Categorical(own.codes))
        if isinstance(own, pd.Categorical)
        else own
        for position, own in enumerate(values.values())
    }
    spellings = {
        ":".join(f"x{factors.index(factor)}" for factor in term): _spell(term)
        for term in formula.terms
    }
    rows = pd.DataFrame(index=range(len(values[factors[0]])))
    matrix = formulaic.Formula(" + ".join(spellings)).get_model_matrix(rows, context=context)
    coefficients = [_Coefficient("the intercept", "", "")]
    for term, _, columns in matrix.model_spec.structure[1:]:
        coefficients += [
            _Coefficient(spellings[str(term)], *_name_levels(column, list(values.values())))
            for column in columns
        ]
    if lost := set(spellings.values()) - {coefficient.term for coefficient in coefficients}:
        raise InputError(f"{distinct(lost)} adds nothing to the other terms. Leave it out.")
    return matrix.to_numpy(float), coefficients


def _spell(term: tuple[Factor, ...]) -> str:
    """Name a term as the formula does."""
    return ":".join(factor.spelling for factor in term)


def _name_levels(column: str, values: list[np.ndarray | pd.Categorical]) -> tuple[str, str]:
    levels, references = [], []
    for position, is_contrast, code in _CODED.findall(column):
        if isinstance(own := values[int(position)], pd.Categorical):
            levels.append(own.categories[int(code)])
            if is_contrast:
                references.append(own.categories[0])
        elif code:
            levels.append(f"degree {int(code) + 1}")
    return ":".join(levels), ":".join(references)


def _check_size(families: np.ndarray, n_coefficients: int) -> None:
    n_families = len(np.unique(families))
    units = "people" if n_families == len(families) else "independent people or families"
    if n_families < MIN_FAMILIES_TO_TEST:
        raise InputError(
            f"{n_families} {units} with all of its variables are too few for standard errors, "
            f"which need {MIN_FAMILIES_TO_TEST}. Add people."
        )
    if n_families < n_coefficients + _SPARE_FAMILIES:
        raise InputError(
            f"{n_families} {units} are too few for its {count(n_coefficients, 'coefficient')}, "
            f"which need {n_coefficients + _SPARE_FAMILIES}. Use fewer terms or levels."
        )


def _check_rank(matrix: np.ndarray, coefficients: list[_Coefficient]) -> None:
    norms = np.linalg.norm(matrix, axis=0)
    if not norms.all():
        term, level, _ = coefficients[norms.argmin()]
        raise InputError(
            f"nobody has {level or 'a value'} in {term}. Merge levels, or leave it out."
        )
    _, sizes, axes = np.linalg.svd(matrix / norms, full_matrices=False)
    if sizes[-1] < _COLLINEAR * sizes[0]:
        involved = np.abs(axes[sizes < _COLLINEAR * sizes[0]]).max(axis=0) > 1e-4
        terms = list(dict.fromkeys(coefficients[c].term for c in np.flatnonzero(involved) if c))
        apart = "apart from a constant" if len(terms) == 1 else "apart"
        raise InputError(
            f"the design is collinear: {join_words(terms)} cannot be told {apart}, since one "
            "follows from the rest. Leave one out."
        )


def _check_leverage(model: LeastSquares, coefficients: list[_Coefficient], names: pd.Index) -> None:
    for (term, _, _), alone in zip(coefficients[1:], model.rests_on_one_family()[1:], strict=True):
        if alone.any():
            raise InputError(
                f"{term} rests on {distinct(map(str, names[alone]), 3)} alone, and one person or "
                "family is too few for a standard error. Merge that level with another, or write "
                "n/a for it."
            )


def _far_origins(formula: Formula, values: _Values) -> Iterator[str]:
    """Say where an interaction makes another term the effect at a value that nobody has."""
    for term in formula.terms:
        for factor in term:
            own, rest = values[factor], set(term) - {factor}
            if isinstance(own, pd.Categorical) or own.min() <= 0 <= own.max():
                continue
            for other in (other for other in formula.terms if set(other) == rest):
                yield (
                    f"Formula {formula.text!r}: beside {_spell(term)}, {_spell(other)} is the "
                    f"effect where {factor.spelling} is 0, and it runs from {own.min():g} to "
                    f"{own.max():g}. Write center({factor.spelling}) for the effect at its mean."
                )


# What is known about the rows of some data: their variables, and who is related to whom.


def variables_of(data: LabelledCurves, given: pd.DataFrame | None) -> pd.DataFrame:
    """Join the `given` table to the rows, and add what the loader measured."""
    cohort = data.cohort
    if cohort is not None and given is None:
        return cohort.participants.rename(columns=str)
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"data is {'missing' if given is None else 'a ' + type(given).__name__}. Pass a data "
            "frame with one row for each subject, or a Cohort with a participants table."
        )
    table = given.rename(columns=str)
    if table.columns.has_duplicates:
        repeated = distinct(table.columns[table.columns.duplicated()])
        raise InputError(f"data has more than one column called {repeated}. Keep one.")
    if cohort is None:
        if len(table) != len(data):
            raise InputError(
                f"data has {len(table)} rows, and X has {len(data)} subjects with no IDs to join "
                "them by. Give one row for each, in their order, or pass a Cohort."
            )
        return table.set_axis(pd.Index([data.name_subject(row) for row in range(len(data))]))
    table = join_participants(table, cohort.subjects, by_session=cohort.split_sessions)
    measured = [name for name in MEASURED if name in cohort.participants and name not in table]
    return table.join(cohort.participants[measured]).set_axis(row_index(data))


def families_of(result: Result, X: Any, data: LabelledCurves, groups: Any) -> np.ndarray:
    """Code the families from 0: the `groups`, or else the fit's. A person's sessions are one."""
    codes = _family_labels(result, X, data, groups)
    return code_families(codes, data.subjects or codes)


def code_families(labels: Any, subjects: Any) -> np.ndarray:
    """Code families in the order of the IDs, so that any order of rows flips the same signs."""
    first_ids = pd.Series(subjects).groupby(np.asarray(labels)).transform("min")
    return pd.factorize(first_ids, sort=True)[0]


def two_groups(labels: np.ndarray, families: np.ndarray, what: str) -> list[Any]:
    """Give the two values of `labels`, sorted, unless they cannot be compared. None is neither."""
    found = sorted(set(labels) - {None}, key=lambda label: (isinstance(label, str), label))
    if len(found) != 2:
        raise InputError(
            f"A comparison needs two groups, and {what} has {len(found)} distinct values: "
            f"{distinct(map(str, found))}. Give anyone in neither group no value (None or n/a)."
        )
    for label in found:
        check_enough_families(families[labels == label], f"Group {label!r} of {what}")
    return found


def _family_labels(result: Result, X: Any, data: LabelledCurves, groups: Any) -> np.ndarray:
    people = family_codes(groups, data)
    fitted = [person_and_session(row)[0] for row in result.subjects or ()]
    had_relatives = result.n_families < (len(set(fitted)) or len(result.families))
    if groups is not None or result.n_families == len(result.families):
        return people
    if data.subjects and data.people and result.subjects:
        known = dict(zip(fitted + result.subjects, np.tile(result.families, 2), strict=True))
        families = np.array([known.get(person, -1) for person in data.people])
    else:
        families = np.full(len(data), -1)
        with suppress(InputError):
            training_data(result, X)  # which refuses other data
            families = result.families
    if (families < 0).any() and (had_relatives or not data.subjects):
        warn(
            f"The model was fitted with families, and {(families < 0).sum()} rows of X were not "
            "in that fit, so they are taken to be unrelated. Name any relatives with groups= or "
            "--family-column."
        )
    return np.where(families < 0, result.n_families + people, families)


# What else may explain a term.


def confounds_left_out(design: Design, table: pd.DataFrame, came_z_scored: bool) -> Iterator[str]:
    """Say which terms relate to motion or noise, given the others, if the formula lacks those."""
    for name, meaning in _NUISANCES.items():
        if name not in table or name in design.formula.columns:
            continue
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)[design.rows]
        if np.isnan(values).all():
            continue
        values = np.where(np.isnan(values), np.nanmean(values), values)  # only for this check
        related = [
            f"{term} (p = {p:.1g})"
            for term, columns in design.terms.items()
            if not set(design.columns_of(term)) <= {*MEASURED, *_NUISANCES}
            and (p := len(columns) * min(_p_value(design, c, values) for c in columns)) < _RELATED
        ]
        if related:
            verb = "relates" if len(related) == 1 else "relate"
            reason = ""
            if came_z_scored and name == NOISE_SHARE:
                reason = "The series came z-scored, which turns noise into smaller loadings. "
            yield (
                f"In {design.formula.text!r}, {join_words(related)} {verb} to {meaning}, which the "
                f"formula leaves out. {reason}Add {name} to see whether the results hold."
            )


def _p_value(design: Design, column: int, values: np.ndarray) -> float:
    model = design.model
    se = np.linalg.norm(model.errors(column, model.residuals(values[:, None])))
    if not se:  # The design fits it exactly.
        return 0.0 if abs(model.weights[column] @ values) > 1e-9 * np.abs(values).max() else 1.0
    return 2 * stats.t.sf(abs(model.weights[column] @ values) / se, model.degrees(column))
