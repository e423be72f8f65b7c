"""The loadings of any subjects, with a fit's pure parcels taken as known."""

import numpy as np

from .._basis import Basis
from .._clusters import Anchored, with_pure_rows
from .._curves import Curves


def solve(curves: Curves, basis: Basis, known: Anchored) -> tuple[np.ndarray, np.ndarray]:
    """Give the loadings (p, K) and each subject's influence on them (n, p, K).

    Row j of T W, without parcel j's product with itself, is A_j C (Aᵀ W − A_jᵀ W_j). That gives
    A C, which is linear in the subjects, and Wᵀ A C is C.
    """
    anchors, rows = known.anchors, known.unpinned
    without_self = np.linalg.pinv(rows.T @ anchors - rows[:, :, None] * anchors[:, None])

    def products(chunk: np.ndarray, _: slice) -> np.ndarray:
        x = basis.project(chunk)
        cross = x.mT @ (x @ anchors) - np.einsum("lrj,lrj->lj", x, x)[:, :, None] * anchors
        return np.einsum("ljk,jkt->ljt", cross, without_self)

    influence = curves.stack(products)
    inverse = np.linalg.pinv(anchors.T @ influence.mean(axis=0))
    loadings = influence.mean(axis=0) @ inverse
    for own in influence:
        own[:] = (own - loadings @ (anchors.T @ own)) @ inverse * ~known.is_pure[:, None]
    return with_pure_rows(loadings, known.pure), influence
