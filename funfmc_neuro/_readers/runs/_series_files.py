"""From paths and folders to series files, each with the entities that its name gives."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..._cohort import natural_key
from ..._errors import InputError
from .._json import read_json
from ._folders import File, Reasons, has_bold, pipeline_folders, unplaced_images, walk
from ._names import PTSERIES, Entities, parse_name, stem_of
from ._strays import find_strays, holds_images, why_not_series

_log = logging.getLogger(__name__)

SERIES_VERSION_KEY = "FunFMCSeriesVersion"

_EXTENSIONS = (".npz", ".npy", ".mat", ".tsv", ".csv", ".txt", ".1d", ".dat", ".netts", PTSERIES)
_NOT_SERIES = re.compile(
    r"(?i)(participants|readme|license|changes)\b"
    r"|.*_(dseg|events|scans|sessions|motion|outliers|relmat|conmat|coverage|design)\."
    r"|.*confounds"
)
_ENTITY = re.compile(r"(?:^|_)([a-z]+)-([A-Za-z0-9]+)(?=[_.]|$)")
_OF_ANY_NAME = ("ses", "task", "acq", "dir", "run")


def holds_series(folder: Path, *, prefer_images: bool = False) -> bool:
    """Tell whether a folder is to be read as parcel series. XCP-D's has images too."""
    files = _in_folder(folder) if folder.is_dir() else []
    first = next(filter(_may_be_series, files), None)
    if first is None or not any(map(has_bold, [folder, *pipeline_folders(folder)])):
        return first is not None
    if prefer_images or not is_pipeline_series(first.entities):
        return False
    _log.info("Using the parcel series in %s. To use its images, give --space.", folder)
    return True


def find_series(paths: Sequence[Path]) -> tuple[list[File], Reasons]:
    """List files in the order given, and a folder's by name, with why some are no series."""
    if not paths:
        raise InputError("No files were given. Check the pattern that was to match them.")
    files: list[File] = []
    for path in paths:
        if not os.path.lexists(path):
            raise InputError(f"{path} does not exist. Check the path.")
        if not path.is_dir():
            files.append(File(path, _entities(path)))
        elif found := sorted(_in_folder(path), key=lambda file: natural_key(str(file.path))):
            files += found
        else:
            raise _no_series(path)
    seen: dict[Path, File] = {}
    for file in files:
        if seen.setdefault(file.place, file) is not file:
            raise InputError(f"{file.path} is given twice. Give each file once.")
    loose = [file for file in files if not is_pipeline_series(file.entities)]
    strays = find_strays(loose, in_folders={file.path for file in loose} - set(paths))
    if len(strays) == len(files):
        first, reason = next(iter(strays.items()))
        raise _no_series(paths[0], f" {first.name} is left out, as {reason}.")
    return files, strays


def is_pipeline_series(entities: Entities) -> bool:
    """Tell a pipeline's ``sub-*_timeseries.tsv`` or CIFTI series, which has companions."""
    return (
        "sub" in entities
        and entities.get("suffix") == "timeseries"
        and entities["extension"] in (".tsv", PTSERIES)
        and entities.get("desc") != "confounds"
        and ("atlas" in entities or "seg" in entities)
    )


def is_our_own(path: Path) -> bool:
    """Tell a table that funfmc-neuro extracted, and so one that joins no runs."""
    with suppress(InputError):
        return SERIES_VERSION_KEY in read_json(path.with_suffix(".json"))
    return False


def _may_be_series(file: File) -> bool:
    if is_pipeline_series(file.entities):
        return True
    return not why_not_series(file.path, holds_images(file.path.parent))


def _no_series(path: Path, left_out: str = "") -> InputError:
    remedy = unplaced_images(path) or (
        "Give a folder of npz, npy, mat, ptseries or text files, or one with "
        "sub-*/func/*_timeseries.tsv."
    )
    return InputError(
        f"{path} holds no parcel series.{left_out} {remedy} For images, use funfmc-neuro "
        "(load_bids in Python)."
    )


def _in_folder(folder: Path) -> Iterator[File]:
    """Yield a pipeline's series, or else the loose files of a folder that is not a dataset."""
    # Of a study's derivatives, fMRIPrep's images come before another tool's series.
    tools = "(?i)xcp|giga|halfpipe|fmriprep"
    known = [path for path in pipeline_folders(folder) if re.search(tools, path.name)]
    home = known[0] if len(known) == 1 and "fmriprep" not in known[0].name.lower() else folder
    tables = (file for file in walk(home) if is_pipeline_series(file.entities))
    if first := next(tables, None):
        yield first
        yield from tables
        return
    is_dataset = (folder / "dataset_description.json").exists()
    for path, entities in walk(folder):
        if _is_loose(path) and (not is_dataset or entities.get("suffix") == "timeseries"):
            yield File(path, _entities(path))


def _is_loose(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    return name.endswith(_EXTENSIONS) and not _NOT_SERIES.match(name)


def _entities(path: Path) -> dict[str, str]:
    """Parse a BIDS name, or pick the entities out of a name and folders that are nearly so."""
    if "sub" in (entities := parse_name(path.name)) and is_pipeline_series(entities):
        return entities
    folders = [part for part in path.parts[-4:-1] if part.startswith("sub-")]
    folders += [p for p in path.parts[-4:-1] if p.partition("-")[0] in _OF_ANY_NAME]
    found = dict(_ENTITY.findall("_".join([*folders, stem_of(path.name)])))
    if "sub" in found:
        return found | entities
    return {key: value for key, value in found.items() if key in _OF_ANY_NAME}
