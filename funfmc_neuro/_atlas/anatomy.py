"""Where any atlas's parcels lie, in the terms of the bundled cortex and subcortex.

Each Schaefer parcel has a network and a region. A voxel or vertex of another atlas takes those of
the parcels that hold it at four scales, which together follow Yeo's borders more closely than one.
"""

import logging
import re
from functools import cache, lru_cache

import nibabel as nib
import numpy as np
import pandas as pd

from .._support.wording import join_words
from .atlas import AXES, STRUCTURES, Atlas, offline_volume, subcortex_volume, template_of
from .bundled import (
    BUNDLED_SPACE,
    CIFTI_SPACE,
    VOLUME_SCALES,
    bundled_centres,
    bundled_image,
    bundled_surface,
    subcortex_image,
)
from .label_images import labelled_points, values_at
from .naming import SIDES, known_regions
from .schaefer import Schaefer
from .subcortex import match_atlas

logger = logging.getLogger(__name__)

_LEVELS = ["network", "place", "region"]

_ADULT_MNI = re.compile("MNI(?!Infant|Pediatric)")
_LEAST_GREY = 0.5  # of the voxels of a volume in that space, which must lie in our parcels
# Where nothing says what space a volume is in, it must fit ours better, and fill the brain.
_CLOSE_FIT, _LEAST_SPAN_MM = 0.7, 80
_LEAST_KNOWN = 0.25  # of a parcel, which must lie in ours for it to be given a place

#: Two places are too large to name a cluster, and are split at these mm from the midline.
_MEDIAL_PARTS = {"SomMotA": (22, "SomMotA_Foot"), "VisCent_ExStr": (30, "VisCent_Pole")}


def with_anatomy(atlas: Atlas) -> pd.DataFrame:
    """Give the parcels with ``region``, coordinates, and a network unless the cortex has its own.

    ``derived`` lists what a row took from the overlap. An atlas that is in no standard space, or
    has Schaefer's names, keeps its table as it is.
    """
    parcels = atlas.parcels
    if match_atlas(list(parcels["name"])) or (shares := place_shares(atlas)) is None:
        return parcels
    # Decided first, since the cortex's share is split among more regions than a structure's.
    is_structure = shares.columns.get_level_values("network").isin(STRUCTURES)
    shares = shares * ((shares.to_numpy() @ is_structure > 1 / 2)[:, None] == is_structure)
    regions = pd.Series(known_regions(parcels["name"])).fillna(_largest(shares, "region"))
    sides = parcels["hemisphere"].map(SIDES).fillna("")
    found = pd.DataFrame({"region": (sides + " " + regions).str.strip()}).join(_centres(atlas))
    if not has_own_networks(atlas):  # A gap among the user's own networks is theirs too.
        found.insert(0, "network", _largest(shares, "network"))
    given = parcels.reindex(columns=found.columns)
    is_taken = given.isna() & found.notna()
    if taken := [name for name in found.columns.drop(AXES) if is_taken[name].any()]:
        logger.info(
            "Each parcel of %s takes its %s from its overlap with the bundled atlases.",
            atlas.name,
            join_words(taken),
        )
    filled = {
        name: np.where(is_taken[name], found[name], given[name]).tolist() for name in found.columns
    }
    derived = [", ".join(found.columns[row]) or np.nan for row in is_taken.to_numpy()]
    return parcels.assign(**filled, derived=derived)


def has_own_networks(atlas: Atlas) -> bool:
    """Tell whether the cortex has networks that are neither Schaefer's nor derived from those."""
    cortex = atlas.parcels[~atlas.is_subcortical].reindex(columns=["network", "derived"])
    is_own = cortex["network"].notna() & ~cortex["derived"].astype(str).str.contains(
        "network", na=False
    )
    return bool(is_own.any()) and not match_atlas(list(atlas.parcels["name"]))


@lru_cache(maxsize=4)
def place_shares(atlas: Atlas) -> pd.DataFrame | None:
    """Give the share of each parcel in each place, or None if the atlas is in no standard space.

    Columns have the levels ``network`` (one of Yeo's seven, or a structure), ``place`` (such as
    ``DefaultA_PFCm``) and ``region`` (in words). A parcel that lies outside them has a row of 0.
    """
    if match := match_atlas(list(atlas.parcels["name"])):
        twin, positions = match
        places, weights = _places(twin), np.eye(len(atlas.parcels))[:, positions]
    elif (overlap := _overlap(atlas)) is not None:
        places, known = _reference(), overlap.sum(axis=1, keepdims=True)
        weights = overlap / np.where(known >= _LEAST_KNOWN, known, np.inf)
    else:
        return None
    return pd.DataFrame(weights.T).groupby([places[level] for level in _LEVELS]).sum().T


def shares_by(shares: pd.DataFrame, level: str) -> pd.DataFrame:
    """Add up `place_shares` by one level of their columns."""
    return shares.T.groupby(level=level).sum().T


def _largest(shares: pd.DataFrame, level: str) -> pd.Series:
    totals = shares_by(shares, level)
    return totals.idxmax(axis=1).where(totals.any(axis=1))


def _centres(atlas: Atlas) -> pd.DataFrame:
    """Give MNI millimetres: of a parcel's voxels, or else of the parcels that share its surface."""
    overlap = _overlap(atlas)
    assert overlap is not None
    with np.errstate(invalid="ignore"):
        near = overlap @ _reference()[AXES].fillna(0).to_numpy() / overlap.sum(axis=1)[:, None]
    centres = pd.DataFrame(near, atlas.parcels["index"], AXES)
    if (image := offline_volume(atlas) or subcortex_volume(atlas)) is not None:
        points, labels = labelled_points(image)
        centres.update(pd.DataFrame(points, columns=AXES).groupby(labels).mean())
    return centres.reset_index(drop=True).round(1)


def _places(atlas: Schaefer) -> pd.DataFrame:
    """Describe a bundled atlas's parcels by both their orders' names."""
    seven, seventeen = (
        other.parcels.iloc[atlas.positions_in(other)].reset_index(drop=True)
        for other in map(atlas.in_order, (7, 17))
    )
    centres = pd.DataFrame(bundled_centres(atlas.scale, atlas.networks), columns=AXES)
    table = seven[["network"]].join(centres)
    table["region"] = known_regions(seventeen["name"])
    table["place"] = seventeen["name"].str.extract(r"H_(\w+)_\d+$")[0].fillna(table["network"])
    for place, (reach, part) in _MEDIAL_PARTS.items():
        table.loc[(table["place"] == place) & (table["x"].abs() < reach), "place"] = part
    return table


@cache
def _reference() -> pd.DataFrame:
    """List the parcels of each scale, and then the structures."""
    *coarser, finest = VOLUME_SCALES
    atlases = [*(Schaefer(scale, 17) for scale in coarser), Schaefer(finest, 17, subcortex="aseg")]
    return pd.concat(map(_places, atlases), ignore_index=True)


@lru_cache(maxsize=4)
def _overlap(atlas: Atlas) -> np.ndarray | None:
    """Give the share of each parcel that lies in each row of `_reference`."""
    if mesh := atlas.mesh:
        labels = np.ravel(atlas.surface_labels(mesh))
        cortex = [np.ravel(bundled_surface(scale, 17, mesh)) for scale in VOLUME_SCALES]
        structures = np.zeros_like(labels)
        if (image := subcortex_volume(atlas)) is not None:
            points, deep = labelled_points(image)
            labels = np.r_[labels, deep]
            cortex = [np.r_[own, 0 * deep] for own in cortex]
            structures = np.r_[structures, values_at(subcortex_image("aseg", CIFTI_SPACE), points)]
        return _tally(atlas, labels, cortex, structures)

    image, space = offline_volume(atlas), template_of(atlas).space
    if image is None or (space and not _ADULT_MNI.match(space)):
        return None
    points, labels = labelled_points(image)
    if not space and np.ptp(points, axis=0).min() < _LEAST_SPAN_MM:
        return None
    *cortex, structures = (values_at(ours, points) for ours in _reference_images())
    overlap = _tally(atlas, labels, cortex, structures)
    in_grey = np.mean(np.any([*cortex, structures], axis=0))
    touched = np.mean(overlap.any(axis=0))
    fits = in_grey >= _LEAST_GREY if space else min(in_grey, touched) >= _CLOSE_FIT
    return overlap if fits else None


@cache
def _reference_images() -> list[nib.Nifti1Image]:
    cortex = [bundled_image(scale, 17) for scale in VOLUME_SCALES]
    return [*cortex, subcortex_image("aseg", BUNDLED_SPACE)]


def _tally(
    atlas: Atlas, labels: np.ndarray, cortex: list[np.ndarray], structures: np.ndarray
) -> np.ndarray:
    """Let each scale cast a part of each point's vote, and a structure all of it."""
    rows = pd.Index(atlas.parcels["index"]).get_indexer(pd.Index(labels))
    votes = np.zeros((len(atlas.parcels), len(_reference())))
    voters = [(np.where(structures > 0, 0, own), 1 / len(cortex)) for own in cortex]
    starts = np.cumsum([0, *VOLUME_SCALES])
    for start, (found, weight) in zip(starts, [*voters, (structures, 1)], strict=True):
        has = (rows >= 0) & (found > 0)
        np.add.at(votes, (rows[has], start + found[has] - 1), weight)
    return votes / np.bincount(rows[rows >= 0], minlength=len(votes)).clip(min=1)[:, None]
