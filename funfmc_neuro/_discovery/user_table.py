"""A table of runs, in which the user says whose each file is, so that its name need not."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from .._atlas.atlas import Atlas
from .._cohort.provenance import Basis, Finding
from .._extraction.confounds import Denoising
from .._support.errors import InputError
from .._support.text_tables import is_missing, read_rows
from .._support.wording import distinct
from .bids_folders import IMAGE_EXTENSIONS, VOLUME_EXTENSIONS, File, dataset_of, is_image
from .bids_names import as_label, is_denoised, parse_name, printable, run_key, stem_of
from .companions import Companions, Run, repetition_time
from .selection import Selection
from .series_files import is_pipeline_series

_log = logging.getLogger(__name__)

#: Each column's headings, without case, spaces or underscores.
_HEADINGS = {
    "subject": ("subject", "subjectid", "participantid", "participant", "sub"),
    "path": ("path", "file", "filename", "filepath"),
    "session": ("session", "sessionid", "ses"),
    "task": ("task",),
    "run": ("run", "runid"),
    "t_r": ("tr", "repetitiontime"),
    "space": ("space",),
    "confounds": ("confounds", "confound"),
    "mask": ("mask",),
    "events": ("events",),
}
_ENTITIES = {"subject": "sub", "session": "ses", "task": "task", "run": "run", "space": "space"}
# An atlas that names no template supports the first.
_LIKELY_SPACES = ("unknown", "MNI152NLin2009cAsym", "MNI152NLin6Asym")
_HEMISPHERE = re.compile(r"(?:^|[._-])(?:([LR])|([lr])h)(?=[._])")


class Row(NamedTuple):
    """A file with the entities that its row gives, and the row's other cells."""

    file: File
    cells: dict[str, str]
    where: str
    folder: Path

    def path_in(self, column: str) -> Path | None:
        """Give the file that a cell names, which may be relative to the table."""
        return _located(self.cells[column], self.folder) if column in self.cells else None


def is_run_table(path: Path) -> bool:
    """Tell a table of runs from a table of series, by its headings."""
    if path.is_file() and path.suffix.lower() in (".tsv", ".csv", ".txt"):
        with suppress(InputError):
            return "path" in _columns(read_rows(path, max_rows=20).cells[0])
    return False


def lists_images(table: Path) -> bool:
    """Tell whether a table of runs lists images, and not parcel series."""
    return is_image(read_run_table(table)[0].file.path.name)


def read_run_table(table: Path) -> list[Row]:
    """Read the rows. A person's several files with no ``run`` are numbered in the table's order."""
    (header, *body), lines, *_ = read_rows(table)
    columns = _columns(header)
    if lacking := [name for name in ("subject", "path") if name not in columns]:
        raise InputError(
            f"{table} has no column headed {lacking[0]}, only {distinct(header)}. Give a "
            "folder, or "
            f"a table with one row for each run and the columns {', '.join(_HEADINGS)}, of which "
            "the first two are needed."
        )
    if not body:
        raise InputError(f"{table} lists no run. Add a row for each.")
    rows = []
    for line, row in zip(lines[1:], body, strict=True):
        cells = {name: row[i] for name, i in columns.items() if not is_missing(row[i])}
        rows.append(_row(cells, f"{table}, line {line},", table.absolute().parent))
    if len({is_image(row.file.path.name) for row in rows}) > 1:
        raise InputError(f"{table} lists both images and parcel series. List only one kind.")
    if unused := [name for i, name in enumerate(header) if i not in columns.values()]:
        _log.info("These columns of %s are not used: %s.", table.name, distinct(unused))
    _number_runs(rows)
    _check_distinct(rows)
    return rows


def settle_spaces(rows: Sequence[Row], selection: Selection, atlas: Atlas) -> tuple[Basis, str]:
    """Give each image a space, and say how the least certain one was known."""
    basis: Basis = "option"
    evidence = "the table of runs"
    for entities in (row.file.entities for row in rows if "space" not in row.file.entities):
        if selection.space:
            entities["space"], evidence = selection.space.partition(":")[0], "--space"
        elif entities["extension"] not in VOLUME_EXTENSIONS:
            entities["space"], evidence = "fsLR", "the images' vertices, which must be fsLR's"
        else:
            entities["space"] = next(filter(atlas.supports, _LIKELY_SPACES), _LIKELY_SPACES[1])
            evidence = "--atlas-file, which is to be in the images' space"
            if atlas.is_bundled:
                basis = "assumed"
    if basis == "assumed":
        evidence = (
            "Name their template with --space, or in a column of the table headed space: HCP's, "
            "FSL's and UK Biobank's is MNI152NLin6Asym."
        )
    return basis, evidence


def sessions_for_tasks(rows: Sequence[Row], selection: Selection) -> None:
    """Let sessions that the user chose differ in their task, as in comparing rest with a film."""
    scans = {tuple(map(row.file.entities.get, ("sub", "ses", "task"))) for row in rows}
    has_one_task = len({scan[:2] for scan in scans}) == len(scans)
    is_wanted = selection.chooses("ses") and not selection.chooses("task")
    if is_wanted and has_one_task and len({scan[2] for scan in scans}) > 1:
        for row in rows:
            if "ses" in row.file.entities:
                row.file.entities.pop("task", None)


def listed_runs(rows: Sequence[Row], denoising: Denoising | None) -> list[Run]:
    """Make a run of each row, or of the two rows of its hemispheres. Series have no `denoising`."""
    by_run = defaultdict(list)
    for row in rows:
        by_run[run_key(row.file.entities)].append(row)
    return [
        _image_run(own, denoising) if denoising else _series_run(own[0]) for own in by_run.values()
    ]


def table_findings(rows: Sequence[Row]) -> list[Finding]:
    """Say which runs only the table's order tells apart."""
    if any("run" in row.file.entities and "run" not in row.cells for row in rows):
        decision = "a person's files are runs 1, 2 and so on"
        return [Finding("run", decision, "option", "their order in the table of runs")]
    return []


def _columns(header: Sequence[str]) -> dict[str, int]:
    headings = [re.sub(r"[\W_]", "", cell.lower()) for cell in header]
    found = {
        name: [headings.index(heading) for heading in spellings if heading in headings]
        for name, spellings in _HEADINGS.items()
    }
    return {name: positions[0] for name, positions in found.items() if positions}


def _located(cell: str, folder: Path) -> Path:
    return folder / os.path.expanduser(cell)  # noqa: PTH111 - leaves an unknown user's name as it is


def _row(cells: dict[str, str], where: str, folder: Path) -> Row:
    if lacking := [name for name in ("subject", "path") if name not in cells]:
        raise InputError(f"{where} has no {lacking[0]}. Fill it in, or delete the row.")
    path = _located(cells["path"], folder)
    named = parse_name(path.name)
    kept = ("space", "cohort", "res", "den", "atlas", "seg", "scale", "desc")
    entities = {key: named[key] for key in kept if key in named}
    for column, key in _ENTITIES.items():
        if column in cells:  # pandas writes a column of whole numbers with gaps as 1.0
            label = re.sub(r"^(\d+)\.0$", r"\1", cells[column].removeprefix(f"{key}-"))
            entities[key] = printable(label)
    if ":" in entities.get("space", ""):
        entities["space"], *modifiers = entities["space"].split(":")
        entities |= dict(modifier.partition("-")[::2] for modifier in modifiers)
    if is_image(path.name):
        entities |= _image_entities(path, where)
    elif is_pipeline_series(named):
        entities |= {key: named[key] for key in ("suffix", "extension")}
    return Row(File(path, entities), cells, where, folder)


def _image_entities(path: Path, where: str) -> dict[str, str]:
    extension = max(filter(path.name.endswith, IMAGE_EXTENSIONS), key=len, default=None)
    if extension is None:
        raise InputError(
            f"{where} names {path.name}, which is not NIfTI, a CIFTI dtseries or a func.gii. "
            "Convert it to one 4-D NIfTI image, as with 3dAFNItoNIFTI or fslmerge -t."
        )
    entities = {"suffix": "bold", "extension": extension}
    if extension == ".func.gii" and (side := _HEMISPHERE.search(path.name)):
        entities["hemi"] = (side[1] or side[2]).upper()
    return entities


def _number_runs(rows: Sequence[Row]) -> None:
    def scan(row: Row) -> tuple[str | None, ...]:
        return *map(row.file.entities.get, ("sub", "ses", "task", "hemi")), row.cells.get("space")

    unnumbered = [row for row in rows if "run" not in row.cells]
    if len(set(map(scan, unnumbered))) < len(unnumbered):
        seen: Counter[tuple[str | None, ...]] = Counter()
        for row in unnumbered:
            seen[scan(row)] += 1
            row.file.entities["run"] = str(seen[scan(row)])


def _check_distinct(rows: Sequence[Row]) -> None:
    """Refuse a file or a run that is listed twice, and labels that would share a cached file."""
    seen: dict[object, Row] = {}
    for row in rows:
        own = row.file.entities
        labels = {key: as_label(own[key]) for key in _ENTITIES.values() if key in own}
        run = *run_key(labels), labels.get("task"), row.cells.get("space"), own.get("hemi")
        if (other := seen.setdefault(row.file.place, row)) is not row:
            raise InputError(
                f"{row.where} lists {row.file.path} again, which is {other.cells['subject']}'s "
                "already. List each file once."
            )
        if (other := seen.setdefault(run, row)) is not row:
            raise InputError(
                f"{row.where} gives {row.file.path.name} the subject, session and run of "
                f"{other.file.path.name}. Give each its own, differing in a letter or a digit."
            )


def _image_run(rows: Sequence[Row], denoising: Denoising) -> Run:
    rows = sorted(rows, key=lambda row: row.file.entities.get("hemi", ""))
    first, entities, defect = rows[0], rows[0].file.entities, ""
    sides = [row.file.entities.get("hemi") for row in rows]
    if entities["extension"] == ".func.gii" and sides != ["L", "R"]:
        defect = f"{first.where} needs a row for each hemisphere, with L and R in the files' names."
    confounds = sidecar = None
    if (denoising.regresses and not is_denoised(entities)) or denoising.fd_thresh:
        confounds = next(filter(None, (row.path_in("confounds") for row in rows)), None)
        if confounds is None:
            defect = (
                f"{first.where} gives no confounds for {first.file.path.name}. Name their file in "
                "a column headed confounds, or use --denoise-strategy none without --fd-thresh."
            )
        elif "compcor" in denoising.denoise_strategy and confounds.with_suffix(".json").exists():
            sidecar = confounds.with_suffix(".json")
    elif denoising.confounds:  # An image that is denoised already can do without.
        confounds = first.path_in("confounds")
    events = first.path_in("events") if denoising.regress_events else None
    if denoising.regress_events and events is None:
        defect = (
            f"{first.where} gives no events for {first.file.path.name}. Name their file in a "
            "column headed events, or leave out --regress-events."
        )
    run = Run(
        f"sub-{entities['sub']}",
        entities,
        tuple(row.file.path for row in rows),
        mask=first.path_in("mask") if entities["extension"] in VOLUME_EXTENSIONS else None,
        confounds=confounds,
        confounds_sidecar=sidecar,
        events=events,
        defect=defect,
    )
    return _checked(run, first)


def _series_run(row: Row) -> Run:
    path, entities = row.file
    if "confounds" in row.cells:
        raise InputError(
            f"{row.where} gives confounds for {path.name}, and parcel series are not denoised "
            "again. List the images, or leave that column out."
        )
    run = Run("", {}, (path,))
    if is_pipeline_series(entities):
        run = Companions(dataset_of(path)).series_run(File(path, parse_name(path.name)))
    return _checked(replace(run, subject=f"sub-{entities['sub']}", entities=entities), row)


def _checked(run: Run, row: Row) -> Run:
    """Add the repetition time, and note the files that are not there."""
    paths = list(filter(None, [*run.files, run.confounds, run.mask, run.events]))
    defect = run.defect
    if absent := [path for path in paths if not os.path.lexists(path)]:
        defect = (
            f"{row.where} names {absent[0]}, which does not exist. Give paths in full, or from "
            "the table's folder."
        )
    unfetched = tuple(path for path in paths if path.is_symlink() and not path.exists())
    return replace(
        run, t_r=_t_r(row) or run.t_r, is_listed=True, defect=defect, unfetched=unfetched
    )


def _t_r(row: Row) -> float | None:
    if "t_r" not in row.cells:
        sidecar = row.file.path.with_name(f"{stem_of(row.file.path.name)}.json")
        return repetition_time([sidecar])[0] if sidecar.exists() else None
    with suppress(ValueError):
        if 0 < (t_r := float(row.cells["t_r"].replace(",", "."))) < 100:
            return t_r
    raise InputError(f"{row.where} gives t_r as {row.cells['t_r']!r}. Give a number of seconds.")
