"""From paths and folders to the files that hold parcel series, and whose run each is.

Each loose file is one person, unless its name says run or session, or is one of HCP's. Names that
might mean anything else are not interpreted: they raise a doubt, which the user settles in a table.
"""

import logging
import os
import re
from collections import Counter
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
from .selection import Selection
from .user_table import Reasons, Row

_log = logging.getLogger(__name__)

SERIES_VERSION_KEY = "FunFMCSeriesVersion"

_EXTENSIONS = (".npz", ".npy", ".mat", ".tsv", ".csv", ".txt", ".1d", ".dat", ".netts", PTSERIES)
_NOT_SERIES = re.compile(
    r"(?i)(participants|readme|license|changes)\b|runs_draft_"
    r"|.*_(dseg|events|scans|sessions|motion|outliers|relmat|conmat|coverage|design)\."
    r"|.*confounds"
)
_ENTITY = re.compile(r"(?:^|_)([a-z]+)-([A-Za-z0-9]+)(?=[_.]|$)")
_OF_ANY_NAME = ("ses", "task", "acq", "dir", "run")
_ARRAY_EXTENSIONS = (".npz", ".npy", ".mat", ".nii")

#: What SPM, FSL, AFNI, HCP, C-PAC and CONN write beside their images and series.
_KNOWN_FILES = {
    "it is named as motion parameters are": re.compile(
        r"^(rp_.*\.txt$|Movement_(Regressors|\w+RMS)|dfile[._]|motion_.*\.1D$|outcount[._]|censor_)"
        r"|(?i:(^|[-_.])(?<!task-)(motion|movement|movpar|mcf|realign(ment)?|fd)"
        r"([-_]?par(am(eter)?)?s?)?(\.gz)?\.\w+$|\.par$|desc-(movement|motion)Param)"
    ),
    "it is named as a pipeline's own working file is": re.compile(
        r"^(SPM|design|X\.\w*\.?xmat|X\.stim\.xmat)\.\w+$|^art_|_(sn|seg8|uw)\.mat$"
        r"|^(DATA|COND|COV|resultsROI)_(Subject|Condition)\d+"
    ),
}
_COPY = re.compile(
    r"(?i)^copy of |([-_. ]+(copy|kopie|copie|backup|bak|old|orig)( ?\d+)?| ?\(\d+\))+$"
)
_MOTION_COLUMNS = 6
_ROWS_SEEN = 4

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


def holds_series(folder: Path, *, prefer_images: bool = False) -> bool:
    """Tell whether a folder is to be read as parcel series. XCP-D's has images too."""
    rows = _in_folder(folder) if folder.is_dir() else []
    series = (row for row in rows if is_pipeline_series(row.entities) or not _strays([row], set()))
    first = next(series, None)
    if first is None or not any(map(has_bold, [folder, *pipeline_folders(folder)])):
        return first is not None
    if prefer_images or not is_pipeline_series(first.entities):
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
    seen: dict[Path, Row] = {}
    for row in rows:
        if seen.setdefault(row.place, row) is not row:
            raise InputError(f"{row.path} is given twice. Give each file once.")
    strays = _strays([row for row in rows if not is_pipeline_series(row.entities)], set(paths))
    if len(strays) == len(rows):
        first, reason = next(iter(strays.items()))
        raise _no_series(paths[0], f" {first.name} is left out, as {reason}.")
    return rows, strays


def odd_name(rows: Sequence[Row]) -> str:
    """Name a file like ``test2``, with neither the words nor the digits that most names have."""
    stems = [stem_of(row.path.name) for row in rows]
    words = [
        "sub-" if "sub" in row.entities else re.sub(r"\d+", "", stem)
        for row, stem in zip(rows, stems, strict=True)
    ]
    digits = [tuple(map(len, re.findall(r"\d+", stem))) for stem in stems]
    n_words, n_digits = Counter(words), Counter(digits)
    if 4 * max(n_words.values(), default=0) >= 3 * len(rows) > 3:
        for row, word, digit in zip(rows, words, digits, strict=True):
            if (
                n_words[word] == 1
                and "sub" not in row.entities
                and (n_digits[digit] == 1 or "sub-" in n_words)
            ):
                return f"{row.path.name} is named unlike the others, and may be no person's"
    return ""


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
        is_loose = name.endswith(_EXTENSIONS) and not _NOT_SERIES.match(name)
        if is_loose and (not is_dataset or row.entities.get("suffix") == "timeseries"):
            yield Row(row.path, _entities(row.path))


def _entities(path: Path) -> dict[str, str]:
    """Parse a BIDS name, or pick the entities out of a name and folders that are nearly so."""
    if "sub" in (entities := parse_name(path.name)) and is_pipeline_series(entities):
        return entities
    folders = [part for part in path.parts[-4:-1] if part.startswith("sub-")]
    folders += [p for p in path.parts[-4:-1] if p.partition("-")[0] in _OF_ANY_NAME]
    found = dict(_ENTITY.findall("_".join([*folders, stem_of(path.name)])))
    if "sub" in found:
        return found | entities
    return {key: value for key, value in found.items() if key in _OF_ANY_NAME}


def _strays(rows: Sequence[Row], given: set[Path]) -> Reasons:
    """Find what is no series. A file that was `given` by name need not look like the others."""
    holds_images = cache(_holds_images)
    reasons = _other_conditions(rows)
    for row in rows:
        if why := _why_not_series(
            row.path, row.path not in given and holds_images(row.path.parent)
        ):
            reasons.setdefault(row.path, why)
    found = [row for row in rows if row.path not in given and row.path not in reasons]
    return reasons | _without_id(found) | _copies(found)


def _why_not_series(path: Path, has_images: bool) -> str:
    """Say what a file is, if its name or first rows show that it holds no parcel series."""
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
    if path.suffix.lower() not in _ARRAY_EXTENSIONS:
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


def _other_conditions(rows: Sequence[Row]) -> Reasons:
    """Keep one of CONN's files for each subject: every condition's holds all the volumes."""
    first: dict[tuple[Path, str], Path] = {}
    return {
        path: "CONN repeats a subject's series for each condition, and the first is read"
        for path in sorted(row.path for row in rows)
        if (match := re.fullmatch(r"(ROI_Subject\d+)_Condition\d+\.mat", path.name))
        and first.setdefault((path.parent, match[1]), path) != path
    }


def _copies(rows: Sequence[Row]) -> Reasons:
    """Find the names that add a word like ``copy`` to another file's."""
    stems = {row.path: row.path.with_name(stem_of(row.path.name)) for row in rows}
    originals = {stem: path for path, stem in stems.items()}
    return {
        path: f"it is named as a copy of {original.name}"
        for path, stem in stems.items()
        if (original := originals.get(stem.parent / _COPY.sub("", stem.name), path)) != path
    }


def _without_id(rows: Sequence[Row]) -> Reasons:
    """Find names like ``mean.csv``, where most have ``sub-`` or a number."""
    lacking = [
        row.path
        for row in rows
        if "sub" not in row.entities and not re.search(r"\d", stem_of(row.path.name))
    ]
    is_few = 2 * len(lacking) < len(rows)
    return dict.fromkeys(lacking, "its name has no ID, as the others' have") if is_few else {}


# Whose run a loosely named file is.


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
