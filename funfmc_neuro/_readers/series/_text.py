"""Reading one run from a text file."""

from pathlib import Path

import numpy as np

from ..._atlas import Atlas
from ..._errors import InputError, warn
from ..._limits import check_size
from ..._tables import is_value, read_number_table
from ._axes import find_axes
from ._columns import Table, real_names, recognise


def read_text_run(path: Path, atlas: Atlas | None, is_upright: bool = False) -> Table:
    """Read a table with one column for each parcel, or one row where names or the atlas say so.

    A pipeline's table `is_upright`, even if it has as many volumes as parcels.
    """
    values, header, index = read_number_table(path)
    names = real_names(header, atlas)
    row_names = index if index and not is_value(index[0]) else None
    if row_names and _are_parcels(row_names, atlas):
        values, names = values.T, row_names
    elif row_names and names is None:
        raise InputError(
            f"{path} has names such as {row_names[0]!r} in its first column and none in a header, "
            f"so its {values.shape} table may be on its side. Give one column for each parcel."
        )
    elif names is None:
        is_upright = is_upright or header is not None
        n_parcels = len(atlas.parcels) if atlas else None
        axes = find_axes(str(path), values.shape, n_parcels, is_upright=is_upright)
        if axes.transpose:
            values, index = values.T, None
    elif row_names and not _are_parcels(names, atlas):
        warn(f"The first column of {path.name} holds text, which is taken to name the volumes.")
    if index and not row_names:
        _check_no_gap(path, index)
    check_size(path, n_times=values.shape[0], n_parcels=values.shape[1])
    return Table(values, names)


def _check_no_gap(path: Path, index: list[str]) -> None:
    """Refuse a table whose row numbers or times show that volumes were cut out."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in index])
    except ValueError:
        return
    if len(steps) and steps.min() > 0 and steps.max() > 1.75 * steps.min():
        gap = int(np.argmax(steps > 1.75 * steps.min()))
        raise InputError(
            f"{path} skips from {index[gap]} to {index[gap + 1]} in its index, so it is out of "
            "step with other subjects. Put the volumes that were cut out back as rows of n/a."
        )


def _are_parcels(names: list[str], atlas: Atlas | None) -> bool:
    if atlas is not None and set(atlas.parcels["name"]) <= set(names):
        return True
    return recognise(names) is not None
