"""Correlating a fit's clusters with other maps, and testing that by spinning them."""

import logging
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse, stats

from .. import _defaults
from .._atlas.anatomy import place_shares
from .._atlas.atlas import Atlas, offline_volume, subcortex_volume, template_of
from .._atlas.geometry import shared_places, shared_voxels, spun_overlaps, yeo_networks
from .._atlas.load import AtlasLike
from .._atlas.naming import spell_network
from .._support.errors import InputError, warn
from .._support.parallel import one_blas_thread
from .._support.wording import count
from .estimator import FunFMC, result_of
from .maps import MapSource, ParcelMaps, parcel_maps, placeless_maps

logger = logging.getLogger(__name__)

_YEO = {"yeo7": 7, "yeo17": 17}
_LEAST_PARCELS = 3
_ALIGNED = 0.9  # of the shared cortex, which lies in each parcel's main counterpart


@one_blas_thread()
def compare_maps(
    model: MapSource,
    other: MapSource | Literal["Yeo7", "Yeo17"] = "Yeo7",
    *,
    atlas: AtlasLike | None = None,
    other_atlas: AtlasLike | None = None,
    n_spins: int = 1000,
    random_state: int | np.random.Generator | None = _defaults.RANDOM_STATE,
) -> pd.DataFrame:
    """Correlate each cluster with the Yeo networks, any parcel values or another fit's clusters.

    `other` is averaged in the model's parcels, through the vertices or else the voxels that the
    two atlases share. The spin test (Alexander-Bloch et al. 2018) turns it at random over the
    cortex, so that smoothness alone does not pass for agreement.

    Parameters
    ----------
    model : FunFMC or array-like of shape (n_parcels,) or (n_parcels, n_maps)
        A fitted model, or values as in `save_map`.
    other : {"Yeo7", "Yeo17"}, FunFMC or array-like, default="Yeo7"
        The maps to compare with. NaN marks a parcel with no value.
    atlas : Atlas, str or path-like, optional
        The atlas of `model`. Defaults to its own.
    other_atlas : Atlas, str or path-like, optional
        The atlas of `other`. Defaults to its own, and else to that of `model`.
    n_spins : int, default=1000
        Random rotations. The smallest possible p-value is ``1 / (n_spins + 1)``.
    random_state : int, numpy.random.Generator or None, default=0
        Seeds the rotations.

    Returns
    -------
    pandas.DataFrame
        A row for each ``cluster`` (from 1, with its ``cluster_name``) and each ``map``. ``r`` is
        Pearson's correlation over ``n_parcels`` parcels, without the subcortex, which cannot be
        spun. ``p`` is two-sided, and ``q`` is its false discovery rate over the table. Both are
        NaN, with a warning, unless both atlases have a surface. ``r_subcortex`` is the untested
        correlation over the subcortical parcels that both have.

    Examples
    --------
    >>> from funfmc_neuro import load_atlas
    >>> visual = load_atlas("Schaefer100-17").parcels["network"].str.startswith("Vis")
    >>> table = compare_maps(visual, atlas="Schaefer100-17", n_spins=99)
    >>> table["map"][table["r"].idxmax()]
    'visual'
    """
    if isinstance(n_spins, bool) or not isinstance(n_spins, int | np.integer) or n_spins < 1:
        raise InputError(f"n_spins is {n_spins!r}. Give a whole number, such as 1000.")
    ours = placeless_maps(model, atlas)
    theirs = _other_maps(other, other_atlas, ours.atlas)
    overlap = _overlap(ours.atlas, theirs.atlas)
    carried = _averaged(overlap, theirs.values)
    deep = ours.atlas.is_subcortical
    if deep.all():
        deep = ~deep  # with no cortex, there is nothing to keep apart
    r, n_parcels = _correlate(ours.values[~deep], carried[~deep])
    if np.isnan(r).all():
        raise InputError(
            f"The maps vary together over fewer than {_LEAST_PARCELS} cortical parcels. Check that "
            "they are not constant or NaN, and that their atlases are in one space."
        )
    if deep.any():
        logger.info("r and p leave out %s.", count(int(deep.sum()), "subcortical parcel"))

    p = _spin_test(ours, theirs, overlap, r, n_spins, np.random.default_rng(random_state)).ravel()
    q, tested = p.copy(), ~np.isnan(p)
    q[tested] = stats.false_discovery_control(p[tested])
    names = model.cluster_names_ if isinstance(model, FunFMC) else ours.titles
    clusters = pd.DataFrame({"cluster": np.arange(1, len(names) + 1), "cluster_name": names})
    return clusters.merge(pd.DataFrame({"map": theirs.titles}), how="cross").assign(
        r=r.ravel(),
        p=p,
        q=q,
        n_parcels=n_parcels.ravel(),
        r_subcortex=_correlate(ours.values[deep], carried[deep])[0].ravel(),
    )


def _other_maps(other: MapSource | str, atlas: AtlasLike | None, ours: Atlas) -> ParcelMaps:
    if isinstance(other, str):
        if other.lower() not in _YEO or atlas is not None:
            where = "" if atlas is None else " on other_atlas"
            raise InputError(
                f"Cannot compare with {other!r}{where}. Pass 'Yeo7' or 'Yeo17' alone, a fitted "
                "FunFMC, or numbers for each parcel."
            )
        reference, networks = yeo_networks(_YEO[other.lower()], like=ours)
        return parcel_maps(networks.rename(columns=spell_network), reference)
    if atlas is None and not (isinstance(other, FunFMC) and result_of(other).named):
        atlas = getattr(other, "atlas_", None) or ours
    return placeless_maps(other, atlas)


def _overlap(ours: Atlas, theirs: Atlas) -> sparse.csr_array:
    """Weigh their parcels, in columns, by how much of each of ours they cover."""
    names, other_names = (atlas.parcels["name"].to_numpy(str) for atlas in (ours, theirs))
    namesakes = sparse.csr_array(names[:, None] == other_names, dtype=float)
    shared = None if ours is theirs else shared_places(ours, theirs)
    if shared is None:
        # Names such as parcel_1 recur in unrelated atlases, so they count only as a whole set.
        if namesakes.sum() == len(ours.parcels) == len(theirs.parcels):
            return namesakes
        raise InputError(
            f"The maps cannot be laid over each other: {_geometry(ours)}, and {_geometry(theirs)}. "
            "Both need a surface, a volume or the same parcels. Name their atlases with atlas= "
            "and other_atlas=."
        )
    if not (ours.mesh and theirs.mesh):
        _check_spaces(ours, theirs)
        return shared
    deep = shared_voxels(ours, theirs, subcortex_volume)
    return shared + (namesakes * ours.is_subcortical[:, None] if deep is None else deep)


def _geometry(atlas: Atlas) -> str:
    has = {"a surface": atlas.mesh is not None, "a volume": offline_volume(atlas) is not None}
    forms = [form for form in has if has[form]]
    return f"{atlas.name or 'the model'} has {' and '.join(forms) or 'no geometry'}"


def _check_spaces(ours: Atlas, theirs: Atlas) -> None:
    spaces = [template_of(atlas).space or "an unnamed space" for atlas in (ours, theirs)]
    elsewhere = [atlas.name for atlas in (ours, theirs) if place_shares(atlas) is None]
    if len(elsewhere) == 1 and (ours.is_bundled or theirs.is_bundled):
        raise InputError(
            f"{elsewhere[0]} does not fit the adult MNI brain, so it cannot be laid over a bundled "
            "atlas or Yeo's networks. If it is in that space, put space-MNI152NLin2009cAsym or the "
            "like in its file's name."
        )
    if template_of(ours).space is None or spaces[0] != spaces[1]:
        warn(
            f"{ours.name} is in {spaces[0]} and {theirs.name} in {spaces[1]}. Their voxels are "
            "matched by their coordinates, which is right only as far as the spaces agree."
        )


def _averaged(overlap: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Average maps in each row's parcel, which is NaN if it covers no value."""
    weights = overlap @ ~np.isnan(values)
    return overlap @ np.nan_to_num(values) / np.where(weights > 0, weights, np.nan)


def _largest_only(overlap: sparse.csr_array) -> sparse.csr_array:
    """Keep the largest entry of each row."""
    entries = overlap.tocoo()
    order = np.lexsort((-entries.data, entries.row))
    kept = order[np.unique(entries.row[order], return_index=True)[1]]
    places = entries.row[kept], entries.col[kept]
    return sparse.csr_array((entries.data[kept], places), shape=overlap.shape)


def _correlate(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Correlate every pair of columns over the rows that both have, and count those rows."""
    (x, has_x), (y, has_y) = _centred(ours), _centred(theirs)
    n = has_x.T @ has_y
    size = np.where(n >= _LEAST_PARCELS, n, np.nan)
    sum_x, sum_y = x.T @ has_y, has_x.T @ y
    spread = ((x**2).T @ has_y - sum_x**2 / size) * (has_x.T @ y**2 - sum_y**2 / size)
    r = (x.T @ y - sum_x * sum_y / size) / np.sqrt(np.where(spread > 1e-12, spread, np.nan))
    return np.clip(r, -1, 1), n.astype(int)


def _centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give columns with a mean of 0 and a length of 1, or 0 if constant, and what they have."""
    known = ~np.isnan(values)
    filled = np.nan_to_num(values)
    centred = known * (filled - filled.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    length = np.linalg.norm(centred, axis=0)
    varies = length > 1e-12 * np.linalg.norm(filled, axis=0)
    return centred / np.where(varies, length, np.inf), known.astype(float)


def _spin_test(
    ours: ParcelMaps,
    theirs: ParcelMaps,
    overlap: sparse.csr_array,
    r: np.ndarray,
    n_spins: int,
    rng: np.random.Generator,
) -> np.ndarray:
    for atlas in (ours.atlas, theirs.atlas):
        if atlas.mesh is None:
            warn(
                f"{atlas.name or 'The model'} has no surface, so the maps cannot be spun, and p "
                "and q are NaN. An ordinary test of r would ignore the brain's smoothness."
            )
            return np.full(r.shape, np.nan)
    as_large, n_valid = np.zeros(r.shape), np.zeros(r.shape)
    # Averaging smooths a map. If the real one needed none, the spun ones must not get any either.
    is_aligned = _largest_only(overlap).sum() >= _ALIGNED * overlap.sum()
    for turned in spun_overlaps(ours.atlas, theirs.atlas, n_spins, rng):
        weights = _largest_only(turned) if is_aligned else turned
        spun = _correlate(ours.values, _averaged(weights, theirs.values))[0]
        as_large += np.abs(spun) >= np.abs(r)
        n_valid += ~np.isnan(spun)  # a small map can turn wholly into the medial wall
    return np.where(np.isnan(r), np.nan, (1 + as_large) / (1 + n_valid))
