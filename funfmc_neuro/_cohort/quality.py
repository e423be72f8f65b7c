"""Checks on a finished cohort's values, whatever reader made it.

Each run is read once more, and only a small sketch of it is kept.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._atlas.schaefer import Schaefer
from .._atlas.subcortex import match_atlas
from .._support.errors import warn
from .._support.wording import distinct
from .cohort import Cohort, store_of
from .run_store import FEWEST_VOLUMES, SD_PER_MAD, StoredRun, describe_volumes, spaced

_ROWS_FOR_ORDER = 100
_SETTLED = {"name", "format", "option", "sidecar"}

_ROWS, _VOLUMES, _PARCELS = 24, 300, 400  # The corner of the cohort that is looked at.
_FEWEST_POSITIONS = 10
_LEAST_SMOOTHNESS = 0.08
_CLEAR_SMOOTHNESS = 0.3
_FADING = 0.92
_LEAST_EVENNESS = 3
_CENTRED = 0.01

_SAVE_AGAIN = "save the series as (subjects, times, parcels)"

_SAMPLED_VOLUMES = 150
_LEAST_GAIN = 0.06  # in the mean correlation of neighbours
_LEAST_RATIO = 1.5  # of what neighbours have over any two parcels

_SKETCHED_PARCELS = 16
_SKETCH_SIZE = 12
_NEAR = 0.05  # between sketches of about unit length
_SAME_RUN = 0.999  # a correlation
_SAME_PARCEL = 1e-10  # one minus a correlation
_MARKED_VOLUMES = 64

_SAMPLED_PARCELS = 48
_FEWEST_PEOPLE = 6
_FEWEST_PAIRS = 45
_LEAST_AGREEMENT = 0.2  # Below this, the cohort has no pattern to be unlike.
_OUTLYING_SDS = 4
_ONE_SIGNAL, _SEVERAL_SIGNALS = 0.9, 0.6  # mean correlations between parcels


class _Anomaly(NamedTuple):
    """A warning's text, with everyone or everything that it is about."""

    check: str
    message: str
    names: Sequence[str] = ()


def check_cohort(cohort: Cohort) -> None:
    """Warn of what looks wrong in a loader's cohort, and record it in the provenance."""
    if anomalies := list(_anomalies(cohort)):
        provenance = cohort.provenance
        provenance["notes"] = [*provenance.notes, *(warn(found.message) for found in anomalies)]
        provenance["anomalies"] = [a._asdict() | {"names": list(a.names)} for a in anomalies]


def _anomalies(cohort: Cohort) -> Iterator[_Anomaly]:
    rows = store_of(cohort).runs
    yield from _bad_volumes([run for row in rows for run in row])
    rows = [own for row in rows if (own := [r for r in row if r.n_kept >= FEWEST_VOLUMES])]
    runs = [run for row in rows for run in row]
    if not runs or len(usable := np.flatnonzero(~np.isnan(runs[0].scale))) < 2:
        return
    account = cohort.provenance.get("account", ())
    bases = {own["basis"] for own in account if own["question"] == "axis"}
    is_settled = cohort.provenance.is_extracted or (bases and bases <= _SETTLED)
    if not is_settled and (swapped := _swapped_axes([row[0] for row in rows], usable)):
        yield swapped
        return  # The other checks would only echo it.

    sketches, patterns, twins = [], [], defaultdict(list)
    for row in rows:
        correlations = []
        for run in row:
            values = run.observed()
            sketches.append(_sketch(values, usable))
            for group in _identical_columns(values, usable):
                twins[" = ".join(cohort.labels[parcel] for parcel in group)].append(run.name)
            correlations.append(_pattern(values, usable))
        weights = [run.n_kept for run in row]
        patterns.append(np.average(correlations, 0, weights).astype(np.float32))
    yield from _duplicated_runs(runs, np.array(sketches), usable)
    yield from _duplicated_parcels(twins, len(runs))

    if outlying := _find_outliers(np.array(patterns)):
        yield _describe_outliers({rows[i][0].subject: why for i, why in outlying.items()})
    if not cohort.provenance.is_extracted:
        sample = {*spaced(np.arange(len(rows)), _ROWS_FOR_ORDER), *list(outlying)[:_ROWS_FOR_ORDER]}
        yield from _wrong_order([rows[i][0] for i in sorted(sample)], cohort.labels, usable)


def _bad_volumes(runs: list[StoredRun]) -> Iterator[_Anomaly]:
    if places := [f"{run.name} ({describe_volumes(run.bad)})" for run in runs if run.bad.any()]:
        message = (
            f"Censored as blank or wildly out of range: {distinct(places, 5)}. If such a volume "
            "was there during denoising it has spread to the others, so check those runs."
        )
        yield _Anomaly("bad_volumes", message, places)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    """Centre each column and scale it to length 1, so that products are correlations.

    A column that is constant or missing becomes 0.
    """
    centred = np.nan_to_num(values - values.mean(axis=0, dtype=float))
    centred /= np.abs(centred).max(axis=0).clip(min=np.finfo(float).tiny)  # Squares stay finite.
    return centred / np.linalg.norm(centred, axis=0).clip(min=1)


# Whether the axis that was taken for time behaves like time.


def _swapped_axes(runs: list[StoredRun], parcels: np.ndarray) -> _Anomaly | None:
    """Judge consecutive subjects' runs by their smoothness, their means and their baselines."""
    runs = runs[:_ROWS]
    length = min(int(np.median([run.n_kept for run in runs])), _VOLUMES)
    unscaled = (run.observed() * run.scale + run.offset for run in runs if run.n_kept >= length)
    arrays = [values[:, parcels] / np.abs(values[:, parcels]).max() for values in unscaled]
    corner = np.stack([values[:length, :_PARCELS] for values in arrays])
    subjects, times, columns = _evenness(corner)
    least = max(_LEAST_EVENNESS, 2 * times)

    if subjects > max(least, columns):
        evidence = "one subject follows the next as smoothly as volumes do"
        message = f"Subjects and time look swapped: {evidence}. If they are, {_SAVE_AGAIN}."
        return _Anomaly("swapped_axes", message)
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
    return _Anomaly("swapped_axes", message)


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
    slices = _unit_columns(np.moveaxis(corner, axis, -1).reshape(-1, corner.shape[axis]))
    return (slices[:, lag:] * slices[:, :-lag]).sum(axis=0)


def _is_centred(values: np.ndarray) -> bool:
    return bool((np.abs(values.mean(axis=0)) <= _CENTRED * values.std(axis=0)).all())


def _rows_have_baselines(corner: np.ndarray) -> bool:
    """Tell rows whose levels are far apart, jump about, and recur in every subject."""
    levels = corner.mean(axis=2)
    if len(corner) < 2 or (levels.std(axis=1) < 5 * corner.std(axis=2).mean(axis=1)).any():
        return False
    profiles = _unit_columns(levels.T)
    recurrence = (profiles[:, 1:] * profiles[:, :-1]).sum(axis=0).mean()
    smoothness = (profiles[1:] * profiles[:-1]).sum(axis=0).mean()
    return bool(recurrence > 0.8 and smoothness < 0.7)


# Whether Schaefer's parcels are in the order claimed. Neighbours on the cortex then correlate.


def _wrong_order(
    runs: list[StoredRun], labels: Sequence[str], usable: np.ndarray
) -> Iterator[_Anomaly]:
    """Name another order that fits far better. Series that fit no order pass, as simulations do."""
    if (match := match_atlas(labels)) is None:
        return
    atlas, columns = match
    orders = _orders(atlas)
    neighbours = _neighbours(atlas.scale, atlas.networks)
    pairs = [columns[order][neighbours] for order in orders.values()]
    pairs = [own[:, np.isin(own, usable).all(axis=0)] for own in pairs]
    if not all(own.size for own in pairs):
        return
    fits, floors, errors = np.empty((len(runs), len(orders))), *np.empty((2, len(runs)))
    for row, run in enumerate(runs):
        series = _unit_columns(run.observed()[spaced(np.arange(run.n_kept), _SAMPLED_VOLUMES)])
        correlations = series.T @ series
        fits[row] = [correlations[tuple(own)].mean() for own in pairs]
        everything = correlations[np.ix_(usable, usable)]
        floors[row], errors[row] = everything.mean(), everything.std() / pairs[0].shape[1] ** 0.5

    excess = fits - floors[:, None]
    is_better = (fits - fits[:, :1] > np.maximum(_LEAST_GAIN, 6 * errors)[:, None]) & (
        excess > _LEAST_RATIO * excess[:, :1]
    )
    for which, name in enumerate(orders):
        theirs = np.flatnonzero(is_better[:, which] & (fits.argmax(axis=1) == which))
        if not len(theirs):
            continue
        is_general = (fits[:, which] > fits[:, 0]).mean() > 0.9
        subjects = [] if is_general else [runs[row].subject for row in theirs]
        claimed, better = fits[theirs][:, [0, which]].mean(axis=0)
        remedy = f"Pass --atlas {name}" if name.startswith("Schaefer") else "Reorder them"
        where = f" in {distinct(subjects, 5)}" if subjects else ""
        message = (
            f"The order of the parcels looks wrong{where}: "
            f"neighbouring parcels correlate at {claimed:.2f} in the order of {atlas.name}, and at "
            f"{better:.2f} in the order of {name}, which fits. "
            f"{remedy if is_general else 'Reorder them'}, or give the columns their true names."
        )
        yield _Anomaly("parcel_order", message, subjects)


def _orders(atlas: Schaefer) -> dict[str, np.ndarray]:
    """Give the column in which each of the atlas's parcels would be, the claimed order first."""
    other = Schaefer(atlas.scale, 7 if atlas.networks == 17 else 17)
    orders = {atlas.name: np.arange(atlas.scale), other.name: atlas.positions_in(other)}
    for own in (atlas, other):
        ranks = np.argsort(np.argsort(own.parcels["name"].to_numpy()))
        orders[f"the {own.networks}-network names sorted alphabetically"] = ranks[orders[own.name]]
    return orders


@cache
def _neighbours(scale: int, networks: int) -> np.ndarray:
    """Give the positions of the parcels that touch, in the shape (2, n_pairs)."""
    from nilearn.datasets import load_fsaverage  # slow to import

    meshes = load_fsaverage("fsaverage5")["pial"].parts
    labels = Schaefer(scale, networks).surface_labels("fsaverage5")
    sides = zip(labels, ("left", "right"), strict=True)
    edges = np.sort(np.vstack([own[meshes[side].faces[:, :2]] for own, side in sides]))
    borders = edges[(edges[:, 0] > 0) & (edges[:, 0] < edges[:, 1])]
    return np.unique(borders, axis=0).T.astype(int) - 1


# Runs, or parcels, that are copies of each other, up to scale, offset and rounding.


def _sketch(values: np.ndarray, parcels: np.ndarray) -> np.ndarray:
    """Reduce the start of a run to a few numbers, which a copy of any length shares."""
    start = _unit_columns(values[:FEWEST_VOLUMES, spaced(parcels, _SKETCHED_PARCELS)]).ravel()
    return start @ _directions(len(start)) / np.sqrt(_SKETCH_SIZE * _SKETCHED_PARCELS)


def _copies(
    sketches: np.ndarray, radius: float, are_same: Callable[[int, int], bool]
) -> list[list[int]]:
    """Group the things whose sketches are near, and whose series then prove to be the same."""
    tree = KDTree(sketches)
    left = set(np.flatnonzero(tree.query_ball_point(sketches, radius, return_length=True) > 1))
    groups = []
    for first in sorted(left):
        if first in left:
            left.remove(first)
            near = sorted(left.intersection(tree.query_ball_point(sketches[first], radius)))
            near.sort(key=lambda other: np.linalg.norm(sketches[other] - sketches[first]))
            if same := list(takewhile(partial(are_same, first), near)):
                left.difference_update(same)
                groups.append(sorted([first, *same]))
    return groups


def _duplicated_runs(
    runs: list[StoredRun], sketches: np.ndarray, parcels: np.ndarray
) -> Iterator[_Anomaly]:
    copies = _copies(sketches, _NEAR, lambda a, b: _are_same(runs[a], runs[b], parcels))
    groups = [" = ".join(runs[number].name for number in group) for group in copies]
    if groups:
        message = (
            f"Some runs have identical series: {_shown(groups)}. Copies count as independent, "
            "which overstates reproducibility and narrows every interval. Keep one of each."
        )
        yield _Anomaly("duplicated_runs", message, sorted(groups))


def _identical_columns(values: np.ndarray, parcels: np.ndarray) -> list[np.ndarray]:
    """Give each set of parcels whose series are the same throughout a run."""
    sample = _unit_columns(values[np.ix_(spaced(np.arange(len(values)), _MARKED_VOLUMES), parcels)])

    def are_same(*pair: int) -> bool:
        return 1 - _unit_columns(values[:, parcels[[*pair]]]).prod(axis=1).sum() <= _SAME_PARCEL

    marks = sample.T @ _directions(len(sample))[:, :3]
    return [parcels[group] for group in _copies(marks, 1e-4, are_same)]


def _duplicated_parcels(owners: dict[str, list[str]], n_runs: int) -> Iterator[_Anomaly]:
    """Report each set of `_identical_columns`, with the runs that have it."""
    if owners:
        names = {name for own in owners.values() for name in own}
        where = "every run" if len(names) == n_runs else distinct(names, 3)
        message = (
            f"Some parcels have identical series in {where}: {_shown(list(owners))}. Copies pass "
            "for the pure parcels of a cluster. Check the atlas and the extraction."
        )
        yield _Anomaly("duplicated_parcels", message, sorted(owners))


def _are_same(one: StoredRun, other: StoredRun, parcels: np.ndarray) -> bool:
    length = min(one.n_kept, other.n_kept)
    first, second = (_unit_columns(run.observed()[:length, parcels]) for run in (one, other))
    return bool(np.median((first * second).sum(axis=0)) > _SAME_RUN)


def _shown(groups: list[str]) -> str:
    return distinct((group if len(group) < 200 else f"{group[:200]}…" for group in groups), 5)


@cache
def _directions(length: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((length, _SKETCH_SIZE))


# People whose correlations between parcels are unlike everyone else's.


def _pattern(values: np.ndarray, parcels: np.ndarray) -> np.ndarray:
    """Give a run's correlations within a sample of the parcels."""
    series = _unit_columns(values[:, spaced(parcels, _SAMPLED_PARCELS)])
    return (series.T @ series)[~np.tri(series.shape[1], dtype=bool)]


def _find_outliers(patterns: np.ndarray) -> dict[int, str]:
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


def _describe_outliers(evidence: dict[str, str]) -> _Anomaly:
    people = distinct((f"{name} ({why})" for name, why in evidence.items()), 5)
    message = (
        f"The correlations between parcels are unlike the rest of the cohort's in {people}. They "
        "stay in the cohort. Check their registration, denoising and order of parcels, and "
        "compare with a fit without them."
    )
    return _Anomaly("outlying_people", message, list(evidence))
