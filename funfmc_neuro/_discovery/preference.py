"""Choosing one file of each run, so that no volume counts twice.

Each step adds the files that it passes over to `reasons`.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from .. import _defaults
from .._atlas.atlas import Atlas, template_of, why_unsupported
from .._atlas.schaefer import ATLAS_NAMES, Schaefer
from .._support.errors import InputError, object_to
from .._support.wording import distinct, natural_key
from .bids_folders import LEVEL_REMEDY
from .bids_names import (
    IMAGE_EXTENSIONS,
    PTSERIES,
    VOLUME_EXTENSIONS,
    Entities,
    acquisition,
    atlas_space,
    is_bold,
    is_pipeline_series,
    is_surface_space,
    unknown_entities,
)
from .selection import Selection
from .series_files import is_our_own
from .user_table import Reasons, Row

DEFAULT_ATLAS = Schaefer(*ATLAS_NAMES[_defaults.ATLAS])

#: Each pipeline's name for a Schaefer atlas, and the order of the networks where it goes unsaid.
_SCHAEFER_NAMES = [
    (r"Schaefer2018(?P<networks>1?7)Networks(?P<hundreds>\d+)00(Parcels)?", None),
    (r"Schaefer2018(1?7Networks)?(?P<hundreds>\d|10)00Parcels(?P<networks>1?7)Networks", None),
    (r"Schaefer2018p(?P<hundreds>\d|10)00n(?P<networks>1?7)", None),
    (r"Schaefer(?P<hundreds>\d|10)17", 17),
    (r"4S(?P<hundreds>\d+)5[26]Parcels", 7),
]
VOLUME_SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
_SPACES = (*VOLUME_SPACES, "fsLR", "fsaverage", "fsaverage6", "fsaverage5")
_DESCRIPTIONS = ("preproc", "denoised")
_OWN_SPACES = re.compile(r"(?i)T[12]w|anat|(fs)?native|individual|ACPC|orig|boldref|func|run")
_OF_SERIES = ("atlas", "seg", "scale", "space", "hemi", "stat", "meas", "desc")
_OF_PEOPLE = {"site", "group", "grp"}


def choose_images(
    rows: Sequence[Row], atlas: Atlas, selection: Selection, root: Path, reasons: Reasons
) -> list[Row]:
    """Give each run's image or hemispheres, of those that the atlas can be laid over."""
    is_one = len({row.subject for row in rows}) == 1
    unusable = {row.path: why for row in rows if (why := _unusable(row, atlas, selection, is_one))}
    if len(unusable) == len(rows):
        remedy = f"Use images in a template's space, as from --output-spaces {_SPACES[0]}"
        if not all(_OWN_SPACES.fullmatch(atlas_space(row.entities)) for row in rows):
            remedy += ", or give an atlas of their template with --atlas-file and --atlas-labels"
        if root.is_dir():
            remedy += f". {LEVEL_REMEDY[:-1]}"
        raise InputError(
            f"No image in {root} can be used: {distinct(unusable.values())}. Its spaces are "
            f"{distinct(atlas_space(row.entities) for row in rows)}. {remedy}."
        )
    reasons |= unusable
    chosen = [row for row in rows if row.path not in unusable]
    if root.is_dir():
        chosen = _best_images(chosen, atlas, reasons)
    elif len(spaces := {atlas_space(row.entities) for row in chosen}) > 1:
        raise InputError(f"{root} lists images in {distinct(spaces)}. Choose one with --space.")
    if len(cohorts := {f"cohort-{own}" for own in map(_cohort, chosen) if own}) > 1:
        object_to(
            "atlas_template",
            f"The images are in the templates of {distinct(cohorts)}, and {atlas.name} can fit "
            "only one of them. Put its cohort- in the atlas's file name, or use a surface space.",
        )
    return chosen


def _best_images(rows: list[Row], atlas: Atlas, reasons: Reasons) -> list[Row]:
    """Keep one form of a folder's images, and one image of each run, in the order of the runs."""
    # Images in a preferred space are worth losing a few runs for, as the atlas fits them best.
    kept = _keep_one_form(rows, atlas_space, reasons, tolerance=0.5)
    _require_one_version([row for row in rows if unknown_entities(row.entities)])
    _require_one_version(kept)
    space, spaces = atlas_space(kept[0].entities), {atlas_space(row.entities) for row in rows}
    volumes = {space for space in spaces if not is_surface_space(space)}
    if len(volumes) > 1 and space in volumes and not atlas.is_bundled:
        doubt = f"{atlas.name} does not say which it is in, of the spaces {distinct(volumes)}"
        object_to("assumed", f"{doubt}, and is taken to be in {space}. Name it with --space.")
    best: dict[tuple[str, str], Row] = {}
    for row in sorted(kept, key=_rank):
        if _rank(row)[:-1] != _rank(best.setdefault(row.run, row))[:-1]:
            reasons[row.path] = f"{best[row.run].path.name} is preferred for this run"
    chosen = [row for row in kept if row.path not in reasons]
    return sorted(chosen, key=lambda row: (*map(natural_key, row.run), row.run, _rank(row)))


def choose_series(rows: list[Row], atlas: Atlas | None, root: Path, reasons: Reasons) -> list[Row]:
    """Keep loose files, and a pipeline's series in one atlas and one space."""
    if tables := [row for row in rows if is_pipeline_series(row.entities)]:
        label = _choose_atlas([row.entities for row in tables], atlas, root)
        of_atlas = [row for row in tables if atlas_label(row.entities) == label]
        kept = [row for row in of_atlas if row.entities["extension"] != PTSERIES] or of_atlas
        others = {row.path for row in tables} - {row.path for row in kept}
        reasons |= dict.fromkeys(others, f"the cohort uses the atlas {label}, as tables if it can")
        _require_one_version(kept, ["desc"])
        _keep_one_form(kept, _grid, reasons, tolerance=0)
    chosen = [row for row in rows if row.path not in reasons]
    _require_one_version(chosen, _OF_SERIES)
    return chosen


def joined_runs(rows: Sequence[Row]) -> Reasons:
    """Find the files in which XCP-D joined runs that it also wrote one by one."""
    written = [
        row
        for row in rows
        if is_pipeline_series(row.entities) or row.entities.get("desc", "").startswith("denoised")
    ]
    return {row.path: "it joins runs that are read one by one" for row in _wholes(written, 1)}


def check_wholes(rows: Sequence[Row]) -> None:
    """Object to a file with no label of a run, which may join a person's others."""
    if wholes := _wholes([row for row in rows if not _is_fmripreps(row.entities)], 2):
        doubt = f"{wholes[0].path.name} is taken to be a run of its own, beside labelled ones"
        object_to("assumed", f"{doubt}. If it joins those, choose them with --run-id.")


def _wholes(rows: Sequence[Row], min_parts: int) -> list[Row]:
    """Find the files named as others are, but for ``run`` or ``dir``. We never join runs."""

    def name(row: Row, left_out: set[str]) -> tuple[str, frozenset[tuple[str, str]]]:
        acquired = acquisition(row.entities).items()
        return row.subject, frozenset(item for item in acquired if item[0] not in left_out)

    n_parts = Counter(
        name(row, left_out)
        for row in rows
        for left_out in ({"run"}, {"dir"}, {"run", "dir"})
        if left_out <= row.entities.keys()
    )
    wholes = (row for row in rows if n_parts[name(row, set())] >= min_parts)
    return [row for row in wholes if not is_our_own(row.path)]


def _is_fmripreps(entities: Entities) -> bool:
    desc = entities.get("desc", "preproc")
    return entities.get("suffix") == "bold" and (desc == "preproc" or "AROMA" in desc)


def _keep_one_form(
    rows: list[Row], space_of: Callable[[Entities], str], reasons: Reasons, tolerance: float
) -> list[Row]:
    """Keep the preferred processing and space, of those that the most runs have.

    A form may fall short of the commonest by less than the share `tolerance`.
    """
    forms = defaultdict(list)
    for row in rows:  # fMRIPrep's surface files have no desc
        forms[row.entities.get("desc", "preproc"), space_of(row.entities)].append(row)
    counts = {form: len({row.run for row in forms[form]}) for form in forms}
    most = max(counts.values())
    common = [form for form, n in counts.items() if n == most or n > (1 - tolerance) * most]
    description, space = min(common, key=_form_rank)
    kept = forms.pop((description, space))
    what = f"desc-{description} images" if is_bold(kept[0].entities) else "series"
    others = [row.path for form in forms.values() for row in form]
    reasons |= dict.fromkeys(others, f"the cohort uses {what} in {space}") | joined_runs(kept)
    return [row for row in kept if row.path not in reasons]


def _grid(entities: Entities) -> str:
    return ":".join(entities[key] for key in ("space", "res", "den") if key in entities)


def _unusable(row: Row, atlas: Atlas, selection: Selection, is_one_person: bool) -> str:
    space, part = atlas_space(row.entities), row.entities.get("part", "mag")
    if part != "mag" and not selection.chooses("part"):
        return f"part-{part} is not a magnitude image"
    if _OWN_SPACES.fullmatch(space) and not (is_one_person and template_of(atlas).space == space):
        return f"{space} is each person's own space, and no one atlas fits everyone's anatomy"
    if (row.entities["extension"] in VOLUME_EXTENSIONS) == is_surface_space(space):
        return f"{atlas.name} has no labels for {space}"
    if not atlas.supports(space):
        return why_unsupported(atlas, space).rstrip(".")
    own, fitted = _cohort(row), template_of(atlas).cohort
    if fitted and own and own != fitted:
        return f"{atlas.name} is for cohort-{fitted}, not cohort-{own}"
    return ""


def _form_rank(form: tuple[str, str]) -> tuple[Any, ...]:
    return _place(form[0], _DESCRIPTIONS), _place(form[1].partition(":")[0], _SPACES), form[1]


def _rank(row: Row) -> tuple[Any, ...]:
    """Order one run's images of one form. Only the last item differs between hemispheres."""
    get = row.entities.get
    return (
        *(natural_key(get(key, "")) for key in ("echo", "part", "rec", "cohort")),
        _place(get("res", "").lstrip("0"), ("2", "")),
        IMAGE_EXTENSIONS.index(row.entities["extension"]),
        str(row.path.parent),
        sorted(item for item in row.entities.items() if item[0] != "hemi"),
        (get("hemi", ""), row.path.name),
    )


def _place(value: str, order: tuple[str, ...]) -> tuple[Any, ...]:
    return order.index(value) if value in order else len(order), natural_key(value)


def _require_one_version(rows: Sequence[Row], keys: Iterable[str] = ()) -> None:
    """Refuse files that differ in one of `keys`, or in a pipeline's own entity such as ``reg-``."""
    marks = {key for row in rows for key in unknown_entities(row.entities)}
    for key in [*sorted(marks), *keys]:
        versions = {(row.run, row.entities.get(key, "(none)")) for row in rows}
        labels = {label for _, label in versions}
        choice = (
            f"Files like {rows[0].path} differ in {key}- ({distinct(labels)}). To use one, give "
            f"--bids-filter-file (filters= in Python) with {json.dumps({key: max(labels)})}."
        )
        if len(versions) > len({run for run, _ in versions}):
            raise InputError(f"{choice} If they are different runs, list them in a table of runs.")
        if len(labels) > 1 and key not in _OF_PEOPLE:
            object_to("assumed", f"{choice} Otherwise people of different versions are pooled.")


def _cohort(row: Row) -> str:
    """Give the age cohort of a template that comes in several."""
    if row.entities["extension"] not in VOLUME_EXTENSIONS:
        return ""
    return row.entities.get("cohort") or row.entities.get("space", "").partition("+")[2]


# The atlas that a pipeline's file names, and which of several to take.


def atlas_label(entities: Entities) -> str:
    """Join the entities that name a file's atlas."""
    return "".join(entities.get(key, "") for key in ("atlas", "seg", "scale"))


def named_schaefer(entities: Entities) -> tuple[int, int] | None:
    """Give the scale and the order that a file's name states."""
    for pattern, networks in _SCHAEFER_NAMES:
        if match := re.fullmatch(f"{pattern}(Order)?", atlas_label(entities)):
            return 100 * int(match["hundreds"]), networks or int(match["networks"])
    return None


def named_atlas(entities: Entities) -> Schaefer | None:
    """Give the atlas that a file's name states, if it is one of ours."""
    stated = named_schaefer(entities)
    return Schaefer(*stated) if stated and stated in ATLAS_NAMES.values() else None


def _choose_atlas(files: Sequence[Entities], atlas: Atlas | None, root: Path) -> str:
    """Give the `atlas_label` of the files to use: the only one, or the commonest that fits."""
    counts = Counter(map(atlas_label, files))
    atlas = atlas or DEFAULT_ATLAS
    wanted = (atlas.scale, atlas.networks) if isinstance(atlas, Schaefer) else None
    stated = {label: named_schaefer({"atlas": label}) for label in counts}
    of_scale = [label for label, own in stated.items() if own and wanted and own[0] == wanted[0]]
    fitting = {*counts} & {*of_scale, atlas_label(atlas.entities)} if len(counts) > 1 else counts
    if not fitting:
        raise InputError(
            f"{root} has series for {distinct(counts, most=20)}, and none for {atlas.name}. "
            "Choose another --atlas, select one with --bids-filter-file, or give one atlas's files "
            "to `funfmc fit`."
        )
    return min(fitting, key=lambda label: (-counts[label], stated[label] != wanted, label))
