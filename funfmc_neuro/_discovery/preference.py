"""Choosing one file of each run, so that no volume counts twice."""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._atlas.atlas import Atlas
from .._cohort.provenance import Finding
from .._extraction.parcel_means import is_surface_space
from .._support.errors import InputError, warn
from .._support.wording import distinct, natural_key
from .bids_folders import IMAGE_EXTENSIONS, LEVEL_REMEDY, VOLUME_EXTENSIONS, File, Reasons
from .bids_names import (
    PTSERIES,
    Entities,
    acquisition,
    atlas_space,
    run_key,
    run_label,
    unknown_entities,
)
from .loose_files import TABLE_REMEDY
from .selection import Selection
from .series_files import atlas_label, choose_atlas, is_our_own, is_pipeline_series

_SPACES = (
    "MNI152NLin2009cAsym",
    "MNI152NLin6Asym",
    "fsLR",
    "fsaverage",
    "fsaverage6",
    "fsaverage5",
)
_DESCRIPTIONS = ("preproc", "denoised")

_OF_PEOPLE = ("site", "group", "grp")


# Choosing one file of each run, so that no volume counts twice.
#
# Each step adds the files that it passes over to `reasons`.


def choose_images(
    files: Sequence[File], atlas: Atlas, selection: Selection, root: Path, reasons: Reasons
) -> list[list[File]]:
    """Give each run's image or hemispheres, in order."""
    unusable = {file.path: why for file in files if (why := _unusable(file, atlas, selection))}
    usable = [file for file in files if file.path not in unusable]
    if not usable:
        raise InputError(
            f"No image in {root} can be used: {distinct(unusable.values())}. Its spaces are "
            f"{distinct(atlas_space(file.entities) for file in files)}. Run fMRIPrep with "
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
            f"The atlas {atlas.name} is taken to be in {space}, of the spaces {distinct(spaces)}. "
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
                f"The series come in several versions, with the desc {distinct(versions)}, such as "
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


# Several files of one run, which only the user can choose between.


def require_one_version(files: Sequence[File]) -> None:
    """Refuse files of one run that an entity which we don't know tells apart, such as ``reg-``."""
    _refuse_differences(files, lambda file: run_key(file.entities), unknown_entities)


def require_one_file(files: Sequence[File], subjects: Mapping[Path, str]) -> None:
    """Refuse files of one run, whatever tells them apart."""
    _refuse_differences(
        files,
        lambda file: (subjects[file.path], run_label(file.entities)),
        lambda entities: {k: v for k, v in entities.items() if k not in ("suffix", "extension")},
    )
    seen: dict[Hashable, Path] = {}
    for path, entities in files:
        if (other := seen.setdefault((subjects[path], run_label(entities)), path)) != path:
            raise InputError(
                f"{other} and {path} are the same run of {subjects[path]}, as far as their names "
                f"say. Keep one. If they are different runs or people: {TABLE_REMEDY.lower()}."
            )


def mixed_versions(runs: Sequence[Entities]) -> list[Finding]:
    """Notice an unknown entity that differs between runs, which may not be made alike."""
    keys = {key for entities in runs for key in unknown_entities(entities)} - {*_OF_PEOPLE}
    return [
        Finding(
            "run",
            f"Runs with different {key}- labels ({distinct(labels, 4)}) are taken to be made alike",
            "assumed",
            f"To use one label's, {how_to_choose(key, max(labels))}.",
        )
        for key in sorted(keys)
        if len(labels := {entities.get(key, "(none)") for entities in runs}) > 1
    ]


def how_to_choose(key: str, label: str) -> str:
    """Show the filter that selects one label."""
    return f"give --bids-filter-file (filters= in Python) with {json.dumps({key: label})}"


def _refuse_differences(
    files: Sequence[File],
    run_of: Callable[[File], Hashable],
    marks_of: Callable[[Entities], Mapping[str, str]],
) -> None:
    by_run = defaultdict(list)
    for file in files:
        by_run[run_of(file)].append(file)
    for first, *others in by_run.values():
        ours = marks_of(first.entities)
        for other in others:
            theirs = marks_of(other.entities)
            if keys := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
                key = keys[0]
                labels = {file.entities.get(key, "(none)") for file in files}
                raise InputError(
                    f"{first.path} and {other.path.name} differ in {key}-, which is not known to "
                    f"mean another acquisition. Choose one of {distinct(labels)}: "
                    f"{how_to_choose(key, max(labels))}. If they are different runs: "
                    f"{TABLE_REMEDY.lower()}."
                )


# Templates that come in age cohorts, where an atlas fits only the one that it was made in.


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
            f"No image in {table} can be used: {distinct(reasons.values())}. "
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
            f"{_cohorts(lost)} are left out: {distinct('sub-' + f.entities['sub'] for f in lost)}. "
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
    return distinct(f"cohort-{cohort}" for file in files if (cohort := _cohort(file)))
