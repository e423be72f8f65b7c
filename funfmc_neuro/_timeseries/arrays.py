"""The subjects of an npz, npy, mat or parcellated CIFTI file."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.cifti2 import ParcelsAxis, SeriesAxis

from .._cohort.run_store import RunSeries, check_disk
from .._discovery.bids_folders import flat_image
from .._discovery.bids_names import PTSERIES, is_image, printable
from .._discovery.companions import Run
from .._support.errors import InputError, object_to
from .columns import Aligner
from .conn import holds_regions, join_regions
from .matlab import open_mat
from .numpy_files import open_npy, open_npz
from .options import Axes, find_axes, without_background
from .table import ArrayFile, StoredArray, Table, check_array, fixed_by, reading, real_names


def array_format(path: Path) -> str | None:
    """Name a file's format, unless that is text."""
    if is_image(path.name):
        with suppress(OSError, nib.filebasedimages.ImageFileError):
            sizes = [size for size in getattr(nib.load(path), "shape", ()) if size > 1]
            if len(sizes) == 2 and "series" not in path.name:
                raise flat_image(path)
        raise InputError(
            f"{path} is an image, not parcel series. Give funfmc-neuro (load_bids in Python) "
            "fMRIPrep's folder, or a table of runs with the columns subject and path."
        )
    name = "ptseries" if path.name.endswith(PTSERIES) else path.suffix[1:].lower()
    return name if name in _OPENERS else None


def array_series(run: Run, aligner: Aligner, is_alone: bool) -> list[RunSeries]:
    """Give each subject in a file. `run` has the subject and label that the file's name gives."""
    path, atlas, layout = run.files[0], aligner.atlas, aligner.layout
    file = _OPENERS[array_format(path) or ""](path)
    n_labels = np.size(file.details.get("labels", []))
    n_parcels = n_labels or layout.n_parcels(path, atlas, file.arrays[0].shape)
    if holds_regions(path, file, is_alone, n_parcels):
        file = join_regions(path, file, aligner)
    arrays, details, fixed = file
    labels, subjects = (_texts(path, key, details.get(key)) for key in ("labels", "subjects"))
    labels = labels and without_background(labels, arrays[0].shape)
    names = real_names(labels, atlas)
    n_parcels = n_parcels if labels is None else len(labels)
    n_subjects = len(subjects) if subjects and len(arrays) == 1 else None
    known = n_parcels, n_subjects, labels is not None, layout.time_axis
    readers = []
    for array in arrays:
        axes = Axes(0, False, fixed) if fixed else find_axes(str(path), array.shape, *known)
        readers += _readers(array, axes, names)
    check_disk(path, sum(math.prod(array.shape) for array in arrays))

    if run.is_listed or (subjects is None and len(readers) == 1):
        subjects = [run.subject]
    elif subjects is None:
        # Not sub-01: a number that is only a position must never match a row of participants.tsv.
        stem = "subject" if is_alone else run.subject
        subjects = [f"{stem}_{i + 1}" for i in range(len(readers))]
        if not is_alone:
            object_to(
                "assumed",
                "Files with several subjects and no `subjects` are taken to hold different people. "
                "If they are runs of the same ones, save `subjects` in each, named like run-1.npz.",
            )
    if len(subjects) != len(readers):
        raise InputError(
            f"{path} holds {len(readers)} subjects, and {len(subjects)} are named. Name each once "
            "in `subjects`. A table of runs lists only files of one run each."
        )
    t_rs = _repetition_times(path, details.get("t_r"), len(readers))
    sources = [f"{path} ({subject})" if readers[1:] else str(path) for subject in subjects]
    return [
        aligner.series(run, read, subject=subject, source=source, t_r=run.t_r or t_r)
        for subject, source, read, t_r in zip(subjects, sources, readers, t_rs, strict=True)
    ]


def _readers(array: StoredArray, axes: Axes, names: list[str] | None) -> list[Callable[[], Table]]:
    """Give a reader for each subject. They share a stream, which is quick in their order."""
    count = array.shape[axes.subjects] if len(array.shape) == 3 else 1
    slices: Iterator[np.ndarray] = iter(())
    position = count

    def read(index: int) -> Table:
        nonlocal slices, position
        if index < position:
            slices, position = array.slices(axes.subjects), 0
        values, position = next(islice(slices, index - position, None)), index + 1
        if position == count:
            slices = iter(())  # Lets go of the file.
        return Table(values.T if axes.transpose else values, names, (axes.finding,))

    return [partial(read, index) for index in range(count)]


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


def _repetition_times(path: Path, values: np.ndarray | None, n_people: int) -> list[float | None]:
    if values is None or not values.size or (values.dtype.kind == "f" and np.isnan(values).all()):
        return [None] * n_people
    if values.dtype.kind in "fiu" and 0 < values.min() <= values.max() < np.inf:
        # The 0.8 that was meant, where float32 holds it.
        if np.ptp(values) <= 1e-3:
            return [float(str(values.flat[0]))] * n_people
        if values.size == n_people:
            return [float(str(value)) for value in values.flat]
    raise InputError(
        f"{path} gives t_r as {np.unique(values)[:4].tolist()}. "
        "Give one repetition time, in seconds, for the whole cohort or for each subject."
    )


def _open_ptseries(path: Path) -> ArrayFile:
    """Open one run, whichever way round its two axes are stored."""
    # Unchecked, as older Workbench wrote a pixdim of zeros, which nibabel refuses.
    with reading(path), path.open("rb") as stream:
        header = nib.Nifti2Header.from_fileobj(stream, check=False)
        shape = header.get_data_shape()[4:]
        check_array(path, shape, header.get_data_dtype())
        cifti = header.extensions[header.extensions.get_codes().index(32)].get_content()
        axes = [cifti.get_axis(i) for i in range(len(shape))]
    header.extensions.clear()  # They are large, and a cohort's would all be kept.
    is_turned = isinstance(axes[0], ParcelsAxis)
    times, *_, parcels = axes[::-1] if is_turned else axes
    if len(axes) != 2 or not isinstance(times, SeriesAxis) or not isinstance(parcels, ParcelsAxis):
        raise InputError(
            f"{path} does not hold a series of times for each parcel. Give a ptseries, as "
            "`wb_command -cifti-parcellate` makes of a dtseries."
        )

    def slices(axis: int) -> Iterator[np.ndarray]:
        with reading(path), path.open("rb") as stream:
            values = np.array(header.data_from_fileobj(stream)).reshape(shape)
        yield values.T if is_turned else values

    details = {"labels": np.array(parcels.name, dtype=str)}
    if times.unit == "SECOND" and times.step > 0:
        details["t_r"] = np.array(float(f"{times.step:.6g}"))
    axis = fixed_by("CIFTI ptseries", "the series of maps")
    return ArrayFile([StoredArray((len(times), len(parcels)), slices)], details, axis)


_OPENERS = {"npz": open_npz, "npy": open_npy, "mat": open_mat, "ptseries": _open_ptseries}
