"""Arithmetic and conditions on a table of people. They are users' text, and never run as code.

Python's parser gives the syntax tree, and the few kinds of node that are allowed are computed
here. A condition is 1 or 0, and NaN where a missing value leaves it open.
"""

import ast
import difflib
import keyword
import logging
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._support.errors import InputError, warn
from .._support.text_tables import as_number
from .._support.wording import count, distinct
from .columns import Description, Use, as_label, as_numbers, describe, is_numeric, tidied
from .subjects import ID_COLUMN, SESSION_COLUMN, match_ids, once_per_person, person_and_session

logger = logging.getLogger(__name__)

#: Why `where` leaves someone out. A report that named them would tell their values.
UNMET, UNKNOWN = "does not meet --where", "lacks a value for --where"

QUOTED = r"""'[^']*'|"[^"]*"|`[^`]+`"""
_LONGEST = 2000

_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": lambda values: values,
    "abs": np.abs,
    "center": lambda values: values - values.mean(),
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "person_mean": lambda values: values.groupby(people_in(values.index)).transform("mean"),
    "scale": lambda values: (values - values.mean()) / values.std(),
    "sqrt": np.sqrt,
}
_RESCALING = ("log", "log10", "log1p", "log2", "sqrt")
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
}
_ORDERS = {ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Lt: np.less, ast.LtE: np.less_equal}
_MATCHES = {ast.Eq: True, ast.In: True, ast.NotEq: False, ast.NotIn: False}


@contextmanager
def reading(what: str, text: object, example: str) -> Iterator[None]:
    """Name the user's `text` in any error, and show an `example` if it cannot be parsed."""
    if not isinstance(text, str) or not text.strip() or len(text) > _LONGEST:
        raise InputError(f"A {what.lower()} is text of 1 to {_LONGEST} characters. {example}")
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            yield
    except InputError as error:
        raise InputError(f"{what} {text!r}: {error}") from None
    except Exception:  # The parsers raise all kinds, such as AttributeError for "[)".
        raise InputError(f"{what} {text!r} cannot be read. {example}") from None


def hide_odd_names(text: str, columns: Collection[str]) -> tuple[str, dict[str, str]]:
    """Replace by identifiers the names in backticks, and columns such as ``age-group``."""
    odd = sorted((name for name in columns if name in text and _is_odd(name)), key=len)
    whole_names = [rf"(?<![\w.]){re.escape(name)}(?![\w.(])" for name in reversed(odd)]
    spellings: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] in "'\"":
            return match[0]
        alias = f"_column_{len(spellings)}_"
        spellings[alias] = match[0]
        return alias

    return re.sub("|".join([QUOTED, *whole_names]), hide, text), spellings


def _is_odd(name: str) -> bool:
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return not is_plain and any(map(str.isalpha, name))


def restore_names(tree: ast.expr, spellings: dict[str, str]) -> ast.expr:
    """Undo `hide_odd_names` in a syntax tree."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = spellings.get(node.id, node.id).strip("`")
    return tree


def check_expression(tree: ast.expr, columns: Collection[str]) -> dict[str, Use]:
    """Refuse code and unknown names, and say how each column is used."""
    uses = dict(_uses(tree, "number"))
    evaluate(tree, pd.DataFrame(np.nan, ["anyone"], list(uses)))
    for name in uses:
        if name not in columns:
            folded = {column.casefold().rpartition(".")[2]: column for column in columns}
            close = difflib.get_close_matches(name.casefold(), folded, n=1)
            hint = f"Did you mean {folded[close[0]]!r}?" if close else "Put a level in quotes."
            raise InputError(f"there is no column {name!r}, only {distinct(columns, 30)}. {hint}")
    if not uses:
        raise InputError(f"{ast.unparse(tree)} names no column.")
    return uses


def _uses(node: ast.AST, use: Use) -> Iterator[tuple[str, Use]]:
    function, arguments = as_call(node)
    if isinstance(node, ast.Name):
        yield node.id, use
    elif isinstance(node, ast.Compare):
        use = "matched" if type(node.ops[0]) in _MATCHES else "rescaled"
    elif function.removeprefix("np.") in _RESCALING:
        use = "rescaled"
    for part in arguments if function else ast.iter_child_nodes(node):
        yield from _uses(part, use)


def as_call(node: ast.AST) -> tuple[str, list[ast.expr]]:
    """Give the name and arguments of a call, or neither."""
    if not isinstance(node, ast.Call):
        return "", []
    if any(keyword.arg not in ("base", "degree", "reference") for keyword in node.keywords):
        return "", []
    return ast.unparse(node.func), [*node.args, *(keyword.value for keyword in node.keywords)]


def people_in(rows: pd.Index) -> np.ndarray:
    """Code each row's person, which repeats where the rows are sessions."""
    return pd.factorize(np.array([person_and_session(str(row))[0] for row in rows]))[0]


@np.errstate(all="ignore")
def evaluate(node: ast.expr, table: pd.DataFrame) -> pd.Series:
    """Give one number for each row of `table`."""
    match node:
        case ast.Name(name):
            return pd.Series(as_numbers(table[name]), table.index)
        case ast.Constant(int(value) | float(value)) if not isinstance(value, bool):
            return pd.Series(float(str(value)), table.index)
        case ast.Compare(left, operators, others):
            steps = zip([left, *others], operators, others, strict=False)
            return reduce(_both, (_compare(*step, table) for step in steps))
        case ast.BoolOp(ast.And(), parts) if all(map(is_condition, parts)):
            return reduce(_both, (evaluate(part, table) for part in parts))
        case ast.BoolOp(ast.Or(), parts) if all(map(is_condition, parts)):
            return 1 - reduce(_both, (1 - evaluate(part, table) for part in parts))
        case ast.UnaryOp(ast.Not(), part) if is_condition(part):
            return 1 - evaluate(part, table)
        case ast.BinOp(left, operator, right):
            function, arguments = _ARITHMETIC.get(type(operator)), [left, right]
        case ast.UnaryOp(sign, operand):
            function, arguments = _ARITHMETIC.get(type(sign)), [operand]
        case _:
            name, arguments = as_call(node)
            function = _FUNCTIONS.get(name.removeprefix("np.")) if len(arguments) == 1 else None
    if function is None:
        raise _not_allowed(node)
    return function(*(evaluate(argument, table) for argument in arguments))


def is_condition(node: ast.expr) -> bool:
    """Tell what is true or false from a number."""
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_negation or isinstance(node, ast.Compare | ast.BoolOp)


def _both(first: pd.Series, second: pd.Series) -> pd.Series:
    return (first * second).mask((first == 0) | (second == 0), 0.0)


def _compare(left: ast.expr, operator: ast.cmpop, right: ast.expr, table: pd.DataFrame) -> Any:
    if order := _ORDERS.get(type(operator)):
        first, second = evaluate(left, table), evaluate(right, table)
        return pd.Series(order(first, second), dtype=float).where(first.notna() & second.notna())
    if isinstance(left, ast.Constant):
        left, right = right, left
    values = table[left.id] if isinstance(left, ast.Name) else evaluate(left, table)
    items = right.elts if isinstance(right, ast.List | ast.Tuple | ast.Set) else [right]
    if type(operator) not in _MATCHES:
        raise _not_allowed(ast.Compare(left, [operator], [right]))
    is_among = _is_among(values.dropna(), [_constant(item) for item in items])
    return (is_among == _MATCHES[type(operator)]).astype(float).reindex(table.index)


def _constant(node: ast.expr) -> str:
    match node:
        case ast.Constant(str() | int() | float() as value):
            return as_label(value)
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
            return as_label(-value)
        case ast.Name(name):
            raise InputError(f"a level stands in quotes, as in {name!r}.")
    raise _not_allowed(node)


def _is_among(values: pd.Series, wanted: list[str]) -> pd.Series:
    """Refuse a level that nobody has, since a misspelt one would choose the wrong people."""
    if values.empty or is_numeric(values):
        labels = values.astype(float)
        chosen = [[] if np.isnan(number) else [number] for number in map(as_number, wanted)]
    else:
        labels = values.astype(object).map(as_label)
        levels = list(labels.unique())
        if values.name == SESSION_COLUMN:
            wanted = [own if own in levels else own.removeprefix("ses-") for own in wanted]
        chosen = [[levels[i] for i in own] for own in match_ids(levels, wanted, loosely=True)]
    if len(values) and not all(chosen):
        raise InputError(
            f"{values.name!r} has no level {wanted[chosen.index([])]!r}. "
            f"Choose from {distinct(map(as_label, labels))}."
        )
    return labels.isin([label for own in chosen for label in own])


def _not_allowed(node: ast.expr) -> InputError:
    return InputError(
        f"{ast.unparse(node)} is not allowed, since this text runs no code. It may use columns, "
        f"numbers, arithmetic, comparisons joined by and, or and not, and {', '.join(_FUNCTIONS)}. "
        "A whole term of a formula may also be C(column, 'reference') or poly(column, degree)."
    )


# Choosing people.


@dataclass(frozen=True)
class Condition:
    """What people must meet to stay in a cohort, such as ``mean_fd < 0.2 and site != 'B'``."""

    text: str
    tree: ast.expr
    uses: dict[str, Use]

    @classmethod
    def read(cls, text: str, columns: Collection[str]) -> "Condition":
        """Parse `text`, which may name any of `columns`, or ``participant_id``."""
        with reading("Condition", text, 'Write a comparison, such as "mean_fd < 0.2".'):
            columns = [*map(str, columns), ID_COLUMN]
            plain, spellings = hide_odd_names(text, columns)
            # Python would bind & before a comparison, which nobody who writes it means.
            words = {"&": " and ", "|": " or ", "~": " not ", "=": "=="}
            signs = rf"({QUOTED})|&+|\|+|~|(?<![<>=!])=(?!=)"
            plain = re.sub(signs, lambda sign: sign[1] or words[sign[0][0]], plain)
            tree = restore_names(ast.parse(plain.strip(), mode="eval").body, spellings)
            uses = check_expression(tree, columns)
            if not is_condition(tree):
                raise InputError("it compares nothing. Write it like \"passed == 'yes'\".")
            return cls(text, tree, uses)

    def can_judge(self, table: pd.DataFrame) -> bool:
        """Tell whether `table` has all of its columns, or some are still to be measured."""
        return set(self.uses) <= {*map(str, table), ID_COLUMN}

    def judge(self, table: pd.DataFrame) -> tuple[pd.Series, list[Description]]:
        """Give 1, 0 or NaN for each row of `table`, and describe the columns that decide it."""
        people = [person_and_session(row)[0] for row in table.index]
        table = table.rename(columns=str).assign(**{ID_COLUMN: people})
        descriptions = []
        try:
            for name, use in self.uses.items():
                if name not in table or (values := tidied(table[name])).isna().all():
                    raise InputError(f"{name!r} has no value for anyone. Add it to the table.")
                if name != ID_COLUMN:
                    own = once_per_person(values)
                    descriptions.append(describe(own.dropna(), use, int(own.isna().sum())))
                table[name] = values
            if not (is_met := evaluate(self.tree, table)).any():
                raise InputError("nobody meets it. Check its values and units.")
        except InputError as error:
            raise InputError(f"Condition {self.text!r}: {error}") from None
        return is_met, descriptions

    def left_out(self, table: pd.DataFrame, notes: list[str]) -> dict[str, str]:
        """Give the reason for each row of `table` that is not known to meet the condition.

        The `notes` get a count of those who do, with a description of each column.
        """
        is_met, descriptions = self.judge(table)
        kept = f"{is_met.sum():.0f} of {len(table)} rows meet {self.text!r}."
        notes.append(" ".join([kept, *map(str, descriptions)]))
        logger.info("%s", notes[-1])
        if n_unknown := int(is_met.isna().sum()):
            warn(f"{self.text!r} leaves out {count(n_unknown, 'row')} with a missing value.")
        return {str(row): UNMET if met == 0 else UNKNOWN for row, met in is_met.items() if met != 1}
