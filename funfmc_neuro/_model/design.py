"""From a formula and what is known of people to a design that can be tested."""

import math
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from .._cohort.columns import Description, categories, describe, in_full, is_numeric, tidied
from .._cohort.expressions import as_call, is_condition, people_in
from .._cohort.participants import MEASURED, join_participants
from .._cohort.run_store import check_distinct
from .._cohort.subjects import SESSION_COLUMN, once_per_person, person_and_session, visits_of
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._engine.least_squares import LeastSquares
from .._support.errors import InputError
from .._support.wording import count, distinct, join_words
from .formula import Cell, Factor, Formula, read_contrast
from .inference import check_enough_families
from .inputs import LabelledCurves
from .people import row_index

SPARE_FAMILIES = 4  # beyond the coefficients
_COLLINEAR = 1e-7
_CODED = re.compile(r"x(\d+)(?:\[(T\.)?(\d+)\])?")

_Values = dict[Factor, np.ndarray | pd.Categorical]


class _Coefficient(NamedTuple):
    """A column of the design. A slope has neither a `level` nor a `reference`."""

    term: str
    level: str
    reference: str


class _Part(NamedTuple):
    """What one factor puts into a column of the design, which is the product of its parts."""

    factor: Factor
    level: str | None  # None for a number
    reference: str
    values: np.ndarray
    typical: float  # a number's mean, or a level's share when all levels count alike
    origin: float  # what is taken from the values

    def at(self, cell: dict[Factor, str | None]) -> float:
        """Give its value in a cell, averaged if the cell does not hold its factor."""
        if self.factor not in cell:
            return self.typical - self.origin
        return 1.0 if self.level is None else (cell[self.factor] == self.level) - self.origin


class Contrast(NamedTuple):
    """Weights (d,) for a design's coefficients, and the table's columns that they concern."""

    weights: np.ndarray
    columns: list[str]


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's matrix for the rows that have all of its variables.

    Beyond the `coefficients`, the matrix holds each person's mean of whatever varies between
    their sessions, so that such a coefficient is the change within people.
    """

    formula: Formula
    rows: np.ndarray  # their positions in the table
    coefficients: list[_Coefficient]  # the intercept first
    parts: list[list[_Part]]  # of each coefficient
    model: LeastSquares
    variables: pd.DataFrame  # the columns that it uses, as numbers or as categories
    descriptions: list[Description]  # of those
    warnings: list[str]  # for whoever uses it to give

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """Each term's columns."""
        names = np.array([coefficient.term for coefficient in self.coefficients])
        return {str(term): np.flatnonzero(names == term) for term in dict.fromkeys(names[1:])}

    @cached_property
    def within(self) -> list[str]:
        """The terms that no lasting difference between people can move."""
        weights = self.model.weights
        totals = pd.DataFrame(weights.T).groupby(people_in(self.variables.index)).sum()
        is_within = totals.abs().max().to_numpy() < 1e-6 * np.abs(weights).max(axis=1)
        return [term for term, columns in self.terms.items() if is_within[columns].all()]

    def columns_of(self, term: str) -> list[str]:
        """Name the table's columns that a term uses."""
        return list(dict.fromkeys(name for own in self._factors_of(term) for name in own.columns))

    def label(self, term: str) -> str:
        """Name a term in plain words, such as "age × diagnosis". Other names stay as they are."""
        if term not in self.terms:
            return term
        words = " × ".join(factor.label for factor in self._factors_of(term))
        is_implied = SESSION_COLUMN in self.columns_of(term)
        return f"{words} (within people)" if term in self.within and not is_implied else words

    def describe(self, term: str, level: str, reference: str) -> str:
        """Say what an estimate is the change for, such as "ASD compared with control"."""
        if (key := _Coefficient(term, level, reference)) not in self.coefficients:
            return term
        parts = self.parts[self.coefficients.index(key)]
        first, *others = sorted(parts, key=lambda own: (own.level is not None, not own.reference))
        joined = [f"{'' if own.level is None else 'in '}{_in_words(own)}" for own in others]
        return ", ".join([_in_words(first), *joined, *re.findall(r"degree \d", level)])

    def means(self, term: str) -> dict[str, np.ndarray]:
        """Give weights (d,) for the adjusted mean at each of a term's levels. A slope has none."""
        factors = self._factors_of(term)
        return {
            ":".join(map(str, levels)): self._weights(frozenset(zip(factors, levels, strict=True)))
            for levels in product(*(self._levels.get(factor, ()) for factor in factors))
            if None not in levels
        }

    def contrast(self, expression: str) -> Contrast:
        """Read a weighted difference of levels or slopes, averaged over all else."""
        cells = read_contrast(expression, self._levels)
        weights = np.array(list(cells.values())) @ np.array(list(map(self._weights, cells)))
        size = 1e-9 * sum(map(abs, cells.values()))
        problem = ""
        if not abs(weights[0]) <= size:
            problem = f"its levels' weights add up to {weights[0]:g}, and must add up to 0."
        elif np.abs(weights).max() <= size:
            problem = "it is 0 whatever the data. A difference of differences needs an interaction."
        if problem:
            raise InputError(f"Contrast {expression!r}: {problem}")
        columns = [name for cell in cells for factor, _ in cell for name in factor.columns]
        return Contrast(weights, [name for name in self.formula.columns if name in columns])

    def _factors_of(self, term: str) -> tuple[Factor, ...]:
        return next(factors for factors in self.formula.terms if _spell(factors) == term)

    @cached_property
    def _levels(self) -> dict[Factor, list[str | None]]:
        """Each factor's levels, or None for a number. A curve has no one slope, so neither."""
        levels: dict[Factor, dict[str | None, None]] = {}
        for part in (part for own in self.parts for part in own):
            if part.factor.wrapper != "poly":
                named = [part.reference, part.level] if part.reference else [part.level]
                levels.setdefault(part.factor, {}).update(dict.fromkeys(named))
        return {factor: list(own) for factor, own in levels.items()}

    def _weights(self, cell: Cell) -> np.ndarray:
        held = dict(cell)
        slopes = {factor for factor, level in held.items() if level is None}
        weights = np.zeros(self.model.design.shape[1])
        for column, parts in enumerate(self.parts):
            if slopes <= {part.factor for part in parts}:
                weights[column] = math.prod(part.at(held) for part in parts)
        return weights


def _in_words(part: _Part) -> str:
    name = part.factor.label
    if part.factor.wrapper == "poly":
        return f"the curve in {name}"
    if any(map(is_condition, as_call(part.factor.tree)[1])):
        return f"where {name}, compared with the rest"
    if part.level is None:
        return f"per {'SD' if part.factor.spelling.startswith('scale(') else 'unit'} of {name}"
    levels = [in_full(name, own) for own in (part.level, part.reference) if own]
    # A level such as 2 or "yes" says nothing without its column.
    if not all(re.search(r"^(?!(yes|no|true|false)$)[^\W\d].", own, re.I) for own in levels):
        levels = [f"{name} {own}" for own in levels]
    return " compared with ".join(levels)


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
        whole = pd.DataFrame({name: tidied(table[name]) for name in formula.columns})
        rows, cautions = _complete_rows(formula, whole)
        table = whole.iloc[rows]
        families = np.unique(families[rows], return_inverse=True)[1]
        _check_size(families, n_coefficients=0)
        uses = dict.fromkeys(use for factor in formula.factors for use in factor.uses.items())
        n_missing = {name: int(once_per_person(whole[name]).isna().sum()) for name in whole}
        described = {
            name: describe(once_per_person(table[name]), use, n_missing[name]) for name, use in uses
        }
        values = {factor: _compute(factor, table) for factor in formula.factors}
        coefficients, parts = _code(formula, values, families)
        columns = [math.prod(part.values - part.origin for part in own) for own in parts[1:]]
        matrix = np.column_stack([np.ones(len(table)), *columns])
        _check_rank(matrix, coefficients, parts)
        matrix = _with_peoples_means(matrix, people_in(table.index))
        _check_size(families, matrix.shape[1])
        model = LeastSquares(matrix, families)
        _check_leverage(model, coefficients, table.index)
    except InputError as error:
        raise InputError(f"Formula {formula.text!r}: {error}") from None
    variables = {
        name: table[name].to_numpy(float) if own.kind == "number" else categories(table[name])
        for name, own in described.items()
    }
    variables |= {own.columns[0]: v for own, v in values.items() if isinstance(v, pd.Categorical)}
    design = Design(
        formula,
        rows,
        coefficients,
        parts,
        model,
        pd.DataFrame(variables, table.index),
        list(described.values()),
        cautions,
    )
    cautions += _about_sessions(design)
    return design


def _complete_rows(formula: Formula, table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    cautions = []
    for name, lacking in table.isna().items():
        if lacking.all():
            raise InputError(f"{name!r} has no value for anyone. Fill it in, or leave it out.")
        if lacking.any():
            cautions.append(
                f"Formula {formula.text!r} leaves out {lacking.sum()} of {len(table)} rows, which "
                f"have no {name!r}: {distinct(map(str, table.index[lacking]))}."
            )
    return np.flatnonzero(table.notna().all(axis=1)), cautions


def _compute(factor: Factor, table: pd.DataFrame) -> np.ndarray | pd.Categorical:
    for name in factor.columns:
        if table[name].nunique() < 2:
            raise InputError(
                f"{name!r} is {table[name].iloc[0]} for everyone who is used. Leave it out."
            )
    with np.errstate(all="ignore"):
        values = factor.compute(table)
    if isinstance(values, pd.Categorical):
        if 2 * len(values.categories) > len(values):
            mend = f"write I({factor.columns[0]})" if is_numeric(table[name]) else "mend its text"
            raise InputError(
                f"{factor.spelling} is a factor with {len(values.categories)} levels in "
                f"{len(values)} rows, such as {distinct(values.categories, 3)}. If it is a number, "
                f"{mend}. Otherwise merge levels, or leave it out."
            )
    elif (bad := ~np.isfinite(values).reshape(len(table), -1).all(axis=1)).any():
        raise InputError(
            f"{factor.spelling} is not a finite number for {distinct(map(str, table.index[bad]))}. "
            "Mend those values, or write n/a."
        )
    return values


def _code(
    formula: Formula, values: _Values, families: np.ndarray
) -> tuple[list[_Coefficient], list[list[_Part]]]:
    """Let formulaic choose the columns. It sees one row of numbers, under names of our own."""
    names = {factor: f"x{position}" for position, factor in enumerate(values)}
    sample: dict[str, Any] = {}
    widths = {}
    for factor, own in values.items():
        if isinstance(own, pd.Categorical):
            sample[names[factor]] = pd.Series(pd.Categorical([0], range(len(own.categories))))
            widths[factor] = len(own.categories) - 1
        else:
            sample[names[factor]], widths[factor] = own[:1], own[0].size
    _check_size(families, 1 + sum(math.prod(map(widths.__getitem__, own)) for own in formula.terms))
    terms = {":".join(map(names.__getitem__, term)): term for term in formula.terms}
    one_row = formulaic.Formula(" + ".join(terms)).get_model_matrix(
        pd.DataFrame(index=[0]), context=sample
    )
    coefficients = [_Coefficient("the intercept", "", "")]
    parts: list[list[_Part]] = [[]]
    for key, _, columns in one_row.model_spec.structure[1:]:
        term = terms[str(key)]
        centred = _to_centre(term, formula)
        for column in columns:
            coefficient, own_parts = _read_column(column, _spell(term), values, centred)
            coefficients.append(coefficient)
            parts.append(own_parts)
    if lost := set(map(_spell, formula.terms)) - {coefficient.term for coefficient in coefficients}:
        raise InputError(f"{distinct(lost)} adds nothing to the other terms. Leave it out.")
    _check_size(families, len(coefficients))
    return coefficients, parts


def _spell(term: tuple[Factor, ...]) -> str:
    """Name a term as the formula does."""
    return ":".join(factor.spelling for factor in term)


def _to_centre(term: tuple[Factor, ...], formula: Formula) -> set[Factor]:
    """Give the factors of an interaction over which the terms within it are to be averaged.

    Centring them changes what those terms mean and not the fit, provided that none is left out.
    """
    present = [set(own) for own in formula.terms]
    centred = {factor for own in present if own < set(term) for factor in set(term) - own}
    for size in range(1, len(term)):
        for removed in combinations(filter(centred.__contains__, term), size):
            if set(rest := tuple(own for own in term if own not in removed)) not in present:
                raise InputError(f"{_spell(term)} needs {_spell(rest)} beside it. Add that term.")
    return centred


def _read_column(
    column: str, term: str, values: _Values, centred: set[Factor]
) -> tuple[_Coefficient, list[_Part]]:
    """Follow a name of formulaic's, such as ``x0[T.1]:x2``."""
    parts, levels = [], []
    for position, is_contrast, code in _CODED.findall(column):
        factor, own = list(values.items())[int(position)]
        if isinstance(own, pd.Categorical):
            level, reference = own.categories[int(code)], own.categories[0] if is_contrast else ""
            numbers, typical = np.asarray(own == level, float), 1 / len(own.categories)
            levels.append(level)
        else:
            level, reference, numbers = None, "", own[:, int(code or 0)] if own.ndim > 1 else own
            typical = numbers.mean()
            levels += [f"degree {int(code) + 1}"] if code else []
        origin = typical if factor in centred else 0.0
        parts.append(_Part(factor, level, reference, numbers, typical, origin))
    references = [part.reference for part in parts if part.reference]
    return _Coefficient(term, ":".join(levels), ":".join(references)), parts


def _with_peoples_means(matrix: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Add each person's mean of each column, where the matrix does not hold that already.

    Otherwise who came back for a session would pass for a change (Mundlak 1978).
    """
    if len(set(people)) == len(people):
        return matrix
    means = pd.DataFrame(matrix).groupby(people).transform("mean").to_numpy()
    varies = (means != matrix).any(axis=0)
    for own, scale in zip(means.T[varies], matrix.std(axis=0)[varies], strict=True):
        basis, own = np.linalg.qr(matrix)[0], own - own.mean()
        if (own - basis @ (basis.T @ own)).std() > 10 * _COLLINEAR * scale:
            matrix = np.column_stack([matrix, own])
    return matrix


def _about_sessions(design: Design) -> Iterator[str]:
    """Say how many people lack a session, where that bears on a term."""
    sizes = np.bincount(people_in(design.variables.index))
    start = f"In {design.formula.text!r},"
    if (
        SESSION_COLUMN in design.terms
        and sizes.max() == 1
        and any(person_and_session(str(row))[1] for row in design.variables.index)
    ):
        yield f"{start} nobody has two sessions, so session compares different people."
    if design.within and (n_lacking := int((sizes < sizes.max()).sum())):
        yield (
            f"{start} {n_lacking} of {len(sizes)} people lack a session. The change with "
            f"{join_words(design.within)} is measured within the {(sizes > 1).sum()} who have two "
            "or more."
        )


def _check_size(families: np.ndarray, n_coefficients: int) -> None:
    n_families = len(np.unique(families))
    units = "people" if n_families == len(families) else "independent people or families"
    if n_families < MIN_FAMILIES_TO_TEST:
        raise InputError(
            f"{n_families} {units} with all of its variables are too few for standard errors, "
            f"which need {MIN_FAMILIES_TO_TEST}. Add people."
        )
    if n_families < n_coefficients + SPARE_FAMILIES:
        raise InputError(
            f"{n_families} {units} are too few for its {count(n_coefficients, 'coefficient')}, "
            f"which need {n_coefficients + SPARE_FAMILIES}. Use fewer terms or levels."
        )


def _check_rank(
    matrix: np.ndarray, coefficients: list[_Coefficient], parts: list[list[_Part]]
) -> None:
    for (term, level, _), own in zip(coefficients[1:], parts[1:], strict=True):
        if not np.any(math.prod(part.values for part in own)):
            raise InputError(
                f"nobody has {level or 'a value'} in {term}. Merge levels, or leave it out."
            )
    norms = np.linalg.norm(matrix, axis=0).clip(min=np.finfo(float).tiny)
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
    rests = model.rests_on_one_family()[1:]
    for (term, _, _), alone in reversed(list(zip(coefficients[1:], rests, strict=False))):
        if alone.any():
            mend = "Merge that level with another, or write n/a for it."
            if len(rests) >= len(coefficients):
                mend += " To compare people on a number that varies within them, use person_mean()."
            raise InputError(
                f"{term} rests on {distinct(map(str, names[alone]), 3)} alone, and one person or "
                f"family is too few for a standard error. {mend}"
            )


# What is known about the rows of some data.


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
    check_distinct(list(table.columns), "The headings of data")
    if cohort is None:
        if len(table) != len(data):
            raise InputError(
                f"data has {len(table)} rows, and X has {len(data)} subjects with no IDs to join "
                "them by. Give one row for each, in their order, or pass a Cohort."
            )
        numbers = list(range(len(table)))
        if set(table.index) == set(numbers) and list(table.index) != numbers:
            raise InputError(
                "data's row numbers are shuffled, and X has no IDs to join it by. Use "
                "sort_index() to restore its order, or reset_index(drop=True) to keep this one."
            )
        return table.set_axis(pd.Index([data.name_subject(row) for row in range(len(data))]))
    runs = cohort.runs[["subject", "session"]].astype(object).fillna("").to_numpy()
    visits = visits_of(runs, are_split=False)  # whose IDs name their sessions, if they are split
    table = join_participants(table, visits, by_session=cohort.split_sessions)
    measured = [name for name in MEASURED if name in cohort.participants and name not in table]
    return table.join(cohort.participants[measured]).set_axis(row_index(data))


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
