"""Plain words for sides, networks, regions and clusters."""

from ._clusters import name_clusters
from ._spelling import SIDES, capitalised, spell_network, spell_regions
