"""From paths and folders to the files that hold parcel series, and those that hold none."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from .._support.errors import InputError
from .._support.files import read_json
from .._support.number_tables import read_number_table
from .._support.wording import natural_key
from .bids_folders import has_bold, pipeline_folders, unplaced_images, walk
from .bids_names import PTSERIES, is_image, is_pipeline_series, parse_name, stem_of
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


def holds_series(folder: Path, *, prefer_images: bool = False) -> bool:
    """Tell whether a folder is to be read as parcel series. XCP-D's has images too."""
    rows = _in_folder(folder) if folder.is_dir() else []
    first = next(filter(_may_be_series, rows), None)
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


def _may_be_series(row: Row) -> bool:
    if is_pipeline_series(row.entities):
        return True
    return not _why_not_series(row.path, _holds_images(row.path.parent))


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
        if _is_loose(row.path) and (not is_dataset or row.entities.get("suffix") == "timeseries"):
            yield Row(row.path, _entities(row.path))


def _is_loose(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    return name.endswith(_EXTENSIONS) and not _NOT_SERIES.match(name)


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
