"""The runs that a selection leads to, with an account of every file that was found."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import pandas as pd

from .._atlas.atlas import Atlas
from .._cohort.cohort import Exclusion
from .._cohort.participants import find_column, find_participants
from .._cohort.provenance import Basis, Finding, tell
from .._cohort.run_store import run_name
from .._cohort.subjects import ID_COLUMN
from .._extraction.confounds import Denoising
from .._support.errors import InputError
from .._support.limits import check_size
from .._support.text_tables import read_text_table
from .._support.wording import count, distinct, natural_key
from .bids_folders import (
    VOLUME_EXTENSIONS,
    File,
    Reasons,
    common_path,
    dataset_of,
    find_derivatives,
    is_unfinished,
    list_folder,
    walk,
    why_misnamed,
)
from .bids_names import atlas_space, printable, run_key, run_label
from .companions import Companions, Run
from .loose_files import count_people, identify
from .preference import (
    choose_images,
    choose_series,
    joined_runs,
    mixed_versions,
    of_other_ages,
    require_one_file,
)
from .selection import Selection
from .series_files import find_series, is_our_own, is_pipeline_series
from .user_table import (
    Row,
    is_run_table,
    listed_runs,
    lists_images,
    read_run_table,
    sessions_for_tasks,
    settle_spaces,
    table_findings,
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    """The runs to read, in order, among the files found, with the reason against each other one."""

    root: Path
    runs: list[Run]
    found: list[File]
    reasons: Reasons
    exclusions: list[Exclusion]
    account: list[Finding]

    @property
    def space(self) -> str:
        """The space of all runs."""
        return atlas_space(self.runs[0].entities)

    @property
    def strays(self) -> list[Exclusion]:
        """The files among series that are something else."""
        return [exclusion for exclusion in self.exclusions if exclusion.kind == "file"]

    def table(self) -> pd.DataFrame:
        """Say which files would be used, and why the rest would not."""
        run_of = {path: run for run in self.runs for path in run.files}
        rows = []
        for path, entities in sorted(self.found, key=lambda file: natural_key(file.path.name)):
            run = run_of.get(path)
            reason = (
                why_unreadable([run]) if run else self.reasons.get(path, "it repeats another file")
            )
            named = f"sub-{entities['sub']}" if "sub" in entities else None
            rows.append(
                {
                    "subject": run.subject if run else named,
                    "session": entities.get("ses"),
                    **{key: entities.get(key) for key in ("task", "run", "space")},
                    "path": path,
                    "confounds": run.confounds if run else None,
                    "mask": run.mask if run else None,
                    "used": not reason,
                    "reason": reason,
                }
            )
        return pd.DataFrame(rows)


def plan_images(
    root: str | os.PathLike[str], selection: Selection, atlas: Atlas, denoising: Denoising
) -> Plan:
    """Choose one image of each selected run and find its companions, without opening an image."""
    root = Path(root).absolute()
    if root.is_file():
        if not lists_images(root):
            raise InputError(f"{root} lists parcel series. Give it to load_timeseries.")
        rows = read_run_table(root)
        basis, evidence = settle_spaces(rows, selection, atlas)
        plan = _plan_listed(root, rows, selection, denoising, atlas)
    else:
        basis, evidence = "name", "space- in the files' names"
        plan = _plan_derivatives(find_derivatives(root), selection, atlas, denoising)
    first = plan.runs[0]
    _log.info("Found %d runs in %s, like %s.", len(plan.runs), plan.root, first.files[0].name)
    plan.account.extend(image_findings(first, atlas, basis, evidence))
    tell(plan.account)
    return plan


def plan_series(paths: Sequence[Path], selection: Selection, atlas: Atlas | None) -> Plan:
    """Choose the series files to read. One without ``sub-`` may turn out to hold several people."""
    if len(paths) == 1 and is_run_table(table := paths[0]):
        if lists_images(table):
            raise InputError(f"{table} lists images. Give it to funfmc-neuro, or to load_bids.")
        return _plan_listed(table, read_run_table(table), selection, None)

    found, reasons = find_series(paths)
    strays = [file for file in found if file.path in reasons]
    lost = [Exclusion("file", printable(path.name), why) for path, why in reasons.items()]
    files, subjects, finding = identify([f for f in found if f.path not in reasons], selection)
    root = common_path(files)
    are_named = all("sub" in file.entities for file in files)
    if not are_named:
        selection = replace(selection, participants=None)
    selected = _select(files, selection, root, reasons)
    chosen = choose_series(selected, atlas, root, reasons)
    require_one_file(chosen, subjects)

    companions = cache(Companions)
    runs = [
        companions(dataset_of(file.path)).series_run(file)
        if is_pipeline_series(file.entities)
        else Run(subjects[file.path], file.entities, (file.path,))
        for file in chosen
    ]
    if are_named:
        lost += lost_runs(selected, runs, reasons, "has no series in the cohort's atlas and space")
        is_dataset = len(paths) == 1 and paths[0].is_dir() and not paths[0].name.startswith("sub-")
        dataset = dataset_of(chosen[0].path) if is_dataset else None
        lost += absent_subjects(files, selected, selection, dataset)
    if finding.basis != "assumed":
        finding = finding._replace(decision=count_people(run.subject for run in runs))
    return Plan(root, runs, [*files, *strays], reasons, lost, [finding, *run_findings(runs)])


def _plan_derivatives(root: Path, selection: Selection, atlas: Atlas, denoising: Denoising) -> Plan:
    found = [file for file in walk(root, selection.wants_subject) if file.looks_like_bold]
    misnamed = {file.path: why for file in found if (why := why_misnamed(file, root))}
    named = [file for file in found if file.path not in misnamed]
    reasons = dict(misnamed)
    selected = _select(named, selection, root, reasons)
    chosen = choose_images(selected, atlas, selection, root, reasons)
    check_size(root, n_subjects=len({images[0].entities["sub"] for images in chosen}))

    companions = Companions(root)
    runs = [companions.image_run(images, denoising) for images in chosen]
    lost = lost_runs(selected, runs, reasons, "it has no usable image")
    lost += absent_subjects(named, selected, selection, root)
    lost += [Exclusion("run", path.name, why) for path, why in misnamed.items()]
    people = count_people(run.subject for run in runs)
    account = [Finding("person", people, "name", "sub- in the files' names"), *run_findings(runs)]
    return Plan(root, runs, found, reasons, lost, account)


def why_unreadable(runs: Sequence[Run]) -> str:
    """Say what is known to keep these runs from being read, if anything is."""
    if links := [str(path) for run in runs for path in run.unfetched]:
        return f"These links have no content: {distinct(links, 20)}. Fetch them with `datalad get`."
    defective = [run for run in runs if run.defect]
    others = distinct(run.name for run in defective[1:])
    more = f" These runs cannot be read either: {others}." if defective[1:] else ""
    return defective[0].defect + more if defective else ""


def require_readable(runs: Sequence[Run]) -> None:
    """Refuse to start when files are known to be missing."""
    if problem := why_unreadable(runs):
        raise InputError(problem)


def _select(files: list[File], selection: Selection, root: Path, reasons: Reasons) -> list[File]:
    selection.check([file.entities for file in files], root)
    reasons |= {file.path: why for file in files if (why := selection.rejects(file.entities))}
    return [file for file in files if file.path not in reasons]


def _plan_listed(
    table: Path,
    rows: list[Row],
    selection: Selection,
    denoising: Denoising | None,
    atlas: Atlas | None = None,
) -> Plan:
    sessions_for_tasks(rows, selection)
    found = [row.file for row in rows]
    reasons: Reasons = {}
    selected = _select(found, selection, table, reasons)
    if atlas:
        reasons |= of_other_ages(table, selected, atlas)
    rows = [row for row in rows if row.file.path not in reasons]
    if len(spaces := {atlas_space(row.file.entities) for row in rows}) > 1 and denoising:
        raise InputError(f"{table} lists images in {distinct(spaces)}. Choose one with --space.")
    runs = listed_runs(rows, denoising)
    check_size(table, n_subjects=len({run.subject for run in runs}))
    people = count_people(run.subject for run in runs)
    account = [Finding("person", people, "option", "the table of runs"), *table_findings(rows)]
    account += run_findings(runs, is_listed=True)
    lost = lost_runs(selected, runs, reasons, "it has no usable image") if atlas else []
    lost += absent_subjects(found, selected, selection, None)
    return Plan(table.absolute().parent, runs, found, reasons, lost, account)


# The runs and the people that a dataset knows of, and that no file is read for.


def lost_runs(files: list[File], runs: list[Run], reasons: Reasons, lack: str) -> list[Exclusion]:
    """Record the selected runs of which no file is used."""
    planned, joined = {run_key(run.entities) for run in runs}, joined_runs(files)
    lost = {
        key: reasons[file.path]
        for file in files
        if (key := run_key(file.entities)) not in planned and file.path not in joined
    }
    subjects = {run.subject for run in runs}
    return [
        Exclusion("run", run_name(subject, label), f"{lack}: {why}")
        if subject in subjects
        else Exclusion("subject", subject, f"{lack}: {why}")
        for (subject, label), why in lost.items()
    ]


def absent_subjects(
    named: Sequence[File], selected: Sequence[File], selection: Selection, root: Path | None
) -> list[Exclusion]:
    """Record who has files, a folder or a row of participants.tsv, and no run that is selected."""
    present = {file.entities["sub"] for file in named}
    unselected = present - {file.entities["sub"] for file in selected}
    reasons = dict.fromkeys(unselected, "it has no run that meets the selection")
    if root is not None:
        what = "preprocessed BOLD image" if selected[0].is_bold else "parcel series"
        for folder in list_folder(root)[1]:
            label = folder.name.removeprefix("sub-")
            if label != folder.name and label not in present and selection.wants_subject(label):
                hint = ", as fMRIPrep needs --level full for that" * is_unfinished(folder)
                reasons[label] = f"its folder holds no {what}{hint}"
        listed = _only_listed(root, [*present, *reasons])
        reasons |= dict.fromkeys(listed, f"it has a row in participants.tsv, and no {what}")
    return [
        Exclusion("subject", f"sub-{label}", reasons[label])
        for label in sorted(reasons, key=natural_key)
        if selection.wants_subject(label)
    ]


def _only_listed(root: Path, known: Iterable[str]) -> list[str]:
    """Give the table's other people, unless it names none of these and so counts another way."""
    labels = []
    with suppress(InputError):  # a damaged table is reported when it is joined
        if path := find_participants(root.absolute()):
            ids = find_column(read_text_table(path), ID_COLUMN, path)
            labels = [name.removeprefix("sub-") for name in ids if name]
    keys = {natural_key(label) for label in known}
    others = [label for label in labels if natural_key(label) not in keys]
    return others if len(others) < len(labels) else []


# What a plan establishes before any series is opened, for the account of what was read.


def count_runs(runs: Sequence[tuple[str, str]]) -> str:
    """Say how many of these pairs of subject and label each person has, and their labels."""
    counts = Counter(subject for subject, _ in runs).values()
    each = count(max(counts), "run") if len(set(counts)) == 1 else f"up to {max(counts)} runs"
    labels = {label for _, label in runs if label}
    return f"{each} for each person" + (f" ({distinct(labels, 6)})" if labels else "")


def run_findings(runs: Sequence[Run], is_listed: bool = False) -> list[Finding]:
    """Say how many runs each person has, and what tells them apart."""
    decision = count_runs([(run.subject, run.label) for run in runs])
    if is_listed:
        return [Finding("run", decision, "option", "the table of runs")]
    evidence = "the files' names" if any(run.label for run in runs) else "each having one file"
    doubts = [*mixed_versions([run.entities for run in runs]), *_possibly_joined(runs)]
    return [Finding("run", decision, "name", evidence), *doubts]


def _possibly_joined(runs: Sequence[Run]) -> list[Finding]:
    """Notice a run with no number beside several numbered ones, which it may repeat.

    Neither fMRIPrep nor funfmc-neuro ever joins runs.
    """
    parts = Counter(
        (run.subject, run_label({k: v for k, v in run.entities.items() if k not in left_out}))
        for run in runs
        for left_out in ({"run"}, {"dir"}, {"run", "dir"})
        if left_out <= run.entities.keys()
    )
    for run in runs:
        is_fmripreps = run.entities.get("suffix") == "bold" and (
            run.entities.get("desc", "preproc") == "preproc" or "AROMA" in run.entities["desc"]
        )
        if parts[run.subject, run.label] > 1 and not is_fmripreps and not is_our_own(run.files[0]):
            decision = f"{run.files[0].name} is taken to be a run of its own, beside labelled ones"
            remedy = "If it joins those, choose them with --run-id or --bids-filter-file."
            return [Finding("run", decision, "assumed", remedy)]
    return []


def image_findings(run: Run, atlas: Atlas, basis: Basis, evidence: str) -> list[Finding]:
    """Say where an image has its time, and how its space, and so its parcels, came to be known."""
    is_volume, space = run.entities["extension"] in VOLUME_EXTENSIONS, atlas_space(run.entities)
    axis, kind = ("the fourth dimension", "NIfTI") if is_volume else ("the series of maps", "")
    kind = kind or ("GIFTI" if run.entities["extension"] == ".func.gii" else "CIFTI")
    decision = (
        f"means within those of {atlas.name}, in {'its space' if space == 'unknown' else space}"
    )
    if basis == "assumed":
        decision = f"The images are taken to be in {space}, where {atlas.name} is laid over them"
    return [
        Finding("axis", axis, "format", f"the {kind} format"),
        Finding("parcels", decision, basis, evidence),
    ]
