"""Locating the derivatives, and listing their functional files."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .._support.errors import InputError
from .._support.files import read_json
from .._support.wording import distinct
from .bids_names import PTSERIES, parse_name

VOLUME_EXTENSIONS = (".nii.gz", ".nii")
IMAGE_EXTENSIONS = (*VOLUME_EXTENSIONS, ".dtseries.nii", ".func.gii")

Reasons = dict[Path, str]  # why each file is passed over

_ANY_IMAGE = re.compile(r"\.(nii|img|hdr|BRIK|HEAD|mgz|gii)(\.gz)?$")
_NOT_BOLD = re.compile(r"(?i)mask|T[12]w?[._]|anat|dseg|probseg|ref[._]|mean|atlas\.")
_MOST_FOLDERS = 500
LEVEL_REMEDY = "If fMRIPrep ran with --level minimal or resampling, run it again with --level full."


class File(NamedTuple):
    """A path, and the entities in its name: none if the name is not BIDS."""

    path: Path
    entities: dict[str, str]

    @property
    def place(self) -> Path:
        """One path for each file. DataLad links equal files to one target, so links stay."""
        return self.path.parent.resolve() / self.path.name

    @property
    def is_bold(self) -> bool:
        """Whether it is a processed run. Raw runs have neither ``space`` nor ``desc``."""
        return (
            self.entities.get("suffix") == "bold"
            and self.entities["extension"] in IMAGE_EXTENSIONS
            and "sub" in self.entities
            and ("space" in self.entities or "desc" in self.entities)
        )

    @property
    def looks_like_bold(self) -> bool:
        """Whether it is a processed run, or is meant as one under a name that is not BIDS."""
        endings = tuple(f"_bold{extension}" for extension in IMAGE_EXTENSIONS)
        is_meant = self.path.name.startswith("sub-") and self.path.name.endswith(endings)
        return self.is_bold if self.entities else is_meant


def why_misnamed(file: File, root: Path) -> str:
    """Say why a name cannot be trusted, if it cannot."""
    if not file.entities:
        return "its name is not BIDS: labels may hold only letters and digits"
    for folder in file.path.parent.relative_to(root).parts:
        key, _, label = folder.partition("-")
        if label and file.entities.get(key) != label:
            return f"its name does not match its folder, {folder}"
    return ""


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
    levels: tuple[str, ...] = ("sub", "ses", "func", "task"),
) -> Iterator[File]:
    """Yield the files from `folder` down to ``sub-*/ses-*/func/task-*``; any may lack."""
    files, subfolders = list_folder(folder)
    yield from files
    for subfolder in subfolders:
        level, _, label = subfolder.name.partition("-")
        if level in levels and (level != "sub" or wants_subject(label)):
            yield from walk(subfolder, wants_subject, levels[levels.index(level) + 1 :])


def pipeline_folders(root: Path) -> list[Path]:
    """List ``derivatives/`` and its folders, and the ``fmriprep/`` of versions before 21."""
    parent = root if root.resolve().name == "derivatives" else root / "derivatives"
    folders = [parent, *list_folder(parent)[1]] if parent.is_dir() else []
    folders += [folder / "fmriprep" for folder in [root, *folders]]
    return [folder for folder in dict.fromkeys(folders) if folder.is_dir()]


def has_bold(folder: Path) -> bool:
    """Tell whether a pipeline's folder has processed BOLD images."""
    return any(file.is_bold for file in walk(folder))


def find_derivatives(root: Path) -> Path:
    """Give `root` itself, or the one pipeline's folder within it."""
    if not root.is_dir():
        raise InputError(
            f"{root} is not a folder. Give the folder of fMRIPrep's output, or a table of runs."
        )
    if has_bold(root):
        return root
    pipelines = list(filter(has_bold, pipeline_folders(root)))
    preferred = [path for path in pipelines if "fmriprep" in path.name.lower()] or pipelines
    if len(preferred) > 1:
        raise InputError(
            f"{root} holds several derivatives: {distinct(map(str, preferred))}. Give one of them."
        )
    if not preferred:
        remedy = "Give the folder of fMRIPrep's output, or a BIDS folder that has it under "
        remedy = f"{remedy}derivatives/. {unplaced_images(root)}".strip()
        if any(map(is_unfinished, [root, *pipeline_folders(root)])):
            remedy = LEVEL_REMEDY
        raise InputError(
            f"{root} has no preprocessed BOLD images, such as sub-01/func/sub-01_task-rest_"
            "space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz. " + remedy
        )
    return preferred[0]


def is_image(name: str) -> bool:
    """Tell the name of an image in any usual format, whether or not we read that."""
    return _ANY_IMAGE.search(name) is not None and not name.endswith(PTSERIES)


def is_unfinished(folder: Path) -> bool:
    """Tell whether fMRIPrep left the references and transforms that precede its BOLD images."""
    return any(
        file.entities.get("suffix") == "boldref" or file.entities.get("from") == "boldref"
        for file in walk(folder)
    )


def unplaced_images(folder: Path) -> str:
    """Name a folder's images, if it has any, and say how to have them read."""
    names = {
        name
        for _, _, files in islice(os.walk(folder), _MOST_FOLDERS)
        for name in filter(is_image, files)
        if not name.startswith(".")
    }
    shown = {name for name in names if not _NOT_BOLD.search(name)} or names
    return bool(names) * (
        f"Its images ({distinct(shown, 3)}) are not named as fMRIPrep names them. To use "
        "them, give "
        "a table of runs in place of the folder: a TSV with the columns subject and path."
    )


def common_path(files: Sequence[File]) -> Path:
    """Give the file or folder that stands for all of them in a message."""
    return Path(os.path.commonpath([file.path.absolute() for file in files]))


def describe_pipeline(root: Path) -> dict[str, str]:
    """Give the ``source`` and ``source_version`` that the dataset states, if it does."""
    try:
        description = read_json(root / "dataset_description.json")
        pipeline = (description.get("GeneratedBy") or [description["PipelineDescription"]])[0]
        fields = {"source": "Name", "source_version": "Version"}
        return {key: str(pipeline[field]) for key, field in fields.items() if field in pipeline}
    except (InputError, LookupError, TypeError):
        return {}


def dataset_of(path: Path) -> Path:
    """Give the folder above a file's ``sub-*`` folder, or else the file's own."""
    folders = path.absolute().parents
    return next((folder.parent for folder in folders if folder.name.startswith("sub-")), folders[0])
