"""One value for each parcel, checked against its atlas and written as a brain image."""

from ._compare import compare_maps
from ._save import save_map
from ._values import MapSource, ParcelMaps, cluster_titles, credit, parcel_maps, placeless_maps
