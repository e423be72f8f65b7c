"""Checks on the values of a cohort or an array, whatever made it.

Evidence of a misreading stops the run, and what is only odd is warned of or noted. Each run is
read once more, and only its `_Look` is kept.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.errors import accepted, object_to, overruled, warn
from .._support.wording import distinct
from .cohort import Cohort, people_of, store_of
from .layout import (
    Scan,
    check_axes,
    check_order,
    check_timing_agrees,
    innovations,
    lagged_products,
    unit_columns,
)
from .provenance import Provenance
from .run_store import FEWEST_VOLUMES, SD_PER_MAD, describe_volumes, spaced, wild_volumes

logger = logging.getLogger(__name__)

Rows = Sequence[Sequence[Scan]]  # each subject's runs

_SAMPLED_ROWS = 100
_SAMPLED_PARCELS = 48
_SETTLED = {"name", "format", "option", "sidecar"}

_SAME_RUN, _NEAR_COPY = 0.99999, 0.8  # correlations
_LEAST_NOISE = 0.1  # the median singular value of a run's unit columns
_FEWEST_FOR_NEAR = 30  # volumes
_NEARER = 0.7  # a copy's squared distance from a run, over that of the other runs
_COMPARED_PAIRS = 256
_SAME_PARCEL = 1e-10  # one minus a correlation
_MARKED_VOLUMES = 64
_SWAYING_SHARE = 0.1  # of a parcel's variance over all subjects

_FEWEST_PEOPLE = 6
_FEWEST_PAIRS = 45
_LEAST_AGREEMENT = 0.2  # Below this, the cohort has no pattern to be unlike.
_OUTLYING_SDS = 4
_ONE_SIGNAL, _SEVERAL_SIGNALS = 0.9, 0.6  # mean correlations between parcels

_OTHER_UNITS = 5  # times the median
_Z_SCORED = 0.01  # the spread of the parcels' log standard deviations
_OTHER_GAINS = 0.1  # likewise, of their change between sessions

_CLEAR_PATTERN = 0.6  # the reliability that a model's own pattern needs, to judge others by
_POOR_FIT = 0.6


class _Look(NamedTuple):
    """What is kept of a run."""

    scan: Scan
    n_kept: int
    pattern: np.ndarray  # the correlations within a sample of the parcels
    sizes: np.ndarray  # each parcel's standard deviation, as it came
    twins: list[np.ndarray]  # the sets of identical parcels


def check_cohort(cohort: Cohort) -> None:
    """Check a loader's cohort, and add what was found to its provenance and its `quality`."""
    record, runs = cohort.provenance, store_of(cohort).runs
    rows = [[Scan(run.name, run.values, run.scale, run.offset) for run in row] for row in runs]
    usable = np.flatnonzero(~np.isnan(runs[0][0].scale))
    looks = _check(rows, usable, cohort.labels, cohort.timing == "locked", record)
    if message := _describe_copied_parcels(list(chain(*looks)), usable, cohort.labels):
        object_to("copies", message)
    odd: list[dict[str, Any]] = []
    if bad := [f"{r.name} ({describe_volumes(r.bad)})" for r in chain(*runs) if r.bad.any()]:
        message = warn(
            f"Censored as blank or wildly out of range: {distinct(bad, 5)}. If such a volume was "
            "there during denoising it has spread to the others, so check those runs."
        )
        odd.append({"check": "bad_volumes", "message": message, "names": bad})
    if outliers := {cohort.subjects[row]: why for row, why in _find_outliers(looks).items()}:
        message = warn(
            "The correlations between parcels are unlike the rest of the cohort's in "
            f"{distinct((f'{name} ({why})' for name, why in outliers.items()), 5)}. They stay in "
            "the cohort. Check their registration, denoising and order of parcels, and compare "
            "with a fit without them."
        )
        odd.append({"check": "outlying_people", "message": message, "names": list(outliers)})
    findings = {
        "notes": [*record.notes, *(own["message"] for own in odd), *_compare_gains(cohort, looks)],
        "anomalies": odd,
        "accept": accepted(),
        "accepted": overruled(),
    }
    record.update({key: value for key, value in findings.items() if value})


def check_arrays(
    rows: Rows, usable: np.ndarray, labels: Sequence[str], is_locked: bool, families: np.ndarray
) -> None:
    """Check series that no loader has seen, whose spikes nothing has censored."""
    looks = list(chain(*_check(rows, usable, labels, is_locked, Provenance(), families)))
    if looks:
        _check_spikes(looks, usable)
    # In a simulation, pure parcels may be meant to have no noise.
    if message := _describe_copied_parcels(looks, usable, labels):
        warn(message)


def _check(
    rows: Rows,
    usable: np.ndarray,
    labels: Sequence[str],
    is_locked: bool,
    record: Provenance,
    families: np.ndarray | None = None,
) -> list[list[_Look]]:
    """Object to any sign of a misreading, and give each row's runs that were long enough to see."""
    looks = [[look for scan in row if (look := _look_at(scan, usable))] for row in rows]
    if not (seen := list(chain(*looks))):
        return looks
    firsts, axis_known_by = [row[0].scan for row in looks if row], record.bases("axis")
    if not record.is_extracted and not (axis_known_by and axis_known_by <= _SETTLED):
        check_axes(firsts, usable)
    owners = None if families is None else np.repeat(families, list(map(len, looks)))
    _check_copied_runs(seen, usable, owners)
    if not record.is_extracted:
        sample = {*spaced(np.arange(len(rows)), _SAMPLED_ROWS), *_find_outliers(looks)}
        scans = [looks[row][0].scan for row in sorted(sample) if looks[row]]
        check_order(scans, labels, usable, are_unnamed=record.bases("parcels") == {"convention"})
    if is_locked:
        whole = (row for row, own in zip(rows, looks, strict=True) if len(own) == len(row))
        check_timing_agrees(list(zip(*whole, strict=True)), sampled(usable))
    return looks


def _look_at(scan: Scan, usable: np.ndarray) -> _Look | None:
    if len(usable) < 2 or len(values := scan.observed(usable)) < FEWEST_VOLUMES:
        return None
    scale = np.broadcast_to(scan.scale, scan.values.shape[1])[usable]
    with np.errstate(over="ignore"):
        sizes = values.std(axis=0, dtype=float) * scale
    pattern = _pattern(values[:, sampled(np.arange(len(usable)))])
    twins = [usable[group] for group in _identical_columns(values)]
    return _Look(scan, len(values), pattern, sizes, twins)


def sampled(parcels: np.ndarray) -> np.ndarray:
    """Choose the parcels among which patterns of correlation are compared."""
    return spaced(parcels, _SAMPLED_PARCELS)


def _pattern(values: np.ndarray) -> np.ndarray:
    """Give the correlation of each pair of columns."""
    series = unit_columns(values)
    return (series.T @ series)[~np.tri(series.shape[1], dtype=bool)].astype(np.float32)


# Runs, or parcels, that are copies of each other, up to scale, offset and a little noise.


def _has_noise(looks: list[_Look], usable: np.ndarray) -> bool:
    """Tell runs whose parcels vary in ways of their own from those made of a few curves.

    Among those, as in many simulations, parcels and people are very close by chance.
    """
    runs = (unit_columns(look.scan.observed(sampled(usable))) for look in looks[:_FEWEST_PEOPLE])
    spectra = [np.linalg.svdvals(run) for run in runs]
    return bool(np.median([own[len(own) // 2] for own in spectra]) > _LEAST_NOISE)


def _check_copied_runs(looks: list[_Look], usable: np.ndarray, families: np.ndarray | None) -> None:
    """Compare series only where patterns are close. A cut or a shift keeps those."""
    parcels, is_noisy = spaced(usable, _SAMPLED_PARCELS // 2), _has_noise(looks, usable)
    # A film makes everyone somewhat alike.
    others = spaced(np.arange(len(looks)), _FEWEST_PEOPLE)[1:]
    usual = min((_likeness(looks[0], looks[other], parcels) for other in others), default=0)
    near = min(0.999, _NEAR_COPY + (1 - _NEAR_COPY) * usual)

    def are_copies(one: _Look, other: _Look) -> bool:
        if is_noisy and min(one.n_kept, other.n_kept) >= _FEWEST_FOR_NEAR:
            return _likeness(one, other, parcels) > near
        return _are_the_same(one, other, parcels)

    patterns = np.array([spaced(look.pattern, _COMPARED_PAIRS) for look in looks])
    copies = [
        (a, b)
        for a, b in _close_pairs(patterns)
        if (families is None or families[a] != families[b]) and are_copies(looks[a], looks[b])
    ]
    if copies:
        from scipy.sparse import coo_array, csgraph  # slow to import

        links = coo_array((np.ones(len(copies)), np.transpose(copies)), (len(looks),) * 2)
        names = pd.Series([look.scan.name for look in looks])
        groups = names.groupby(csgraph.connected_components(links, directed=False)[1])
        object_to(
            "copies",
            "Some runs have identical or nearly identical series: "
            f"{_shown([' = '.join(own) for _, own in groups if len(own) > 1])}. Copies count as "
            "independent, which overstates reproducibility and narrows every interval. Keep one "
            "of each.",
        )


def _likeness(one: _Look, other: _Look, parcels: np.ndarray) -> float:
    """Correlate two runs' changes from volume to volume, at the lag that suits them best."""
    products = lagged_products(*(innovations(look.scan.read(parcels)) for look in (one, other)))
    shorter, longer = sorted([one.n_kept, other.n_kept])
    return min(1, products.max() * (longer / shorter) ** 0.5)


def _are_the_same(one: _Look, other: _Look, parcels: np.ndarray) -> bool:
    """Tell two runs that start with the same values, but for one scale and the parcels' means."""
    starts = [look.scan.observed(parcels)[: min(one.n_kept, other.n_kept)] for look in (one, other)]
    centred = [(run - run.mean(axis=0, dtype=float)).ravel() for run in starts]
    return bool(np.vdot(*unit_columns(np.column_stack(centred)).T) > _SAME_RUN)


def _close_pairs(points: np.ndarray) -> set[tuple[int, int]]:
    """Pair each point with its nearest, where that is much nearer than the others are."""
    points = points - points.mean(axis=0)
    squares = np.vecdot(points, points)
    limits = np.maximum(_NEARER * (squares + squares.mean()), 1e-4 * points.shape[1])
    pairs: set[tuple[int, int]] = set()
    for rows in np.array_split(np.arange(len(points)), len(points) // _SAMPLED_ROWS + 1):
        distances = squares[rows, None] + squares - 2 * points[rows] @ points.T
        distances[np.arange(len(rows)), rows] = np.inf
        nearest = np.column_stack([rows, distances.argmin(axis=1)])
        is_close = distances.min(axis=1) < limits[rows]
        pairs.update(map(tuple, np.sort(nearest[is_close]).tolist()))
    return pairs


def _identical_columns(values: np.ndarray) -> list[np.ndarray]:
    """Give each set of parcels whose series are the same throughout a run."""
    sample = unit_columns(spaced(values, _MARKED_VOLUMES))
    marks = _directions(len(sample)) @ sample
    order = np.argsort(marks[0])
    is_tied = np.abs(np.diff(marks[:, order])).max(axis=0) < 1e-4
    if not is_tied.any():
        return []
    series = unit_columns(values[:, order])
    is_tied &= 1 - np.vecdot(series.T[1:], series.T[:-1]) < _SAME_PARCEL
    return [np.sort(own) for own in np.split(order, np.flatnonzero(~is_tied) + 1) if len(own) > 1]


@cache
def _directions(length: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((3, length))


def _describe_copied_parcels(looks: list[_Look], usable: np.ndarray, labels: Sequence[str]) -> str:
    owners = defaultdict(list)
    for look in looks:
        for group in look.twins:
            owners[" = ".join(labels[parcel] for parcel in group)].append(look.scan.name)
    if not owners or not _has_noise(looks, usable):
        return ""
    names = set(chain(*owners.values()))
    where = "every run" if len(names) == len(looks) else distinct(names, 3)
    return (
        f"Some parcels have identical series in {where}: {_shown(list(owners))}. Copies pass for "
        "the pure parcels of a cluster. Check the atlas and the extraction."
    )


def _shown(groups: list[str]) -> str:
    return distinct((group if len(group) < 200 else f"{group[:200]}…" for group in groups), 5)


def _check_spikes(looks: list[_Look], usable: np.ndarray) -> None:
    """Object to wild volumes that hold much of two parcels' variance over all the runs."""
    squares = np.array([look.n_kept * np.square(look.sizes) for look in looks])
    least = _SWAYING_SHARE * len(looks) * np.median(squares, axis=0)
    places = []
    for row in np.flatnonzero((squares > least).sum(axis=1) >= 2):
        values = (scan := looks[row].scan).observed(usable).astype(float)
        wild = wild_volumes(values)
        if np.sum(np.square(values[wild] - values[~wild].mean(axis=0)).sum(axis=0) > least) >= 2:
            marked = ~np.isnan(scan.values[:, usable[0]])
            marked[marked] = wild
            places.append(f"{scan.name} ({describe_volumes(marked)})")
    if places:
        object_to(
            "spikes",
            f"Wild values would sway the fit, in {distinct(places, 5)}. Read the series with "
            "load_timeseries, which censors such volumes, or set them to NaN in a Cohort.",
        )


# People whose correlations between parcels are unlike everyone else's.


def _find_outliers(looks: list[list[_Look]]) -> dict[int, str]:
    """Give the rows that stand apart, each with the evidence."""
    rows = [row for row, own in enumerate(looks) if own]
    if len(rows) < _FEWEST_PEOPLE or len(looks[rows[0]][0].pattern) < _FEWEST_PAIRS:
        return {}
    patterns = np.array([sum(x.n_kept * x.pattern for x in looks[row]) for row in rows])
    patterns /= np.array([[sum(x.n_kept for x in looks[row])] for row in rows])
    levels = patterns.mean(axis=1)
    found = {}
    if np.median(levels) < _SEVERAL_SIGNALS:
        for row in np.flatnonzero((levels > _ONE_SIGNAL) & _is_far_below(-levels)).tolist():
            found[rows[row]] = f"all parcels correlate at {levels[row]:.2f}"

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
        found.setdefault(rows[row], f"agreement {agreement[row]:.2f}, against {typical:.2f}")
    return found


def _is_far_below(correlations: np.ndarray) -> np.ndarray:
    fisher = np.arctanh(correlations.clip(-0.999, 0.999))
    shortfall = np.median(fisher) - fisher
    return shortfall > _OUTLYING_SDS * SD_PER_MAD * np.median(np.abs(shortfall))


# Units and gains that differ between people or sessions.


def _compare_gains(cohort: Cohort, looks: list[list[_Look]]) -> list[str]:
    """Add each run's ``scale`` and ``gain_spread`` to the `quality` table, and note any misfit."""
    sizes = {look.scan.name: look.sizes for look in chain(*looks)}
    rows = zip(people_of(cohort), store_of(cohort).runs, strict=True)
    keys = [(run.name, run.session, person) for person, row in rows for run in row]
    index = pd.MultiIndex.from_tuples(keys, names=["name", "session", "person"])
    table = pd.DataFrame(np.array([*sizes.values()]), [*sizes]).reindex(index, level="name")
    logs = table.where(table > 0).transform(np.log)
    levels = logs.mean(axis=1)
    gains = logs.sub(levels, axis=0)
    cohort.quality["scale"] = np.exp(levels.to_numpy())
    cohort.quality["gain_spread"] = (gains - gains.median()).std(axis=1).to_numpy()

    is_apart = abs(levels - levels.median()) > np.log(_OTHER_UNITS)
    misfits = {
        f"are on a scale over {_OTHER_UNITS} times from the median": is_apart,
        "came z-scored, and the others did not": gains.std(axis=1) < _Z_SCORED,
    }
    found = [
        f"The units differ: {marked.sum()} of {len(sizes)} runs {how} "
        f"({distinct(index[marked].get_level_values('name'), 3)})."
        for how, marked in misfits.items()
        if 0 < marked.sum() < len(sizes)
    ]
    found += _gains_by_session(gains.groupby(["session", "person"]).mean())
    if found and cohort.provenance.standardize == "zscore":
        found[-1] += " Z-scoring removes this, so no result depends on it."
    for note in found:
        logger.info(note)
    return found


def _gains_by_session(means: pd.DataFrame) -> list[str]:
    """Note the sessions in which parcels' gains change alike in everyone who has the first too."""
    labels = means.index.unique(0)
    found = []
    for label in labels[1:]:
        if len(changes := (means.loc[label] - means.loc[labels[0]]).dropna()) >= _FEWEST_PEOPLE:
            beyond_chance = np.mean(changes.mean() ** 2 - changes.sem() ** 2)
            if (spread := max(beyond_chance, 0) ** 0.5) > _OTHER_GAINS:
                found.append(
                    f"The parcels' gains differ by about {spread:.0%} between the sessions "
                    f"{labels[0]} and {label}, as they do with another coil or pipeline."
                )
    return found


# New data that are unlike those of a model.


def mean_pattern(rows: Rows, parcels: np.ndarray) -> np.ndarray:
    """Average the correlations (2, p, p) among `parcels`, in each half of some subjects' runs."""
    halves = np.zeros((2, len(parcels), len(parcels)))
    for row in spaced(np.arange(len(rows)), _SAMPLED_ROWS):
        for scan in rows[row]:
            if len(values := scan.observed(parcels)) >= 2 * FEWEST_VOLUMES:
                for total, half in zip(halves, np.array_split(values, 2), strict=True):
                    series = unit_columns(half)
                    total += len(half) * series.T @ series
    return halves / (halves.max() or 1)


def check_alike(own: np.ndarray, new: np.ndarray, n_people: int) -> None:
    """Object if the `mean_pattern` of some new people is far from that of a model's own."""
    n_pairs = math.comb(own.shape[1], 2)
    if n_pairs < _FEWEST_PAIRS or not new.any():
        return
    own_whole, own_reliability = _with_reliability(own)
    new_whole, reliability = _with_reliability(new)
    agreement = own_whole @ new_whole
    # A few people have patterns of their own, however long their scans.
    expected = np.sqrt(own_reliability * reliability * n_people / (n_people + 3))
    chance = 2 / np.sqrt(n_pairs)
    if own_reliability > _CLEAR_PATTERN and agreement + chance < _POOR_FIT * expected:
        object_to(
            "poor_fit",
            "These series fit the model far worse than its own did: their correlations between "
            f"parcels agree with those at {agreement:.2f}, where about {expected:.2f} is "
            "expected. Check that they have the model's atlas, with its parcels in the same order, "
            "and were denoised alike.",
        )


def _with_reliability(halves: np.ndarray) -> tuple[np.ndarray, float]:
    """Give a `mean_pattern` as one unit vector, and its reliability by Spearman and Brown."""
    pairs = ~np.tri(halves.shape[1], dtype=bool)
    patterns = np.stack([*halves, halves.sum(axis=0)]) * (pairs | pairs.T)
    # Without each parcel's mean, what is left says which parcels go together.
    strengths = patterns.sum(axis=2) / (halves.shape[1] - 2)
    patterns -= strengths[..., None] + strengths[:, None]
    first, second, whole = unit_columns(patterns[:, pairs].T).T
    between_halves = np.clip(first @ second, 0.05, 1)
    return whole, 2 * between_halves / (1 + between_halves)
