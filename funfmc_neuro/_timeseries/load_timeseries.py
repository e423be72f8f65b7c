"""From series files to a cohort."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from pathlib import Path

from .. import _defaults
from .._atlas.atlas import Atlas
from .._atlas.load import AtlasLike, load_atlas
from .._cohort.cohort import Cohort, is_locked
from .._cohort.provenance import Finding, Provenance, as_records, tell
from .._cohort.run_store import RunSeries
from .._discovery.bids_folders import dataset_of
from .._discovery.bids_names import is_pipeline_series
from .._discovery.companions import Run
from .._discovery.runs import Plan, plan_series, require_readable, who_is_who
from .._discovery.selection import Filters, Labels, Selection
from .._discovery.series_files import OVERRULE, likely_owner, repeated_person
from .._discovery.user_table import ask_who_is_who
from .._extraction.assembly import CohortRules
from .._extraction.cache import cached_provenance, read_cached_run
from .._support.errors import Accept, InputError, accepting, object_to, overruled, warn
from .._support.wording import distinct
from .arrays import array_format, array_series
from .columns import Aligner
from .options import ColumnNames, Columns, SeriesOptions
from .pipelines import cached_series, check_cropping, describe_runs, pipeline_series
from .text import read_text_run, set_clocks

logger = logging.getLogger(__name__)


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
    filters: Filters = None,
    time_axis: _defaults.TimeAxis | None = None,
    columns: Columns = None,
    column_names: ColumnNames = None,
    extra_parcels: _defaults.ExtraParcels = _defaults.EXTRA_PARCELS,
    min_retained: float = _defaults.MIN_RETAINED,
    max_missing: float = _defaults.MAX_MISSING,
    timing: _defaults.Timing = _defaults.TIMING,
    split_sessions: bool = False,
    participants_file: str | os.PathLike[str] | None = None,
    where: str | None = None,
    accept: Accept = None,
) -> Cohort:
    """Load parcel series that are already extracted.

    Parameters
    ----------
    source : path or list of paths
        An npz, npy or mat file of shape (n_subjects, n_times, n_parcels); array or text files of
        shape (n_times, n_parcels), CIFTI ptseries or CONN's files, one for each run; a folder of
        those, or a table with their ``subject`` and ``path``; or the output folder of XCP-D,
        giga_connectome, HALFpipe or funfmc-neuro. In npz and mat files the series are named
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
    filters : dict or path, optional
        Further entities of the files' names, as in ``{"reg": "default"}``. See `find_runs`.
    time_axis : {"rows", "columns"}, optional
        How time runs in each subject's matrix. By default names, the format or the atlas's size
        decide, and otherwise it runs down the rows.
    columns : str or list of int, optional
        The columns of series to keep, counted from 1, as in ``"1-268"``.
    column_names : path or list of str, optional
        Names for unnamed columns: for all of them, or for those in `columns`.
    extra_parcels : {"drop", "keep"}, default="drop"
        What becomes of named columns beside a known atlas's, such as the rest of XCP-D's 4S.
    min_retained : float, default=0.5
        The share of volumes that a subject must keep after censoring.
    max_missing : float, default=0.05
        The share of subjects in which a parcel may be missing. Past it the parcel is dropped, and
        up to it those subjects are excluded.
    timing : {"auto", "locked", "free"}, default="auto"
        ``locked`` takes a time point to be the same moment for everyone, as in a film, and crops
        runs to one length. ``free`` keeps runs of any length, number and repetition time.
        ``auto`` is free for a task whose name holds "rest", and otherwise locked.
    split_sessions : bool, default=False
        Give each person one row for each session, with ``session`` in ``Cohort.participants``.
        Files that each hold a whole cohort are sessions, named after the files.
    participants_file : path, optional
        A table for ``Cohort.participants``, whose columns stand over those of the dataset's own.
    where : str, optional
        Keep only people who meet this condition on those columns, ``mean_fd`` or ``n_censored``,
        such as ``"mean_fd < 0.2 and site != 'B'"``. The others are in ``Cohort.exclusions``.
    accept : str or list of str, optional
        Checks to overrule, by the names that their errors give. The cohort's provenance records it.

    Returns
    -------
    Cohort
        Subjects are in the order of the files, and of the array within a file.

    Raises
    ------
    InputError
        If the files' names do not settle who is who. It names a draft of the table of runs, to
        check and to give as `source`.
    """
    paths = [Path(p) for p in ([source] if isinstance(source, str | os.PathLike) else source)]
    selection = Selection(task, participants, sessions, runs, filters=filters)
    layout = SeriesOptions(time_axis, columns, column_names, extra_parcels)
    rules = CohortRules(
        min_retained, max_missing, timing=timing, split_sessions=split_sessions, where=where
    )
    with accepting(accept):
        atlas = None if atlas is None else load_atlas(atlas)
        rules = rules.with_table(participants_file)
        return SeriesFiles(paths, atlas, selection, rules, standardize, t_r, layout).cohort()


@dataclass(frozen=True)
class SeriesFiles:
    """Parcel series, as files or folders, and the steps from them to a cohort."""

    paths: Sequence[Path]
    atlas: Atlas | None = None
    selection: Selection = field(default_factory=Selection)
    rules: CohortRules = field(default_factory=CohortRules)
    standardize: _defaults.Standardize = _defaults.STANDARDIZE
    t_r: float | None = None
    layout: SeriesOptions = field(default_factory=SeriesOptions)
    drafts: Path | None = None  # the folder for a draft of the table of runs, or a temporary one
    is_models_atlas: bool = False  # and so only the order to give them, not the one that they have

    @cached_property
    def plan(self) -> Plan:
        """The files to read, found without opening any series."""
        return plan_series(self.paths, self.rules.widened(self.selection), self.atlas)

    @property
    def dataset(self) -> Path | None:
        """The folder that was given, or else that of the pipeline which wrote the files."""
        if len(self.paths) == 1 and self.paths[0].is_dir():
            return self.paths[0]
        if (first := self.plan.runs[0]).is_listed:
            return self.plan.root
        return dataset_of(first.files[0]) if is_pipeline_series(first.entities) else None

    def preview(self) -> Plan:
        """Give the plan, and tell the account as far as the first run settles it."""
        plan = self.plan
        try:
            self._start()
        except InputError as error:  # The list of files may be what explains it.
            tell(plan.account)
            logger.warning("The series could not be read as they are. %s", error)
        return plan

    def cohort(self) -> Cohort:
        """Read the series, and build the cohort."""
        series, provenance, aligner = self._start()
        n_told, (labels, atlas, _) = len(aligner.account), aligner.parcels
        cohort = self.rules.build(
            series, labels, atlas, self.standardize, provenance, self.plan.exclusions, self.dataset
        )
        tell(aligner.account[n_told:])
        cohort.provenance["account"] = as_records(self._account(aligner))
        if (cohort.exclusions["kind"] == "volumes").any():
            check_cropping(provenance.source, self.plan.runs)
        if overruled():
            cohort.provenance["accepted"] = overruled()
        return cohort

    def _start(self) -> tuple[list[RunSeries], Provenance, Aligner]:
        """Open the files and read the first run, which settles the cohort's columns."""
        require_readable(self.plan.runs)
        strays = [stray for stray in self.plan.exclusions if stray.kind == "file"]
        for reason in dict.fromkeys(stray.reason for stray in strays):
            names = (stray.name for stray in strays if stray.reason == reason)
            warn(f"{distinct(names, most=3)}: Left out, as {reason}. {OVERRULE}")
        series, provenance, aligner = self._open(len(self.plan.found) - len(strays) == 1)
        rows = [row for row in self.plan.found if row.path not in self.plan.reasons]
        differ, subjects = len(rows) == len(self.plan.runs), {row.subject for row in rows}
        if self.plan.doubt and (not differ or any(run.subject in subjects for run in series)):
            ask_who_is_who(list(map(likely_owner, rows)), self.plan.doubt, self.drafts, differ)
        series = _with_t_r(self._of_selected_subjects(series), self.t_r)
        series[0].load()
        tell(self._account(aligner))
        provenance["notes"] = [*provenance.notes, *aligner.notes]
        return series, provenance, aligner

    def _account(self, aligner: Aligner) -> list[Finding]:
        """Join what names and contents showed. The names of files say nothing of those within."""
        answered = {finding.question for finding in aligner.account}
        return [own for own in self.plan.account if own.question not in answered] + aligner.account

    def _open(self, is_alone: bool) -> tuple[list[RunSeries], Provenance, Aligner]:
        aligner = Aligner(self.atlas, self.layout, bool(self.atlas) and not self.is_models_atlas)
        runs = self.plan.runs
        locked = is_locked(self.rules.timing, runs[0].entities.get("task"))
        tables = [run for run in runs if is_pipeline_series(run.entities)]
        ours = [own for run in tables if (own := read_cached_run(run.files[0]))]
        for kind in ({run.files[0] for run in tables}, {own.path for own in ours}):
            if kind and (others := {run.files[0] for run in runs} - kind):
                raise InputError(
                    f"{min(kind)} and {min(others)} do not seem to come from one tool. Give files "
                    "of one kind. Those of funfmc-neuro need their JSON sidecars."
                )
        if ours:
            provenance, labels = cached_provenance(ours), ours[0].labels
            series = [cached_series(*own, labels, aligner) for own in zip(runs, ours, strict=True)]
            return series, provenance, aligner
        if tables:
            aligner.is_other_pipeline = True
            return *pipeline_series(runs, aligner, locked), aligner
        return *_loose_series(runs, aligner, locked, self.rules.split_sessions, is_alone), aligner

    def _of_selected_subjects(self, series: list[RunSeries]) -> list[RunSeries]:
        """Select among the subjects whom only a file's content names."""
        if all("sub" in run.entities for run in self.plan.runs):
            return series
        selection = Selection(participants=self.selection.participants)
        labels = [run.subject.removeprefix("sub-") for run in series]
        selection.check([{"sub": label} for label in labels], self.plan.root)
        return list(compress(series, map(selection.wants_subject, labels)))


def _with_t_r(runs: list[RunSeries], t_r: float | None) -> list[RunSeries]:
    """Give `t_r` to the runs that state none."""
    if t_r is not None and not 0 < t_r < 100:
        raise InputError(f"--t-r (t_r= in Python) is {t_r}. Give the repetition time in seconds.")
    others = [run for run in runs if t_r and run.t_r and abs(t_r - run.t_r) > 1e-3]
    if others and all(run.t_r for run in runs):
        raise InputError(
            f"{others[0].source} states a repetition time of {others[0].t_r:g} s, and --t-r (t_r= "
            f"in Python) is {t_r:g}. That option is for series that state none: leave it out."
        )
    return [replace(run, t_r=run.t_r or t_r) for run in runs]


def _loose_series(
    runs: list[Run], aligner: Aligner, locked: bool, is_split: bool, is_alone: bool
) -> tuple[list[RunSeries], Provenance]:
    """Give the subjects of each file, which `is_alone` if there is no other."""
    formats = {run.files[0]: array_format(run.files[0]) or "text" for run in runs}
    clocks = set_clocks([run for run in runs if formats[run.files[0]] == "text"], locked)
    held = []
    for run in runs:
        if formats[run.files[0]] != "text":
            held.append(array_series(run, aligner, is_alone))
        else:
            read = partial(read_text_run, run, aligner, clocks[run.label])
            held.append([aligner.series(run, read)])
    series = _with_sessions(runs, held, is_split)
    if [own.subject for own in series] != [run.subject for run in runs]:
        if doubt := repeated_person(own.subject for own in series):
            remedy = "If so, save each session in a file of its own, with the same `subjects`."
            object_to("assumed", f"{doubt}. {remedy}")
        evidence = "the subjects in the files, who are numbered where they have no names"
        aligner.account += who_is_who(((own.subject, own.run) for own in series), "name", evidence)
    provenance = describe_runs(runs, lambda key: key in ("ses", "task", "acq", "run"))
    return series, Provenance(provenance, source=" and ".join(sorted({*formats.values()})))


def _with_sessions(runs: list[Run], held: list[list[RunSeries]], split: bool) -> list[RunSeries]:
    """Name sessions after the files that each hold a cohort."""
    cohorts = [i for i, run in enumerate(runs) if held[i][1:] and "ses" not in run.entities]
    counts = Counter((own.subject, own.run) for i in cohorts for own in held[i])
    if runs[1:] and cohorts and (split or max(counts.values()) > 1):
        if not split:
            object_to(
                "assumed",
                "Files with the same subjects are taken for sessions, and joined in time. To keep "
                "them apart, use --split-sessions. If they are versions, give one.",
            )
        for i in cohorts:
            label = f"ses-{runs[i].subject}_{runs[i].label}".removesuffix("_")
            held[i] = [replace(own, session=runs[i].subject, run=label) for own in held[i]]
    return [own for in_file in held for own in in_file]
