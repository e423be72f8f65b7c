"""From paths and folders to the files that hold parcel series."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from .. import _defaults
from .._atlas.atlas import Atlas
from .._atlas.schaefer import ATLAS_NAMES, Schaefer
from .._support.errors import InputError
from .._support.files import read_json
from .._support.number_tables import read_number_table
from .._support.wording import distinct, natural_key
from .bids_folders import File, Reasons, has_bold, is_image, pipeline_folders, unplaced_images, walk
from .bids_names import PTSERIES, Entities, parse_name, stem_of

_log = logging.getLogger(__name__)

SERIES_VERSION_KEY = "FunFMCSeriesVersion"

_EXTENSIONS = (".npz", ".npy", ".mat", ".tsv", ".csv", ".txt", ".1d", ".dat", ".netts", PTSERIES)
_NOT_SERIES = re.compile(
    r"(?i)(participants|readme|license|changes)\b"
    r"|.*_(dseg|events|scans|sessions|motion|outliers|relmat|conmat|coverage|design)\."
    r"|.*confounds"
)
_ENTITY = re.compile(r"(?:^|_)([a-z]+)-([A-Za-z0-9]+)(?=[_.]|$)")
_OF_ANY_NAME = ("ses", "task", "acq", "dir", "run")

ARRAY_EXTENSIONS = (".npz", ".npy", ".mat", ".nii")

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
_COPY = re.compile(r"(?i)(?<![a-z])(copy|kopie|copie|backup|bak|old|orig)(?![a-z])|\(\d+\)$")
_RUN_NUMBER = re.compile(r"(?i)(run|rest|ses|session|visit)[-_ ]?\d|_[a-z]+-[a-z0-9]")
_MOTION_COLUMNS = 6
_SMALLEST_GROUP = 3
_ROWS_SEEN = 4

DEFAULT_ATLAS = Schaefer(*ATLAS_NAMES[_defaults.ATLAS])

#: Each pipeline's name for a Schaefer atlas, and the order of the networks where it goes unsaid.
_SCHAEFER_NAMES = [
    (r"Schaefer2018(?P<networks>1?7)Networks(?P<hundreds>\d+)00(Parcels)?", None),
    (r"Schaefer2018(1?7Networks)?(?P<hundreds>\d|10)00Parcels(?P<networks>1?7)Networks", None),
    (r"Schaefer2018p(?P<hundreds>\d|10)00n(?P<networks>1?7)", None),
    (r"Schaefer(?P<hundreds>\d|10)17", 17),
    (r"4S(?P<hundreds>\d+)5[26]Parcels", 7),
]


# From paths and folders to series files, each with the entities that its name gives.


def holds_series(folder: Path, *, prefer_images: bool = False) -> bool:
    """Tell whether a folder is to be read as parcel series. XCP-D's has images too."""
    files = _in_folder(folder) if folder.is_dir() else []
    first = next(filter(_may_be_series, files), None)
    if first is None or not any(map(has_bold, [folder, *pipeline_folders(folder)])):
        return first is not None
    if prefer_images or not is_pipeline_series(first.entities):
        return False
    _log.info("Using the parcel series in %s. To use its images, give --space.", folder)
    return True


def find_series(paths: Sequence[Path]) -> tuple[list[File], Reasons]:
    """List files in the order given, and a folder's by name, with why some are no series."""
    if not paths:
        raise InputError("No files were given. Check the pattern that was to match them.")
    files: list[File] = []
    for path in paths:
        if not os.path.lexists(path):
            raise InputError(f"{path} does not exist. Check the path.")
        if not path.is_dir():
            files.append(File(path, _entities(path)))
        elif found := sorted(_in_folder(path), key=lambda file: natural_key(str(file.path))):
            files += found
        else:
            raise _no_series(path)
    seen: dict[Path, File] = {}
    for file in files:
        if seen.setdefault(file.place, file) is not file:
            raise InputError(f"{file.path} is given twice. Give each file once.")
    loose = [file for file in files if not is_pipeline_series(file.entities)]
    strays = find_strays(loose, in_folders={file.path for file in loose} - set(paths))
    if len(strays) == len(files):
        first, reason = next(iter(strays.items()))
        raise _no_series(paths[0], f" {first.name} is left out, as {reason}.")
    return files, strays


def is_pipeline_series(entities: Entities) -> bool:
    """Tell a pipeline's ``sub-*_timeseries.tsv`` or CIFTI series, which has companions."""
    return (
        "sub" in entities
        and entities.get("suffix") == "timeseries"
        and entities["extension"] in (".tsv", PTSERIES)
        and entities.get("desc") != "confounds"
        and ("atlas" in entities or "seg" in entities)
    )


def is_our_own(path: Path) -> bool:
    """Tell a table that funfmc-neuro extracted, and so one that joins no runs."""
    with suppress(InputError):
        return SERIES_VERSION_KEY in read_json(path.with_suffix(".json"))
    return False


def _may_be_series(file: File) -> bool:
    if is_pipeline_series(file.entities):
        return True
    return not why_not_series(file.path, holds_images(file.path.parent))


def _no_series(path: Path, left_out: str = "") -> InputError:
    remedy = unplaced_images(path) or (
        "Give a folder of npz, npy, mat, ptseries or text files, or one with "
        "sub-*/func/*_timeseries.tsv."
    )
    return InputError(
        f"{path} holds no parcel series.{left_out} {remedy} For images, use funfmc-neuro "
        "(load_bids in Python)."
    )


def _in_folder(folder: Path) -> Iterator[File]:
    """Yield a pipeline's series, or else the loose files of a folder that is not a dataset."""
    # Of a study's derivatives, fMRIPrep's images come before another tool's series.
    tools = "(?i)xcp|giga|halfpipe|fmriprep"
    known = [path for path in pipeline_folders(folder) if re.search(tools, path.name)]
    home = known[0] if len(known) == 1 and "fmriprep" not in known[0].name.lower() else folder
    tables = (file for file in walk(home) if is_pipeline_series(file.entities))
    if first := next(tables, None):
        yield first
        yield from tables
        return
    is_dataset = (folder / "dataset_description.json").exists()
    for path, entities in walk(folder):
        if _is_loose(path) and (not is_dataset or entities.get("suffix") == "timeseries"):
            yield File(path, _entities(path))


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


# The files among parcel series that are something else: motion, matrices and stray copies.


def why_not_series(path: Path, has_images: bool = False) -> str:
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


def find_strays(files: Sequence[File], in_folders: set[Path]) -> Reasons:
    """Find what is no series. Only files that were found `in_folders` must follow the others."""
    has_images = cache(holds_images)
    reasons = {
        path: why
        for path, _ in files
        if (why := why_not_series(path, path in in_folders and has_images(path.parent)))
    }
    reasons |= _other_conditions(files)
    for find in (_copies, _odd_names):
        reasons |= find([f for f in files if f.path in in_folders and f.path not in reasons])
    return reasons


def holds_images(folder: Path) -> bool:
    """Tell a subject's folder with images in it. An atlas among loose files is no such image."""
    is_a_subjects = folder.name == "func" or folder.name.startswith(("sub-", "ses-"))
    return sum(is_image(path.name) for path in folder.iterdir()) > (0 if is_a_subjects else 2)


def _values(path: Path, max_rows: int | None = None) -> np.ndarray:
    if path.suffix.lower() not in ARRAY_EXTENSIONS:
        return read_number_table(path, max_rows).values
    values = np.load(path, mmap_mode="r") if path.suffix == ".npy" else None
    is_matrix = isinstance(values, np.ndarray) and values.ndim == 2 and values.dtype.kind in "fiu"
    return np.asarray(values) if is_matrix else np.empty((0, 0))


def is_symmetric(values: np.ndarray) -> bool:
    """Tell a matrix between parcels from their series."""
    if not 3 <= len(values) == values.shape[1]:
        return False
    above, below = (
        values[np.triu_indices(len(values), 1)],
        values.T[np.triu_indices(len(values), 1)],
    )
    varies = len(np.unique(above[np.isfinite(above)])) > 1
    return varies and np.allclose(above, below, rtol=1e-5, atol=0, equal_nan=True)


def _other_conditions(files: Sequence[File]) -> Reasons:
    """Keep one of CONN's files for each subject: every condition's holds all the volumes."""
    first: dict[tuple[Path, str], Path] = {}
    return {
        path: "CONN repeats a subject's series for each condition, and the first is read"
        for path in sorted(path for path, _ in files)
        if (match := re.fullmatch(r"(ROI_Subject\d+)_Condition\d+\.mat", path.name))
        and first.setdefault((path.parent, match[1]), path) != path
    }


def _copies(files: Sequence[File]) -> Reasons:
    """Find names that add to another file's: those marked as copies, or else a few."""
    paths = {(path.parent, stem_of(path.name)): path for path, _ in files}
    marked, others = {}, {}
    for (folder, stem), path in paths.items():
        cuts = [match.start() for match in re.finditer(r"[-_. (]", stem)]
        parts = [(stem[:i], stem[i:]) for i in cuts]
        parts += [(stem[i + 1 :], stem[:i]) for i in cuts if _COPY.search(stem[:i])]
        for rest, added in parts:
            if original := paths.get((folder, rest)):
                reason = f"its name adds to {original.name}'s, so it is taken for a stray copy"
                if _COPY.search(added):
                    marked[path] = reason
                elif not _RUN_NUMBER.search(added):
                    others[path] = reason
    return marked | (others if 3 * len(others) < len(paths) else {})


def _odd_names(files: Sequence[File]) -> Reasons:
    """Find the few names that follow no pattern of the others'. Two groups may have two."""
    stems = {path: stem_of(path.name) for path, _ in files}
    labelled = {path for path, entities in files if "sub" in entities}
    numbered = {path for path, stem in stems.items() if re.search(r"\d", stem)}
    if 2 * len(labelled) > len(files):
        usual = labelled
    elif 2 * len(numbered) > len(files) > 2:
        usual = _like_the_most({path: stems[path] for path in numbered})
    else:
        return {}
    patterns = Counter(re.sub(r"\d+", "0", stem) for stem in stems.values())
    return {
        path: f"its name does not follow the others', such as {min(usual).name}"
        for path, stem in stems.items()
        if path not in usual and patterns[re.sub(r"\d+", "0", stem)] < _SMALLEST_GROUP
    }


def _like_the_most(stems: dict[Path, str]) -> set[Path]:
    """Keep all but a lone name with neither a word of the commonest pattern nor its numbers."""
    words = {path: tuple(re.findall(r"[^\W\d_]+", stem)) for path, stem in stems.items()}
    widths = {path: tuple(map(len, re.findall(r"\d+", stem))) for path, stem in stems.items()}
    counts = Counter(words.values())
    commonest, n_most = counts.most_common(1)[0]
    if 4 * n_most < 3 * len(stems):
        return set(stems)
    usual_widths = {widths[path] for path in stems if words[path] == commonest}
    return {
        path
        for path in stems
        if counts[words[path]] > 1 or {*words[path]} & {*commonest} or widths[path] in usual_widths
    }


# The atlas that a pipeline's file names, and which of several to take.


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


def choose_atlas(files: Sequence[Entities], atlas: Atlas | None, root: Path) -> str:
    """Give the `atlas_label` of the files to use: the only one, or the commonest that fits."""
    counts = Counter(map(atlas_label, files))
    atlas = atlas or DEFAULT_ATLAS
    wanted = (atlas.scale, atlas.networks) if isinstance(atlas, Schaefer) else None
    stated = {label: named_schaefer({"atlas": label}) for label in counts}
    fitting = [
        label
        for label, own in stated.items()
        if (own and wanted and own[0] == wanted[0])
        or label == atlas_label(atlas.entities)
        or len(counts) == 1
    ]
    if not fitting:
        raise InputError(
            f"{root} has series for {distinct(counts, most=20)}, and none for {atlas.name}. "
            "Choose another --atlas, select one with --bids-filter-file, or give one atlas's files "
            "to `funfmc fit`."
        )
    return min(fitting, key=lambda label: (-counts[label], stated[label] != wanted, label))
