"""From paths and folders to series files, each with the entities that its name gives."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..._cohort import natural_key
from ..._errors import InputError
from ._folders import File, has_bold, pipeline_folders, walk
from ._names import Entities, parse_name, printable

_log = logging.getLogger(__name__)

_EXTENSIONS = (".npz", ".npy", ".mat", ".tsv", ".csv", ".txt", ".1d", ".dat")
_NOT_SERIES = re.compile(
    r"(?i)(participants|readme|license|changes)\b"
    r"|.*_(dseg|events|scans|sessions|motion|outliers|relmat|conmat|coverage|design)\."
    r"|.*confounds"
)
_ENTITY = re.compile(r"(?:^|_)(sub|ses|task|acq|dir|run)-([A-Za-z0-9]+)(?=[_.]|$)")


def holds_series(folder: Path, *, prefer_images: bool = False) -> bool:
    """Tell whether a folder is to be read as parcel series. XCP-D's has images too."""
    first = next(_in_folder(folder), None) if folder.is_dir() else None
    if first is None or not any(map(has_bold, [folder, *pipeline_folders(folder)])):
        return first is not None
    if prefer_images or not is_pipeline_series(first.entities):
        return False
    _log.info("Using the parcel series in %s. To use its images, give --space.", folder)
    return True


def find_series(paths: Sequence[Path]) -> list[File]:
    """List files in the order given, and a folder's in the order of their names."""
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
            raise InputError(
                f"{path} holds no parcel series. Give a folder of npz, npy, mat or text files, or "
                "one with sub-*/func/*_timeseries.tsv. For fMRIPrep's images, use funfmc-neuro "
                "(load_bids in Python)."
            )
    seen: dict[Path, File] = {}
    for file in files:
        # DataLad links files with equal content to one target, so only folders are resolved.
        if seen.setdefault(file.path.parent.resolve() / file.path.name, file) is not file:
            raise InputError(f"{file.path} is given twice. Give each file once.")
    return files


def is_pipeline_series(entities: Entities) -> bool:
    """Tell a pipeline's ``sub-*_timeseries.tsv``, which has companions beside it."""
    return (
        "sub" in entities
        and entities.get("suffix") == "timeseries"
        and entities["extension"] == ".tsv"
        and entities.get("desc") != "confounds"
        and ("atlas" in entities or "seg" in entities)
    )


def common_path(files: Sequence[File]) -> Path:
    """Give the file or folder that stands for all of them in a message."""
    return Path(os.path.commonpath([file.path.absolute() for file in files]))


def name_subjects(files: Sequence[File]) -> list[str]:
    """Name each file's subject, by its entities or else by what sets its path apart."""
    stems = [Path(file.path.name.removesuffix(".gz")).stem for file in files]
    if len(set(stems)) < len({file.path.parent / s for file, s in zip(files, stems, strict=True)}):
        root = common_path(files)
        folders = [file.path.absolute().parent.relative_to(root).parts for file in files]
        is_same = len(set(stems)) == 1
        stems = [
            "/".join(f if is_same else (*f, s)) or s for f, s in zip(folders, stems, strict=True)
        ]
    return [
        f"sub-{entities['sub']}" if "sub" in entities else printable(stem)
        for (_, entities), stem in zip(files, stems, strict=True)
    ]


def _in_folder(folder: Path) -> Iterator[File]:
    """Yield a pipeline's series, or else the loose files of a folder that is not a dataset."""
    # Of a study's derivatives, fMRIPrep's images come before another tool's series.
    known = [p for p in pipeline_folders(folder) if re.search("(?i)xcp|giga|fmriprep", p.name)]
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
    if "sub" in (entities := parse_name(path.name)):
        return entities
    folders = [part for part in path.parts[-4:-1] if _ENTITY.fullmatch(part)]
    return dict(_ENTITY.findall("_".join([*folders, path.name])))
