"""Reading a formula. It is the user's text, so no part of it is ever run as code.

formulaic finds the terms. Each factor in them is then computed here, from its syntax tree.
"""

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import formulaic
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from ..._errors import InputError
from ._transforms import Factor, read_factor

_LONGEST = 2000
_MOST_PRODUCTS = 8  # each can double the number of terms
_EXAMPLE = "Write column names joined by + or *, such as 'age + sex'."
_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]+`"""
_ALIAS = re.compile(r"\b_column_\d+_\b")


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
        factor = read_factor(spelling, tree, names, columns)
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
