"""The series that a user passes to `Cohort`: an array, or lists of runs of any length."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._errors import InputError
from ._held import HeldRuns, layout_of
from ._runs import RunSeries, StoredRun
from ._storage import Spool


def as_series(given: Any) -> np.ndarray:
    """Give an array of shape (n_subjects, n_times, n_parcels), with NaN where it was masked."""
    has_masks = isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))
    series = np.ma.stack(given) if has_masks else np.asanyarray(given)
    return _real(series, 3, "timeseries", "(n_subjects, n_times, n_parcels)")


def is_ragged(given: Any) -> bool:
    """Tell a list that no 3-D array can stand for."""
    if not isinstance(given, list | tuple):
        return False
    return any(map(_lists_runs, given)) or len({np.shape(row)[:1] for row in given}) > 1


def hold_ragged(given: Sequence[Any], labels: Sequence[str]) -> HeldRuns:
    """Hold each subject's array, or list of arrays, as it is."""
    spool = Spool(None)
    rows: list[list[StoredRun]] = []
    for position, row in enumerate(given):
        runs = row if _lists_runs(row) else [row]
        rows.append([])
        for n, values in enumerate(runs):
            source = f"timeseries[{position}]" + (f"[{n}]" if runs is row else "")
            load = partial(_real, np.asanyarray(values), 2, source, "(n_times, n_parcels)")
            series = RunSeries("", f"run-{n + 1}" if len(runs) > 1 else "", source, load)
            rows[-1].append(StoredRun(series, labels, spool, screen=False))
    everything = [run for row in rows for run in row]
    dropped = np.all([np.isnan(run.moments.mean) for run in everything], axis=0)
    return HeldRuns(rows, "none", dropped, layout_of(everything, None))


def _lists_runs(row: Any) -> bool:
    return isinstance(row, list | tuple) and len(row) > 0 and np.ndim(row[0]) == 2


def _real(values: np.ndarray, ndim: int, name: str, shape: str) -> np.ndarray:
    if values.ndim != ndim or values.dtype.kind not in "fiu":
        raise InputError(
            f"{name} holds {values.dtype} in the shape {values.shape}. "
            f"Give real numbers in the shape {shape}."
        )
    if np.ma.is_masked(values):
        return np.where(np.ma.getmask(values), np.nan, np.ma.getdata(values))
    return np.ma.getdata(values)
