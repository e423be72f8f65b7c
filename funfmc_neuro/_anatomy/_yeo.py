"""The networks of Yeo et al. (2011), as Schaefer et al. (2018) assigned their parcels to them."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from .._atlas import Atlas, load_atlas
from ._overlap import shared_places
from ._template import lies_in_mni

_REFERENCE_SCALE = 400  # the finest that is bundled on both meshes and as a volume
_LEAST_COVERED = 0.7  # of the reference's parcels, which a volume in its space must touch


def yeo_networks(n_networks: int, like: Atlas) -> tuple[Atlas, pd.DataFrame]:
    """Give an atlas and a 0/1 column for each network, on the same parcels as `like` if it can."""
    same = re.match(r"Schaefer(\d+)-", like.name) if like.is_bundled else None
    atlas = load_atlas(f"Schaefer{same[1] if same else _REFERENCE_SCALE}-{n_networks}")
    return atlas, _indicators(atlas.parcels["network"])


def network_shares(parcels: pd.DataFrame, atlas: Atlas | None) -> pd.DataFrame:
    """Give the share of each parcel that lies in each network, with a column for each.

    The networks are the table's own. If its cortex has none, Yeo's seven and the subcortical
    structures stand in, where the atlas can be laid over them.
    """
    own = _indicators(parcels["network"])
    if atlas is None or parcels["network"][~atlas.is_subcortical].notna().any():
        return own
    borrowed = _borrowed_shares(atlas).mul(parcels["network"].isna(), axis=0)
    return borrowed.add(own, fill_value=0) if borrowed.shape[1] else own


def _indicators(networks: pd.Series) -> pd.DataFrame:
    columns = {name: networks.isin([name]) for name in networks.dropna().unique()}
    return pd.DataFrame(columns, index=networks.index, dtype=float)


@lru_cache(maxsize=2)
def _borrowed_shares(atlas: Atlas) -> pd.DataFrame:
    nothing = pd.DataFrame(index=atlas.parcels.index)
    if not atlas.mesh and ((volume := atlas.offline_volume()) is None or not lies_in_mni(volume)):
        return nothing
    reference = load_atlas(f"Schaefer{_REFERENCE_SCALE}-7{'' if atlas.mesh else '+aseg'}")
    shared = shared_places(atlas, reference)
    if shared is None or np.mean(shared.sum(axis=0) > 0) < _LEAST_COVERED:
        return nothing
    networks = _indicators(reference.parcels["network"])
    counts = shared @ networks.to_numpy()
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return pd.DataFrame(shares, columns=networks.columns)
