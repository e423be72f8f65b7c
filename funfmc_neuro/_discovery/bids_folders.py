"""BIDS folders: locating a pipeline's derivatives, and listing their files as rows."""

import os
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from .._support.errors import InputError
from .._support.files import read_json
from .._support.wording import distinct
from .bids_names import IMAGE_EXTENSIONS, is_bold, is_image, parse_name
from .user_table import Reasons, Row

_NOT_BOLD = re.compile(r"(?i)mask|T[12]w?[._]|anat|dseg|probseg|ref[._]|mean|atlas\.")
_MOST_FOLDERS = 500
LEVEL_REMEDY = "If fMRIPrep ran with --level minimal or resampling, run it again with --level full."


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
        remedy = unplaced_images(root) or "Give fMRIPrep's output, or the BIDS folder that has it."
        if any(map(is_unfinished, [root, *pipeline_folders(root)])):
            remedy = LEVEL_REMEDY
        raise InputError(
            f"{root} has no preprocessed BOLD images, such as sub-01/func/sub-01_task-rest_"
            "space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz. " + remedy
        )
    return preferred[0]


def find_images(root: Path, wants_subject: Callable[[str], bool]) -> tuple[list[Row], Reasons]:
    """List the processed images, and what is meant as one, with why some names are not trusted."""
    endings = tuple(f"_bold{extension}" for extension in IMAGE_EXTENSIONS)
    rows, misnamed = [], {}
    for row in walk(root, wants_subject):
        if is_bold(row.entities):
            rows.append(row)
            for folder in row.path.parent.relative_to(root).parts:
                key, _, label = folder.partition("-")
                if label and row.entities.get(key) != label:
                    misnamed[row.path] = f"its name does not match its folder, {folder}"
        elif not row.entities and row.path.match("sub-*") and row.path.name.endswith(endings):
            rows.append(row)
            misnamed[row.path] = "its name is not BIDS: labels may hold only letters and digits"
    return rows, misnamed


def list_folder(folder: Path) -> tuple[list[Row], list[Path]]:
    """List the files, unfetched links among them, and the subfolders, but nothing hidden."""
    try:
        with os.scandir(folder) as scan:
            entries = sorted((e.name, e.is_dir()) for e in scan if not e.name.startswith("."))
    except OSError as error:
        raise InputError(f"Could not list {folder}: {error.strerror}. Check that path.") from error
    files = [Row(folder / name, parse_name(name)) for name, is_dir in entries if not is_dir]
    return files, [folder / name for name, is_dir in entries if is_dir]


def walk(
    folder: Path,
    wants_subject: Callable[[str], bool] = lambda label: True,
    levels: tuple[str, ...] = ("sub", "ses", "func", "task"),
) -> Iterator[Row]:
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
    return any(is_bold(row.entities) for row in walk(folder))


def is_unfinished(folder: Path) -> bool:
    """Tell whether fMRIPrep left the references and transforms that precede its BOLD images."""
    return any("boldref" in map(row.entities.get, ("suffix", "from")) for row in walk(folder))


def unplaced_images(folder: Path) -> str:
    """Name a folder's images, if it has any, and say how to have them read."""
    names = {
        name
        for _, _, files in islice(os.walk(folder), _MOST_FOLDERS)
        for name in filter(is_image, files)
        if not name.startswith(".")
    }
    shown = {name for name in names if not _NOT_BOLD.search(name)} or names
    if not shown:
        return ""
    if courses := [name for name in names if "_timecourses_ica" in name]:
        raise flat_image(folder / min(courses))
    return (
        f"Its images ({distinct(shown, 3)}) are not named as fMRIPrep names them. To use them, "
        "give a table of runs in place of the folder: a TSV with the columns subject and path."
    )


def flat_image(path: Path) -> InputError:
    """Refuse a matrix that was saved as an image."""
    return InputError(
        f"{path} is a 2-D image, as GIFT's time courses are. Save each person's with "
        "numpy.save(name, nibabel.load(path).get_fdata().squeeze()), and give those instead."
    )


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
