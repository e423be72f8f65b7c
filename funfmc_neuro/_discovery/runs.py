"""From a table of rows to the runs to read, with an account of every file that was found."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from .._atlas.atlas import Atlas
from .._cohort.cohort import Exclusion
from .._cohort.participants import find_column, find_participants
from .._cohort.provenance import Basis, Finding, tell
from .._cohort.run_store import run_name
from .._cohort.subjects import ID_COLUMN
from .._support.errors import InputError, object_to
from .._support.limits import check_size
from .._support.text_tables import read_text_table
from .._support.wording import count, distinct, natural_key
from .bids_folders import dataset_of, find_derivatives, find_images, is_unfinished, list_folder
from .bids_names import VOLUME_EXTENSIONS, atlas_space, is_bold, printable
from .companions import Needs, Run, build_runs
from .preference import VOLUME_SPACES, check_wholes, choose_images, choose_series, joined_runs
from .selection import Selection
from .series_files import common_path, find_doubt, find_series, identify
from .user_table import Reasons, Row, is_run_table, lists_images, read_run_table

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    """The runs to read, in order, among the files found, with the reason against each other one."""

    root: Path
    runs: list[Run]
    found: list[Row]
    reasons: Reasons
    exclusions: list[Exclusion]
    account: list[Finding]
    doubt: str = ""  # about who is who, which stands unless the files name their subjects

    @property
    def space(self) -> str:
        """The space of all runs."""
        return atlas_space(self.runs[0].entities)

    def table(self) -> pd.DataFrame:
        """Say which files would be used, and why the rest would not."""
        run_of = {path: run for run in self.runs for path in run.files}
        rows = []
        for row in sorted(self.found, key=lambda row: natural_key(row.path.name)):
            path, entities, run = row.path, row.entities, run_of.get(row.path)
            reason = _why_unreadable([run]) if run else self.reasons.get(path, "it repeats a run")
            rows.append(
                {
                    "subject": row.subject or None,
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
    source: str | os.PathLike[str], selection: Selection, atlas: Atlas, needs: Needs
) -> Plan:
    """Choose one image of each selected run and find its companions, without opening an image."""
    source = Path(source).absolute()
    misnamed: Reasons = {}
    dataset, evidence = None, "space- in the files' names"
    if not source.is_file():
        source = dataset = find_derivatives(source)
        found, misnamed = find_images(dataset, selection.wants_subject)
    elif lists_images(source):
        found = read_run_table(source)
        evidence = _settle_spaces(found, selection, atlas)
    else:
        raise InputError(f"{source} lists parcel series. Give it to load_timeseries.")

    reasons = dict(misnamed)
    rows = [row for row in found if row.path not in misnamed]
    selected = _select(rows, selection, source, reasons)
    chosen = choose_images(selected, atlas, selection, source, reasons)
    check_size(source, n_subjects=len({row.subject for row in chosen}))

    runs = build_runs(chosen, needs, dataset)
    lost = _lost_runs(selected, chosen, reasons, "it has no usable image")
    lost += _absent_subjects(rows, selected, selection, dataset)
    lost += [Exclusion("run", path.name, why) for path, why in misnamed.items()]
    account = [*_account(chosen), *_image_findings(runs[0], atlas, evidence)]
    _log.info("Found %d runs in %s, like %s.", len(runs), source, runs[0].files[0].name)
    tell(account)
    return Plan(dataset or source.parent, runs, found, reasons, lost, account)


def plan_series(paths: Sequence[Path], selection: Selection, atlas: Atlas | None) -> Plan:
    """Choose the series files to read. One without ``sub-`` may turn out to hold several people."""
    reasons: Reasons = {}
    doubt = ""
    if is_listed := len(paths) == 1 and is_run_table(paths[0]):
        if lists_images(paths[0]):
            raise InputError(f"{paths[0]} lists images. Give it to funfmc-neuro, or to load_bids.")
        found = rows = read_run_table(paths[0])
        source = paths[0].absolute()
    else:
        found, reasons = find_series(paths)
        rows = identify([row for row in found if row.path not in reasons])
        found = [*rows, *(row for row in found if row.path in reasons)]
        source = common_path(rows)
    lost = [Exclusion("file", printable(path.name), why) for path, why in reasons.items()]

    are_named = all("sub" in row.entities for row in rows)
    if not are_named:
        selection = replace(selection, participants=None)
    chosen = selected = _select(rows, selection, source, reasons)
    if not is_listed:
        chosen = choose_series(selected, atlas, source, reasons)
        doubt = find_doubt(chosen, set(paths))
    if are_named:
        is_dataset = len(paths) == 1 and paths[0].is_dir() and not paths[0].name.startswith("sub-")
        dataset = dataset_of(chosen[0].path) if is_dataset else None
        lack = "has no series in the cohort's atlas and space"
        lost += _lost_runs(selected, chosen, reasons, lack)
        lost += _absent_subjects(rows, selected, selection, dataset)
    root = source.parent if is_listed else source
    return Plan(root, build_runs(chosen, None, None), found, reasons, lost, _account(chosen), doubt)


def _why_unreadable(runs: Sequence[Run]) -> str:
    """Say what is known to keep these runs from being read, if anything is."""
    if links := [str(path) for run in runs for path in run.unfetched]:
        return f"These links have no content: {distinct(links, 20)}. Fetch them with `datalad get`."
    defective = [run for run in runs if run.defect]
    others = distinct(run.name for run in defective[1:])
    more = f" These runs cannot be read either: {others}." if defective[1:] else ""
    return defective[0].defect + more if defective else ""


def require_readable(runs: Sequence[Run]) -> None:
    """Refuse to start when files are known to be missing."""
    if problem := _why_unreadable(runs):
        raise InputError(problem)


def _settle_spaces(rows: Sequence[Row], selection: Selection, atlas: Atlas) -> str:
    """Give each listed image a space, and say how the least certain one was known."""
    evidence, assumed = "the table of runs", None
    for entities in (row.entities for row in rows if "space" not in row.entities):
        if selection.space:
            entities["space"], evidence = selection.space.partition(":")[0], "--space"
        elif entities["extension"] not in VOLUME_EXTENSIONS:
            entities["space"], evidence = "fsLR", "the images' vertices, which must be fsLR's"
        else:
            likely = filter(atlas.supports, ("unknown", *VOLUME_SPACES))
            entities["space"] = next(likely, VOLUME_SPACES[0])
            evidence = "--atlas-file, which is to be in the images' space"
            assumed = atlas.is_bundled and entities["space"]
    if assumed:
        object_to(
            "assumed",
            f"The images are taken to be in {assumed}. Name their template with --space, or in a "
            "column headed space: HCP's, FSL's and UK Biobank's is MNI152NLin6Asym.",
        )
    return "an assumption that was accepted" if assumed else evidence


def _select(rows: list[Row], selection: Selection, root: Path, reasons: Reasons) -> list[Row]:
    if selection.chooses("ses"):
        _drop_tasks_of_sessions([row for row in rows if not selection.rejects(row.entities)])
    selection.check([row.entities for row in rows], root)
    reasons |= {row.path: why for row in rows if (why := selection.rejects(row.entities))}
    return [row for row in rows if row.path not in reasons]


def _drop_tasks_of_sessions(rows: Sequence[Row]) -> None:
    """Let the sessions of a table, or cohorts like task-rest.npz, each have a task of its own."""
    scans = {(row.subject, row.entities.get("ses"), row.entities.get("task")) for row in rows}
    if len({scan[:2] for scan in scans}) == len(scans) and len({scan[2] for scan in scans}) > 1:
        for row in rows:
            if (row.where and "ses" in row.entities) or row.entities.keys() == {"task"}:
                row.entities.pop("task", None)


# The runs and the people that a dataset knows of, and that no file is read for.


def _lost_runs(
    selected: list[Row], chosen: list[Row], reasons: Reasons, lack: str
) -> list[Exclusion]:
    """Record the selected runs of which no file is used."""
    planned, joined = {row.run for row in chosen}, joined_runs(selected)
    lost = {
        row.run: f"{lack}: {reasons[row.path]}"
        for row in selected
        if row.run not in planned and row.path not in joined
    }
    subjects = {row.subject for row in chosen}
    return [
        Exclusion("run", run_name(subject, label), why)
        if subject in subjects
        else Exclusion("subject", subject, why)
        for (subject, label), why in lost.items()
    ]


def _absent_subjects(
    named: Sequence[Row], selected: Sequence[Row], selection: Selection, root: Path | None
) -> list[Exclusion]:
    """Record who has files, a folder or a row of participants.tsv, and no run that is selected."""
    present = {row.entities["sub"] for row in named}
    unselected = present - {row.entities["sub"] for row in selected}
    reasons = dict.fromkeys(unselected, "it has no run that meets the selection")
    if root is not None:
        what = "preprocessed BOLD image" if is_bold(selected[0].entities) else "parcel series"
        for folder in list_folder(root)[1]:
            label = folder.name.removeprefix("sub-")
            if label != folder.name and label not in present and selection.wants_subject(label):
                reasons[label] = f"its folder holds no {what}"
                if is_unfinished(folder):
                    reasons[label] += ", as fMRIPrep needs --level full for that"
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


def who_is_who(runs: Iterable[tuple[str, str]], basis: Basis, evidence: str) -> list[Finding]:
    """Count the people and the runs among these pairs of subject and label."""
    subjects, labels = zip(*dict.fromkeys(runs), strict=True)
    counts = Counter[str](subjects).values()
    people = f"{len(counts):,} people, such as" if len(counts) > 1 else "one person,"
    each = count(max(counts), "run") if len(set(counts)) == 1 else f"up to {max(counts)} runs"
    named = f" ({distinct(filter(None, labels), 6)})" if any(labels) else ""
    return [
        Finding("person", f"{people} {subjects[0]}", basis, evidence),
        Finding("run", f"{each} for each person{named}", basis, evidence),
    ]


def _account(rows: Sequence[Row]) -> list[Finding]:
    if rows[0].where:
        return who_is_who((row.run for row in rows), "option", "the table of runs")
    check_wholes(rows)
    return who_is_who((row.run for row in rows), "name", "the files' names")


def _image_findings(run: Run, atlas: Atlas, evidence: str) -> list[Finding]:
    """Say where an image has its time, and how its space, and so its parcels, came to be known."""
    kind = {".func.gii": "GIFTI", ".dtseries.nii": "CIFTI"}.get(run.entities["extension"], "NIfTI")
    axis = "the fourth dimension" if kind == "NIfTI" else "the series of maps"
    space = atlas_space(run.entities).replace("unknown", "its space")
    parcels = f"means within those of {atlas.name}, in {space}"
    return [
        Finding("axis", axis, "format", f"the {kind} format"),
        Finding("parcels", parcels, "option" if run.is_listed else "name", evidence),
    ]
