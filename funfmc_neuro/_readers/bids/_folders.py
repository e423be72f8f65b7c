"""Locating the derivatives, and listing their functional files."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..._errors import InputError
from .._json import read_json
from ._names import listed, parse_name

IMAGE_EXTENSIONS = (".nii.gz", ".nii", ".dtseries.nii", ".func.gii")


class File(NamedTuple):
    """A path, and the entities in its name: none if the name is not BIDS."""

    path: Path
    entities: dict[str, str]

    @property
    def is_bold(self) -> bool:
        """Whether it is a processed run. Raw runs have neither ``space`` nor ``desc``."""
        return (
            self.entities.get("suffix") == "bold"
            and self.entities["extension"] in IMAGE_EXTENSIONS
            and "sub" in self.entities
            and ("space" in self.entities or "desc" in self.entities)
        )


def list_folder(folder: Path) -> tuple[list[File], list[Path]]:
    """List the files, unfetched links among them, and the subfolders, but nothing hidden."""
    try:
        with os.scandir(folder) as scan:
            entries = sorted((e.name, e.is_dir()) for e in scan if not e.name.startswith("."))
    except OSError as error:
        raise InputError(f"Could not list {folder}: {error.strerror}. Check that path.") from error
    files = [File(folder / name, parse_name(name)) for name, is_dir in entries if not is_dir]
    return files, [folder / name for name, is_dir in entries if is_dir]


def walk(
    folder: Path,
    wants_subject: Callable[[str], bool] = lambda label: True,
    levels: tuple[str, ...] = ("sub", "ses", "func"),
) -> Iterator[list[File]]:
    """Yield each folder's files, from `folder` down to ``sub-*/ses-*/func``; any level may lack."""
    files, subfolders = list_folder(folder)
    yield files
    for subfolder in subfolders:
        level, _, label = subfolder.name.partition("-")
        if level in levels and (level != "sub" or wants_subject(label)):
            yield from walk(subfolder, wants_subject, levels[levels.index(level) + 1 :])


def holds_bold_images(folder: str | os.PathLike[str]) -> bool:
    """Tell whether a folder, or a pipeline's folder within it, has processed BOLD images."""
    folder = Path(folder)
    return folder.is_dir() and (_has_bold(folder) or bool(_pipelines(folder)))


def find_derivatives(root: Path) -> Path:
    """Give `root` itself, or the one pipeline's folder within it."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder of fMRIPrep's output.")
    if _has_bold(root):
        return root
    pipelines = _pipelines(root)
    preferred = [path for path in pipelines if "fmriprep" in path.name.lower()] or pipelines
    if len(preferred) > 1:
        raise InputError(
            f"{root} holds several derivatives: {listed(map(str, preferred))}. Give one of them."
        )
    if not preferred:
        raise InputError(
            f"{root} has no preprocessed BOLD images, such as sub-01/func/sub-01_task-rest_"
            "space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz. Give the folder of fMRIPrep's "
            "output, or a BIDS folder that has it under derivatives/."
        )
    return preferred[0]


def describe_pipeline(root: Path) -> dict[str, str]:
    """Give the ``source`` and ``source_version`` that the dataset states, if it does."""
    try:
        description = read_json(root / "dataset_description.json")
        pipeline = (description.get("GeneratedBy") or [description["PipelineDescription"]])[0]
        fields = {"source": "Name", "source_version": "Version"}
        return {key: str(pipeline[field]) for key, field in fields.items() if field in pipeline}
    except (InputError, LookupError, TypeError):
        return {}


def _has_bold(folder: Path) -> bool:
    return any(file.is_bold for files in walk(folder) for file in files)


def _pipelines(root: Path) -> list[Path]:
    """Look under ``derivatives/``, and for the ``fmriprep/`` that versions before 21 added."""
    parent = root if root.resolve().name == "derivatives" else root / "derivatives"
    folders = [parent, *list_folder(parent)[1]] if parent.is_dir() else []
    folders += [folder / "fmriprep" for folder in [root, *folders]]
    return [folder for folder in dict.fromkeys(folders) if folder.is_dir() and _has_bold(folder)]
