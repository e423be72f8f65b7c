"""The files among parcel series that are something else: motion, matrices and stray copies."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from ..._tables import read_number_table
from ._folders import File, Reasons, is_image
from ._names import stem_of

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
