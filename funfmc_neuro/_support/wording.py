"""Small pieces of English."""

import re
from collections.abc import Iterable, Sequence


def count(number: int, noun: str) -> str:
    """Write "1 cluster" or "2 clusters"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def were(number: int, noun: str) -> str:
    """Write "1 subject was" or "2 subjects were"."""
    return f"{count(number, noun)} {'was' if number == 1 else 'were'}"


def join_words(items: Sequence[object], conjunction: str = "and") -> str:
    """Write "a", "a and b" or "a, b and c"."""
    *others, last = map(str, items)
    return f" {conjunction} ".join(filter(None, [", ".join(others), last]))


def some(names: Sequence[str], most: int = 3) -> str:
    """Write "a, b, c and 4 more"."""
    rest = names[most:]
    return join_words([*names[:most], f"{len(rest):,} more"] if rest else names)


def distinct(values: Iterable[str], most: int = 10) -> str:
    """Write the different `values` in their natural order, as far as `some` would."""
    ordered = sorted(sorted(set(values)), key=natural_key)
    return some(ordered, most) if ordered[most:] else ", ".join(ordered) or "none"


def natural_key(text: str) -> tuple[str | int, ...]:
    """Sort numbers as numbers, with ``run-02`` equal to ``run-2``."""
    parts = re.split(r"(\d+)", text)
    return tuple(int(part) if i % 2 else part for i, part in enumerate(parts))
