"""Whose run a loosely named file is.

Each file is one person, unless its name says run or session, or is one of HCP's. Names that might
mean anything else are not interpreted: they raise a doubt, which the user settles in a table.
"""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from .bids_names import printable, stem_of
from .selection import Selection
from .user_table import Row

_ID = re.compile(r"(?:^|_)sub-(.+?)(?=_[a-z]+-[A-Za-z0-9]|$)")
_PHASE = "(?P<dir>LR|RL|AP|PA)"
_IN_SO_MANY_WORDS = [
    rf"(?:rfMRI_)?REST(?P<run>\d)(?:_7T)?_{_PHASE}",
    rf"tfMRI_(?P<task>[A-Z]+)(?P<run>\d)?(?:_7T)?_{_PHASE}",
    r"run[-_ ]?(?P<run>\d{1,3})",
    r"(?:ses|sess|session|visit|wave|timepoint)[-_ ]?(?P<ses>\d+)",
]
#: The halves of HCP's names mean a run only beside a person's number.
_RUN_NAMES = [*_IN_SO_MANY_WORDS, r"rest(?P<run>\d)", rf"(?-i:(?:dir-)?{_PHASE})"]
_OCCASION = re.compile(
    r"(?i)(?<![a-z])((run|ses|sess|session|visit|wave|timepoint|scan|day|rest|tp)[-_ ]?\d+"
    r"|(pre|post|retest|baseline|followup|LR|RL|AP|PA)(?![a-z]))"
)
_GROUP = re.compile(r"(?i)(site|group|grp|cohort|cent(er|re)|batch|study|fam(ily)?)[-_ ]?\d+$")


def identify(rows: Sequence[Row], selection: Selection) -> tuple[list[Row], str]:
    """Give each row its subject and run, and say what the names leave in doubt, if anything."""
    labelled = _with_whole_ids([row for row in rows if "sub" in row.entities])
    plain, doubt = _with_people([row for row in rows if "sub" not in row.entities], selection)
    by_path = {row.path: row for row in [*labelled, *plain]}
    rows = [by_path[row.path] for row in rows]
    loose = [row.subject for row in rows if not re.fullmatch(r"sub-[^\W_]+", row.subject)]
    return rows, doubt or repeated_person(loose) or _shared_number(loose) or _added_name(rows)


def repeated_person(subjects: Iterable[str]) -> str:
    """Name two subjects like ``pre_s1`` and ``post_s1``, if there are any."""
    people: dict[str, str] = {}
    for subject in subjects:
        person = _OCCASION.sub("", subject)
        if re.search(r"\d", person) and (other := people.setdefault(person, subject)) != subject:
            return f"{other} and {subject} may be one person"
    return ""


def common_path(rows: Sequence[Row]) -> Path:
    """Give the file or folder that stands for all of them."""
    return Path(os.path.commonpath([row.path.absolute() for row in rows]))


def _with_people(rows: Sequence[Row], selection: Selection) -> tuple[list[Row], str]:
    """Name the owners of files that have no ``sub-``."""
    names = _distinct_names(rows)
    apart = [row._replace(person=name) for row, name in zip(rows, names, strict=True)]
    split = [_split_run_name(name, _RUN_NAMES) for name in names]
    people = [person for person, _ in split]
    if len(set(people)) == len(set(names)):
        tasks = {row.entities["task"] for row in rows if row.entities.keys() == {"task"}}
        if (
            len(tasks) == len(rows) > 1
            and selection.chooses("ses")
            and not selection.chooses("task")
        ):
            # Whole cohorts, as in task-rest.npz and task-film.npz, are sessions of those names.
            return [row._replace(entities={}) for row in apart], ""
        return apart, ""

    joined = [
        Row(row.path, row.entities | run, person)
        for row, (_, run), person in zip(rows, split, _without_common_ending(people), strict=True)
    ]
    are_numbered = all(re.search(r"\d", own) and not _GROUP.search(own) for own in people)
    are_explicit = people == [_split_run_name(name, _IN_SO_MANY_WORDS)[0] for name in names]
    repeated = Counter(people).most_common(1)[0][0]
    one, other, *_ = (name for name, own in zip(names, people, strict=True) if own == repeated)
    doubt = f"{one} and {other} may be one person"
    visits = {(row.person, row.entities.get("ses")) for row in joined}
    if len(visits) > len(set(people)) and not selection.chooses("ses"):
        return apart, f"{doubt}, as --session-id or --split-sessions would read them"
    if are_numbered or (are_explicit and len(set(people)) > 1):
        return joined, ""
    return apart, doubt


def _with_whole_ids(rows: Sequence[Row]) -> list[Row]:
    """Tell what follows an underscore in ``sub-NDAR_INV0`` from that in ``sub-01_cleaned``."""
    ids = _without_common_ending([_split_run_name(_written_id(row), _RUN_NAMES)[0] for row in rows])
    n_sharing = Counter(whole.partition("_")[0] for whole in set(ids))
    named = []
    for row, whole in zip(rows, ids, strict=True):
        start, _, rest = whole.partition("_")
        is_shared, is_numbered = n_sharing[start] > 1, bool(re.search(r"\d", start))
        if re.search(r"\d", rest):
            is_whole = is_shared or not is_numbered
        else:
            is_whole = bool(rest) and is_shared and not is_numbered
        named.append(Row(row.path, row.entities | {"sub": printable(whole)}) if is_whole else row)
    if len({row.subject for row in named}) == len(named):
        return named
    return [row._replace(entities=_typed_run(row) | row.entities) for row in named]


def _written_id(row: Row) -> str:
    """Give all that may be the ID. A folder that bears the short one settles it."""
    label, folders = row.entities["sub"], row.path.parts[-2:-5:-1]
    if f"sub-{label}" in folders:
        return label
    matches = map(_ID.search, [stem_of(row.path.name), *folders])
    return next((match[1] for match in matches if match), label)


def _typed_run(row: Row) -> dict[str, str]:
    """Read a run's name from the words of a file's name that are no entities."""
    words = [word for word in stem_of(row.path.name).split("_") if "-" not in word]
    return _split_run_name("_".join(words), _RUN_NAMES)[1]


def _split_run_name(name: str, patterns: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Take the name of a run out of a file's name, and give it as entities."""
    entities: dict[str, str] = {}
    for pattern in patterns:
        marker = re.compile(rf"(?i)[-_. ]?(?<![a-z])(?:{pattern})(?![a-z0-9])")
        if match := marker.search(name):
            entities = {key: value for key, value in match.groupdict().items() if value} | entities
            name = marker.sub("", name)
    if {"run", "dir"} <= entities.keys():  # REST1_RL comes before REST2_LR
        entities["run"] += entities.pop("dir")
    return name.strip("-_./ "), entities


def _shared_number(subjects: Iterable[str]) -> str:
    """Name two subjects like ``01_a`` and ``01_b``: one number, and an ending that others have."""
    parts = [
        (subject[: number.end()], subject[number.end() :])
        for subject in dict.fromkeys(subjects)
        for number in re.finditer(r"\d(?!\d)", subject)
        if not _GROUP.search(subject[: number.end()])
    ]
    endings = Counter(ending for _, ending in parts)
    first: dict[str, str] = {}
    for number, ending in parts:
        if endings[ending] > 1 and (other := first.setdefault(number, ending)) != ending:
            return f"{number}{other} and {number}{ending} may be one person"
    return ""


def _added_name(rows: Sequence[Row]) -> str:
    """Name a subject like ``s01_fixed`` beside ``s01``."""
    subjects = dict.fromkeys(row.subject for row in rows)
    for subject in subjects:
        for gap in re.finditer(r"[-_. (]", subject):
            if subject[: gap.start()] in subjects:
                return f"{subject[: gap.start()]} and {subject} may be one person"
    return ""


def _without_common_ending(names: list[str]) -> list[str]:
    """Drop the last words that all names share, such as ``_timeseries``, unless the ID is there."""
    while names and all(parts := [re.fullmatch(r"(.+)[_/]([^_/]*)", name) for name in names]):
        starts, endings = zip(*(part.groups() for part in parts if part), strict=True)
        is_the_number = re.search(r"\d", endings[0]) and not re.search(r"\d", starts[0])
        if len(set(endings)) > 1 or (is_the_number and len(set(starts)) == 1):
            break
        names = list(starts)
    return names


def _distinct_names(rows: Sequence[Row]) -> list[str]:
    """Give each file's stem, with its folders where other folders hold the same stem."""
    stems = [stem_of(row.path.name) for row in rows]
    if len(set(stems)) < len({row.path.parent / s for row, s in zip(rows, stems, strict=True)}):
        root = common_path(rows)
        folders = [row.path.absolute().parent.relative_to(root).parts for row in rows]
        is_same = len(set(stems)) == 1
        stems = [
            "/".join(f if is_same else (*f, s)) or s for f, s in zip(folders, stems, strict=True)
        ]
    return list(map(printable, stems))
