"""From the labels in an atlas's images to the rows of its table."""

import numpy as np
import pandas as pd

from .._atlas import Atlas


def parcel_rows(atlas: Atlas, labels: np.ndarray) -> np.ndarray:
    """Give each label's row among the atlas's parcels, or -1 where it is no parcel's."""
    rows = pd.Index(atlas.parcels["index"]).get_indexer(pd.Index(labels.ravel().astype(int)))
    return rows.reshape(labels.shape).astype(np.int32)


def vertex_rows(atlas: Atlas, mesh: str) -> np.ndarray:
    """Give each vertex's row, of shape (2, n_vertices), with -1 on the medial wall."""
    return parcel_rows(atlas, np.stack(atlas.surface_labels(mesh)))
