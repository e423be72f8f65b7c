"""Where an atlas's parcels lie: on meshes, on spheres, and against another atlas's parcels."""

from ._mesh import Mesh, Surface, load_meshes
from ._overlap import shared_places, shared_voxels
from ._rows import parcel_rows, vertex_rows
from ._sphere import Spinner
from ._template import lies_in_mni, mni_template
from ._yeo import network_shares, yeo_networks
