"""Building a run from its rows, with its companions: confounds, mask, events and sidecars."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .._cohort.datasets import raw_datasets
from .._cohort.run_store import run_name
from .._support.errors import InputError
from .._support.files import read_json
from .bids_folders import dataset_of, list_folder
from .bids_names import (
    VOLUME_EXTENSIONS,
    acquisition,
    is_bold,
    is_denoised,
    is_pipeline_series,
    parse_name,
    run_label,
    stem_of,
    unknown_entities,
)
from .user_table import Row

#: A folder's files by their suffix, each with the entities of its acquisition.
_Kinds = dict[str, list[tuple[Row, dict[str, str]]]]

_TABLES = (".tsv", ".csv", ".mat")

_WAYS_OUT = {
    "confounds": "use --denoise-strategy none without --confounds and --fd-thresh",
    "events": "leave out --regress-events",
}


@dataclass(frozen=True)
class Run:
    """Whose run it is, and what to read. `files` holds one path, or two hemispheres."""

    subject: str
    entities: dict[str, str]
    files: tuple[Path, ...]
    mask: Path | None = None
    confounds: Path | None = None
    confounds_sidecar: Path | None = None
    outliers: Path | None = None  # the volumes that XCP-D, ABCD or the user censored
    quality: Path | None = None  # XCP-D's summary, which counts the dummy scans that it cut off
    events: Path | None = None
    start_time: float = 0  # of the first volume that was acquired, in the events' seconds
    motion: Path | None = None
    sidecars: tuple[Path, ...] = ()  # of a table of series, the most specific first
    t_r: float | None = None
    is_t_r_listed: bool = False  # in a table of runs, and not in a sidecar
    unfetched: tuple[Path, ...] = ()
    is_listed: bool = False  # in a table of runs, whose subject holds whatever the file says
    defect: str = ""  # why it cannot be read, if so

    @property
    def label(self) -> str:
        """Its name among its subject's runs, as in ``ses-1_run-2``."""
        return run_label(self.entities)

    @property
    def name(self) -> str:
        """The subject and the label, as in ``sub-01_run-2``."""
        return run_name(self.subject, self.label)

    @property
    def is_aroma(self) -> bool:
        """Whether ICA-AROMA has removed its motion, and left its drift and physiology."""
        return any(mark in self.entities.get("desc", "").lower() for mark in ("aroma", "aggr"))


class Needs(NamedTuple):
    """What the denoising of images reads."""

    regressors: bool  # unless an image is denoised already
    confounds: bool  # even then
    components: bool  # as the confounds' sidecar describes them
    events: bool


def build_runs(rows: Iterable[Row], needs: Needs | None, root: Path | None) -> list[Run]:
    """Make a run of each row, or of two hemispheres' rows. Parcel series have no `needs`.

    Companions are those that the user's table names, or else those of the BIDS dataset: `root`, or
    the one around a file that a pipeline named.
    """
    by_run = defaultdict(list)
    for row in rows:
        by_run[row.run].append(row)
    list_kinds, find_raw = cache(_list_kinds), cache(raw_datasets)
    runs = []
    for own in by_run.values():
        path = own[0].path
        is_named = is_bold(parse_name(path.name)) if needs else is_pipeline_series(own[0].entities)
        home = root or (dataset_of(path) if is_named else None)
        beside = _Beside(path, [home, *find_raw(home)], list_kinds) if home else None
        runs.append(_build_run(own, needs, beside))
    return runs


def _build_run(rows: Sequence[Row], needs: Needs | None, beside: "_Beside | None") -> Run:
    is_surface = rows[0].entities.get("extension") == ".func.gii"
    rows = sorted(rows, key=lambda row: row.entities.get("hemi", "")) if is_surface else rows[:1]
    first, files = rows[0], tuple(row.path for row in rows)
    run = Run(first.subject, first.entities, files, is_listed=bool(first.where))
    run = replace(run, is_t_r_listed=bool(first.t_r))
    timing, needs_events = None, bool(needs and needs.events)

    def find(kind: str, is_needed: bool) -> Path | None:
        stated = (row.companions[kind] for row in rows if kind in row.companions)
        path = next(stated, None) or (beside.find(kind) if beside else None)
        if is_needed and path is None:
            name = "*_events.tsv" if kind == "events" else "*_desc-confounds_timeseries.tsv"
            remedy = f"Name it in a column headed {kind}" if first.where else f"Restore its {name}"
            raise InputError(f"{first.path} has no {kind} file. {remedy}, or {_WAYS_OUT[kind]}.")
        return path

    try:
        if is_surface and [row.entities.get("hemi") for row in rows] != ["L", "R"]:
            raise InputError(
                f"{first.path} needs one hemi-L and one hemi-R file. Restore the missing one. In a "
                "table of runs, give each hemisphere a row, with L and R in the files' names."
            )
        is_raw = not is_denoised(run.entities) or run.is_aroma
        if needs:
            # Even with nothing to regress, the table says which volumes are not steady.
            is_needed = needs.confounds or (needs.regressors and is_raw)
            table = find("confounds", is_needed) if is_needed or is_raw else None
            mask = find("mask", False) if run.entities["extension"] in VOLUME_EXTENSIONS else None
            run = replace(run, confounds=table, mask=mask)
            if table and needs.components and os.path.lexists(table.with_suffix(".json")):
                run = replace(run, confounds_sidecar=table.with_suffix(".json"))
        elif "confounds" in first.companions:
            raise InputError(
                f"{first.where} gives confounds for {first.path.name}, and parcel series are not "
                "denoised again. List the images, or leave that column out."
            )
        elif beside:
            run = replace(run, motion=beside.table("motion"), sidecars=beside.run_sidecars())
        if beside and not (needs and is_raw):
            run = replace(run, outliers=beside.table("outliers"), quality=beside.table("qc"))
        run = replace(run, outliers=first.companions.get("outliers", run.outliers))

        sidecars = beside.sidecars() if beside else []
        namesake = first.path.with_name(f"{stem_of(first.path.name)}.json")
        if (first.where or not beside) and namesake.exists():
            sidecars.insert(0, namesake)
        t_r, timing = (first.t_r, None) if first.t_r else _seconds(sidecars, "RepetitionTime", 0)
        run = replace(run, t_r=t_r, events=find("events", needs_events))
        # fMRIPrep's slice-timing correction moves the first volume to a later time.
        with nullcontext() if needs_events else suppress(InputError):
            run = replace(run, start_time=_seconds(sidecars, "StartTime", -100)[0] or 0)
    except InputError as error:
        run = replace(run, defect=str(error))

    companions = [run.mask, run.confounds, run.confounds_sidecar, run.outliers, timing]
    companions += [run.events, run.quality] if needs_events else []
    absent = [path for path in (*run.files, *companions) if path and not path.exists()]
    if lacking := [path for path in absent if not path.is_symlink()]:
        cause = f"{first.where} names {lacking[0]}, which does not exist"
        return replace(run, defect=f"{cause}. Give paths in full, or from the table's folder.")
    return replace(run, unfetched=tuple(absent))


def _seconds(sidecars: Sequence[Path], key: str, least: float) -> tuple[float | None, Path | None]:
    """Give the first time that is stated and its sidecar, or none and the unfetched link."""
    for path in sidecars:
        if not path.exists():
            return None, path
        content = read_json(path) if path.stat().st_size else {}
        frequency = content.get("SamplingFrequency")
        if isinstance(frequency, int | float) and frequency > 0:
            content["RepetitionTime"] = content.get("RepetitionTime", 1 / frequency)
        if (value := content.get(key)) is None:
            continue
        if type(value) not in (int, float) or not least < value < 100:
            raise InputError(f"{path} gives the {key} {value!r}. Give it as a number of seconds.")
        return float(value), path
    return None, None


class _Beside:
    """Finds one file's companions in its derivatives, and in the raw dataset that holds those."""

    def __init__(self, path: Path, roots: list[Path], list_kinds: Callable[[Path], _Kinds]) -> None:
        self._path, self._entities, self._list_kinds = path, parse_name(path.name), list_kinds
        self._root, *self._raw_roots = roots

    def find(self, kind: str) -> Path | None:
        """Find what a table of runs would name under ``confounds``, ``events`` or ``mask``."""
        if kind == "confounds":
            return self.table("timeseries", "regressors", desc="confounds")
        if kind == "events":
            roots = [self._root, *self._raw_roots]
            return next((p for root in roots for p in self._inherited(kind, root, ".tsv")), None)
        masks = [
            row
            for row in self._of_same_acquisition("mask", *VOLUME_EXTENSIONS)
            if row.entities.get("desc") == "brain"
            and all(row.entities.get(key) == self._entities.get(key) for key in ("space", "cohort"))
        ]
        masks.sort(key=lambda row: row.entities.get("res") != self._entities.get("res"))
        return masks[0].path if masks else None

    def table(self, *suffixes: str, desc: str | None = None) -> Path | None:
        """Find a table of the same acquisition."""
        tables = (row for own in suffixes for row in self._of_same_acquisition(own, *_TABLES))
        return next((row.path for row in tables if desc in (None, row.entities.get("desc"))), None)

    def sidecars(self) -> list[Path]:
        """List its own, then its run's images', as older fMRIPrep's surfaces and XCP-D need."""
        siblings = self._of_same_acquisition("bold", ".json")
        others = [row.path for row in sorted(siblings, key=lambda row: -len(row.entities))]
        for raw_root in self._raw_roots:
            others += self._inherited("bold", raw_root)
        own = self._inherited(self._entities["suffix"], self._root)
        return [*own, *filter(Path.exists, others)]  # Only its own must be fetched.

    def run_sidecars(self) -> tuple[Path, ...]:
        """List the sidecars of this run's series alone, as counts of volumes are not inherited."""
        own = {row.path.name for row in self._of_same_acquisition("timeseries", ".json")}
        return tuple(path for path in self._inherited("timeseries", self._root) if path.name in own)

    def _of_same_acquisition(self, suffix: str, *extensions: str) -> list[Row]:
        """List exact matches, then the files that all its echoes, parts or versions share."""
        ours = acquisition(self._entities)
        needed = ours.keys() - {"echo", "part", *unknown_entities(ours)}
        siblings = self._list_kinds(self._path.parent)[suffix]
        fitting = [(row, own) for row, own in siblings if own.items() <= ours.items()]
        fitting.sort(key=lambda pair: -len(pair[1]))
        rows = (row for row, own in fitting if needed <= own.keys())
        return [row for row in rows if row.entities["extension"] in extensions]

    def _inherited(self, suffix: str, root: Path, extension: str = ".json") -> Iterator[Path]:
        """Follow BIDS inheritance: the nearest folder first, and the most specific name in it."""
        wanted = self._entities | acquisition(self._entities)
        wanted |= {"suffix": suffix, "extension": extension}
        below_root = self._path.absolute().parent.relative_to(self._root)
        for folder in [below_root, *below_root.parents]:
            fitting = [
                row
                for row, acquired in self._list_kinds(root / folder)[suffix]
                if (row.entities | acquired).items() <= wanted.items()
            ]
            yield from (row.path for row in sorted(fitting, key=lambda row: -len(row.entities)))


def _list_kinds(folder: Path) -> _Kinds:
    kinds = defaultdict(list)
    for row in list_folder(folder)[0] if os.access(folder, os.R_OK) else []:
        kinds[row.entities.get("suffix", "")].append((row, acquisition(row.entities)))
    return kinds
