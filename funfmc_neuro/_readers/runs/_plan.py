"""The runs that a selection leads to, with an account of every file that was found."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import pandas as pd

from ..._atlas import Atlas
from ..._cohort import Exclusion, Finding, listed, natural_key, tell
from ..._errors import InputError
from ..._limits import check_size
from ..denoise import Denoising
from ._absent import absent_subjects, lost_runs
from ._ages import of_other_ages
from ._companions import Companions
from ._findings import image_findings, run_findings
from ._folders import File, Reasons, common_path, dataset_of, find_derivatives, walk, why_misnamed
from ._listed import (
    Row,
    is_run_table,
    listed_runs,
    lists_images,
    read_run_table,
    sessions_for_tasks,
    settle_spaces,
    table_findings,
)
from ._names import atlas_space, printable
from ._people import count_people, identify
from ._preference import choose_images, choose_series
from ._run import Run
from ._selection import Selection
from ._series_files import find_series, is_pipeline_series
from ._versions import require_one_file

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
        return f"These links have no content: {listed(links, 20)}. Fetch them with `datalad get`."
    defective = [run for run in runs if run.defect]
    others = listed(run.name for run in defective[1:])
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
        raise InputError(f"{table} lists images in {listed(spaces)}. Choose one with --space.")
    runs = listed_runs(rows, denoising)
    check_size(table, n_subjects=len({run.subject for run in runs}))
    people = count_people(run.subject for run in runs)
    account = [Finding("person", people, "option", "the table of runs"), *table_findings(rows)]
    account += run_findings(runs, is_listed=True)
    lost = lost_runs(selected, runs, reasons, "it has no usable image") if atlas else []
    lost += absent_subjects(found, selected, selection, None)
    return Plan(table.absolute().parent, runs, found, reasons, lost, account)
