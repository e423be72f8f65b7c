"""One value for each parcel, checked against its atlas and written as a brain image."""

from ._save import save_map
from ._values import MapSource, ParcelMaps, credit, parcel_maps
