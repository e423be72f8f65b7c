"""From a formula and a table to a design that can be tested, or to one clear error."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd

from ..._cohort import listed
from ..._engine import MIN_FAMILIES_TO_TEST, LeastSquares
from ..._errors import InputError, warn
from ..._tables import warn_of_lookalikes
from ..._wording import count, listing
from ._formula import Formula
from ._transforms import Factor

_SPARE_FAMILIES = 4  # beyond the coefficients
_COLLINEAR = 1e-7
_CODED = re.compile(r"x(\d+)(?:\[(T\.)?(\d+)\])?")

Values = dict[Factor, np.ndarray | pd.Categorical]


class Coefficient(NamedTuple):
    """A column of the design. A slope has neither a `level` nor a `reference`."""

    term: str
    level: str
    reference: str


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's matrix for the rows that have all of its variables."""

    formula: Formula
    rows: np.ndarray  # their positions in the table
    coefficients: list[Coefficient]  # the intercept first
    model: LeastSquares
    variables: pd.DataFrame  # the columns that it uses, as numbers or as categories
    warnings: list[str]

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """Each term's columns."""
        names = np.array([coefficient.term for coefficient in self.coefficients])
        return {str(term): np.flatnonzero(names == term) for term in dict.fromkeys(names[1:])}

    def columns_of(self, term: str) -> list[str]:
        """Name the table's columns that a term uses."""
        factors = next(factors for factors in self.formula.terms if spell(factors) == term)
        return list(dict.fromkeys(name for factor in factors for name in factor.columns))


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
    cautions += [
        warn(f"Formula {formula.text!r}: {caution}")
        for caution in dict.fromkeys(_far_origins(formula, values))
    ]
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
                f"have no {name!r}: {listed(map(str, table.index[lacking]))}."
            )
    return np.flatnonzero(~missing.any(axis=1)), [warn(caution) for caution in cautions]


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
                f"{len(values)} rows, such as {listed(values.categories, 3)}. If it is a number, "
                "mend the cells that hold text. Otherwise merge levels, or leave it out."
            )
    elif (bad := ~np.isfinite(values).reshape(len(table), -1).all(axis=1)).any():
        raise InputError(
            f"{factor.spelling} is not a finite number for {listed(map(str, table.index[bad]))}. "
            "Mend those values, or write n/a."
        )
    return values


def _code(formula: Formula, values: Values) -> tuple[np.ndarray, list[Coefficient]]:
    """Let formulaic choose the contrasts. It sees only numbers, under names of our own."""
    factors = formula.factors
    context = {
        f"x{position}": pd.Series(pd.Categorical(own.codes))
        if isinstance(own, pd.Categorical)
        else own
        for position, own in enumerate(values.values())
    }
    spellings = {
        ":".join(f"x{factors.index(factor)}" for factor in term): spell(term)
        for term in formula.terms
    }
    rows = pd.DataFrame(index=range(len(values[factors[0]])))
    matrix = formulaic.Formula(" + ".join(spellings)).get_model_matrix(rows, context=context)
    coefficients = [Coefficient("the intercept", "", "")]
    for term, _, columns in matrix.model_spec.structure[1:]:
        coefficients += [
            Coefficient(spellings[str(term)], *_name_levels(column, list(values.values())))
            for column in columns
        ]
    if lost := set(spellings.values()) - {coefficient.term for coefficient in coefficients}:
        raise InputError(f"{listed(lost)} adds nothing to the other terms. Leave it out.")
    return matrix.to_numpy(float), coefficients


def spell(term: tuple[Factor, ...]) -> str:
    """Name a term as the formula does."""
    return ":".join(factor.spelling for factor in term)


def _name_levels(column: str, values: list[np.ndarray | pd.Categorical]) -> tuple[str, str]:
    levels, references = [], []
    for position, is_contrast, code in _CODED.findall(column):
        if isinstance(own := values[int(position)], pd.Categorical):
            levels.append(own.categories[int(code)])
            references += [own.categories[0]] * bool(is_contrast)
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


def _check_rank(matrix: np.ndarray, coefficients: list[Coefficient]) -> None:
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
        raise InputError(
            f"the design is collinear: {listing(terms)} cannot be told apart"
            f"{' from a constant' * (len(terms) == 1)}, since one follows from the rest. "
            "Leave one out."
        )


def _check_leverage(model: LeastSquares, coefficients: list[Coefficient], names: pd.Index) -> None:
    for (term, _, _), alone in zip(coefficients[1:], model.rests_on_one_family()[1:], strict=True):
        if alone.any():
            raise InputError(
                f"{term} rests on {listed(map(str, names[alone]), 3)} alone, and one person or "
                "family is too few for a standard error. Merge that level with another, or write "
                "n/a for it."
            )


def _far_origins(formula: Formula, values: Values) -> Iterator[str]:
    """Say where an interaction makes another term the effect at a value that nobody has."""
    for term in formula.terms:
        for factor in term:
            own, rest = values[factor], set(term) - {factor}
            if isinstance(own, pd.Categorical) or own.min() <= 0 <= own.max():
                continue
            for other in (other for other in formula.terms if set(other) == rest):
                yield (
                    f"beside {spell(term)}, {spell(other)} is the effect where {factor.spelling} "
                    f"is 0, and it runs from {own.min():g} to {own.max():g}. Write "
                    f"center({factor.spelling}) for the effect at its mean."
                )
