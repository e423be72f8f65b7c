"""Several files of one run, which only the user can choose between."""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path

from ..._cohort import Finding, listed
from ..._errors import InputError
from ._folders import File
from ._names import Entities, run_key, run_label, unknown_entities
from ._people import TABLE_REMEDY

_OF_PEOPLE = ("site", "group", "grp")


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
            f"Runs with different {key}- labels ({listed(labels, 4)}) are taken to be made alike",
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
                    f"mean another acquisition. Choose one of {listed(labels)}: "
                    f"{how_to_choose(key, max(labels))}. If they are different runs: "
                    f"{TABLE_REMEDY.lower()}."
                )
