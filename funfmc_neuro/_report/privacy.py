"""What a report keeps to itself, since users pass it on.

It ties no value from the participants table to a name, an order, or another value that is listed
by name. That takes more than leaving those values out:

- A regression's estimates are sums of people's measures, weighted by their ages or diagnoses.
  Given the measures by name, the weights can be solved for.
- Everyone who is named met the condition of ``--where``, and everyone whom it excluded did not.
- A message may say who has a value, or lacks one.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import pandas as pd

from .._cohort.cohort import Cohort
from .._cohort.subjects import person_and_session
from .._support.files import without_folders

UNNAMED = "[not named here]"
FEWEST_TOGETHER = 5  # people, of whom a chart may show a summary

_PUBLIC = {"session", "mean_fd", "n_censored", "noise_share"}  # They come from the scans.
_ABOUT_PEOPLE = ["formula", "participants", "family", "families", "relatives", "--where"]
_COUNTED = r"(?![.,]\d|%| (?:of|more|rows?|runs?|people|subjects?|sessions?|volumes?)\b)"


@dataclass(frozen=True)
class Privacy:
    """How far one report may name people."""

    names_people: bool
    names_measures: bool  # whether each person's loadings and correlations may bear their name
    _people: re.Pattern[str]
    _topics: re.Pattern[str]

    @classmethod
    def of(cls, cohort: Cohort | None, subjects: Sequence[str], tested: Iterable[str]) -> Self:
        """Decide it for some `subjects`, in whom the variables `tested` were tested."""
        ids, columns, condition = {*subjects}, {*tested} - _PUBLIC, ""
        is_tested = bool(columns)
        if cohort is not None:
            ids |= {*cohort.subjects, *cohort.exclusions.query("kind == 'subject'")["name"]}
            columns |= set(map(str, cohort.participants)) - _PUBLIC
            condition = cohort.provenance.get("where") or ""
        ids |= {person_and_session(own)[0] for own in ids}
        # An ID that is only digits must not be taken for a count.
        words = _any_of(own for own in ids if not own.isdigit())
        digits = _any_of(own for own in ids if own.isdigit())
        one = rf"(?:\bsub-[\w-]+|{words}|(?<!\d[.,]){digits}{_COUNTED})"
        names_people = not re.search(_any_of(columns), condition)
        return cls(
            names_people,
            names_people and not is_tested,
            re.compile(rf"{one}(?:(?:, | and ){one})*(?: and [\d,]+ more)?"),
            re.compile(_any_of([*columns, *_ABOUT_PEOPLE]), re.IGNORECASE),
        )

    def text(self, message: str) -> str:
        """Take out folders, and the people of a message that touches the participants table."""
        message = without_folders(str(message))
        is_harmless = self.names_people and not self._topics.search(message)
        return message if is_harmless else self._people.sub(UNNAMED, message)

    def exclusions(self, table: pd.DataFrame) -> pd.DataFrame:
        """Count, at the end, those whose names would say something of them."""
        reasons = table["reason"].map(self.text)
        is_telling = reasons.map(self._topics.search).notna() | (not self.names_people)
        is_secret = is_telling & (table["kind"] != "parcel")
        table = table.assign(name=table["name"].map(without_folders), reason=reasons)
        sizes = table[is_secret].groupby(["kind", "reason"])["name"].nunique()
        counted = sizes.map(lambda size: f"{size:,} {UNNAMED}").reset_index()
        return pd.concat([table[~is_secret], counted], ignore_index=True)


def _any_of(words: Iterable[str]) -> str:
    """Match the longest that stands alone, or nothing if there are none."""
    choices = "|".join(map(re.escape, sorted(filter(None, words), key=len, reverse=True)))
    return rf"(?<![^\W_])(?:{choices or '(?!)'})(?![^\W_])"
