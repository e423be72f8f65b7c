"""Reading one run from a text file."""

import re
from pathlib import Path

import numpy as np

from .._atlas.atlas import Atlas
from .._cohort.provenance import Finding
from .._support.errors import InputError
from .._support.limits import check_size
from .._support.number_tables import NumberTable, read_number_table
from .._support.text_tables import is_value
from .columns import recognise
from .options import SeriesOptions
from .orientation import TURN_REMEDY, Clock, find_axes
from .table import Table, fixed_by, real_names

_FEW_ROWS = 4
_VOLUME = re.compile(r"(?i)(time[-_ ]?(point)?|vol(ume)?|frame|scan|tp|tr|(?P<bare>t))[-_ .]?\d+")


def read_text_run(
    path: Path, atlas: Atlas | None, layout: SeriesOptions, clock: Clock, is_upright: bool = False
) -> Table:
    """Read a table with one column or one row for each parcel.

    A pipeline's table `is_upright`, even if it has as many volumes as parcels.
    """
    table = read_number_table(path)
    axis, is_turned = _time_axis(path, table, atlas, layout, is_upright)
    if is_turned:
        values, labels = _split_labels(table)
        run = Table(values.T, real_names(labels, atlas), (axis,))
    else:
        values, findings = clock.place(path, table.values, table.row_labels)
        run = Table(values, real_names(table.header, atlas), (axis, *findings))
    check_size(path, n_times=run.values.shape[0], n_parcels=run.values.shape[1])
    return run


def _time_axis(
    path: Path, table: NumberTable, atlas: Atlas | None, layout: SeriesOptions, is_upright: bool
) -> tuple[Finding, bool]:
    """Go by the parcels' names, the user, the format, other names and then the shape."""
    values, header, index = table
    names = real_names(header, atlas)
    row_names = real_names(index) if index and not is_value(index[0]) else None
    for axis, labels in [("columns", row_names), ("rows", names)]:
        if labels and _are_parcels(labels, atlas):
            if layout.time_axis not in (None, axis):
                raise InputError(
                    f"{path} names parcels, such as {labels[0]!r}, where --time-axis "
                    f"{layout.time_axis} would have its volumes. Leave that option out."
                )
            return Finding("axis", axis, "name", "where the parcels' names stand"), axis != "rows"
    if stated := layout.axis_finding():
        return stated, layout.time_axis == "columns"
    if path.suffix == ".netts":
        return fixed_by("AFNI's netts files", "columns"), True
    if names and _are_volumes(names, has_names=row_names is not None):
        return Finding("axis", "columns", "name", "a header that counts volumes"), True
    if row_names and not _are_volumes(row_names, has_names=True) and len(set(row_names)) > 1:
        if names is None:
            raise InputError(
                f"{path} has names such as {row_names[0]!r} in its first column and none in a "
                f"header, so its {values.shape} table may be on its side. {TURN_REMEDY}"
            )
        if not re.fullmatch(r"(NZ)?Mean_\d+", names[0]):  # AFNI names the image of each volume
            decision = "The text in the first column is taken to name the volumes"
            return Finding("axis", decision, "assumed", TURN_REMEDY), False
    if names:
        return Finding("axis", "rows", "name", "the header, which names the columns"), False
    n_parcels = layout.n_parcels(path, atlas, values.shape)
    shape, unlabelled = values.shape, _split_labels(table)[0].shape
    if len(values) == n_parcels:  # a column of labels is no volume
        shape = unlabelled
    elif shape != unlabelled and len(values) > _FEW_ROWS:
        raise InputError(
            f"{path} has whole numbers in its first column, which look like the labels of parcels "
            f"and not like a signal. {TURN_REMEDY}"
        )
    axes = find_axes(str(path), shape, n_parcels, is_upright=is_upright or header is not None)
    return axes.finding, axes.transpose


def _split_labels(table: NumberTable) -> tuple[np.ndarray, list[str] | None]:
    """Give the rows' labels, which may be whole numbers in any order before the measurements."""
    values, _, index = table
    first, rest = values[:, 0], values[:, 1:]
    are_labels = (first >= 0).all() and (first % 1 == 0).all() and len({*first}) == len(first) > 1
    if index is None and are_labels and np.nan_to_num(rest % 1).any():
        return rest, [f"{label:.0f}" for label in first]
    return values, index


def _are_volumes(names: list[str], has_names: bool) -> bool:
    """Tell names like ``timepoint_1``. ``t1`` counts only where the other side `has_names`."""
    return all((m := _VOLUME.fullmatch(name)) and (has_names or not m["bare"]) for name in names)


def _are_parcels(names: list[str], atlas: Atlas | None) -> bool:
    if atlas is not None and set((atlas.cortex_alone or atlas).parcels["name"]) <= set(names):
        return True
    return recognise(names) is not None
