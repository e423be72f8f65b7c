"""Whether Schaefer's parcels are in the order claimed. Neighbours on the cortex then correlate."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from ..._atlas import Schaefer, match_atlas
from .._runs import StoredRun, listed
from .._volumes import spaced
from ._anomaly import Anomaly, unit_columns

_SAMPLED_VOLUMES = 150
_LEAST_GAIN = 0.06  # in the mean correlation of neighbours
_LEAST_RATIO = 1.5  # of what neighbours have over any two parcels


def wrong_order(
    runs: list[StoredRun], labels: Sequence[str], usable: np.ndarray
) -> Iterator[Anomaly]:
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
        series = unit_columns(run.observed()[spaced(np.arange(run.n_kept), _SAMPLED_VOLUMES)])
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
        message = (
            f"The order of the parcels looks wrong{f' in {listed(subjects, 5)}' * bool(subjects)}: "
            f"neighbouring parcels correlate at {claimed:.2f} in the order of {atlas.name}, and at "
            f"{better:.2f} in the order of {name}, which fits. "
            f"{remedy if is_general else 'Reorder them'}, or give the columns their true names."
        )
        yield Anomaly("parcel_order", message, subjects)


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
