"""The table of runs: its rows, and the file in which the user writes or confirms them.

BIDS folders and loose files are listed as the same rows, so later steps know one form.
"""

import logging
import os
import re
import tempfile
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .._support.errors import InputError, accepted, object_to
from .._support.files import format_tsv, write_text
from .._support.text_tables import as_number, describe_lookalikes, is_missing, read_rows
from .._support.wording import distinct
from .bids_names import (
    IMAGE_EXTENSIONS,
    as_label,
    is_image,
    is_pipeline_series,
    parse_name,
    printable,
    run_label,
)

Reasons = dict[Path, str]  # why each file is passed over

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
    "outliers": ("outliers",),
}
_ENTITIES = {"subject": "sub", "session": "ses", "task": "task", "run": "run", "space": "space"}
_HEMISPHERE = re.compile(r"(?:^|[._-])(?:([LR])|([lr])h)(?=[._])")


class Row(NamedTuple):
    """One file, with the entities that its name or the user's table gives."""

    path: Path
    entities: dict[str, str]
    person: str = ""  # whose it is, where no ``sub`` entity says
    # What only the user's table states:
    where: str = ""  # the table and the line, as a message begins
    companions: Mapping[str, Path] = {}  # by column
    t_r: float | None = None

    @property
    def subject(self) -> str:
        """The ID that the cohort knows its owner by."""
        return f"sub-{self.entities['sub']}" if "sub" in self.entities else self.person

    @property
    def run(self) -> tuple[str, str]:
        """The subject and the label, which identify a run within its task."""
        return self.subject, run_label(self.entities)


def is_run_table(path: Path) -> bool:
    """Tell a table of runs from a table of series, by its headings."""
    if path.is_file() and path.suffix.lower() in (".tsv", ".csv", ".txt"):
        with suppress(InputError):
            return "path" in _columns(read_rows(path, max_rows=20).cells[0])
    return False


def lists_images(table: Path) -> bool:
    """Tell whether a table of runs lists images, and not parcel series."""
    return is_image(read_run_table(table)[0].path.name)


def read_run_table(table: Path) -> list[Row]:
    """Read the rows. A person's several files with no ``run`` are numbered in the table's order."""
    (header, *body), lines, *_ = read_rows(table)
    columns = _columns(header)
    if lacking := [name for name in ("subject", "path") if name not in columns]:
        raise InputError(
            f"{table} has no column headed {lacking[0]}, only {distinct(header)}. Give a folder, "
            f"or a table with one row for each run and the columns {', '.join(_HEADINGS)}, of "
            "which the first two are needed."
        )
    if not body:
        raise InputError(f"{table} lists no run. Add a row for each.")
    rows = []
    for line, row in zip(lines[1:], body, strict=True):
        cells = {name: row[i] for name, i in columns.items() if not is_missing(row[i])}
        rows.append(_row(cells, f"{table}, line {line},", table.absolute().parent))
    if len({is_image(row.path.name) for row in rows}) > 1:
        raise InputError(f"{table} lists both images and parcel series. List only one kind.")
    if unused := [name for i, name in enumerate(header) if i not in columns.values()]:
        _log.info("These columns of %s are not used: %s.", table.name, distinct(unused))
    subjects = (row.entities["sub"] for row in rows)
    if alike := describe_lookalikes(subjects, f"The column of subjects in {table.name}"):
        object_to("assumed", alike)
    # As in a folder, so that --timing auto knows rest.
    tasks = {parse_name(row.path.name).get("task") for row in rows}
    if "task" not in columns and len(tasks) == 1 and (task := tasks.pop()):
        rows = [row._replace(entities=row.entities | {"task": task}) for row in rows]
    require_once(rows)
    _number_runs(rows)
    _check_distinct(rows)
    return rows


def require_once(rows: Sequence[Row]) -> None:
    """Refuse a file that is given twice. DataLad links equal files to one target, so links stay."""
    seen: dict[Path, Row] = {}
    for row in rows:
        if seen.setdefault(row.path.parent.resolve() / row.path.name, row) is not row:
            raise InputError(f"{row.where} {row.path} is given twice. Give it once.".strip())


def ask_who_is_who(rows: Sequence[Row], doubt: str, folder: Path | None, differ: bool) -> None:
    """Stop with the rows as a draft. Only if all names `differ` can each be taken for a person."""
    cause = f"The files' names do not settle who is who: {doubt}."
    if differ and "assumed" in accepted():
        object_to("assumed", cause)
        return
    draft = pd.DataFrame({"subject": [row.subject for row in rows]})
    for column in ("session", "task", "run"):
        draft[column] = [row.entities.get(_ENTITIES[column]) for row in rows]
    draft["path"] = [str(row.path.absolute()) for row in rows]
    text = format_tsv(draft)
    folder = folder or Path(tempfile.mkdtemp(prefix="funfmc-"))
    path = folder / f"runs_draft_{zlib.crc32(os.fsencode(text)):08x}.tsv"
    if not path.exists():  # or else it may hold the user's corrections
        write_text(path, text)
    way_out = " If each name is a person, give --accept assumed." if differ else ""
    raise InputError(
        f"{cause} A draft of the table of runs is saved as {path}. Give one person's files the "
        "same subject, and each its session or run, and delete the rows that do not belong. Then "
        f"give that table in place of the files.{way_out}"
    )


def _columns(header: Sequence[str]) -> dict[str, int]:
    headings = [re.sub(r"[\W_]", "", cell.lower()) for cell in header]
    found = {
        name: [headings.index(heading) for heading in spellings if heading in headings]
        for name, spellings in _HEADINGS.items()
    }
    return {name: positions[0] for name, positions in found.items() if positions}


def _row(cells: dict[str, str], where: str, folder: Path) -> Row:
    if lacking := [name for name in ("subject", "path") if name not in cells]:
        raise InputError(f"{where} has no {lacking[0]}. Fill it in, or delete the row.")
    paths: dict[str, Path] = {
        column: folder / os.path.expanduser(cells[column])  # noqa: PTH111 - keeps an unknown ~name
        for column in ("path", "confounds", "mask", "events", "outliers")
        if column in cells
    }
    path = paths.pop("path")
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
    t_r = as_number(cells["t_r"]) if "t_r" in cells else None
    if t_r is not None and not 0 < t_r < 100:
        raise InputError(f"{where} gives t_r as {cells['t_r']!r}. Give a number of seconds.")
    return Row(path, entities, where=where, companions=paths, t_r=t_r)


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
    scans = [(row, _scan(row.entities)) for row in rows if "run" not in row.entities]
    if len({scan for _, scan in scans}) < len(scans):
        _log.info("A person's files are runs 1, 2 and so on, in the order of the table of runs.")
        seen: Counter[object] = Counter()
        for row, scan in scans:
            seen[scan] += 1
            row.entities["run"] = str(seen[scan])


def _scan(entities: Mapping[str, str]) -> tuple[str | None, ...]:
    return run_label(entities), *map(entities.get, ("sub", "task", "hemi", "space", "den"))


def _check_distinct(rows: Sequence[Row]) -> None:
    """Refuse a run that is listed twice, and labels that would share a cached file."""
    seen: dict[object, Row] = {}
    for row in rows:
        spelt = as_label if is_image(row.path.name) else str
        run = _scan({key: spelt(label) for key, label in row.entities.items()})
        if (other := seen.setdefault(run, row)) is not row:
            raise InputError(
                f"{row.where} gives {row.path.name} the subject, session and run of "
                f"{other.path.name}. Give each its own, differing in a letter or a digit."
            )
