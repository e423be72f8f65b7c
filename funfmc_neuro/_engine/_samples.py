"""Random halves and bootstrap samples of subjects that keep each family whole."""

import numpy as np

MIN_GROUPS_TO_SPLIT = 4

Split = tuple[np.ndarray, np.ndarray]


def draw_splits(groups: np.ndarray, n_splits: int, rng: np.random.Generator) -> list[Split]:
    """Split as evenly as the `groups` (codes from 0) allow, with two or more on each side."""
    sizes = np.bincount(groups)
    if len(sizes) < MIN_GROUPS_TO_SPLIT:
        return []
    splits = []
    for _ in range(n_splits):
        order = rng.permutation(len(sizes))
        even_cut = np.abs(np.cumsum(sizes[order]) - len(groups) / 2).argmin() + 1
        in_first = np.isin(groups, order[: np.clip(even_cut, 2, len(sizes) - 2)])
        splits.append((np.flatnonzero(in_first), np.flatnonzero(~in_first)))
    return splits


def draw_resample(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw groups with replacement, and return their subjects with repeats."""
    n_groups = groups.max() + 1
    times_drawn = np.bincount(rng.integers(n_groups, size=n_groups), minlength=n_groups)
    return np.repeat(np.arange(len(groups)), times_drawn[groups])


def sum_within(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up the rows of `values` within each group."""
    if np.array_equal(groups, np.arange(len(groups))):
        return values
    totals = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(totals, groups, values)
    return totals
