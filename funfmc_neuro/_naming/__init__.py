"""Plain words for sides, networks, regions, clusters and contrasts."""

from ._clusters import name_clusters
from ._spelling import SIDES, capitalised, contrast_of, spell_network, spell_regions, spell_term
