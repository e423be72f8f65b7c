"""Views of an atlas, each rasterised once, which any values only colour."""

from ._brain import DEFAULT_VIEWS, Brain, brain_of, check_surface
from ._plate import Layout, Plate, make_plate
from ._raster import Viewpoint
from ._view import BACKGROUND, TISSUE, WALL, View
