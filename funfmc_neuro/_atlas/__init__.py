"""Parcel tables with their volumes and surfaces: the bundled atlases, and users' own."""

from ._base import MESH_SIZES, Atlas, warn_of_cortex_alone
from ._bundled import fslr_surface
from ._describe import describe, describe_parcels, origins
from ._extended import with_extra_parcels
from ._load import AtlasLike, fetch_atlas, for_maps, load_atlas
from ._matching import match_atlas, resembles_schaefer
from ._parcel_table import read_parcel_table
from ._schaefer import ATLAS_NAMES, Schaefer, Source
from ._storage import atlas_from_arrays, atlas_from_table, atlas_to_arrays
from ._subcortex import grayordinates
from ._volumes import PackedLabels, values_at
