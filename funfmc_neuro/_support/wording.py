"""Small pieces of English."""

from collections.abc import Sequence


def count(number: int, noun: str) -> str:
    """Write "1 cluster" or "2 clusters"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def were(number: int, noun: str) -> str:
    """Write "1 subject was" or "2 subjects were"."""
    return f"{count(number, noun)} {'was' if number == 1 else 'were'}"


def listing(items: Sequence[str]) -> str:
    """Write "a", "a and b" or "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def some(names: Sequence[str], most: int = 3) -> str:
    """Write "a, b, c and 4 more"."""
    rest = len(names) - most
    return listing([*names[:most], *[f"{rest:,} more"] * (rest > 0)])
