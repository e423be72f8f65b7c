"""Choosing one image of each run, so that one person never counts as several."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._cohort import natural_key
from ..._errors import InputError, warn
from ..images import is_surface_space
from ._folders import IMAGE_EXTENSIONS, File
from ._names import Entities, listed, run_key
from ._selection import Selection

if TYPE_CHECKING:
    from ..._atlas import Atlas

SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym", "fsLR", "fsaverage", "fsaverage6", "fsaverage5")
NATIVE_SPACE = "native"

_DESCRIPTIONS = ("preproc", "denoised")
_MESHES = {
    "fsLR": {"": "fsLR", "91k": "fsLR", "32k": "fsLR"},
    "fsaverage": {"": "fsaverage", "164k": "fsaverage", "41k": "fsaverage6", "10k": "fsaverage5"},
}


def atlas_space(entities: Entities) -> str:
    """Name the space in which the atlas is needed, reading a mesh's density too."""
    space, density = entities.get("space", NATIVE_SPACE), entities.get("den", "")
    return _MESHES[space].get(density, f"{space}:den-{density}") if space in _MESHES else space


def is_denoised(entities: Entities) -> bool:
    """Tell whether another tool has already removed the confounds."""
    return any(mark in _description(entities).lower() for mark in ("denoised", "aroma"))


def choose_images(
    files: Sequence[File], atlas: "Atlas", selection: Selection, root: Path
) -> tuple[list[list[File]], dict[Path, str]]:
    """Give each run's image or hemispheres, in order, and the reason against every other file."""
    reasons = {file.path: why for file in files if (why := _unusable(file, atlas, selection))}
    usable = [file for file in files if file.path not in reasons]
    if not usable:
        raise InputError(
            f"No image in {root} can be used: {listed(reasons.values())}. Its spaces are "
            f"{listed(atlas_space(file.entities) for file in files)}. Run fMRIPrep with "
            f"--output-spaces {SPACES[0]}, or give an atlas in one of them with --atlas-file "
            "and --atlas-labels."
        )
    description, space = form = _cohort_form(usable)
    spaces = {atlas_space(file.entities) for file in usable}
    if len(spaces) > 1 and not atlas.is_bundled and not is_surface_space(space):
        warn(
            f"The atlas {atlas.name} is taken to be in {space}, of the spaces {listed(spaces)}. "
            "If it is in another, name that one with --space."
        )

    by_run = defaultdict(list)
    for file in usable:
        if _form(file) == form:
            by_run[run_key(file.entities)].append(file)
        else:
            reasons[file.path] = f"the cohort uses desc-{description} images in {space}"
    chosen = []
    for key in sorted(by_run, key=lambda key: (*map(natural_key, key), key)):
        best = min(by_run[key], key=_rank)
        same = [file for file in by_run[key] if _rank(file)[:-1] == _rank(best)[:-1]]
        chosen.append(sorted(same, key=_rank))
        others = [file for file in by_run[key] if file not in same]
        reasons |= {file.path: f"{best.path.name} is preferred for this run" for file in others}
    return chosen, reasons


def _unusable(file: File, atlas: "Atlas", selection: Selection) -> str:
    space, part = atlas_space(file.entities), file.entities.get("part", "mag")
    if part != "mag" and not selection.chooses("part"):
        return f"part-{part} is not a magnitude image"
    on_surface = file.entities["extension"] not in (".nii", ".nii.gz")
    if on_surface != is_surface_space(space) or not atlas.supports(space):
        return f"{atlas.name} has no labels for {space}"
    return ""


def _description(entities: Entities) -> str:
    return entities.get("desc", "preproc")  # fMRIPrep's surface files have no desc


def _form(file: File) -> tuple[str, str]:
    return _description(file.entities), atlas_space(file.entities)


def _cohort_form(files: Sequence[File]) -> tuple[str, str]:
    """Take the preferred processing and space among those that most runs have."""
    runs = defaultdict(set)
    for file in files:
        runs[_form(file)].add(run_key(file.entities))
    most = max(map(len, runs.values()))
    common = [form for form in runs if len(runs[form]) > most / 2]
    return min(common, key=lambda form: (_place(form[0], _DESCRIPTIONS), _place(form[1], SPACES)))


def _rank(file: File) -> tuple[Any, ...]:
    """Order one run's images of one form. Only the last item differs between hemispheres."""
    get = file.entities.get
    return (
        *(natural_key(get(key, "")) for key in ("echo", "part", "rec", "cohort")),
        _place(get("res", "").lstrip("0"), ("2", "")),
        IMAGE_EXTENSIONS.index(file.entities["extension"]),
        str(file.path.parent),
        sorted(item for item in file.entities.items() if item[0] != "hemi"),
        (get("hemi", ""), file.path.name),
    )


def _place(value: str, order: tuple[str, ...]) -> tuple[Any, ...]:
    return order.index(value) if value in order else len(order), natural_key(value)
