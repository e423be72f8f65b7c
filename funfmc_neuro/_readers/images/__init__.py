"""Parcel means of NIfTI, GIFTI and CIFTI runs, streamed so that no run is held in memory."""

from ._grid import Grid, parcels_on_grid
from ._parcellation import Parcellation, is_surface_space
from ._read import AVERAGING_VERSION, ParcelMeans, holds_only_cortex, read_parcel_means
