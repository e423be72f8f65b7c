"""The record of how a cohort's series were made, and of what its files were taken to mean."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from .._support.errors import object_to

Question = Literal["person", "run", "axis", "parcels"]
#: ``convention`` is the documented layout, of a file that says nothing for or against it.
Basis = Literal["name", "sidecar", "format", "option", "data", "convention", "assumed"]

_TOPICS = {"person": "People", "run": "Runs", "axis": "Time axis", "parcels": "Parcels"}

logger = logging.getLogger(__name__)


def _field(key: str, if_unknown: Any = None) -> Any:
    return property(lambda record: record.get(key) or if_unknown)


class Provenance(dict[str, Any]):
    """How the series were made: a dict of plain JSON values, whose keys read as typed fields too.

    A key is absent where the input does not say, and its field is then empty. The settings are
    those that `load_bids` describes.
    """

    source: str = _field("source", "")
    source_version: str = _field("source_version", "")
    task: str = _field("task", "")
    space: str = _field("space", "")
    entities: Mapping[str, str] = _field("entities", {})
    notes: Sequence[str] = _field("notes", ())
    standardize: str = _field("standardize", "")
    where: str = _field("where", "")
    accepted: Mapping[str, str] = _field("accepted", {})  # each overruled check's evidence

    # Known only for series that funfmc-neuro extracted from images.
    atlas_source: str = _field("atlas_source", "")
    denoise_strategy: str = _field("denoise_strategy", "")
    confounds: Sequence[str] = _field("confounds", ())
    fd_thresh: float | None = _field("fd_thresh")
    high_pass: float | None = _field("high_pass")
    low_pass: float | None = _field("low_pass")
    min_coverage: float | None = _field("min_coverage")

    @property
    def dummy_scans(self) -> int | None:
        """The volumes censored at the start of each run, or None for those that were flagged."""
        return self.get("dummy_scans")

    def bases(self, question: Question) -> set[str]:
        """Give the ways in which the reader knew its answers to a question."""
        return {own["basis"] for own in self.get("account", ()) if own["question"] == question}

    @property
    def is_extracted(self) -> bool:
        """Whether funfmc-neuro averaged the parcels itself, from images in `space`."""
        return "atlas_checksum" in self


# The account of what a reader took its files to mean, and how it knew.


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


def tell(findings: Iterable[Finding]) -> None:
    """Log the findings, and object to those that are only assumed."""
    for finding in _in_order(findings):
        if finding.basis == "assumed":
            object_to("assumed", f"{finding.decision}. {finding.evidence}")
        else:
            logger.info("%s: %s. %s", finding.topic, finding.decision, finding.grounds)


def as_records(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """Give the findings as ``provenance["account"]`` holds them."""
    return [finding._asdict() for finding in _in_order(findings)]


def _in_order(findings: Iterable[Finding]) -> list[Finding]:
    """Give each finding once, by question."""
    return sorted(dict.fromkeys(findings), key=lambda own: list(_TOPICS).index(own.question))
