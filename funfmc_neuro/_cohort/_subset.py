"""Choosing some of a cohort's rows, and the rows of its tables that go with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from ._runs import check_distinct, listed
from ._storage import Layout, stack
from ._subjects import by_subject, match_ids


def positions_of(rows: Any, subjects: Sequence[str]) -> np.ndarray:
    """Turn positions, a slice, a mask or IDs into distinct positions from 0."""
    if isinstance(rows, tuple) and len(rows) == 2 and rows[1] is Ellipsis:
        rows = rows[0]  # As scikit-learn asks.
    everyone = np.arange(len(subjects))
    try:
        positions = everyone[rows if isinstance(rows, slice) else _as_index(rows, subjects)]
    except (IndexError, TypeError) as error:
        raise InputError(
            f"Could not choose among the cohort's {len(subjects)} subjects: {error}. Give "
            "positions from 0, a mask with no missing value, or a list of subject IDs as text."
        ) from error
    if not len(positions):
        raise InputError("The selection holds no subject. Check the mask or the list.")
    check_distinct([subjects[row] for row in positions], "The chosen subjects")
    return positions


def take_series(timeseries: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Take rows of an array, onto disk if it is mapped from there."""
    if not isinstance(timeseries, np.memmap):
        return timeseries[positions]
    shape = (len(positions), *timeseries.shape[1:])
    rows = (timeseries[row] for row in positions)
    return stack(rows, shape, Layout(timeseries.dtype, on_disk=True))


def quality_of(quality: pd.DataFrame, chosen: list[str], among: list[str]) -> pd.DataFrame:
    """Keep the chosen subjects' runs, in their order."""
    if "subject" not in quality:
        return quality
    runs = dict(zip(among, match_ids(quality["subject"], among), strict=True))
    rows = [row for subject in chosen for row in runs[subject]]
    return quality.iloc[rows].reset_index(drop=True)


def exclusions_of(exclusions: pd.DataFrame, chosen: list[str], among: list[str]) -> pd.DataFrame:
    """Drop what was cut from the subjects who were not chosen. The rest still holds."""
    everyone, others = set(among), set(among) - set(chosen)

    def owner(name: str) -> str:
        while name and name not in everyone:
            name = name.rpartition("_")[0]
        return name

    is_theirs = exclusions["name"].map(lambda name: owner(str(name)) in others).astype(bool)
    is_cut = exclusions["kind"].isin(["run", "volumes"])
    return exclusions[~(is_theirs & is_cut)].reset_index(drop=True)


def _as_index(rows: Any, subjects: Sequence[str]) -> np.ndarray:
    if isinstance(rows, tuple):
        raise TypeError("a cohort has one axis, and .timeseries has the others")
    items = np.atleast_1d(np.asarray(rows, dtype=object))
    kind = pd.api.types.infer_dtype(items, skipna=False)
    if items.ndim > 1 or kind not in ("boolean", "string", "integer", "empty"):
        raise TypeError(f"the selection holds {kind} values in the shape {items.shape}")
    if kind == "boolean":
        return np.array(by_subject(rows, subjects, "The mask"), dtype=bool)
    if kind != "string":
        return items.astype(int)
    asked = match_ids(items, subjects)
    found = {item: row for row, own in enumerate(asked) for item in own}
    if unknown := [name for item, name in enumerate(items) if item not in found]:
        raise InputError(
            f"The cohort has no subject {listed(unknown)}. It has {listed(subjects)}, "
            "and its exclusions table says who was left out."
        )
    return np.array([found[item] for item in range(len(items))])
