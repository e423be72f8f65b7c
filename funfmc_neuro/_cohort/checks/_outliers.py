"""People whose correlations between parcels are unlike everyone else's."""

import numpy as np

from .._runs import listed
from .._volumes import SD_PER_MAD, spaced
from ._anomaly import Anomaly, unit_columns

_SAMPLED_PARCELS = 48
_FEWEST_PEOPLE = 6
_FEWEST_PAIRS = 45
_LEAST_AGREEMENT = 0.2  # Below this, the cohort has no pattern to be unlike.
_OUTLYING_SDS = 4
_ONE_SIGNAL, _SEVERAL_SIGNALS = 0.9, 0.6  # mean correlations between parcels


def pattern(values: np.ndarray, parcels: np.ndarray) -> np.ndarray:
    """Give a run's correlations within a sample of the parcels."""
    series = unit_columns(values[:, spaced(parcels, _SAMPLED_PARCELS)])
    return (series.T @ series)[~np.tri(series.shape[1], dtype=bool)]


def find_outliers(patterns: np.ndarray) -> dict[int, str]:
    """Give the rows that stand apart, each with the evidence."""
    if len(patterns) < _FEWEST_PEOPLE or patterns.shape[1] < _FEWEST_PAIRS:
        return {}
    levels = patterns.mean(axis=1)
    found = {}
    if np.median(levels) < _SEVERAL_SIGNALS:
        for row in np.flatnonzero((levels > _ONE_SIGNAL) & _is_far_below(-levels)).tolist():
            found[row] = f"all parcels correlate at {levels[row]:.2f}"

    own = patterns - levels[:, None]
    others = own.sum(axis=0) - own
    products, sizes = np.vecdot(own, others), np.vecdot(others, others).clip(min=1e-12)
    agreement = products / np.sqrt(np.vecdot(own, own).clip(min=1e-12) * sizes)
    if (typical := np.median(agreement)) < _LEAST_AGREEMENT:
        return found
    is_far = _is_far_below(agreement)
    # A short scan agrees less only by its noise, which leaves the slope on the others whole.
    is_weak = products / sizes < np.median(products / sizes) / 2
    for row in np.flatnonzero(is_far & is_weak & (agreement < typical / 2)).tolist():
        found.setdefault(row, f"agreement {agreement[row]:.2f}, against {typical:.2f}")
    return found


def _is_far_below(correlations: np.ndarray) -> np.ndarray:
    fisher = np.arctanh(correlations.clip(-0.999, 0.999))
    shortfall = np.median(fisher) - fisher
    return shortfall > _OUTLYING_SDS * SD_PER_MAD * np.median(np.abs(shortfall))


def describe_outliers(evidence: dict[str, str]) -> Anomaly:
    """Report the subjects that `find_outliers` gave."""
    people = listed((f"{name} ({why})" for name, why in evidence.items()), 5)
    message = (
        f"The correlations between parcels are unlike the rest of the cohort's in {people}. They "
        "stay in the cohort. Check their registration, denoising and order of parcels, and "
        "compare with a fit without them."
    )
    return Anomaly("outlying_people", message, list(evidence))
