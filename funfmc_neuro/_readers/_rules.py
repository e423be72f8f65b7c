"""The last step of every loader, so that the same runs always make the same cohort."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .. import _defaults
from .._atlas import Atlas
from .._cohort import (
    Cohort,
    Exclusion,
    Provenance,
    RunSeries,
    build_cohort,
    find_participants,
    join_participants,
    read_participants,
)
from .._errors import InputError

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CohortRules:
    """Who stays in the cohort, and what is known of them. `load_bids` describes the shares."""

    min_retained: float = _defaults.MIN_RETAINED
    max_missing: float = _defaults.MAX_MISSING
    participants: pd.DataFrame | None = None
    participants_file: Path | None = None  # tried in place of the dataset's, and as leniently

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
        participants = self.participants
        if participants is None:
            participants = self._optional_table(runs, dataset, provenance)
        return build_cohort(
            runs,
            labels=labels,
            atlas=atlas,
            standardize=standardize,
            min_retained=self.min_retained,
            max_missing=self.max_missing,
            exclusions=exclusions,
            provenance=provenance,
            participants=participants,
            scratch_dir=scratch_dir,
        )

    def _optional_table(
        self, runs: Sequence[RunSeries], dataset: Path | None, provenance: Provenance
    ) -> pd.DataFrame | None:
        """Read a table that nothing needs yet, so that a fault in it is only noted."""
        if path := self.participants_file or find_participants(dataset and dataset.absolute()):
            subjects = list(dict.fromkeys(run.subject for run in runs))
            try:
                return join_participants(read_participants(path), subjects, must_match=False)
            except InputError as error:
                _log.warning("The participants table is left out. %s", error)
                provenance["notes"] = [*provenance.notes, f"{path.name} could not be read."]
        return None
