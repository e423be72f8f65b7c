"""A row of a heat map, for parcels that have no known place."""

from functools import cached_property, lru_cache

import numpy as np

from ._view import FILL, MARK, View

_WIDTH, _HEIGHT = 2400, 80


class _Strip(View):
    @cached_property
    def zone(self) -> np.ndarray:
        """Mark a parcel at its foot, since an edge would fill a narrow cell."""
        zone = np.full(self.parcel.shape, FILL, dtype=np.int16)
        zone[-_HEIGHT // 4 :] = MARK
        return zone


@lru_cache(maxsize=2)
def strip_view(n_parcels: int) -> View:
    """Give each parcel an equal cell, in the order of the table."""
    cells = np.repeat(np.arange(n_parcels, dtype=np.int16), -(-_WIDTH // n_parcels))
    parcel = np.tile(cells, (_HEIGHT, 1))
    return _Strip("parcels", "", parcel, np.full(parcel.shape, 255, dtype=np.uint8))
