"""From paths and folders to the files that hold parcel series, and whose run each is.

Each loose file is one person, unless its name says run or session, or is one of HCP's. Other names
are not interpreted. Where two might be one person's, the user settles it in a table of runs.
"""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from .._support.errors import InputError
from .._support.files import read_json
from .._support.number_tables import read_number_table
from .._support.wording import natural_key
from .bids_folders import has_bold, pipeline_folders, unplaced_images, walk
from .bids_names import PTSERIES, is_image, is_pipeline_series, parse_name, printable, stem_of
from .user_table import Reasons, Row, require_once

_log = logging.getLogger(__name__)

SERIES_VERSION_KEY = "FunFMCSeriesVersion"
OVERRULE = "If it does hold series, list the files in a table of runs."

_TEXTS = (".tsv", ".csv", ".txt", ".1d", ".dat", ".netts")
_UNREAD = (".xlsx", ".xls", ".ods", ".pkl", ".h5", ".rds", ".parquet")
_EXTENSIONS = (".npz", ".npy", ".mat", PTSERIES, *_TEXTS, *_UNREAD)
_ABOUT_THE_STUDY = re.compile(
    r"(?i)(participants|readme|license|changes)\b|runs_draft_|.*_(dseg|scans|sessions)\."
)
_BESIDE_SERIES = re.compile(
    r"(?i)_(events|outliers|relmat|conmat|coverage|design)\."
    r"|(?<![a-z])confounds(_timeseries|_regressors)?\."
)
_ENTITY = re.compile(r"(?:^|_)([a-z]+)-([A-Za-z0-9]+)(?=[_.]|$)")
_OF_ANY_NAME = ("ses", "task", "acq", "dir", "run")

#: What SPM, FSL, AFNI, HCP, C-PAC and CONN write beside their images and series.
_KNOWN_FILES = {
    "it is named as motion parameters are": re.compile(
        r"^(rp_.*\.txt$|Movement_(Regressors|\w+RMS)|dfile[._]|motion_.*\.1D$|outcount[._]|censor_)"
        r"|(?i:(^|[-_.])(?<!task-)(motion|movement|movpar|mcf|realign(ment)?|fd)"
        r"([-_]?par(am(eter)?)?s?)?(\.gz)?\.\w+$|\.par$|desc-(movement|motion)Param)"
    ),
    "it is named as a pipeline's own working file is": re.compile(
        r"^(SPM|design|X\.\w*\.?xmat|X\.stim\.xmat)\.\w+$|^art_|_(sn|seg8|uw)\.mat$"
        r"|^(DATA|COND|COV|NORMS|REX|vvPC\w*|resultsROI)_(Subject|Condition)\d+|^_list_\w+\.mat$"
    ),
}
_MOTION_COLUMNS = 6
_ROWS_SEEN = 4

_ID = re.compile(r"(?:^|_)sub-(.+?)(?=_[a-z]+-[A-Za-z0-9]|$)")
_PHASE = "(?P<dir>LR|RL|AP|PA)"
_RUN_NAMES = [
    rf"(?:rfMRI_)?REST(?P<run>\d)(?:_7T)?_{_PHASE}",
    rf"tfMRI_(?P<task>[A-Z]+)(?P<run>\d)?(?:_7T)?_{_PHASE}",
    r"run[-_ ]?(?P<run>\d{1,3})",
    r"(?:ses|sess|session|visit|wave|timepoint)[-_ ]?(?P<ses>\d+)",
]
# These words never join files. They only decide whether to ask.
_OCCASION = re.compile(
    r"(?i)[-_. ]?(?<![a-z])((run|ses|sess|session|visit|wave|timepoint|scan|day|rest|tp)[-_ ]?\d+"
    r"|(pre|post|retest|baseline|followup|LR|RL|AP|PA)(?![a-z]))"
)
_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
# Words for different people, under which the same numbers may come again.
_GROUP = re.compile(
    r"(?i)^(\D*?)(?<![a-z])((site|group|grp|cohort|cent(er|re)|batch|study|fam(ily)?)"
    r"[-_ ]?(\d+|[a-z]*)|(controls?|ctrl|con|hc|healthy|patients?|pat|cases?|old|young|"
    r"(fe)?male|adults?|child|asd|td|adhd|mdd|scz)(?=[-_ /]|$))"
)


def holds_series(folder: Path, *, prefer_images: bool = False) -> bool:
    """Tell whether a folder is to be read as parcel series. XCP-D's has images too."""
    if not folder.is_dir():
        return False
    has_images = any(map(has_bold, [folder, *pipeline_folders(folder)]))
    if has_images and prefer_images:
        return False
    first = next((row for row in _in_folder(folder) if not _strays([row], set())), None)
    if first is None or not has_images:
        return first is not None
    if not is_pipeline_series(first.entities):
        return False
    _log.info("Using the parcel series in %s. To use its images, give --space.", folder)
    return True


def find_series(paths: Sequence[Path]) -> tuple[list[Row], Reasons]:
    """List files in the order given, and a folder's by name, with why some are no series."""
    if not paths:
        raise InputError("No files were given. Check the pattern that was to match them.")
    rows: list[Row] = []
    for path in paths:
        if not os.path.lexists(path):
            raise InputError(f"{path} does not exist. Check the path.")
        if not path.is_dir():
            rows.append(Row(path, _entities(path)))
        elif found := sorted(_in_folder(path), key=lambda row: natural_key(str(row.path))):
            rows += found
        else:
            raise _no_series(path)
    require_once(rows)
    if len(strays := _strays(rows, set(paths))) == len(rows):
        first, reason = next(iter(strays.items()))
        raise _no_series(paths[0], f" {first.name} is left out, as {reason}. {OVERRULE}")
    return rows, strays


def is_our_own(path: Path) -> bool:
    """Tell a table that funfmc-neuro extracted, and so one that joins no runs."""
    with suppress(InputError):
        return SERIES_VERSION_KEY in read_json(path.with_suffix(".json"))
    return False


def _no_series(path: Path, left_out: str = "") -> InputError:
    remedy = unplaced_images(path) or (
        "Give a folder of npz, npy, mat, ptseries or text files, or one with "
        "sub-*/func/*_timeseries.tsv."
    )
    return InputError(
        f"{path} holds no parcel series.{left_out} {remedy} For images, use funfmc-neuro "
        "(load_bids in Python)."
    )


def _in_folder(folder: Path) -> Iterator[Row]:
    """Yield a pipeline's series, or else the loose files of a folder that is not a dataset."""
    # Of a study's derivatives, fMRIPrep's images come before another tool's series.
    tools = "(?i)xcp|giga|halfpipe|fmriprep"
    known = [path for path in pipeline_folders(folder) if re.search(tools, path.name)]
    home = known[0] if len(known) == 1 and "fmriprep" not in known[0].name.lower() else folder
    tables = (row for row in walk(home) if is_pipeline_series(row.entities))
    if first := next(tables, None):
        yield first
        yield from tables
        return
    is_dataset = (folder / "dataset_description.json").exists()
    for row in walk(folder):
        name = row.path.name.lower().removesuffix(".gz")
        is_loose = name.endswith(_EXTENSIONS) and not _ABOUT_THE_STUDY.match(name)
        if is_loose and (not is_dataset or row.entities.get("suffix") == "timeseries"):
            yield Row(row.path, _entities(row.path))


def _entities(path: Path) -> dict[str, str]:
    """Parse a BIDS name, or pick the entities out of a name and folders that are nearly so."""
    if is_pipeline_series(entities := parse_name(path.name)):
        return entities
    folders = [part for part in path.parts[-4:-1] if part.split("-")[0] in ("sub", *_OF_ANY_NAME)]
    found = dict(_ENTITY.findall("_".join([*folders, stem_of(path.name)])))
    if "sub" in found:
        return found | entities
    return {key: value for key, value in found.items() if key in _OF_ANY_NAME}


def _strays(rows: Sequence[Row], given: set[Path]) -> Reasons:
    """Find what is no series. A file that was `given` by name need not look like the others."""
    rows = [row for row in rows if not is_pipeline_series(row.entities)]
    paths, holds_images, reasons = {row.path for row in rows}, cache(_holds_images), {}
    for path in (row.path for row in rows):
        is_found = path not in given
        whole = path.with_name(re.sub(r"_Condition\d+\.mat$", "_Condition000.mat", path.name))
        if why := _why_not_series(path, is_found, is_found and holds_images(path.parent)):
            reasons[path] = why
        elif whole != path and whole in paths:
            reasons[path] = "CONN repeats a subject's series for each condition, and 000 has it all"
    found = [row for row in rows if row.path not in given and row.path not in reasons]
    return reasons | _without_id(found)


def _why_not_series(path: Path, is_found: bool, has_images: bool) -> str:
    """Say what a file is, if its name or first rows show that it holds no parcel series."""
    if is_found and path.suffix.lower() in _UNREAD:
        return "its format is not read: save it as text or npy"
    if is_found and _BESIDE_SERIES.search(path.name):
        return "it is named as a run's confounds, events or results are"
    for reason, pattern in _KNOWN_FILES.items():
        if pattern.search(path.name):
            return reason
    if has_images and path.suffix == ".mat" and path.with_suffix(".nii").exists():
        return "it holds the positions of an image's volumes"
    with suppress(ValueError, OSError, EOFError):  # reading it in earnest will name the fault
        corner = _values(path, _ROWS_SEEN)
        if is_symmetric(corner[:_ROWS_SEEN, :_ROWS_SEEN]) and is_symmetric(_values(path)):
            return "it is a square, symmetric matrix, such as one of correlations"
        if has_images and 0 < corner.shape[1] <= _MOTION_COLUMNS:
            return "it lies beside images, and has no more columns than motion parameters have"
    return ""


def _holds_images(folder: Path) -> bool:
    """Tell a subject's folder with images in it. An atlas among loose files is no such image."""
    is_a_subjects = folder.name == "func" or folder.name.startswith(("sub-", "ses-"))
    return sum(is_image(path.name) for path in folder.iterdir()) > (0 if is_a_subjects else 2)


def _values(path: Path, max_rows: int | None = None) -> np.ndarray:
    if path.name.lower().removesuffix(".gz").endswith(_TEXTS):
        return read_number_table(path, max_rows).values
    values = np.load(path, mmap_mode="r") if path.suffix == ".npy" else None
    is_matrix = isinstance(values, np.ndarray) and values.ndim == 2 and values.dtype.kind in "fiu"
    return np.asarray(values) if is_matrix else np.empty((0, 0))


def is_symmetric(values: np.ndarray) -> bool:
    """Tell a matrix between parcels from their series."""
    if not 3 <= len(values) == values.shape[1]:
        return False
    upper = np.triu_indices(len(values), 1)
    above, below = values[upper], values.T[upper]
    varies = len(np.unique(above[np.isfinite(above)])) > 1
    return varies and np.allclose(above, below, rtol=1e-5, atol=0, equal_nan=True)


def _without_id(rows: Sequence[Row]) -> Reasons:
    """Find names like ``mean.csv``, where most have ``sub-`` or a number."""
    paths = (row.path for row in rows if "sub" not in row.entities)
    lacking = [path for path in paths if not re.search(r"\d", stem_of(path.name))]
    is_few = 2 * len(lacking) < len(rows)
    return dict.fromkeys(lacking, "its name has no ID, as the others' have") if is_few else {}


# Whose run a loosely named file is.


def identify(rows: Sequence[Row]) -> list[Row]:
    """Give each row its subject and run."""
    labelled = _with_whole_ids([row for row in rows if "sub" in row.entities])
    plain = _with_people([row for row in rows if "sub" not in row.entities])
    by_path = {row.path: row for row in [*labelled, *plain]}
    return [by_path[row.path] for row in rows]


def common_path(rows: Sequence[Row]) -> Path:
    """Give the file or folder that stands for all of them."""
    return Path(os.path.commonpath([row.path.absolute() for row in rows]))


def _with_people(rows: Sequence[Row]) -> list[Row]:
    """Name the owners of files that have no ``sub-``."""
    names = _distinct_names(rows)
    split = [_split_run_name(name) for name in names]
    people = _without_common_ending([person for person, _ in split])
    if len(set(people)) < len(set(names)):
        return [
            Row(row.path, row.entities | run, person or "subject")
            for row, (_, run), person in zip(rows, split, people, strict=True)
        ]
    return [row._replace(person=name) for row, name in zip(rows, names, strict=True)]


def _with_whole_ids(rows: Sequence[Row]) -> list[Row]:
    """Tell what follows an underscore in ``sub-NDAR_INV0`` from that in ``sub-01_cleaned``."""
    ids = _without_common_ending([_split_run_name(_written_id(row))[0] for row in rows])
    n_sharing = Counter(whole.partition("_")[0] for whole in set(ids))
    named = []
    for row, whole in zip(rows, ids, strict=True):
        start, _, rest = whole.partition("_")
        is_whole = rest and (n_sharing[start] > 1 or (_numbers(rest) and not _numbers(start)))
        named.append(Row(row.path, row.entities | {"sub": printable(whole)}) if is_whole else row)
    if len({row.subject for row in named}) == len(named):
        return named
    # What is no entity of a name may still say which run it is.
    words = (re.sub(r"[^_]*-[^_]*", "", stem_of(row.path.name)) for row in named)
    runs = (_split_run_name(own)[1] for own in words)
    return [Row(row.path, run | row.entities) for row, run in zip(named, runs, strict=True)]


def _written_id(row: Row) -> str:
    """Give all that may be the ID. A folder that bears the short one settles it."""
    label, folders = row.entities["sub"], row.path.parts[-2:-5:-1]
    places = [] if f"sub-{label}" in folders else [stem_of(row.path.name), *folders]
    return next((match[1] for match in map(_ID.search, places) if match), label)


def _split_run_name(name: str) -> tuple[str, dict[str, str]]:
    """Take the name of a run out of a file's name, and give it as entities."""
    entities: dict[str, str] = {}
    for pattern in _RUN_NAMES:
        marker = re.compile(rf"(?i)[-_. ]?(?<![a-z])(?:{pattern})(?![a-z0-9])")
        if match := marker.search(name):
            entities = {key: value for key, value in match.groupdict().items() if value} | entities
            name = marker.sub("", name)
    if {"run", "dir"} <= entities.keys():  # REST1_RL comes before REST2_LR
        entities["run"] += entities.pop("dir")
    return name.strip("-_./ "), entities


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
        pairs = zip(folders, stems, strict=True)
        stems = ["/".join(own if is_same else (*own, stem)) or stem for own, stem in pairs]
    return list(map(printable, stems))


# Whether the names settle who is who.


def find_doubt(rows: Sequence[Row], given: set[Path]) -> str:
    """Say why the files may not be as many people as their names make them, if they may not."""
    firsts: dict[tuple[str, str], Row] = {}
    for row in rows:
        if (other := firsts.setdefault(row.run, row)) is not row:
            return f"{other.path} and {row.path} are the same run of {row.subject}"
    subjects = list(counts := Counter(row.subject for row in rows))
    if all(re.fullmatch(r"sub-[^\W_]+", subject) for subject in subjects):
        return repeated_person(subjects)
    for subject, n_files in counts.items():
        is_nobody = not _GROUP.sub(r"\1", subject) or not (subjects[1:] or _numbers(subject))
        if n_files > 1 and is_nobody and not subject.startswith("sub-"):
            return f"{n_files} files are named as runs of {subject}, which may be no person"
    found = list(dict.fromkeys(row.subject for row in rows if row.path not in given))
    return repeated_person(subjects) or _shared_id(subjects) or _odd_name(found)


def repeated_person(subjects: Iterable[str]) -> str:
    """Name two subjects like ``pre01`` and ``post01``. ``scan1`` to ``scan40`` are 40 people."""
    people = {subject: _OCCASION.sub("", subject).strip("-_. ") for subject in subjects}
    firsts: dict[str, str] = {}
    are_several = len(set(people.values())) > 1
    for subject, person in people.items():
        is_someone = _numbers(person) or (are_several and person != "sub")
        if firsts.setdefault(person, subject) != subject and is_someone:
            return f"{firsts[person]} and {subject} may be one person"
    return ""


def likely_owner(row: Row) -> Row:
    """Read ``s01_rest2`` as a run and ``s01_post`` as a session, for the user to confirm."""
    person, word = _OCCASION.sub("", row.subject).strip("-_. "), _OCCASION.search(row.subject)
    if not word or not _numbers(_GROUP.sub(r"\1", person)):
        return row
    key = "run" if re.match("(?i)run|rest|scan|LR|RL|AP|PA", word[1]) else "ses"
    return Row(row.path, row.entities | {"sub": person.removeprefix("sub-"), key: word[1]})


def _shared_id(subjects: Sequence[str]) -> str:
    """Name two subjects like ``s01_a`` and ``s01_b``, of which one has no ID of its own."""
    words = [re.findall(r"[^\W_]+", _GROUP.sub(r"\1", name)) for name in subjects]
    everyones = set.intersection(*map(set, words))
    rests = [" ".join(word for word in own if word not in everyones) for own in words]
    firsts = Counter(word for rest in rests for word in _numbers(rest)[:1])
    are_many = len(firsts) > max(firsts.values(), default=0)  # as people are, and sites are not
    ids, holders = [], defaultdict(list)
    for name, rest in zip(subjects, rests, strict=True):
        group, numbers = _GROUP.search(name), _numbers(rest)
        sizes = [sum(map(str.isdigit, word)) for word in numbers]  # A shorter one numbers a visit.
        numbers = [word for word, size in zip(numbers, sizes, strict=True) if size >= sizes[0]]
        if are_many and numbers and not numbers[0].isdecimal():  # s01_1234 is a scan of s01
            numbers = numbers[:1]
        if not name.startswith("sub-"):  # s01b and s01r2 may be s01's
            numbers = [re.sub(r"^(\D*\d+)[A-Za-z][a-z]*\d?$", r"\1", word) for word in numbers]
        ids.append([(own, group and group[2]) for own in numbers or rest.split(" ")])
        for key in set(ids[-1]):
            holders[key].append(name)
    sharers = (min((holders[key] for key in own), key=len) for own in ids)
    return next((f"{own[0]} and {own[1]} may be one person" for own in sharers if own[1:]), "")


def _numbers(name: str) -> list[str]:
    """Give the words that may number a person, as a date does not."""
    return [word for word in re.findall(r"[^\W_]*\d[^\W_]*", name) if not _DATE.fullmatch(word)]


def _odd_name(subjects: Sequence[str]) -> str:
    """Name a subject like ``test2``, with neither the words nor the digits that most have."""
    words = ["sub-" if own.startswith("sub-") else re.sub(r"\d+", "", own) for own in subjects]
    digits = [tuple(map(len, re.findall(r"\d+", subject))) for subject in subjects]
    n_words, n_digits = Counter(words), Counter(digits)
    if 4 * max(n_words.values(), default=0) >= 3 * len(subjects) > 3:
        for subject, word, digit in zip(subjects, words, digits, strict=True):
            if n_words[word] == 1 and (n_digits[digit] == 1 or "sub-" in n_words):
                return f"{subject} is named unlike the others, and may be no person"
    return ""
