"""Parcellated CIFTI series, which name their parcels and their repetition time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nibabel.cifti2 import Cifti2Image, ParcelsAxis, SeriesAxis

from ..._errors import InputError
from ._stored import ArrayFile, StoredArray, check_array, reading
from ._table import Table, fixed_by, real_names


def open_ptseries(path: Path) -> ArrayFile:
    """Open one run, whichever way round its two axes are stored."""
    with reading(path):
        image = Cifti2Image.from_filename(path)
        check_array(path, image.shape, image.get_data_dtype())
        axes = [image.header.get_axis(i) for i in range(image.ndim)]
    is_turned = isinstance(axes[0], ParcelsAxis)
    times, *_, parcels = axes[::-1] if is_turned else axes
    if len(axes) != 2 or not isinstance(times, SeriesAxis) or not isinstance(parcels, ParcelsAxis):
        raise InputError(
            f"{path} does not hold a series of times for each parcel. Give a ptseries, as "
            "`wb_command -cifti-parcellate` makes of a dtseries."
        )

    def slices(axis: int) -> Iterator[np.ndarray]:
        with reading(path):  # Its header is large, so a cohort's are not all kept.
            values = np.asarray(Cifti2Image.from_filename(path, mmap=False).dataobj)
        yield values.T if is_turned else values

    details = {"labels": np.array(parcels.name, dtype=str)}
    if times.unit == "SECOND" and times.step > 0:
        details["t_r"] = np.array(float(f"{times.step:.6g}"))
    array = StoredArray((len(times), len(parcels)), slices)
    return ArrayFile([array], details, fixed_by("CIFTI ptseries", "the series of maps"))


def read_ptseries(path: Path) -> Table:
    """Read a pipeline's run, whose sidecars have been asked for its repetition time."""
    (array,), details, axis = open_ptseries(path)
    names = real_names(details["labels"].tolist())
    return Table(next(array.slices(0)), names, (axis,) if axis else ())
