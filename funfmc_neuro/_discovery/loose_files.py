"""Whose run a loosely named file is, and which run, judged by all the names together."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from .._cohort.provenance import Finding
from .bids_folders import File, common_path
from .bids_names import printable, stem_of
from .selection import Selection

TABLE_REMEDY = "List the files in a table of runs, with the columns subject, run and path"

_ID = re.compile(r"(?:^|_)sub-(.+?)(?=_[a-z]+-[A-Za-z0-9]|$)")
_PHASE = "(?P<dir>LR|RL|AP|PA)"
_SESSION = r"(?:ses|sess|session|visit|wave|timepoint)[-_ ]?(?P<ses>\d+)"
#: Well-known names of runs: HCP's rest and tasks, CONN's sessions, and what people type.
_RUN_NAMES = [
    rf"(?:rfMRI_)?REST(?P<run>\d)(?:_7T)?_{_PHASE}",
    rf"tfMRI_(?P<task>[A-Z]+)(?P<run>\d)?(?:_7T)?_{_PHASE}",
    r"(?<=Subject\d{3}_)Session(?P<run>\d{3})",
    r"(?:run|rest)[-_ ]?(?P<run>\d{1,2})",
    rf"(?-i:(?:dir-)?{_PHASE})",
]
_REPEAT = re.compile(
    r"(?i)(?<![a-z])((run|ses|sess|session|visit|wave|timepoint|scan|day|rest|tp)[-_ ]?\d+"
    r"|(pre|post|retest|baseline|followup|LR|RL|AP|PA)(?![a-z]))"
)
_GROUP = re.compile(r"(?i)(site|group|grp|cohort|cent(er|re)|batch|study|fam(ily)?)[-_ ]?\d+$")


class Owners(NamedTuple):
    """The files with all that their names give, each one's subject, and how that was known."""

    files: list[File]
    subjects: dict[Path, str]
    finding: Finding


def identify(files: Sequence[File], selection: Selection) -> Owners:
    """Name each file's subject and run, by its entities or else by what sets its path apart."""
    labelled = _with_whole_ids([file for file in files if "sub" in file.entities])
    subjects = {file.path: f"sub-{file.entities['sub']}" for file in labelled}
    plain = [file for file in files if "sub" not in file.entities]
    names = _distinct_names(plain)
    evidence = "sub- in the files' names" if not plain else "the files' names, one for each person"

    # Sessions are joined only on request, as BIDS sessions are.
    patterns = [*_RUN_NAMES, _SESSION] if selection.chooses("ses") else _RUN_NAMES
    split = [_split_run_name(name, patterns) for name in names]
    if _are_runs(names, [person for person, _ in split]):
        names = _without_common_ending([person for person, _ in split])
        plain = [File(f.path, f.entities | run) for f, (_, run) in zip(plain, split, strict=True)]
        evidence = "the files' names, without the well-known names of runs"
    elif selection.chooses("ses") and not selection.chooses("task") and _are_tasks(plain):
        plain = [File(file.path, {}) for file in plain]  # Each is a session, named after its file.
    subjects |= {file.path: name for file, name in zip(plain, names, strict=True)}

    finding = Finding("person", count_people(subjects.values()), "name", evidence)
    loose = [subject for subject in subjects.values() if not re.fullmatch(r"sub-[^\W_]+", subject)]
    by_path = {file.path: file for file in [*labelled, *plain]}
    doubt = repeated_person(loose) or _crossed_names(loose)
    return Owners([by_path[file.path] for file in files], subjects, doubt or finding)


def count_people(subjects: Iterable[str]) -> str:
    """Say how many people there are, with an example."""
    first, *others = dict.fromkeys(subjects)
    return f"{len(others) + 1:,} people, such as {first}" if others else f"one person, {first}"


def repeated_person(subjects: Iterable[str]) -> Finding | None:
    """Find subjects like ``s1_visit1`` and ``s1_visit2``, who are probably one person."""
    people: dict[str, str] = {}
    for subject in subjects:
        person = _REPEAT.sub("", subject)
        if re.search(r"\d", person) and (other := people.setdefault(person, subject)) != subject:
            return _two_people(other, subject)
    return None


def _crossed_names(subjects: Iterable[str]) -> Finding | None:
    """Find names like ``01_a``, ``01_b`` and ``02_a``: a number, and an ending that recurs."""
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
            return _two_people(number + other, number + ending)
    return None


def _two_people(one: str, other: str) -> Finding:
    remedy = f"{TABLE_REMEDY}, or name them like sub-01_run-1.csv, to say who is who."
    if re.search(f"(?i){_SESSION}", one):
        remedy += " If they are sessions, --session-id or --split-sessions reads them so."
    return Finding("person", f"{one} and {other} are taken to be two people", "assumed", remedy)


def _are_runs(names: Sequence[str], people: Sequence[str]) -> bool:
    """Tell several people's runs from two groups' people, as in ``A_rest1`` to ``B_rest20``."""
    counts = Counter(people)
    if not 1 < len(counts) < len(names):
        return False
    are_ids = all(re.search(r"\d", person) for person in counts)
    return are_ids or len(counts) >= max(counts.values()) or "run" in names[0].lower()


def _are_tasks(files: Sequence[File]) -> bool:
    """Tell whole cohorts in files like ``task-rest.npz`` and ``task-movie.npz``."""
    tasks = {file.entities["task"] for file in files if file.entities.keys() == {"task"}}
    return len(tasks) == len(files) > 1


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


def _with_whole_ids(files: Sequence[File]) -> list[File]:
    """Tell what follows an underscore in ``sub-NDAR_INV0`` from that in ``sub-01_rest1``."""
    patterns = [*_RUN_NAMES, _SESSION]
    ids = _without_common_ending([_split_run_name(_written_id(f), patterns)[0] for f in files])
    endings, owners = defaultdict(set), defaultdict(set)
    for start, _, ending in (whole.partition("_") for whole in ids):
        endings[start].add(ending)
        owners[ending].add(start)

    def is_part_of_id(start: str, ending: str) -> bool:
        if not re.search(r"\d", start):
            is_shared = len(endings[start]) > 1 and len(owners[ending]) == 1
            return is_shared or re.search(r"\d", ending) is not None
        number = r"\d\d" if len(owners[ending]) > 1 else r"\d"
        return len(endings[start]) > 1 and re.search(number, ending) is not None

    named = []
    for file, whole in zip(files, ids, strict=True):
        start, _, ending = whole.partition("_")
        label = printable(whole) if ending and is_part_of_id(start, ending) else None
        named.append(File(file.path, file.entities | ({"sub": label} if label else {})))
    if len({file.entities["sub"] for file in named}) == len(named):
        return named
    return [File(file.path, _typed_run(file, patterns) | file.entities) for file in named]


def _typed_run(file: File, patterns: Sequence[str]) -> dict[str, str]:
    """Read a run's name from the words of a file's name that are no entities."""
    words = [word for word in stem_of(file.path.name).split("_") if "-" not in word]
    return _split_run_name("_".join(words), patterns)[1]


def _written_id(file: File) -> str:
    """Give all that may be the ID. A folder that bears the short one settles it."""
    label, folders = file.entities["sub"], file.path.parts[-2:-5:-1]
    if f"sub-{label}" in folders:
        return label
    matches = map(_ID.search, [stem_of(file.path.name), *folders])
    return next((match[1] for match in matches if match), label)


def _without_common_ending(names: list[str]) -> list[str]:
    """Drop the last words that all names share, such as ``_timeseries``, unless the ID is there."""
    while names and all(parts := [re.fullmatch(r"(.+)[_/]([^_/]*)", name) for name in names]):
        starts, endings = zip(*(part.groups() for part in parts if part), strict=True)
        is_the_number = re.search(r"\d", endings[0]) and not re.search(r"\d", starts[0])
        if len(set(endings)) > 1 or (is_the_number and len(set(starts)) == 1):
            break
        names = list(starts)
    return names


def _distinct_names(files: Sequence[File]) -> list[str]:
    """Give each file's stem, with its folders where other folders hold the same stem."""
    stems = [stem_of(file.path.name) for file in files]
    if len(set(stems)) < len({file.path.parent / s for file, s in zip(files, stems, strict=True)}):
        root = common_path(files)
        folders = [file.path.absolute().parent.relative_to(root).parts for file in files]
        is_same = len(set(stems)) == 1
        stems = [
            "/".join(f if is_same else (*f, s)) or s for f, s in zip(folders, stems, strict=True)
        ]
    return list(map(printable, stems))
