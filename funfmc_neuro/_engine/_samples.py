"""Random halves and bootstrap samples of subjects that keep each family whole."""

import numpy as np

MIN_FAMILIES_TO_SPLIT = 4

Split = tuple[np.ndarray, np.ndarray]


def draw_splits(families: np.ndarray, n_splits: int, rng: np.random.Generator) -> list[Split]:
    """Split as evenly as the `families` (codes from 0) allow, with two or more on each side."""
    sizes = np.bincount(families)
    if len(sizes) < MIN_FAMILIES_TO_SPLIT:
        return []
    splits = []
    for _ in range(n_splits):
        order = rng.permutation(len(sizes))
        even_cut = np.abs(np.cumsum(sizes[order]) - len(families) / 2).argmin() + 1
        in_first = np.isin(families, order[: np.clip(even_cut, 2, len(sizes) - 2)])
        splits.append((np.flatnonzero(in_first), np.flatnonzero(~in_first)))
    return splits


def draw_resample(families: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw families with replacement, and return their subjects with repeats."""
    n_families = families.max() + 1
    times_drawn = np.bincount(rng.integers(n_families, size=n_families), minlength=n_families)
    return np.repeat(np.arange(len(families)), times_drawn[families])


def sum_within(families: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up the rows of `values` within each family."""
    if np.array_equal(families, np.arange(len(families))):
        return values
    totals = np.zeros((families.max() + 1, *values.shape[1:]))
    np.add.at(totals, families, values)
    return totals
