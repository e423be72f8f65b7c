"""The subjects of an npz, npy or mat file."""

import logging
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ..._cohort import RunSeries, check_disk
from ..._errors import InputError, warn
from ..runs import Run, printable
from ._axes import Axes, find_axes
from ._columns import Aligner, Table, real_names
from ._numpy import open_npy, open_npz
from ._stored import ArrayFile, StoredArray

logger = logging.getLogger(__name__)


def _open_mat(path: Path) -> ArrayFile:
    from ._matlab import open_mat  # brings h5py and SciPy, which extraction's workers do without

    return open_mat(path)


OPENERS = {".npz": open_npz, ".npy": open_npy, ".mat": _open_mat}


def array_series(run: Run, aligner: Aligner, is_alone: bool) -> list[RunSeries]:
    """Give each subject in a file. `run` has the subject and label that the file's name gives."""
    path, atlas = run.files[0], aligner.atlas
    arrays, details = OPENERS[path.suffix.lower()](path)
    labels, subjects = (_texts(path, key, details.get(key)) for key in ("labels", "subjects"))
    t_r = _repetition_time(path, details.get("t_r"))
    if is_alone and len(arrays) == 1 and len(arrays[0].shape) == 2:
        raise InputError(
            f"{path} has the shape {arrays[0].shape}, which is one subject's series. Give one such "
            "file for each subject, or one array of (subjects, times, parcels). Scalar data have "
            "the shape (subjects, 1, parcels)."
        )

    names = real_names(labels, atlas)
    n_parcels = len(labels) if labels is not None else len(atlas.parcels) if atlas else None
    n_subjects = len(subjects) if subjects and len(arrays) == 1 else None
    readers = []
    for array in arrays:
        axes = find_axes(str(path), array.shape, n_parcels, n_subjects, labels is not None)
        cursor = _Cursor(array, axes, names)
        readers += [partial(cursor.read, i) for i in range(cursor.count)]
    check_disk(path, sum(math.prod(array.shape) for array in arrays))
    if axes != Axes():
        tell = warn if axes.is_assumed else logger.debug
        tell(
            f"{path.name} has the shape {array.shape}, and is read as {len(readers)} subjects "
            f"with {n_parcels} parcels each. If not, save it as (subjects, times, parcels)."
        )

    if subjects is None and readers[1:] and not is_alone:
        warn(
            "Files with several subjects and no `subjects` are taken to hold different people. If "
            "they are runs of the same people, save `subjects` in each, named like run-1.npz."
        )
    if subjects is None:
        # Not sub-01: a number that is only a position must never match a row of participants.tsv.
        stem = "subject" if is_alone else run.subject
        subjects = (
            [f"{stem}_{i + 1}" for i in range(len(readers))] if readers[1:] else [run.subject]
        )
    if len(subjects) != len(readers):
        raise InputError(
            f"{path} names {len(subjects)} subjects, and holds {len(readers)}. Name each once."
        )
    sources = [f"{path} ({subject})" if readers[1:] else str(path) for subject in subjects]
    return [
        aligner.series(run, read, subject=subject, source=source, t_r=t_r)
        for subject, source, read in zip(subjects, sources, readers, strict=True)
    ]


class _Cursor:
    """Subjects by number from a stream, which is quick when they are asked for in order."""

    def __init__(self, array: StoredArray, axes: Axes, names: list[str] | None) -> None:
        self.count = array.shape[axes.subjects] if len(array.shape) == 3 else 1
        self._array, self._axes, self._names = array, axes, names
        self._slices: Iterator[np.ndarray] = iter(())
        self._next = self.count

    def read(self, index: int) -> Table:
        if index < self._next:
            self._slices, self._next = self._array.slices(self._axes.subjects), 0
        while self._next <= index:
            values = next(self._slices)
            self._next += 1
        if self._next == self.count:
            self._slices = iter(())  # Lets go of the file.
        return Table(values.T if self._axes.transpose else values, self._names)


def _texts(path: Path, key: str, values: np.ndarray | None) -> list[str] | None:
    if values is None:
        return None
    if values.dtype.kind not in "USOiuf" or values.size != max(values.shape, default=1):
        raise InputError(
            f"{path} holds {key!r} as {values.dtype} of shape {values.shape}. Give a list of names."
        )
    return [_text(value) for value in values.ravel().tolist()]


def _text(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():  # MATLAB keeps IDs as doubles.
        value = int(value)
    return printable(str(value))


def _repetition_time(path: Path, values: np.ndarray | None) -> float | None:
    if values is None or not values.size:
        return None
    if values.dtype.kind in "fiu":
        if np.isnan(values).all():
            return None
        if 0 < values.min() <= values.max() < np.inf and np.ptp(values) <= 1e-3:
            return float(str(values.flat[0]))  # The 0.8 that was meant, where float32 holds it.
    raise InputError(
        f"{path} gives t_r as {np.unique(values)[:4].tolist()}. "
        "Give one repetition time, in seconds, for the whole cohort."
    )
