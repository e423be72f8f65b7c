"""The last step of every loader, so that the same runs always make the same cohort."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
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
from .._cohort.subjects import visits_of
from .._discovery.selection import Selection
from .._support.errors import InputError, warn
from .._support.files import read_json

#: The releases that fMRIPrep's own .versions.json flags, and the fault that each has.
_FLAGGED_VERSIONS = {
    r"1\.[0-4]\.\d+|1\.5\.\d|20\.0\.[0-5]|20\.1\.0rc\d": (
        "has a bug in its use of phase-difference fieldmaps"
    ),
    r"20\.0\.[0-2]": "resamples its CIFTI output wrongly",
    r"20\.1\.(0(?!rc)|[1-3])|20\.2\.[01]": (
        "can misplace standard-space images, depending on the raw images' orientation"
    ),
}


@dataclass(frozen=True, eq=False)
class CohortRules:
    """Who stays in the cohort, and what is known of them. `load_bids` describes the shares."""

    min_retained: float = _defaults.MIN_RETAINED
    max_missing: float = _defaults.MAX_MISSING
    participants_file: Path | None = None  # whose columns stand over the dataset's
    questions: Sequence[str] = ()  # the formulas and columns that will be asked of that table
    timing: _defaults.Timing = _defaults.TIMING
    split_sessions: bool = False
    where: str | None = None

    def __post_init__(self) -> None:
        check_rules(self.min_retained, self.max_missing, self.timing)

    @cached_property
    def participants(self) -> Participants:
        """The reader of what is known of people."""
        is_needed = bool(self.questions or self.where)
        return Participants(self.participants_file, self.split_sessions, is_needed)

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
        visits = visits_of(((run.subject, run.session) for run in runs), self.split_sessions)
        notes = _warn_of_flagged_version(dataset) if dataset else []
        participants = self.participants.about(visits, dataset, notes)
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
            where=self.where,
            scratch_dir=scratch_dir,
        )
        check_cohort(cohort)
        return cohort


def _warn_of_flagged_version(dataset: Path) -> list[str]:
    """Look at every pipeline that the dataset names, as XCP-D names fMRIPrep after itself."""
    with suppress(InputError, LookupError, TypeError, AttributeError):
        about = read_json(dataset / "dataset_description.json")
        return [
            warn(
                f"fMRIPrep {pipeline['Version']} is flagged by its makers: it {fault}. Check its "
                "reports, and if your data are affected, preprocess them with a later release."
            )
            for pipeline in about.get("GeneratedBy") or [about["PipelineDescription"]]
            for versions, fault in _FLAGGED_VERSIONS.items()
            if pipeline["Name"].lower() == "fmriprep"
            and re.match(rf"v?({versions})(?!\d)", pipeline["Version"])
        ]
    return []
