"""Reading a formula. It is the user's text, so no part of it is ever run as code.

formulaic finds the terms. It would pass each factor to `eval`, so factors are computed here, from
their syntax trees.
"""

import ast
import difflib
import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.transforms import poly

from .._cohort.participants import as_label
from .._support.errors import InputError
from .._support.wording import distinct, natural_key

_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "I": lambda values: values,
    "abs": np.abs,
    "center": lambda values: values - values.mean(),
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "scale": lambda values: (values - values.mean()) / values.std(ddof=1),
    "sqrt": np.sqrt,
}
_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
}
_HIGHEST_DEGREE = 5

_LONGEST = 2000
_MOST_PRODUCTS = 8  # each can double the number of terms
_EXAMPLE = "Write column names joined by + or *, such as 'age + sex'."
_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]+`"""
_ALIAS = re.compile(r"\b_column_\d+_\b")


@dataclass(frozen=True)
class Factor:
    """Part of a term. Two spellings of one `meaning` are equal."""

    spelling: str = field(compare=False)
    meaning: str
    columns: tuple[str, ...]
    tree: ast.expr = field(compare=False)  # what stands within any C() or poly()
    wrapper: str = ""
    option: Any = None  # C's reference level, or poly's degree

    def compute(self, table: pd.DataFrame) -> np.ndarray | pd.Categorical:
        """Give numbers (n,) or (n, degree), or categories."""
        if self.wrapper == "poly":
            return np.asarray(poly(_numbers(self.tree, table), self.option, _state={}))
        column = table[self.columns[0]]
        if self.wrapper == "C" or (isinstance(self.tree, ast.Name) and not _is_numeric(column)):
            return _categories(column, self.option)
        return _numbers(self.tree, table)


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
    if not isinstance(text, str) or not text.strip() or len(text) > _LONGEST:
        raise InputError(f"A formula is text of 1 to {_LONGEST} characters. {_EXAMPLE}")
    try:
        return Formula(text, _read_terms(text.strip().removeprefix("~"), list(columns)))
    except InputError as error:
        raise InputError(f"Formula {text!r}: {error}") from None
    except Exception:  # The parsers raise all kinds, such as AttributeError for "[)".
        raise InputError(f"Formula {text!r} cannot be read. {_EXAMPLE}") from None


def _read_terms(text: str, columns: list[str]) -> list[tuple[Factor, ...]]:
    plain, spellings = _hide_odd_names(text, columns)
    names = {alias: spelling.strip("`") for alias, spelling in spellings.items()}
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
        factor = _read_factor(spelling, tree, names, columns)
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


def _hide_odd_names(text: str, columns: list[str]) -> tuple[str, dict[str, str]]:
    """Replace by identifiers the names in backticks, and columns such as ``age-group``."""
    odd = sorted((name for name in columns if _needs_hiding(name)), key=len, reverse=True)
    whole_names = [rf"(?<![\w.]){re.escape(name)}(?![\w.(])" for name in odd]
    spellings: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] in "'\"":
            return match[0]
        alias = f"_column_{len(spellings)}_"
        spellings[alias] = match[0]
        return alias

    return re.sub("|".join([_QUOTED, *whole_names]), hide, text), spellings


def _needs_hiding(name: str) -> bool:
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return not is_plain and any(map(str.isalpha, name))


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


def _read_factor(
    spelling: str, tree: ast.expr, aliases: Mapping[str, str], columns: list[str]
) -> Factor:
    """Check a factor's syntax `tree`, in which `aliases` stand for some of the `columns`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = aliases.get(node.id, node.id)
    inner, wrapper, option = _unwrap(tree)
    used = tuple(dict.fromkeys(_names_in(inner)))
    with np.errstate(all="ignore"):
        _numbers(inner, pd.DataFrame(1.0, range(2), list(used)))  # which refuses any code
    for name in used:
        _check_known(name, columns)
    if not used:
        raise InputError(f"{spelling} names no column.")
    return Factor(spelling, ast.dump(tree), used, inner, wrapper, option)


def _unwrap(tree: ast.expr) -> tuple[ast.expr, str, Any]:
    """Take off C() or poly(). A reference level may also be spelt as for patsy or formulaic."""
    match _as_call(tree):
        case "C", [ast.Name() as column]:
            return column, "C", None
        case "C", [ast.Name() as column, level]:
            function, within = _as_call(level)
            if function in ("Treatment", "contr.treatment") and len(within) == 1:
                level = within[0]
            if isinstance(level, ast.Constant):
                return column, "C", level.value
        case "poly", [inner, ast.Constant(int(degree))] if 0 < degree <= _HIGHEST_DEGREE:
            return inner, "poly", degree
    return tree, "", None


def _numbers(node: ast.expr, table: pd.DataFrame) -> np.ndarray:
    """Compute the few kinds of node that are allowed, and refuse any other."""
    match node:
        case ast.Name(name):
            return _as_numbers(table[name])
        case ast.Constant(int(value) | float(value)):
            return np.full(len(table), float(str(value)))
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            function, arguments = _OPERATORS.get(type(operator)), [left, right]
        case ast.UnaryOp(sign, operand):
            function, arguments = _OPERATORS.get(type(sign)), [operand]
        case _:
            name, arguments = _as_call(node)
            function = _FUNCTIONS.get(name.removeprefix("np.")) if len(arguments) == 1 else None
    if function is None:
        raise InputError(
            f"{ast.unparse(node)} is not allowed, since a formula runs no code. It may use "
            f"columns, C(column, 'reference'), poly(column, degree up to {_HIGHEST_DEGREE}), and "
            f"arithmetic within {', '.join(_FUNCTIONS)}."
        )
    return function(*(_numbers(argument, table) for argument in arguments)).astype(float)


def _names_in(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Name):
        return [node.id]
    parts = _as_call(node)[1] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [name for part in parts for name in _names_in(part)]


def _check_known(name: str, columns: list[str]) -> None:
    if name not in columns:
        folded = {column.casefold(): column for column in columns}
        close = difflib.get_close_matches(name.casefold(), folded, n=1)
        hint = f"Did you mean {folded[close[0]]!r}?" if close else "Check its spelling."
        raise InputError(f"there is no column {name!r}, only {distinct(columns, 30)}. {hint}")


def _as_call(node: ast.expr) -> tuple[str, list[ast.expr]]:
    if not isinstance(node, ast.Call):
        return "", []
    if any(keyword.arg not in ("base", "degree", "reference") for keyword in node.keywords):
        return "", []
    return ast.unparse(node.func), [*node.args, *(keyword.value for keyword in node.keywords)]


def _is_numeric(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return all(isinstance(value, Real) and not isinstance(value, bool) for value in column)


def _as_numbers(column: pd.Series) -> np.ndarray:
    if words := [repr(value) for value in column if not isinstance(value, Real | np.bool_)]:
        raise InputError(
            f"it needs numbers, and {column.name!r} holds {distinct(words, 3)}. "
            "Write n/a for a missing value."
        )
    return column.to_numpy(float)


def _categories(column: pd.Series, reference: Any = None) -> "pd.Categorical[Any]":
    """Put the `reference` first, and the rest in the column's own order, or else sorted."""
    labels = [as_label(value) for value in column]
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [level for level in map(as_label, column.cat.categories) if level in set(labels)]
    else:
        levels = sorted(sorted(set(labels)), key=float if _is_numeric(column) else natural_key)
    if reference is not None:
        if as_label(reference) not in levels:
            raise InputError(
                f"{column.name!r} has no level {reference!r}. Choose from {distinct(levels)}."
            )
        levels.sort(key=lambda level: level != as_label(reference))
    return pd.Categorical(labels, levels)
