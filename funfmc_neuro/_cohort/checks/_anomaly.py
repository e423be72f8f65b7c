"""What a check found, and the correlations that several of them look at."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Anomaly(NamedTuple):
    """A warning's text, with everyone or everything that it is about."""

    check: str
    message: str
    names: Sequence[str] = ()


def unit_columns(values: np.ndarray) -> np.ndarray:
    """Centre each column and scale it to length 1, so that products are correlations.

    A column that is constant or missing becomes 0.
    """
    centred = np.nan_to_num(values - values.mean(axis=0, dtype=float))
    centred /= np.abs(centred).max(axis=0).clip(min=np.finfo(float).tiny)  # Squares stay finite.
    return centred / np.linalg.norm(centred, axis=0).clip(min=1)
