"""The account of what a reader took its files to mean, and how it knew."""

import logging
from collections.abc import Iterable
from typing import Literal, NamedTuple

from .._errors import warn

Question = Literal["person", "run", "axis", "parcels"]
#: ``convention`` is the documented layout, of a file that says nothing for or against it.
Basis = Literal["name", "sidecar", "format", "option", "data", "convention", "assumed"]

_TOPICS = {"person": "People", "run": "Runs", "axis": "Time axis", "parcels": "Parcels"}

logger = logging.getLogger(__name__)


class Finding(NamedTuple):
    """One answer. The `evidence` of an assumed one is a sentence that says what would settle it."""

    question: Question
    decision: str
    basis: Basis
    evidence: str

    @property
    def topic(self) -> str:
        """The question, as a heading."""
        return _TOPICS[self.question]

    @property
    def grounds(self) -> str:
        """The evidence, as a sentence."""
        return f"Assumed. {self.evidence}" if self.basis == "assumed" else f"From {self.evidence}."


def in_order(findings: Iterable[Finding]) -> list[Finding]:
    """Give each finding once, by question."""
    return sorted(dict.fromkeys(findings), key=lambda own: list(_TOPICS).index(own.question))


def tell(findings: Iterable[Finding]) -> None:
    """Log the findings, and warn of those that are only assumed."""
    for finding in in_order(findings):
        if finding.basis == "assumed":
            warn(f"{finding.decision}. {finding.evidence}")
        else:
            logger.info("%s: %s. %s", finding.topic, finding.decision, finding.grounds)


def as_records(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """Give the findings as ``provenance["account"]`` holds them."""
    return [finding._asdict() for finding in in_order(findings)]
