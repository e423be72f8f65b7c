"""Runs, or parcels, that are copies of each other, up to scale, offset and rounding."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import takewhile

import numpy as np

from .._runs import StoredRun, listed
from .._volumes import FEWEST_VOLUMES, spaced
from ._anomaly import Anomaly, unit_columns

_SKETCHED_PARCELS = 16
_SKETCH_SIZE = 12
_NEAR = 0.05  # between sketches of about unit length
_SAME_RUN = 0.999  # a correlation
_SAME_PARCEL = 1e-10  # one minus a correlation
_MARKED_VOLUMES = 64


def sketch(values: np.ndarray, parcels: np.ndarray) -> np.ndarray:
    """Reduce the start of a run to a few numbers, which a copy of any length shares."""
    start = unit_columns(values[:FEWEST_VOLUMES, spaced(parcels, _SKETCHED_PARCELS)]).ravel()
    return start @ _directions(len(start)) / np.sqrt(_SKETCH_SIZE * _SKETCHED_PARCELS)


def duplicated_runs(
    runs: list[StoredRun], sketches: np.ndarray, parcels: np.ndarray
) -> Iterator[Anomaly]:
    """Sort the sketches, so that only near ones are compared, and confirm on the series."""
    order = np.argsort(sketches[:, 0], kind="stable")
    sketches = sketches[order]
    ends = np.searchsorted(sketches[:, 0], sketches[:, 0] + _NEAR, side="right")
    is_copy = np.zeros(len(runs), dtype=bool)
    groups = []
    for i, end in enumerate(ends):
        if is_copy[order[i]]:
            continue
        distances = np.linalg.norm(sketches[i + 1 : end] - sketches[i], axis=1)
        later = order[i + 1 : end]
        near = np.flatnonzero((distances < _NEAR) & ~is_copy[later])
        nearest_first = later[near[np.argsort(distances[near])]]
        is_same = partial(_are_same, runs[order[i]], parcels=parcels)
        if n_same := sum(takewhile(bool, (is_same(runs[j]) for j in nearest_first))):
            same = nearest_first[:n_same]
            is_copy[same] = True
            groups.append(" = ".join(runs[k].name for k in sorted([order[i], *same])))
    if groups:
        message = (
            f"Some runs have identical series: {_shown(groups)}. Copies count as independent, "
            "which overstates reproducibility and narrows every interval. Keep one of each."
        )
        yield Anomaly("duplicated_runs", message, sorted(groups))


def identical_columns(values: np.ndarray, parcels: np.ndarray) -> list[tuple[int, ...]]:
    """Give each set of parcels whose series are the same throughout a run."""
    sample = unit_columns(values[np.ix_(spaced(np.arange(len(values)), _MARKED_VOLUMES), parcels)])
    marks = _directions(len(sample))[:, :3].T @ sample
    order = np.argsort(marks[0])
    is_next = np.abs(np.diff(marks[:, order])).max(axis=0) < 1e-4
    groups: list[list[int]] = []
    for place in np.flatnonzero(is_next):
        pair = parcels[order[place : place + 2]].tolist()
        if 1 - unit_columns(values[:, pair]).prod(axis=1).sum() > _SAME_PARCEL:
            continue
        if groups and groups[-1][-1] == pair[0]:
            groups[-1].append(pair[1])
        else:
            groups.append(pair)
    return [tuple(sorted(group)) for group in groups]


def duplicated_parcels(
    runs: list[StoredRun], found: list[list[tuple[int, ...]]], labels: Sequence[str]
) -> Iterator[Anomaly]:
    """Report each run's `identical_columns`."""
    owners = defaultdict(list)
    for run, own in zip(runs, found, strict=True):
        for group in own:
            owners[" = ".join(labels[parcel] for parcel in group)].append(run.name)
    if owners:
        names = {name for own in owners.values() for name in own}
        where = "every run" if len(names) == len(runs) else listed(names, 3)
        message = (
            f"Some parcels have identical series in {where}: {_shown(list(owners))}. Copies pass "
            "for the pure parcels of a cluster. Check the atlas and the extraction."
        )
        yield Anomaly("duplicated_parcels", message, sorted(owners))


def _are_same(one: StoredRun, other: StoredRun, parcels: np.ndarray) -> bool:
    length = min(one.n_kept, other.n_kept)
    first, second = (unit_columns(run.observed()[:length, parcels]) for run in (one, other))
    return bool(np.median((first * second).sum(axis=0)) > _SAME_RUN)


def _shown(groups: list[str]) -> str:
    return listed((group if len(group) < 200 else f"{group[:200]}…" for group in groups), 5)


@cache
def _directions(length: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((length, _SKETCH_SIZE))
