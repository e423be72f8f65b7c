"""Whether the axis that was taken for time behaves like time."""

import numpy as np

from .._runs import StoredRun
from ._anomaly import Anomaly, unit_columns

_ROWS, _VOLUMES, _PARCELS = 24, 300, 400  # The corner of the cohort that is looked at.
_FEWEST_POSITIONS = 10
_LEAST_SMOOTHNESS = 0.08
_CLEAR_SMOOTHNESS = 0.3
_FADING = 0.92
_LEAST_EVENNESS = 3
_CENTRED = 0.01

_SAVE_AGAIN = "save the series as (subjects, times, parcels)"


def swapped_axes(runs: list[StoredRun], parcels: np.ndarray) -> Anomaly | None:
    """Judge consecutive subjects' runs by their smoothness, their means and their baselines."""
    runs = runs[:_ROWS]
    length = min(int(np.median([run.n_kept for run in runs])), _VOLUMES)
    arrays = [run.observed()[:, parcels] for run in runs if run.n_kept >= length]
    arrays = [values.astype(float) / np.abs(values).max() for values in arrays]
    corner = np.stack([values[:length, :_PARCELS] for values in arrays])
    subjects, times, columns = _evenness(corner)
    least = max(_LEAST_EVENNESS, 2 * times)

    if subjects > max(least, columns):
        evidence = "one subject follows the next as smoothly as volumes do"
        message = f"Subjects and time look swapped: {evidence}. If they are, {_SAVE_AGAIN}."
        return Anomaly("swapped_axes", message)
    if len(parcels) < _FEWEST_POSITIONS or times > max(_LEAST_EVENNESS, columns):
        return None
    if columns > least or _only_columns_are_smooth(corner):
        evidence = "the series are smooth from parcel to parcel, rather than over time"
    elif all(_is_centred(values.T) and not _is_centred(values) for values in arrays):
        evidence = "each volume is centred on zero, and the parcels are not"
    elif _rows_have_baselines(corner):
        evidence = "each volume has a baseline of its own, the same in every subject"
    else:
        return None
    message = (
        f"Time and parcels look swapped: {evidence}. If each row of a file is a parcel, pass "
        f"--time-axis columns (time_axis= in Python), or {_SAVE_AGAIN}."
    )
    return Anomaly("swapped_axes", message)


def _evenness(corner: np.ndarray) -> list[float]:
    """Score each axis by how evenly its neighbours correlate: their mean over their spread.

    Neighbouring parcels correlate too, but some pairs far more than others.
    """
    corner, scores = _centred(corner), []
    for axis, size in enumerate(corner.shape):
        if size < _FEWEST_POSITIONS:
            scores.append(0.0)
            continue
        steps = _steps(corner, axis)
        typical = np.median(steps)
        # Parcels that are sorted by network are even but for a break at each border.
        has_break = steps.min() < min(typical / 2, typical - 9 * np.median(abs(steps - typical)))
        is_smooth = steps.mean() > _LEAST_SMOOTHNESS and not has_break
        scores.append(steps.mean() / max(steps.std(), 1e-6) if is_smooth else 0.0)
    return scores


def _only_columns_are_smooth(corner: np.ndarray) -> bool:
    """Tell a turned cohort that is too small to be even, as its rows are not smooth at all.

    Parcels that are sorted by network don't pass: they differ at a border, and within a network
    the next but one is as alike as the next.
    """
    corner = _centred(corner)
    columns = _steps(corner, 2)
    if columns.mean() < _CLEAR_SMOOTHNESS or _steps(corner, 1).mean() > _LEAST_SMOOTHNESS:
        return False
    near, far = (np.quantile(steps, 0.8) for steps in (columns, _steps(corner, 2, lag=2)))
    return bool(columns.min() > 0 or far < _FADING * near)


def _centred(corner: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        corner = corner - corner.mean(axis, keepdims=True)
    corner = corner / corner.std(axis=(1, 2), keepdims=True).clip(min=1e-12)
    # What everyone shares makes any two subjects alike.
    return corner - corner.mean(axis=0) if len(corner) >= _FEWEST_POSITIONS else corner


def _steps(corner: np.ndarray, axis: int, lag: int = 1) -> np.ndarray:
    """Correlate each slice along an axis with a later one."""
    slices = unit_columns(np.moveaxis(corner, axis, -1).reshape(-1, corner.shape[axis]))
    return (slices[:, lag:] * slices[:, :-lag]).sum(axis=0)


def _is_centred(values: np.ndarray) -> bool:
    return bool((np.abs(values.mean(axis=0)) <= _CENTRED * values.std(axis=0)).all())


def _rows_have_baselines(corner: np.ndarray) -> bool:
    """Tell rows whose levels are far apart, jump about, and recur in every subject."""
    levels = corner.mean(axis=2)
    if len(corner) < 2 or (levels.std(axis=1) < 5 * corner.std(axis=2).mean(axis=1)).any():
        return False
    profiles = unit_columns(levels.T)
    recurrence = (profiles[:, 1:] * profiles[:, :-1]).sum(axis=0).mean()
    smoothness = (profiles[1:] * profiles[:-1]).sum(axis=0).mean()
    return bool(recurrence > 0.8 and smoothness < 0.7)
