"""Labels that a person would take for the same, and a program would not."""

import math
import unicodedata
from collections.abc import Iterable

from .._errors import warn
from .._wording import some
from ._rows import as_number


def describe_lookalikes(labels: Iterable[str], where: str) -> str:
    """Name the labels that differ only in case, spacing, a period, or Unicode or numeric form."""
    spellings: dict[str | float, list[str]] = {}
    for label in dict.fromkeys(labels):
        spellings.setdefault(_meaning(label), []).append(label)
    alike = sorted(" and ".join(map(ascii, own)) for own in spellings.values() if len(own) > 1)
    if not alike:
        return ""
    return (
        f"{where} has labels that look alike and count as different: {some(alike)}. "
        "If they mean the same, spell them the same."
    )


def warn_of_lookalikes(labels: Iterable[str], where: str) -> None:
    """Warn of what `describe_lookalikes` finds."""
    if message := describe_lookalikes(labels, where):
        warn(message)


def _meaning(label: str) -> str | float:
    folded = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
    number = as_number(folded)
    # A long ID would lose digits, and one like 1d2 is a number only in Fortran.
    is_code = math.isnan(number) or abs(number) >= 1e15 or "d" in folded
    return folded if is_code else number
