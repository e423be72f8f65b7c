"""From series files to a cohort."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from pathlib import Path

from ... import _defaults
from ..._atlas import Atlas, AtlasLike, load_atlas
from ..._cohort import Cohort, Provenance, RunSeries
from ..._errors import InputError, warn
from .._rules import CohortRules
from ..extraction import cached_provenance
from ..runs import (
    Labels,
    Plan,
    Selection,
    dataset_of,
    is_pipeline_series,
    plan_series,
    require_readable,
)
from ._arrays import OPENERS, array_series
from ._columns import Aligner
from ._pipelines import cached_series, open_our_own, pipeline_series
from ._text import read_text_run


def load_timeseries(
    source: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    atlas: AtlasLike | None = None,
    standardize: _defaults.Standardize = _defaults.STANDARDIZE,
    t_r: float | None = None,
    participants: Labels = None,
    sessions: Labels = None,
    task: str | None = None,
    runs: Labels = None,
    min_retained: float = _defaults.MIN_RETAINED,
    max_missing: float = _defaults.MAX_MISSING,
    timing: _defaults.Timing = _defaults.TIMING,
    split_sessions: bool = False,
    participants_file: str | os.PathLike[str] | None = None,
) -> Cohort:
    """Load parcel series that are already extracted.

    Parameters
    ----------
    source : path or list of paths
        An npz, npy or mat file of shape (n_subjects, n_times, n_parcels); array or text files of
        shape (n_times, n_parcels), one for each run; a folder of those; or the output folder of
        XCP-D, giga_connectome or funfmc-neuro. In npz and mat files the series are named
        ``timeseries``, and ``labels``, ``subjects`` and ``t_r`` may stand beside them.
    atlas : str, path or Atlas, optional
        The atlas, as for `load_atlas`. Named columns are put in its order, and unnamed ones must
        be in it already. By default a Schaefer atlas is recognised from the names.
    standardize : {"zscore", "psc", "none"}, default="zscore"
        How each parcel of each run is scaled over time. ``"psc"`` is percent signal change.
    t_r : float, optional
        Repetition time in seconds, for files that do not state it.
    participants, sessions, task, runs : str or list of str, optional
        What to keep, by the labels in the files' names, with or without a prefix like ``sub-``.
    min_retained : float, default=0.5
        The share of volumes that a subject must keep after censoring.
    max_missing : float, default=0.05
        The share of subjects in which a parcel may be missing. Past it the parcel is dropped, and
        up to it those subjects are excluded.
    timing : {"locked", "free"}, default="locked"
        ``locked`` takes a time point to be the same moment for everyone, as in a film, and crops
        runs to one length. ``free`` keeps runs of any length, number and repetition time.
    split_sessions : bool, default=False
        Give each person one row for each session, with ``session`` in ``Cohort.participants``.
        Files that each hold a whole cohort are sessions, named after the files.
    participants_file : path, optional
        The table for ``Cohort.participants``. By default the dataset's participants.tsv, if any.

    Returns
    -------
    Cohort
        Subjects are in the order of the files, and of the array within a file.
    """
    paths = [Path(p) for p in ([source] if isinstance(source, str | os.PathLike) else source)]
    atlas = None if atlas is None else load_atlas(atlas)
    selection = Selection(task, participants, sessions, runs)
    rules = CohortRules(min_retained, max_missing, timing=timing, split_sessions=split_sessions)
    rules = rules.with_table(participants_file)
    return SeriesFiles(paths, atlas, selection, rules, standardize, t_r).cohort()


@dataclass(frozen=True)
class SeriesFiles:
    """Parcel series, as files or folders, and the steps from them to a cohort."""

    paths: Sequence[Path]
    atlas: Atlas | None = None
    selection: Selection = field(default_factory=Selection)
    rules: CohortRules = field(default_factory=CohortRules)
    standardize: _defaults.Standardize = _defaults.STANDARDIZE
    t_r: float | None = None

    @cached_property
    def plan(self) -> Plan:
        """The files to read, found without opening any series."""
        return plan_series(self.paths, self.rules.widened(self.selection), self.atlas)

    @property
    def dataset(self) -> Path | None:
        """The folder that was given, or else that of the pipeline which wrote the files."""
        if len(self.paths) == 1 and self.paths[0].is_dir():
            return self.paths[0]
        first = self.plan.runs[0]
        return dataset_of(first.files[0]) if is_pipeline_series(first.entities) else None

    def cohort(self) -> Cohort:
        """Read the series, and build the cohort."""
        require_readable(self.plan.runs)
        series, provenance, aligner = self._open()
        series = [_with_t_r(run, self.t_r) for run in self._of_selected_subjects(series)]
        _warn_of_repeated_people(run.subject for run in series)
        series[0].load()  # settles the cohort's columns
        provenance["notes"] = [*provenance.notes, *aligner.notes]
        labels, atlas, _ = aligner.parcels
        cohort = self.rules.build(
            series, labels, atlas, self.standardize, provenance, self.plan.exclusions, self.dataset
        )
        if "xcp" in provenance.source.lower() and (cohort.exclusions["kind"] == "volumes").any():
            warn(
                "XCP-D's runs differ in length, and were cropped at the end. If it ran with "
                "--dummy-scans auto they differ at the start instead, and the subjects are out of "
                "step: run it with a fixed number."
            )
        return cohort

    def _open(self) -> tuple[list[RunSeries], Provenance, Aligner]:
        runs, aligner = self.plan.runs, Aligner(self.atlas)
        tables = [run for run in runs if is_pipeline_series(run.entities)]
        loose = [run for run in runs if not is_pipeline_series(run.entities)]
        if tables and loose:
            odd = min(loose, tables, key=len)[0].files[0]
            raise InputError(f"{odd} is of another kind than the other files. Leave it out.")
        if ours := open_our_own(tables):
            provenance, labels = cached_provenance(ours), ours[0].labels
            series = [cached_series(*own, labels, aligner) for own in zip(runs, ours, strict=True)]
            return series, provenance, aligner
        if tables:
            aligner = Aligner(self.atlas, is_other_pipeline=True)
            return *pipeline_series(runs, aligner), aligner

        series, formats = [], set()
        for run in runs:
            if (extension := run.files[0].suffix.lower()) in OPENERS:
                held = array_series(run, aligner, is_alone=len(self.plan.found) == 1)
                if self.rules.split_sessions and held[1:] and runs[1:] and not run.label:
                    held = [replace(own, session=run.subject) for own in held]  # the file's name
                series += held
            else:
                series.append(aligner.series(run, partial(read_text_run, run.files[0], self.atlas)))
            formats.add(extension[1:] if extension in OPENERS else "text")
        provenance = Provenance(source=" and ".join(sorted(formats)))
        if task := runs[0].entities.get("task"):
            provenance.update(task=task, entities={"task": task})
        return series, provenance, aligner

    def _of_selected_subjects(self, series: list[RunSeries]) -> list[RunSeries]:
        """Select among the subjects whom only a file's content names."""
        if all("sub" in file.entities for file in self.plan.found):
            return series
        selection = Selection(participants=self.selection.participants)
        labels = [run.subject.removeprefix("sub-") for run in series]
        selection.check([{"sub": label} for label in labels], self.plan.root)
        return list(compress(series, map(selection.wants_subject, labels)))


def _with_t_r(run: RunSeries, t_r: float | None) -> RunSeries:
    if t_r is not None and not 0 < t_r < math.inf:
        raise InputError(f"t_r is {t_r}. Give the repetition time in seconds.")
    if t_r and run.t_r and not math.isclose(t_r, run.t_r, abs_tol=1e-3):
        raise InputError(
            f"{run.source} states a repetition time of {run.t_r:g} s, and t_r is {t_r:g}. "
            "Leave t_r out."
        )
    return replace(run, t_r=run.t_r or t_r)


def _warn_of_repeated_people(subjects: Iterable[str]) -> None:
    """Warn of subjects like ``s1_run1`` and ``s1_run2``, who are probably one person."""
    people: dict[str, str] = {}
    for subject in subjects:
        person = re.sub(r"(?i)(?<![a-z])(run|ses|session|visit)[-_ ]?\d+", "", subject)
        if re.search(r"\d", person) and (other := people.setdefault(person, subject)) != subject:
            warn(
                f"{other} and {subject} are taken to be two people. If they are runs of one, "
                "name the files like sub-01_run-1.csv, so that they are joined in time."
            )
            return
