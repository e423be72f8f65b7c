"""Which axis of an array holds the subjects, and which the parcels."""

from typing import NamedTuple

from ..._errors import InputError
from ..._limits import check_size


class Axes(NamedTuple):
    """How to read an array: along `subjects`, transposing each slice or not."""

    subjects: int = 0
    transpose: bool = False
    #: Whether subjects and times were told apart only by their number.
    is_assumed: bool = False


def find_axes(
    source: str,
    shape: tuple[int, ...],
    n_parcels: int | None,
    n_subjects: int | None = None,
    is_upright: bool = False,
) -> Axes:
    """Find the axes from the numbers of parcels and subjects, where those are known.

    An array that `is_upright`, as one with its own labels is taken to be, keeps the documented
    order wherever its shape allows.
    """
    last = len(shape) - 1
    fitting = [last] if n_parcels is None else [a for a, n in enumerate(shape) if n == n_parcels]
    if is_upright and last in fitting:
        fitting = [last]
    if len(fitting) != 1:
        raise _unclear(source, shape, n_parcels, fitting)
    (parcels,) = fitting
    if len(shape) == 2:
        check_size(source, n_times=shape[1 - parcels], n_parcels=shape[parcels])
        return Axes(transpose=parcels == 0)

    # Parcels first is the documented order in reverse, as MATLAB users keep it.
    subjects, times = {2: (0, 1), 1: (0, 2), 0: (2, 1)}[parcels]
    if n_subjects is not None and shape[subjects] != n_subjects:
        subjects, times = times, subjects
        if shape[subjects] != n_subjects or n_parcels is None:
            raise InputError(
                f"{source} names {n_subjects} subjects, and its series have the shape {shape}. "
                "Save them as (subjects, times, parcels), with one name for each subject."
            )
    is_assumed = parcels != last and (n_subjects is None or shape[subjects] == shape[times])
    if is_assumed and shape[subjects] >= shape[times]:
        raise InputError(
            f"{source} has the shape {shape}, in which either of the axes beside the "
            f"{n_parcels} parcels may be the subjects. Save it as (subjects, times, parcels)."
        )
    check_size(source, n_subjects=shape[subjects], n_times=shape[times], n_parcels=shape[parcels])
    return Axes(subjects, parcels < times, is_assumed)


def _unclear(
    source: str, shape: tuple[int, ...], n_parcels: int | None, fitting: list[int]
) -> InputError:
    order = "(subjects, times, parcels)" if len(shape) == 3 else "(times, parcels)"
    if fitting:
        return InputError(
            f"{source} has the shape {shape}, in which more than one axis fits the {n_parcels} "
            f"parcels. Save it as {order} with the parcels' names, as `labels` or as a header."
        )
    return InputError(
        f"{source} has the shape {shape}, and no axis fits the {n_parcels} parcels expected. "
        f"Check the atlas and the labels, and that the axes are {order}."
    )
