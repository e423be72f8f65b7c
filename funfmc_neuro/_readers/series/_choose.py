"""Choosing one file of each run, among the atlases and spaces that a pipeline wrote."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ..._atlas import ATLAS_NAMES, Atlas, Schaefer
from ..._cohort import Exclusion
from ..._errors import InputError
from ..bids import SPACES, Entities, File, Selection, acquisition, listed
from ._find import common_path, is_derivative, name_subjects
from ._offer import Offer

DEFAULT_SCALE, DEFAULT_NETWORKS = 200, 17

#: Each pipeline's name for a Schaefer atlas, and the order of the networks where it goes unsaid.
_SCHAEFER_NAMES = [
    (r"Schaefer2018(?P<networks>1?7)Networks(?P<hundreds>\d+)00(Parcels)?", None),
    (r"Schaefer(?P<hundreds>\d|10)17", 17),
    (r"4S(?P<hundreds>\d+)5[26]Parcels", 7),
]


def atlas_label(entities: Entities) -> str:
    """Join the entities that name a file's atlas."""
    return "".join(entities.get(key, "") for key in ("atlas", "seg", "scale"))


def named_schaefer(entities: Entities) -> tuple[int, int] | None:
    """Give the scale and the order that a file's name states."""
    for pattern, networks in _SCHAEFER_NAMES:
        if match := re.fullmatch(pattern, atlas_label(entities)):
            return 100 * int(match["hundreds"]), networks or int(match["networks"])
    return None


def bundled_atlas(stated: tuple[int, int] | None) -> Schaefer | None:
    """Give the atlas of a scale and order, if it is one of ours."""
    return Schaefer(*stated) if stated and stated in ATLAS_NAMES.values() else None


def passed_over(
    files: Sequence[File], selection: Selection, atlas: Atlas | None
) -> dict[Path, str]:
    """Give the reason against each file that is not to be used."""
    if not name_subjects(files):  # Then subjects are selected once the files are open.
        selection = replace(selection, participants=None)
    root = common_path(files)
    selection.check([file.entities for file in files], root)
    reasons = {file.path: why for file in files if (why := selection.rejects(file.entities))}

    def keep_one(what: str, key: Callable[[Entities], str], choose: Callable[..., str]) -> None:
        groups = defaultdict(list)
        for file in files:
            if file.path not in reasons and is_derivative(file):
                groups[key(file.entities)].append(file)
        if len(groups) > 1:
            best = choose(groups)
            others = (file for label, group in groups.items() if label != best for file in group)
            reasons.update({file.path: f"the cohort uses the {what} {best}" for file in others})

    keep_one("atlas", atlas_label, lambda groups: _choose_atlas(groups, atlas, root))
    keep_one("desc", lambda entities: entities.get("desc", "(none)"), _refuse_to_choose)
    keep_one("space", _space_label, _choose_space)
    return reasons | _concatenations([file for file in files if file.path not in reasons])


def select_subjects(offers: list[Offer], selection: Selection, root: Path) -> list[Offer]:
    """Keep the selected ones of the subjects whom only a file's content names."""
    subjects = [{"sub": offer.subject.removeprefix("sub-")} for offer in offers]
    by_subject = Selection(participants=selection.participants)
    by_subject.check(subjects, root)
    return [
        o for o, subject in zip(offers, subjects, strict=True) if not by_subject.rejects(subject)
    ]


def without_series(files: list[File], chosen: list[File], selection: Selection) -> list[Exclusion]:
    """Record the selected subjects who have series, but not in the cohort's atlas and space."""
    if not all(map(is_derivative, files)):
        return []
    kept = {file.entities["sub"] for file in chosen}
    selected = (file.entities["sub"] for file in files if not selection.rejects(file.entities))
    reason = "has no series in the cohort's atlas and space"
    return [
        Exclusion("subject", f"sub-{s}", reason) for s in dict.fromkeys(selected) if s not in kept
    ]


def _choose_atlas(groups: dict[str, list[File]], atlas: Atlas | None, root: Path) -> str:
    wanted = (atlas.scale, atlas.networks) if isinstance(atlas, Schaefer) else None
    if atlas is None:
        wanted = DEFAULT_SCALE, DEFAULT_NETWORKS
    stated = {label: named_schaefer(group[0].entities) for label, group in groups.items()}
    fitting = [
        label
        for label, own in stated.items()
        if (own and wanted and own[0] == wanted[0])
        or (atlas and label == atlas_label(atlas.entities))
    ]
    if not fitting:
        raise InputError(
            f"{root} has series for {listed(groups, limit=20)}, and none for "
            f"{atlas.name if atlas else f'Schaefer{DEFAULT_SCALE}'}. Choose another --atlas, or "
            "give one atlas's files to `funfmc fit`."
        )
    return min(fitting, key=lambda label: (-len(groups[label]), stated[label] != wanted, label))


def _refuse_to_choose(groups: dict[str, list[File]]) -> str:
    first, second, *_ = (group[0].path for group in groups.values())
    raise InputError(
        f"The series come in several versions, with the desc {listed(groups)}, such as {first} "
        f"and {second}. Give one version's files to `funfmc fit`."
    )


def _space_label(entities: Entities) -> str:
    return ":".join(entities[key] for key in ("space", "res", "den") if key in entities)


def _choose_space(groups: dict[str, list[File]]) -> str:
    def rank(label: str) -> tuple[int, int, str]:
        space = label.partition(":")[0]
        return -len(groups[label]), SPACES.index(space) if space in SPACES else len(SPACES), label

    return min(groups, key=rank)


def _concatenations(files: Sequence[File]) -> dict[Path, str]:
    """Find the files in which XCP-D joined runs that it also wrote one by one."""
    own = {file.path: acquisition(file.entities) for file in files if is_derivative(file)}
    joined = {
        frozenset(item for item in entities.items() if item[0] not in left_out)
        for entities in own.values()
        for left_out in ({"run"}, {"dir"}, {"run", "dir"})
        if left_out <= entities.keys()
    }
    reason = "it joins runs that are read one by one"
    return {path: reason for path, entities in own.items() if frozenset(entities.items()) in joined}
