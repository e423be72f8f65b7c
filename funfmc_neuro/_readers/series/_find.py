"""From paths and folders to series files, each with the entities that its name gives."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..._cohort import natural_key
from ..._errors import InputError, warn
from ..bids import File, list_folder, parse_name, run_label, walk
from ._offer import printable

Source = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

ARRAY_EXTENSIONS = (".npz", ".npy", ".mat")
_TEXT_EXTENSIONS = (".tsv", ".csv", ".txt", ".1d", ".dat")
_NOT_SERIES = re.compile(
    r"(?i)(participants|readme|license|changes)\b"
    r"|.*_(dseg|events|scans|sessions|motion|outliers|relmat|conmat|coverage|design)\."
    r"|.*confounds"
)
_ENTITY = re.compile(r"(?:^|_)(sub|ses|task|acq|dir|run)-([A-Za-z0-9]+)(?=[_.]|$)")


def holds_parcel_series(folder: str | os.PathLike[str]) -> bool:
    """Tell whether `load_timeseries` would find anything to read in a folder."""
    return Path(folder).is_dir() and next(_in_folder(Path(folder)), None) is not None


def find_files(source: Source) -> list[File]:
    """List files in the order given, and a folder's in the order of their names."""
    paths = [Path(p) for p in ([source] if isinstance(source, str | os.PathLike) else source)]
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


def is_derivative(file: File) -> bool:
    """Tell a pipeline's ``sub-*_timeseries.tsv``, which has companions beside it."""
    return (
        "sub" in file.entities
        and file.entities.get("suffix") == "timeseries"
        and file.entities["extension"] == ".tsv"
        and file.entities.get("desc") != "confounds"
        and ("atlas" in file.entities or "seg" in file.entities)
    )


def name_subjects(files: Sequence[File]) -> bool:
    """Tell whether every file's name says whose it is."""
    return all("sub" in file.entities for file in files)


def common_path(files: Sequence[File]) -> Path:
    """Give the file or folder that stands for all of them in a message."""
    return Path(os.path.commonpath([file.path.absolute() for file in files]))


def owners(files: Sequence[File]) -> list[tuple[str, str]]:
    """Name each file's subject and run, by its entities or else by what sets its path apart."""
    stems = [Path(file.path.name.removesuffix(".gz")).stem for file in files]
    if len(set(stems)) < len({file.path.parent / s for file, s in zip(files, stems, strict=True)}):
        root = common_path(files)
        folders = [file.path.absolute().parent.relative_to(root).parts for file in files]
        is_same = len(set(stems)) == 1
        stems = [
            "/".join(f if is_same else (*f, s)) or s for f, s in zip(folders, stems, strict=True)
        ]
    return [
        (f"sub-{entities['sub']}" if "sub" in entities else printable(stem), run_label(entities))
        for (_, entities), stem in zip(files, stems, strict=True)
    ]


def warn_of_repeated_people(subjects: Iterable[str]) -> None:
    """Warn of subjects like ``s1_run1`` and ``s1_run2``, who are probably one person."""
    people: dict[str, str] = {}
    for subject in subjects:
        person = re.sub(r"(?i)(?<![a-z])(run|ses|session|visit)[-_ ]?\d+", "", subject)
        if re.search(r"\d", person) and (other := people.setdefault(person, subject)) != subject:
            warn(
                f"{other} and {subject} are taken to be two people. If they are runs of one, "
                "name the files like sub-01_run-1.csv, so that they are joined in time."
            )
            return


def _in_folder(folder: Path) -> Iterator[File]:
    """Yield a pipeline's series, or else the loose files of a folder that is not a dataset."""
    is_dataset = (folder / "dataset_description.json").exists()
    found = False
    for files in walk(_pipeline_folder(folder)):
        for file in filter(is_derivative, files):
            found = True
            yield file
    if not found:
        for files in walk(folder):
            for path, entities in files:
                if _is_loose(path) and (not is_dataset or entities.get("suffix") == "timeseries"):
                    yield File(path, _entities(path))


def _pipeline_folder(folder: Path) -> Path:
    """Look under ``derivatives/`` for XCP-D or giga_connectome, unless fMRIPrep is there too."""
    parent = folder if folder.resolve().name == "derivatives" else folder / "derivatives"
    pipelines = list_folder(parent)[1] if parent.is_dir() else []
    if any("fmriprep" in path.name.lower() for path in pipelines):
        return folder
    known = [path for path in pipelines if re.search("(?i)xcp|giga", path.name)]
    return known[0] if len(known) == 1 else folder


def _is_loose(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    return name.endswith(ARRAY_EXTENSIONS + _TEXT_EXTENSIONS) and not _NOT_SERIES.match(name)


def _entities(path: Path) -> dict[str, str]:
    """Parse a BIDS name, or pick the entities out of a name and folders that are nearly so."""
    if "sub" in (entities := parse_name(path.name)):
        return entities
    folders = [part for part in path.parts[-4:-1] if _ENTITY.fullmatch(part)]
    return dict(_ENTITY.findall("_".join([*folders, path.name])))
