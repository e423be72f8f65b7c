"""The last step of every loader, so that the same runs always make the same cohort."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from .. import _defaults
from .._atlas.atlas import Atlas
from .._cohort.cohort import Cohort, Exclusion
from .._cohort.inclusion import build_cohort, check_rules
from .._cohort.participants import (
    add_session_files,
    find_participants,
    join_participants,
    read_participants,
)
from .._cohort.provenance import Provenance
from .._cohort.quality import check_cohort
from .._cohort.run_store import RunSeries
from .._cohort.subjects import row_id
from .._discovery.selection import Selection
from .._support.errors import InputError

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CohortRules:
    """Who stays in the cohort, and what is known of them. `load_bids` describes the shares."""

    min_retained: float = _defaults.MIN_RETAINED
    max_missing: float = _defaults.MAX_MISSING
    participants: pd.DataFrame | None = None
    participants_file: Path | None = None  # tried in place of the dataset's, and as leniently
    timing: _defaults.Timing = _defaults.TIMING
    split_sessions: bool = False

    def __post_init__(self) -> None:
        check_rules(self.min_retained, self.max_missing, self.timing)

    def with_table(self, path: str | os.PathLike[str] | None) -> "CohortRules":
        """Read the participants' table that the user named, in which any fault is an error."""
        if path is None:
            return self
        return replace(self, participants=read_participants(path, by_session=self.split_sessions))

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
        participants = self.participants_of(list(dict.fromkeys(rows)), dataset, provenance)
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

    def participants_of(
        self, rows: Sequence[str], dataset: Path | None, provenance: Provenance | None = None
    ) -> pd.DataFrame | None:
        """Gather what is known of these subjects or sessions, which needs none of their series."""
        table, split = self.participants, self.split_sessions
        dataset = dataset and dataset.absolute()
        if table is None and (path := self.participants_file or find_participants(dataset)):
            with _only_noted("The participants table", path.name, provenance):
                read = read_participants(path, by_session=split)
                table = join_participants(read, rows, must_match=False, by_session=split)
        if split:
            is_default = self.participants is None and self.participants_file is None
            table = None if table is None else join_participants(table, rows, by_session=True)
            with _only_noted("The sessions' table", "A sessions.tsv", provenance):
                table = add_session_files(table, rows, dataset, overrule=is_default)
        return table


@contextmanager
def _only_noted(what: str, name: str, provenance: Provenance | None) -> Iterator[None]:
    """Go on without a table that nothing needs yet."""
    try:
        yield
    except InputError as error:
        _log.warning("%s is left out. %s", what, error)
        if provenance is not None:
            provenance["notes"] = [*provenance.notes, f"{name} could not be read."]
