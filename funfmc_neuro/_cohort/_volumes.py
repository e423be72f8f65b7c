"""Volumes that are blank or wildly out of range. One of them would swamp its whole run."""

import numpy as np

FEWEST_VOLUMES = 10  # for any check of a run's values

_WILD_SDS = 20
_WILD_SHARE_OF_PARCELS = 0.25
_SAMPLED_PARCELS = 32
SD_PER_MAD = 1.4826


def find_bad_volumes(values: np.ndarray, least_change: float = 0) -> np.ndarray:
    """Mark them in a run of shape (n_times, n_parcels), passing over what is NaN already.

    A wild value must also differ from its parcel's median by the share `least_change` of that.
    """
    bad = np.zeros(len(values), dtype=bool)
    gaps = np.isnan(values)
    kept, covered = np.flatnonzero(~gaps.all(axis=1)), np.flatnonzero(~gaps.all(axis=0))
    if len(kept) < FEWEST_VOLUMES or len(covered) < 2:
        return bad
    sample = values[np.ix_(kept, spaced(covered, _SAMPLED_PARCELS))]
    zeros = kept[~sample.any(axis=1)]
    bad[zeros] = ~values[np.ix_(zeros, covered)].any(axis=1)
    rest = ~bad[kept]
    if not rest.any():  # Its parcels are constant, which is another rule's matter.
        return np.zeros_like(bad)
    if rest.sum() < 2 * FEWEST_VOLUMES:  # The spread is too uncertain to call anything wild.
        return bad
    sample = sample[rest]
    centre = _medians(sample)
    distance = np.abs(sample - centre)
    spread = SD_PER_MAD * _medians(distance)
    is_wild = (distance > np.maximum(_WILD_SDS * spread, least_change * np.abs(centre))) & (
        spread > 0
    )
    bad[kept[rest]] = is_wild.sum(axis=1) >= max(2, _WILD_SHARE_OF_PARCELS * sample.shape[1])
    return bad


def _medians(columns: np.ndarray) -> np.ndarray:
    """Sort, which for short columns is several times quicker than `np.median`."""
    ordered = np.sort(columns, axis=0)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def describe_volumes(marked: np.ndarray) -> str:
    """Name some volumes in a message, counting from 1."""
    numbers = [str(volume + 1) for volume in np.flatnonzero(marked)]
    more = f" and {len(numbers) - 5} more" if numbers[5:] else ""
    return f"volume{'s' * (len(numbers) > 1)} {', '.join(numbers[:5])}{more}"


def spaced(positions: np.ndarray, at_most: int) -> np.ndarray:
    """Sample evenly, so that a check costs the same however large the data are."""
    count = min(len(positions), at_most)
    return positions[np.linspace(0, len(positions) - 1, count).round().astype(int)]
