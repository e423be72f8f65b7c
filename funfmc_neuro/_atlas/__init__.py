"""Parcel tables with their volumes and surfaces: the bundled Schaefer atlases, and users' own."""

from ._base import MESH_SIZES, Atlas, AtlasVolume
from ._describe import describe
from ._load import AtlasLike, atlas_from_table, fetch_atlas, load_atlas
from ._schaefer import ATLAS_NAMES, Schaefer, Source, match_atlas, resembles_schaefer

__all__ = [
    "ATLAS_NAMES",
    "MESH_SIZES",
    "Atlas",
    "AtlasLike",
    "AtlasVolume",
    "Schaefer",
    "Source",
    "atlas_from_table",
    "describe",
    "fetch_atlas",
    "load_atlas",
    "match_atlas",
    "resembles_schaefer",
]
