"""Reading a formula, or a contrast. They are users' text, so no part is ever run as code.

formulaic finds the terms. It would pass each factor to `eval`, so factors are computed from their
syntax trees.
"""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.transforms import poly

from .._cohort.columns import MEASURES, Use, as_label, categories, is_factor
from .._cohort.expressions import (
    as_call,
    check_expression,
    evaluate,
    hide_odd_names,
    reading,
    restore_names,
)
from .._support.errors import InputError
from .._support.text_tables import is_value
from .._support.wording import distinct

_HIGHEST_DEGREE = 5
_MOST_PRODUCTS = 8  # each can double the number of terms
_EXAMPLE = "Write column names joined by + or *, such as 'age + sex'."
_ALIAS = re.compile(r"\b_column_\d+_\b")
_IN_WORDS = {
    r"^(?:I|center|scale)\((.*)\)$": r"\1",
    r"^person_mean\((.*)\)$": r"mean \1",
    r"^(?:np\.)?(log\w*)\(([\w ]+)\)$": r"\1 \2",
    r" \*\* 2\b": "²",
    r" \*\* 3\b": "³",
    " == ": " is ",
    "_": " ",
}


@dataclass(frozen=True)
class Factor:
    """Part of a term. Two spellings of one `meaning` are equal."""

    spelling: str = field(compare=False)
    meaning: str
    uses: dict[str, Use] = field(compare=False)  # of each column
    tree: ast.expr = field(compare=False)  # what stands within any C() or poly()
    wrapper: str = ""
    option: Any = None  # C's reference level, or poly's degree

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it uses."""
        return tuple(self.uses)

    @property
    def label(self) -> str:
        """Its name in plain words."""
        words = ast.unparse(self.tree)
        words = re.sub(r"\w+", lambda name: MEASURES.get(name[0], name[0]), words)
        for pattern, plain in _IN_WORDS.items():
            words = re.sub(pattern, plain, words)
        return words

    def compute(self, table: pd.DataFrame) -> np.ndarray | pd.Categorical:
        """Give numbers (n,) or (n, degree), or categories with the reference first."""
        (name, use), *_ = self.uses.items()
        if use != "factor" and not (use == "plain" and is_factor(table[name])):
            numbers = evaluate(self.tree, table).to_numpy()
            return np.asarray(poly(numbers, self.option, _state={})) if self.wrapper else numbers
        values = categories(table[name])
        if self.option is None:
            return values
        if (reference := as_label(self.option)) not in (levels := list(values.categories)):
            raise InputError(
                f"{name!r} has no level {self.option!r}. Choose from {distinct(levels)}."
            )
        return values.reorder_categories(sorted(levels, key=lambda level: level != reference))


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a formula. Each term is a product of factors."""

    text: str
    terms: list[tuple[Factor, ...]]

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> list[str]:
        """The columns that it uses."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))


def read_formula(text: str, columns: Iterable[str]) -> Formula:
    """Find the terms of `text`, which may name any of `columns`."""
    with reading("Formula", text, _EXAMPLE):
        return Formula(text, _read_terms(text.strip().removeprefix("~"), list(columns)))


def _read_terms(text: str, columns: list[str]) -> list[tuple[Factor, ...]]:
    plain, spellings = hide_odd_names(text, columns)
    tokens = list(tokenize(plain))
    _check_operators(tokens)
    factors: dict[str, Factor] = {}
    words = []
    for token in tokens:
        if token.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
            words.append(token.token)
            continue
        spelling = _ALIAS.sub(lambda alias: spellings.get(alias[0], alias[0]), token.token)
        is_name = token.kind is Token.Kind.NAME
        tree = (
            ast.Name(token.token) if is_name else ast.parse(token.token.strip(), mode="eval").body
        )
        factor = _read_factor(spelling, restore_names(tree, spellings), columns)
        key = next((key for key in factors if factors[key] == factor), f"x{len(factors)}")
        factors.setdefault(key, factor)
        words.append(key)
    parsed = formulaic.Formula(" ".join(words))
    terms = [[factor.expr for factor in term.factors] for term in parsed]
    if ["1"] not in terms:
        raise InputError("it removes the intercept, which every test needs. Leave out 0 and -1.")
    terms.remove(["1"])
    if not terms or not all(key in factors for term in terms for key in term):
        raise InputError(f"each term must name a column. {_EXAMPLE}")
    return [tuple(factors[key] for key in term) for term in terms]


def _check_operators(tokens: list[Token]) -> None:
    operators = [token.token for token in tokens if token.kind is Token.Kind.OPERATOR]
    if any("~" in operator for operator in operators):
        raise InputError("the loadings are the outcome. Give only what stands after the ~.")
    if any("|" in operator for operator in operators):
        raise InputError(
            "it has no random effects. Leave them out: the errors allow for each person's "
            "sessions, and for the families that you name."
        )
    n_products = operators.count("*")
    for (before, operator), (_, after) in pairwise(pairwise(token.token for token in tokens)):
        if operator in ("**", "^"):
            if before != ")" or after not in ("2", "3"):
                raise InputError("a power is written inside I(), as in I(age**2).")
            n_products += 2 * int(after)
    if n_products > _MOST_PRODUCTS:
        raise InputError("it has too many interactions. Name those that you want, as in age:sex.")


# One factor: a column, or one of a few transforms of columns.


def _read_factor(spelling: str, tree: ast.expr, columns: list[str]) -> Factor:
    inner, wrapper, option = _unwrap(tree)
    uses = check_expression(inner, columns)
    if isinstance(inner, ast.Name) and wrapper != "poly":
        uses[inner.id] = "factor" if wrapper else "plain"
    return Factor(spelling, ast.dump(tree), uses, inner, wrapper, option)


def _unwrap(tree: ast.expr) -> tuple[ast.expr, str, Any]:
    """Take off C() or poly(). A reference level may also be spelt as for patsy or formulaic."""
    match as_call(tree):
        case "C", [ast.Name() as column]:
            return column, "C", None
        case "C", [ast.Name() as column, level]:
            function, within = as_call(level)
            if function in ("Treatment", "contr.treatment") and len(within) == 1:
                level = within[0]
            if isinstance(level, ast.Constant):
                return column, "C", level.value
        case "poly", [inner, ast.Constant(int(degree))] if 0 < degree <= _HIGHEST_DEGREE:
            return inner, "poly", degree
    return tree, "", None


# A contrast: a weighted sum of levels' means, or of slopes.

#: The levels at which some factors are held. None stands for a number's slope.
Cell = frozenset[tuple[Factor, str | None]]
_Sum = dict[Cell, float]  # in which the empty cell holds a plain number


def read_contrast(text: str, levels: Mapping[Factor, Sequence[str | None]]) -> _Sum:
    """Give the weight of each cell in `text`, such as ``(ADHD + ASD) / 2 - control``."""
    meanings: dict[str, set[Cell]] = {}
    for factor, own in levels.items():
        for level in own:
            for spelling in _spellings(factor, level):
                meanings.setdefault(spelling, set()).add(frozenset({(factor, level)}))
    choices = [
        factor.spelling if level is None else f"{factor.columns[0]}[{level}]"
        for factor, own in levels.items()
        for level in own
    ]
    example = f"Write a difference such as '(A + B) / 2 - C', of any of {distinct(choices, 12)}."
    cells: dict[str, Cell] = {}

    def hide(match: re.Match[str]) -> str:
        if len(found := meanings[match[0]]) > 1:
            raise InputError(f"{match[0]} is a level of two factors. Write column[{match[0]}].")
        (cells[alias := f"_cell_{len(cells)}_"],) = found
        return alias

    with reading("Contrast", text, example):
        known = sorted(filter(text.__contains__, meanings), key=len, reverse=True)
        pattern = "|".join(rf"(?<![\w.]){re.escape(own)}(?![\w.\[])" for own in known)
        plain = re.sub(pattern or "(?!)", hide, text).replace(":", "*").replace("−", "-")
        weights = _weigh(ast.parse(plain.strip(), mode="eval").body, cells, example)
        if frozenset() in weights:
            raise InputError(f"a number alone is no level. {example}")
        return weights


def _spellings(factor: Factor, level: str | None) -> list[str]:
    names = [factor.spelling]
    if isinstance(factor.tree, ast.Name):
        names += [factor.tree.id, f"`{factor.tree.id}`"]
    if level is None:
        return names
    quoted = [f"{quote}{level}{quote}" for quote in "'\"`"]
    within = [f"{name}[{own}]" for name in names for own in (level, f"T.{level}", *quoted)]
    return [*within, *quoted, *([] if is_value(level) else [level])]


def _weigh(node: ast.expr, cells: Mapping[str, Cell], example: str) -> _Sum:
    def weigh(part: ast.expr) -> _Sum:
        return _weigh(part, cells, example)

    match node:
        case ast.Name(name) if name in cells:
            return {cells[name]: 1.0}
        case ast.Constant(int(value) | float(value)):
            return {frozenset(): float(value)}
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _times(weigh(operand), {frozenset(): -1 if isinstance(sign, ast.USub) else 1})
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            first = weigh(left)
            second = weigh(ast.UnaryOp(ast.USub(), right) if isinstance(sign, ast.Sub) else right)
            return {cell: first.get(cell, 0) + second.get(cell, 0) for cell in first | second}
        case ast.BinOp(left, ast.Mult(), right):
            return _times(weigh(left), weigh(right))
        case ast.BinOp(left, ast.Div(), right) if set(below := weigh(right)) == {frozenset()}:
            return _times(weigh(left), {frozenset(): 1 / below[frozenset()]})
    raise InputError(f"{ast.unparse(node)} is no level of the formula. {example}")


def _times(first: _Sum, second: _Sum) -> _Sum:
    total: _Sum = {}
    for one, other in product(first, second):
        if both := dict(one).keys() & dict(other).keys():
            raise InputError(f"it multiplies {both.pop().spelling} by itself. Add its levels.")
        total[one | other] = total.get(one | other, 0) + first[one] * second[other]
    return total
