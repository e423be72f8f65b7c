"""The last step of every loader, so that the same runs always make the same cohort."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from .. import _defaults
from .._atlas.atlas import Atlas
from .._cohort.cohort import Cohort, Exclusion
from .._cohort.inclusion import build_cohort, check_rules
from .._cohort.participants import Participants
from .._cohort.provenance import Provenance
from .._cohort.quality import check_cohort
from .._cohort.run_store import RunSeries
from .._cohort.subjects import row_id
from .._discovery.selection import Selection


@dataclass(frozen=True, eq=False)
class CohortRules:
    """Who stays in the cohort, and what is known of them. `load_bids` describes the shares."""

    min_retained: float = _defaults.MIN_RETAINED
    max_missing: float = _defaults.MAX_MISSING
    participants_file: Path | None = None  # in place of the dataset's
    questions: Sequence[str] = ()  # the formulas and columns that will be asked of that table
    timing: _defaults.Timing = _defaults.TIMING
    split_sessions: bool = False

    def __post_init__(self) -> None:
        check_rules(self.min_retained, self.max_missing, self.timing)

    @cached_property
    def participants(self) -> Participants:
        """The reader of what is known of people."""
        return Participants(self.participants_file, self.split_sessions, self.questions)

    def with_table(self, path: str | os.PathLike[str] | None) -> "CohortRules":
        """Read the participants' table that the user named, in which any fault is an error."""
        if path is None:
            return self
        rules = replace(self, participants_file=Path(path))
        rules.participants.read(Path(path))
        return rules

    def widened(self, selection: Selection) -> Selection:
        """Take every session, where sessions are split and the user chose none."""
        if self.split_sessions and not selection.chooses("ses"):
            return replace(selection, sessions=["*", None])  # type: ignore[list-item]
        return selection

    def build(
        self,
        runs: Sequence[RunSeries],
        labels: Sequence[str],
        atlas: Atlas | None,
        standardize: _defaults.Standardize,
        provenance: Provenance,
        exclusions: Sequence[Exclusion],
        dataset: Path | None,
        scratch_dir: Path | None = None,
    ) -> Cohort:
        """Build the cohort of runs that `provenance` may record as standardized already."""
        if standardize not in ("none", provenance.standardize):
            provenance.pop("standardize", None)
        elif standardize == "psc":  # Its baseline is gone. Z-scores are renewed after cropping.
            standardize = "none"
        rows = [row_id(run.subject, run.session if self.split_sessions else None) for run in runs]
        notes: list[str] = []
        participants = self.participants.about(list(dict.fromkeys(rows)), dataset, notes)
        if notes:
            provenance["notes"] = [*provenance.notes, *notes]
        cohort = build_cohort(
            runs,
            labels=labels,
            atlas=atlas,
            standardize=standardize,
            min_retained=self.min_retained,
            max_missing=self.max_missing,
            timing=self.timing,
            split_sessions=self.split_sessions,
            exclusions=exclusions,
            provenance=provenance,
            participants=participants,
            scratch_dir=scratch_dir,
        )
        check_cohort(cohort)
        return cohort
