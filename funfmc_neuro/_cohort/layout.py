"""Whether series lie as they are said to: their axes, their parcels' order and their timing.

Each check reads a sample of the values, and objects only where another reading fits far better.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._atlas.schaefer import Schaefer
from .._atlas.subcortex import match_atlas
from .._engine.covariance import gram
from .._engine.curves import release_pages
from .._support.errors import object_to
from .._support.wording import distinct
from .run_store import SD_PER_MAD, spaced

_ROWS, _VOLUMES, _PARCELS = 24, 300, 400  # The corner of the cohort that is looked at.
_FEWEST_POSITIONS = 10
_LEAST_SMOOTHNESS = 0.08
_CLEAR_SMOOTHNESS = 0.3
_FADING = 0.92
_LEAST_EVENNESS = 3
_CENTRED = 0.01
_APART = 4
_LEAST_RECURRENCE = 0.25  # a correlation between two halves of the subjects
_LEAST_KINSHIP = 2  # between subjects, as a multiple of that between parcels and of chance

_SAVE_AGAIN = "save the series as (subjects, times, parcels)"

_SAMPLED_VOLUMES = 150
_LEAST_GAIN = 0.06  # in the mean correlation of neighbours
_LEAST_RATIO = 1.5  # of what neighbours have over any two parcels

_FEWEST_VIEWERS, _FEWEST_MOMENTS = 5, 40
_LEAST_SHARED = 0.005  # an intersubject correlation
_SHARED_SDS = 4
_LOPSIDED_SHARE, _LOPSIDED_SDS = 0.7, 6


class Scan(NamedTuple):
    """A run as the checks see it. Before any scaling it was ``values * scale + offset``."""

    name: str
    values: np.ndarray  # (n_times, n_parcels), in which a censored volume is NaN
    scale: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0

    def read(self, parcels: np.ndarray) -> np.ndarray:
        """Copy some parcels' series."""
        columns = self.values.take(parcels, axis=1)
        release_pages([self.values])
        return columns

    def observed(self, parcels: np.ndarray) -> np.ndarray:
        """Copy some parcels' series, without the censored volumes."""
        columns = self.read(parcels)
        return columns[~gaps] if (gaps := np.isnan(columns[:, 0])).any() else columns


def unit_columns(values: np.ndarray) -> np.ndarray:
    """Centre each column and scale it to length 1, so that products are correlations.

    A column that is constant becomes 0.
    """
    centred = values - values.mean(axis=0, dtype=float)
    centred /= np.abs(centred).max(axis=0).clip(min=np.finfo(float).tiny)  # Squares stay finite.
    return centred / np.sqrt(np.einsum("tp,tp->p", centred, centred)).clip(min=1)


def innovations(values: np.ndarray) -> np.ndarray:
    """Give unit columns of what each volume adds to the last, with zeros for censored ones.

    Slow waves would make any two runs alike at some lag.
    """
    kept = ~np.isnan(values[:, 0])
    series = unit_columns(values[kept])
    series[1:] -= np.vecdot(series[1:].T, series[:-1].T) * series[:-1]
    series[0] = 0
    filled = np.zeros(values.shape)
    filled[kept] = unit_columns(series)
    return filled


def lagged_products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Average the columns' products where `one` is later by each lag. Earlier is from the end."""
    size = 64 * ((len(one) + len(other)) // 64 + 1)  # Long enough not to wrap, and quick.
    spectrum = np.vecdot(np.fft.rfft(other, size, axis=0), np.fft.rfft(one, size, axis=0))
    return np.fft.irfft(spectrum, size) / one.shape[1]


# Whether the axes that were taken for subjects, time and parcels behave like them.


def check_axes(scans: list[Scan], parcels: np.ndarray) -> None:
    """Judge one run of each subject by its smoothness, its means, and its likeness to others."""
    corner = _corner(scans[:_ROWS], parcels)
    subjects, times, columns = _evenness(corner[:, :_VOLUMES, :_PARCELS])
    least = max(_LEAST_EVENNESS, 2 * times)
    may_be_turned = len(parcels) >= _FEWEST_POSITIONS and times <= max(_LEAST_EVENNESS, columns)
    if subjects > max(least, columns):
        evidence = "one subject follows the next as smoothly as volumes do"
        message = f"Subjects and time look swapped: {evidence}. If they are, {_SAVE_AGAIN}."
    elif may_be_turned and (evidence := _signs_of_turning(corner, columns > least)):
        message = (
            f"Time and parcels look swapped: {evidence}. If each row of a file is a parcel, pass "
            f"--time-axis columns (time_axis= in Python), or {_SAVE_AGAIN}."
        )
    elif _subjects_are_kin(scans, parcels):
        evidence = "the subjects correlate in groups, as parcels do, and the parcels do not"
        message = f"Subjects and parcels look swapped: {evidence}. If they are, {_SAVE_AGAIN}."
    else:
        return
    object_to("swapped_axes", message)


def _corner(scans: list[Scan], parcels: np.ndarray) -> np.ndarray:
    """Stack the starts of the longer runs as they came, each scaled to at most 1."""
    runs = []
    for scan in scans:
        scale, offset, _ = np.broadcast_arrays(scan.scale, scan.offset, scan.values[0])
        values = scan.observed(parcels) * scale[parcels] + offset[parcels]
        runs.append(values / (np.abs(values).max() or 1))
    length = int(np.median([len(run) for run in runs]))
    return np.stack([run[:length] for run in runs if len(run) >= length])


def _signs_of_turning(whole: np.ndarray, columns_are_even: bool) -> str:
    corner = whole[:, :_VOLUMES, :_PARCELS]
    # Parcels that share noise with their neighbours are smooth too.
    is_smooth = columns_are_even or _only_columns_are_smooth(corner)
    if is_smooth and (len(corner) < 2 or _forms_networks(corner, axis=1)):
        return "the series are smooth from parcel to parcel, rather than over time"
    # Removing the global signal centres each volume too.
    is_centred = all(_is_centred(values.T) and not _is_centred(values) for values in whole)
    if is_centred and (_forms_networks(corner, axis=1) or not _forms_networks(corner, axis=2)):
        return "each volume is centred on zero, and the parcels are not"
    if _rows_have_baselines(corner):
        return "each volume has a baseline of its own, the same in every subject"
    return ""


def _forms_networks(corner: np.ndarray, axis: int) -> bool:
    """Tell an axis of parcels, among which the same pairs are alike in both halves of the subjects.

    Only pairs that lie apart count, since neighbouring moments are alike too.
    """
    if len(corner) < 2 or corner.shape[axis] < 2 * _APART:
        return False
    corner, pairs = _centred(corner), np.triu_indices(corner.shape[axis], _APART)
    patterns = [gram(_slices(half, axis))[pairs] for half in (corner[::2], corner[1::2])]
    return bool(np.vdot(*unit_columns(np.transpose(patterns)).T) > _LEAST_RECURRENCE)


def _subjects_are_kin(scans: list[Scan], parcels: np.ndarray) -> bool:
    """Tell subjects that, beyond what they all share, are far more alike in pairs than parcels."""
    if len(scans) < _FEWEST_POSITIONS or len(parcels) < 4:
        return False
    sample = [scans[row] for row in spaced(np.arange(len(scans)), _ROWS)]
    corner = _corner(sample, spaced(parcels, 2 * _ROWS))[:, :_VOLUMES]
    corner = _centred(np.stack([unit_columns(run) for run in corner]))

    def kinship(axis: int, lag: int = 0) -> float:
        one, other = (_slices(np.roll(corner, shift, axis=1), axis) for shift in (0, lag))
        pairs = (one.T @ other)[~np.tri(corner.shape[axis], dtype=bool)]
        # A quantile, which a few twins don't move.
        return float(np.quantile(abs(pairs - np.median(pairs)), 0.85))

    subjects, columns = kinship(0), kinship(2)
    by_chance = [max(kinship(axis, lag=corner.shape[1] // 2), 0.02) for axis in (0, 2)]
    are_alike = subjects > _LEAST_KINSHIP * max(columns, by_chance[0])
    return are_alike and columns < _LEAST_KINSHIP * by_chance[1]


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
    if len(corner) < _FEWEST_POSITIONS:
        return corner
    # What everyone shares makes any two subjects alike. Copies would leave only rounding errors.
    return (corner - corner.mean(axis=0)).round(5)


def _steps(corner: np.ndarray, axis: int, lag: int = 1) -> np.ndarray:
    """Correlate each slice along an axis with a later one."""
    slices = _slices(corner, axis)
    return np.vecdot(slices.T[lag:], slices.T[:-lag])


def _slices(corner: np.ndarray, axis: int) -> np.ndarray:
    return unit_columns(np.moveaxis(corner, axis, -1).reshape(-1, corner.shape[axis]))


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


# Whether Schaefer's parcels are in the order claimed. Neighbours on the cortex then correlate.


def check_order(
    scans: list[Scan], labels: Sequence[str], usable: np.ndarray, are_unnamed: bool
) -> None:
    """Object if another order fits far better. Series that fit none pass, as simulations do."""
    if (match := match_atlas(labels)) is None:
        return
    atlas, columns = match
    orders = _orders(atlas)
    neighbours = _neighbours(atlas.scale, atlas.networks)
    pairs = [columns[order][neighbours] for order in orders.values()]
    pairs = [np.searchsorted(usable, own[:, np.isin(own, usable).all(axis=0)]) for own in pairs]
    if not all(own.size for own in pairs):
        return
    fits = np.empty((len(scans), len(orders)))  # the mean correlation of neighbours
    floors, errors = np.empty((2, len(scans)))  # that of any two parcels, and its standard error
    for row, scan in enumerate(scans):
        series = unit_columns(spaced(scan.observed(usable), _SAMPLED_VOLUMES))
        correlations = series.T @ series
        fits[row] = [correlations[tuple(own)].mean() for own in pairs]
        floors[row], errors[row] = correlations.mean(), correlations.std() / len(pairs[0].T) ** 0.5

    excess = fits - floors[:, None]
    claimed_excess = excess[:, :1].clip(min=0)
    least_gain = np.maximum(_LEAST_GAIN, 6 * errors)[:, None]
    is_better = excess > np.maximum(claimed_excess + least_gain, _LEAST_RATIO * claimed_excess)
    for which, name in enumerate(orders):
        theirs = np.flatnonzero(is_better[:, which] & (fits.argmax(axis=1) == which))
        if not len(theirs):
            continue
        is_general = (fits[:, which] > fits[:, 0]).mean() > 0.9
        claimed, better = fits[theirs][:, [0, which]].mean(axis=0)
        is_a_choice = are_unnamed and is_general and name.startswith("Schaefer")
        mend = f"Pass --atlas {name}" if is_a_choice else "Reorder them"
        where = "" if is_general else f" in {distinct((scans[row].name for row in theirs), 5)}"
        object_to(
            "parcel_order",
            f"The order of the parcels looks wrong{where}: neighbouring parcels correlate at "
            f"{claimed:.2f} in the order of {atlas.name}, and at {better:.2f} in the order of "
            f"{name}, which fits. {mend}, or give the columns their true names, in a header or "
            "with --column-names.",
        )


def _orders(atlas: Schaefer) -> dict[str, np.ndarray]:
    """Give the column in which each of the atlas's parcels would be, the claimed order first."""
    other = Schaefer(atlas.scale, 7 if atlas.networks == 17 else 17)
    claimed = np.arange(atlas.scale)
    orders = {atlas.name: claimed, other.name: atlas.positions_in(other)}
    for own in (atlas, other):
        ranks = np.argsort(np.argsort(own.parcels["name"].to_numpy()))
        orders[f"the {own.networks}-network names sorted alphabetically"] = ranks[orders[own.name]]
    return orders | {
        "the right hemisphere first": np.roll(claimed, atlas.scale // 2),
        "the numbers sorted as text": np.argsort(np.argsort((claimed + 1).astype(str))),
        "the last parcel first": claimed[::-1],
    }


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


# Whether each subject's response to a film comes when the others' does.


def check_timing_agrees(slots: Sequence[Sequence[Scan]], parcels: np.ndarray) -> None:
    """Compare the subjects in each slot: their runs that should hold the same moments."""
    if late := [found for slot in slots for found in _out_of_step(slot, parcels)]:
        object_to(
            "out_of_step",
            f"The response that people share comes at another time in {distinct(late)}. Locked "
            "timing needs everyone in step: cut those runs, or pad them with rows of n/a, until "
            "the film starts at the same volume, or pass --timing free.",
        )


def _out_of_step(scans: Sequence[Scan], parcels: np.ndarray) -> list[str]:
    """Find runs whose correlation with the others' mean is lopsided about a lag of zero.

    Its peak would not do: where half of the subjects are late, everyone has a peak at zero too.
    """
    n_times = len(scans[0].values)
    if len(scans) < _FEWEST_VIEWERS or n_times < _FEWEST_MOMENTS:
        return []
    sample = set(spaced(np.arange(len(scans)), 2 * _ROWS).tolist())
    total = sum(innovations(scans[row].read(parcels)) for row in sample)
    usual = np.square(total).sum() / len(parcels) / len(sample) - 1  # one's product with the rest
    # Parcels that move together give that product a wide spread by chance.
    spread = np.sqrt(2 * np.square(gram(innovations(scans[0].read(parcels)))).mean() / n_times)
    if usual < max(_LEAST_SHARED * (len(sample) - 1), _SHARED_SDS * spread):
        return []
    lags = np.r_[2 : n_times // 2, -2 : -(n_times // 2) : -1]
    found = []
    for row, scan in enumerate(scans):
        own = innovations(scan.read(parcels))
        if row not in sample and np.vdot(own, total) / len(parcels) > _LOPSIDED_SHARE * usual:
            continue  # As close to the others as most are, for whom the sample stands.
        products = lagged_products(own, total - own * (row in sample))
        excess = products[lags] - products[-lags]
        chance, lag = SD_PER_MAD * np.median(abs(excess)), lags[excess.argmax()]
        peak = max(products.max(), usual / 2)
        is_lopsided = excess.max() > max(_LOPSIDED_SHARE * peak, _LOPSIDED_SDS * chance)
        # A slow haemodynamic response is lopsided too, but it stays high from zero to the lag.
        dip = products[lag] - products[np.arange(0, lag, np.sign(lag))].min()
        if is_lopsided and dip > max(products[lag], _LOPSIDED_SDS * chance) / 2:
            found.append(f"{scan.name} ({abs(lag)} volumes {'late' if lag > 0 else 'early'})")
    return found
