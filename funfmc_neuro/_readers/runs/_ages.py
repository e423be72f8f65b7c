"""Templates that come in age cohorts, where an atlas fits only the one that it was made in."""

from collections.abc import Sequence
from pathlib import Path

from ..._atlas import Atlas
from ..._cohort import listed
from ..._errors import InputError, warn
from ._folders import VOLUME_EXTENSIONS, File, Reasons


def other_age(file: File, atlas: Atlas) -> str:
    """Say that an image is in another cohort's template than the atlas, if it is."""
    own = _cohort(file)
    if atlas.cohort and own and own != atlas.cohort:
        return f"{atlas.name} is for cohort-{atlas.cohort}, not cohort-{own}"
    return ""


def of_other_ages(table: Path, files: Sequence[File], atlas: Atlas) -> Reasons:
    """Give the images in a table of runs that the atlas's cohort rules out, unless all are."""
    reasons = {file.path: why for file in files if (why := other_age(file, atlas))}
    if not (usable := [file for file in files if file.path not in reasons]):
        raise InputError(
            f"No image in {table} can be used: {listed(reasons.values())}. "
            "Give the atlas for their cohort with --atlas-file."
        )
    check_ages(files, usable, atlas)
    return reasons


def check_ages(found: Sequence[File], chosen: Sequence[File], atlas: Atlas) -> None:
    """Warn of the people whom the atlas's cohort leaves out, or of one atlas used in several."""
    kept = {file.entities["sub"] for file in chosen}
    lost = [file for file in found if other_age(file, atlas) and file.entities["sub"] not in kept]
    if lost:
        warn(
            f"{atlas.name} is for cohort-{atlas.cohort}, so those with images only in "
            f"{_cohorts(lost)} are left out: {listed('sub-' + f.entities['sub'] for f in lost)}. "
            "Preprocess everyone into one cohort's template, or use a surface space."
        )
    if len({_cohort(file) for file in chosen} - {""}) > 1:
        warn(
            f"The images are in the templates of {_cohorts(chosen)}, and {atlas.name} can fit only "
            "one of them. Put its cohort- in the atlas's file name, or use a surface space."
        )


def _cohort(file: File) -> str:
    if file.entities["extension"] not in VOLUME_EXTENSIONS:
        return ""
    return file.entities.get("cohort") or file.entities.get("space", "").partition("+")[2]


def _cohorts(files: Sequence[File]) -> str:
    return listed(f"cohort-{cohort}" for file in files if (cohort := _cohort(file)))
