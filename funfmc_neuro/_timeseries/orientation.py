"""Which axis of an array holds the subjects, which the times and which the parcels."""

from pathlib import Path
from typing import NamedTuple

from .._cohort.provenance import Finding
from .._defaults import TimeAxis
from .._support.errors import InputError
from .._support.limits import check_size

TURN_REMEDY = "If each row is a parcel, give --time-axis columns, and if not, --time-axis rows."


class Axes(NamedTuple):
    """How to read an array: along `subjects`, transposing each slice or not, and why."""

    subjects: int
    transpose: bool
    finding: Finding


def find_axes(
    source: str,
    shape: tuple[int, ...],
    n_parcels: int | None,
    n_subjects: int | None = None,
    is_upright: bool = False,
    time_axis: TimeAxis | None = None,
) -> Axes:
    """Find the axes from the numbers of parcels and subjects, where those are known.

    An array that `is_upright`, as one with its own labels is taken to be, keeps the documented
    order wherever its shape allows. `time_axis` says how each subject's matrix lies.
    """
    last = len(shape) - 1
    usual = last - (time_axis == "columns")
    fitting = [usual] if n_parcels is None else [a for a, n in enumerate(shape) if n == n_parcels]
    if (is_upright or time_axis) and usual in fitting:
        fitting = [usual]
    if len(fitting) != 1:
        raise _unclear(source, shape, n_parcels, fitting)
    (parcels,) = fitting
    if len(shape) == 2:
        subjects, times, is_assumed = 0, 1 - parcels, False
    else:
        is_stated = time_axis is not None and parcels == usual
        subjects, times, is_assumed = _other_axes(source, shape, parcels, n_subjects, is_stated)
        if subjects and n_parcels is None:
            raise _other_subjects(source, shape, n_subjects)
        check_size(source, n_subjects=shape[subjects])
    check_size(source, n_times=shape[times], n_parcels=shape[parcels])

    axis = "columns" if parcels < times else "rows"
    if time_axis not in (None, axis):
        raise InputError(
            f"{source} has the shape {shape}, so its {n_parcels} parcels lie where --time-axis "
            f"{time_axis} would have its volumes. Check that option, and the atlas."
        )
    names = {subjects: "subjects", times: "times", parcels: "parcels"}
    decision = (
        axis if len(shape) == 2 else f"arrays of ({', '.join(map(names.__getitem__, range(3)))})"
    )
    if is_assumed:
        finding = Finding(
            "axis",
            f"{Path(source).name} has the shape {shape}, and is read as {shape[subjects]} subjects "
            f"with {shape[parcels]} parcels each",
            "assumed",
            "Save it as (subjects, times, parcels), or with `subjects`. For (subjects, parcels, "
            "times), give --time-axis columns.",
        )
    elif time_axis:
        finding = Finding("axis", decision, "option", "--time-axis")
    elif n_parcels and shape.count(n_parcels) == 1:
        finding = Finding("axis", decision, "data", f"the only axis that fits {n_parcels} parcels")
    else:
        finding = Finding("axis", decision, "convention", "the documented layout (--time-axis)")
    return Axes(subjects, parcels < times, finding)


def _other_axes(
    source: str, shape: tuple[int, ...], parcels: int, n_subjects: int | None, is_stated: bool
) -> tuple[int, int, bool]:
    """Give the axes of subjects and times, and whether only their sizes told them apart."""
    # Parcels first is the documented order in reverse, as MATLAB users keep it.
    subjects, times = {2: (0, 1), 1: (0, 2), 0: (2, 1)}[parcels]
    if n_subjects is not None and shape[subjects] != n_subjects:
        subjects, times = times, subjects
        if shape[subjects] != n_subjects:
            raise _other_subjects(source, shape, n_subjects)
    is_unnamed = n_subjects is None or shape[subjects] == shape[times]
    is_assumed = parcels != 2 and is_unnamed and not is_stated
    if is_assumed and shape[subjects] >= shape[times]:
        raise InputError(
            f"{source} has the shape {shape}, in which either of the axes beside the "
            f"{shape[parcels]} parcels may be the subjects. Save it as (subjects, times, parcels)."
        )
    return subjects, times, is_assumed


def _other_subjects(source: str, shape: tuple[int, ...], n_subjects: int | None) -> InputError:
    return InputError(
        f"{source} names {n_subjects} subjects, and its series have the shape {shape}. "
        "Save them as (subjects, times, parcels), with one name for each subject."
    )


def _unclear(
    source: str, shape: tuple[int, ...], n_parcels: int | None, fitting: list[int]
) -> InputError:
    order = "(subjects, times, parcels)" if len(shape) == 3 else "(times, parcels)"
    if fitting:
        return InputError(
            f"{source} has the shape {shape}, in which more than one axis fits the {n_parcels} "
            f"parcels. Say which is time with --time-axis, or save it as {order} with the "
            "parcels' names, as `labels` or as a header."
        )
    return InputError(
        f"{source} has the shape {shape}, and no axis fits the {n_parcels} parcels expected. "
        f"Check the atlas and the labels, and that the axes are {order}. If it has more "
        "columns than parcels, choose them with --columns."
    )
