"""The runs that a selection leads to, with an account of every file that was found."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import pandas as pd

from ..._atlas import Atlas
from ..._cohort import Exclusion, listed, natural_key
from ..._errors import InputError
from ..._limits import check_size
from ..denoise import Denoising
from ._companions import Companions
from ._folders import File, dataset_of, find_derivatives, walk, why_misnamed
from ._names import atlas_space, run_key
from ._preference import Reasons, choose_images, choose_series, joined_runs
from ._run import Run
from ._selection import Selection
from ._series_files import common_path, find_series, is_pipeline_series, name_subjects

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    """The runs to read, in order, among the files found, with the reason against each other one."""

    root: Path
    runs: list[Run]
    found: list[File]
    reasons: Reasons
    exclusions: list[Exclusion]

    @property
    def space(self) -> str:
        """The space of all runs."""
        return atlas_space(self.runs[0].entities)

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
    root = find_derivatives(Path(root).absolute())
    found = [file for file in walk(root, selection.wants_subject) if file.looks_like_bold]
    misnamed = {file.path: why for file in found if (why := why_misnamed(file, root))}
    named = [file for file in found if file.path not in misnamed]
    reasons = dict(misnamed)
    selected = _select(named, selection, root, reasons)
    chosen = choose_images(selected, atlas, selection, root, reasons)
    check_size(root, n_subjects=len({images[0].entities["sub"] for images in chosen}))

    companions = Companions(root)
    runs = [companions.image_run(images, denoising) for images in chosen]
    _log.info("Found %d runs in %s, like %s.", len(runs), root, runs[0].files[0].name)
    lost = _lost_runs(selected, runs, reasons, "it has no usable image")
    lost += _unmatched_subjects(named, selected, selection)
    lost += [Exclusion("run", path.name, why) for path, why in misnamed.items()]
    return Plan(root, runs, found, reasons, lost)


def plan_series(paths: Sequence[Path], selection: Selection, atlas: Atlas | None) -> Plan:
    """Choose the series files to read. One without ``sub-`` may turn out to hold several people."""
    found = find_series(paths)
    root = common_path(found)
    are_named = all("sub" in file.entities for file in found)
    if not are_named:
        selection = replace(selection, participants=None)
    reasons: Reasons = {}
    selected = _select(found, selection, root, reasons)
    chosen = choose_series(selected, atlas, root, reasons)

    companions = cache(Companions)
    runs = [
        companions(dataset_of(file.path)).series_run(file)
        if is_pipeline_series(file.entities)
        else Run(subject, file.entities, (file.path,))
        for file, subject in zip(chosen, name_subjects(chosen), strict=True)
    ]
    lost = []
    if are_named:
        lost = _lost_runs(selected, runs, reasons, "has no series in the cohort's atlas and space")
        lost += _unmatched_subjects(found, selected, selection)
    return Plan(root, runs, found, reasons, lost)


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


def _lost_runs(files: list[File], runs: list[Run], reasons: Reasons, lack: str) -> list[Exclusion]:
    """Record the selected runs of which no file is used."""
    planned, joined = {run_key(run.entities) for run in runs}, joined_runs(files)
    lost = {
        key: reasons[file.path]
        for file in files
        if (key := run_key(file.entities)) not in planned and file.path not in joined
    }
    subjects = {run.subject for run in runs}
    return [
        Exclusion("run", "_".join(filter(None, [subject, label])), f"{lack}: {why}")
        if subject in subjects
        else Exclusion("subject", subject, f"{lack}: {why}")
        for (subject, label), why in lost.items()
    ]


def _unmatched_subjects(
    named: list[File], selected: list[File], selection: Selection
) -> list[Exclusion]:
    """Record the subjects who were asked for by name, and have no run of the selected kind."""
    labels = {file.entities["sub"] for file in named} - {file.entities["sub"] for file in selected}
    subjects = [f"sub-{label}" for label in sorted(labels) if selection.wants_subject(label)]
    reason = "it has no run that meets the selection"
    if selection.chooses("sub"):
        return [Exclusion("subject", subject, reason) for subject in subjects]
    if subjects:
        _log.info("%d subjects have no run that is selected: %s.", len(subjects), listed(subjects))
    return []
