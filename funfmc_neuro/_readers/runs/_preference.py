"""Choosing one file of each run, so that no volume counts twice.

Each step adds the files that it passes over to `reasons`.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..._atlas import Atlas
from ..._cohort import listed, natural_key
from ..._errors import InputError, warn
from ..images import is_surface_space
from ._ages import check_ages, other_age
from ._atlas_names import atlas_label, choose_atlas
from ._folders import IMAGE_EXTENSIONS, LEVEL_REMEDY, VOLUME_EXTENSIONS, File, Reasons
from ._names import PTSERIES, Entities, acquisition, atlas_space, run_key, unknown_entities
from ._selection import Selection
from ._series_files import is_our_own, is_pipeline_series
from ._versions import how_to_choose, require_one_version

_SPACES = (
    "MNI152NLin2009cAsym",
    "MNI152NLin6Asym",
    "fsLR",
    "fsaverage",
    "fsaverage6",
    "fsaverage5",
)
_DESCRIPTIONS = ("preproc", "denoised")


def choose_images(
    files: Sequence[File], atlas: Atlas, selection: Selection, root: Path, reasons: Reasons
) -> list[list[File]]:
    """Give each run's image or hemispheres, in order."""
    unusable = {file.path: why for file in files if (why := _unusable(file, atlas, selection))}
    usable = [file for file in files if file.path not in unusable]
    if not usable:
        raise InputError(
            f"No image in {root} can be used: {listed(unusable.values())}. Its spaces are "
            f"{listed(atlas_space(file.entities) for file in files)}. Run fMRIPrep with "
            f"--output-spaces {_SPACES[0]}, or give an atlas in one of them with --atlas-file "
            f"and --atlas-labels. {LEVEL_REMEDY}"
        )
    reasons |= unusable
    # Images in a preferred space are worth losing a few runs for, as the atlas fits them best.
    kept = _keep_one_form(usable, atlas_space, reasons, tolerance=0.5)
    require_one_version([file for file in usable if unknown_entities(file.entities)])
    require_one_version(kept)
    space, spaces = atlas_space(kept[0].entities), {atlas_space(file.entities) for file in usable}
    if len(spaces) > 1 and not atlas.is_bundled and not is_surface_space(space):
        warn(
            f"The atlas {atlas.name} is taken to be in {space}, of the spaces {listed(spaces)}. "
            "If it is in another, name that one with --space."
        )

    by_run: dict[tuple[str, str], list[File]] = defaultdict(list)
    for file in sorted(kept, key=_rank):
        same = by_run[run_key(file.entities)]
        if same and _rank(file)[:-1] != _rank(same[0])[:-1]:
            reasons[file.path] = f"{same[0].path.name} is preferred for this run"
        else:
            same.append(file)
    check_ages(files, [images[0] for images in by_run.values()], atlas)
    return [by_run[key] for key in sorted(by_run, key=lambda key: (*map(natural_key, key), key))]


def choose_series(
    files: list[File], atlas: Atlas | None, root: Path, reasons: Reasons
) -> list[File]:
    """Keep loose files, and a pipeline's series in one atlas and one space."""
    if tables := [file for file in files if is_pipeline_series(file.entities)]:
        as_text = {atlas_label(e) for _, e in tables if e["extension"] != PTSERIES}
        for path, entities in tables:
            if entities["extension"] == PTSERIES and atlas_label(entities) in as_text:
                reasons[path] = "the cohort uses the tables of these series"
        tables = [file for file in tables if file.path not in reasons]
        label = choose_atlas([file.entities for file in tables], atlas, root)
        others = [file.path for file in tables if atlas_label(file.entities) != label]
        reasons |= dict.fromkeys(others, f"the cohort uses the atlas {label}")
        tables = [file for file in tables if file.path not in reasons]
        require_one_version(tables)
        versions = {file.entities.get("desc", "(none)"): file.path for file in tables}
        if len(versions) > 1:
            raise InputError(
                f"The series come in several versions, with the desc {listed(versions)}, such as "
                f"{' and '.join(map(str, [*versions.values()][:2]))}. "
                f"To choose one, {how_to_choose('desc', max(versions))}."
            )
        _keep_one_form(tables, _grid, reasons, tolerance=0)
    return [file for file in files if file.path not in reasons]


def joined_runs(files: Sequence[File]) -> Reasons:
    """Find the files in which XCP-D joined runs that it also wrote one by one."""
    own = {
        path: acquisition(entities)
        for path, entities in files
        if is_pipeline_series(entities) or entities.get("desc", "").startswith("denoised")
    }
    joined = {
        frozenset(item for item in entities.items() if item[0] not in left_out)
        for entities in own.values()
        for left_out in ({"run"}, {"dir"}, {"run", "dir"})
        if left_out <= entities.keys()
    }
    reason = "it joins runs that are read one by one"
    return {
        path: reason
        for path, entities in own.items()
        if frozenset(entities.items()) in joined and not is_our_own(path)
    }


def _keep_one_form(
    files: list[File], space_of: Callable[[Entities], str], reasons: Reasons, tolerance: float
) -> list[File]:
    """Keep the preferred processing and space, of those that the most runs have.

    A form may fall short of the commonest by less than the share `tolerance`.
    """
    forms = defaultdict(list)
    for file in files:  # fMRIPrep's surface files have no desc
        forms[file.entities.get("desc", "preproc"), space_of(file.entities)].append(file)
    counts = {form: len({run_key(file.entities) for file in forms[form]}) for form in forms}
    most = max(counts.values())
    common = [form for form, n in counts.items() if n == most or n > (1 - tolerance) * most]
    description, space = min(common, key=_form_rank)
    kept = forms.pop((description, space))
    what = f"desc-{description} images" if kept[0].is_bold else "series"
    others = [file.path for form in forms.values() for file in form]
    reasons |= dict.fromkeys(others, f"the cohort uses {what} in {space}") | joined_runs(kept)
    return [file for file in kept if file.path not in reasons]


def _grid(entities: Entities) -> str:
    return ":".join(entities[key] for key in ("space", "res", "den") if key in entities)


def _unusable(file: File, atlas: Atlas, selection: Selection) -> str:
    space, part = atlas_space(file.entities), file.entities.get("part", "mag")
    if part != "mag" and not selection.chooses("part"):
        return f"part-{part} is not a magnitude image"
    on_surface = file.entities["extension"] not in VOLUME_EXTENSIONS
    if on_surface != is_surface_space(space):
        return f"{atlas.name} has no labels for {space}"
    return other_age(file, atlas) if atlas.supports(space) else atlas.lacking(space).rstrip(".")


def _form_rank(form: tuple[str, str]) -> tuple[Any, ...]:
    description, space = form
    return _place(description, _DESCRIPTIONS), _place(space.partition(":")[0], _SPACES), space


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
