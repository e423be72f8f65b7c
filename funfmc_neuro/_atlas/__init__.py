"""Parcel tables with their volumes and surfaces: the bundled Schaefer atlases, and users' own."""

from ._base import MESH_SIZES, Atlas
from ._describe import describe
from ._load import AtlasLike, atlas_from_table, fetch_atlas, load_atlas
from ._schaefer import ATLAS_NAMES, Schaefer, Source, match_atlas, resembles_schaefer
