"""Comparing two sets of clusters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import _defaults
from ._engine.clusters import match_columns
from ._support.errors import InputError

__all__ = ["Match", "PairScores", "match_clusters", "pair_scores"]


@dataclass(frozen=True, eq=False)
class Match:
    """One fit's clusters, aligned with those of a reference.

    Attributes
    ----------
    order : ndarray of shape (n_reference_clusters,)
        The partner of each reference cluster, counted from 0, or -1 where none is left.
    signs : ndarray of shape (n_reference_clusters,)
        The sign that turns each partner toward its reference, or 0 where there is none.
    cosines : ndarray of shape (n_reference_clusters,)
        Absolute cosine between each reference cluster's loadings and its partner's.
    agreement : float
        The sum of `cosines` over the larger number of clusters: 1 for the same clusters.
    loadings : ndarray of shape (n_parcels, n_reference_clusters)
        The other fit's loadings in the reference's order and signs, NaN without a partner.
    """

    order: np.ndarray
    signs: np.ndarray
    cosines: np.ndarray
    agreement: float
    loadings: np.ndarray


class PairScores(NamedTuple):
    """The paper's scores over pairs of parcels, each between 0 and 1."""

    specificity: float
    sensitivity: float
    rand_index: float


def match_clusters(reference: Any, other: Any) -> Match:
    """Align the clusters of two fits by order and sign, and score their agreement.

    Clusters are paired one to one by the Hungarian method on the absolute cosines between their
    loadings. Parcels that either fit dropped are left out of the cosines.

    Parameters
    ----------
    reference, other : FunFMC or ndarray of shape (n_parcels, n_clusters)
        Fitted models or their loadings, on the same parcels. The numbers of clusters may differ.

    Returns
    -------
    Match

    Examples
    --------
    >>> match = match_clusters([[1, 0], [1, 0], [0, 1]], [[0, -1], [0, -1], [1, 0]])
    >>> match.order.tolist(), match.signs.tolist(), round(match.agreement, 3)
    ([1, 0], [-1, 1], 1.0)
    """
    first, second, shared = _comparable_loadings(reference, other)
    order, cosines = match_columns(first[shared], second[shared])
    signs = np.where(order < 0, 0, np.where(cosines < 0, -1, 1))
    return Match(
        order=order,
        signs=signs,
        cosines=np.abs(cosines),
        agreement=float(np.abs(cosines).sum() / max(first.shape[1], second.shape[1])),
        loadings=np.where(order < 0, np.nan, second[:, order] * signs),
    )


def pair_scores(
    true_loadings: Any, loadings: Any, threshold: float = _defaults.THRESHOLD
) -> PairScores:
    """Score estimated memberships over all pairs of parcels, as the funFMC paper does.

    A pair is positive when its two parcels share a cluster, and negative when they share none.

    Parameters
    ----------
    true_loadings : ndarray of shape (n_parcels, n_clusters)
        The truth, in which every loading other than zero is a membership.
    loadings : FunFMC or ndarray of shape (n_parcels, n_estimated_clusters)
        The estimate.
    threshold : float, default=0.1
        The absolute loading above which an estimate is a membership.

    Returns
    -------
    PairScores
        Specificity is NaN when the truth has no negative pair, and sensitivity when it has no
        positive one.
    """
    truth, estimate, shared = _comparable_loadings(true_loadings, loadings)
    positive = _share_a_cluster(truth[shared] != 0)
    correct = positive == _share_a_cluster(np.abs(estimate[shared]) > threshold)
    subsets = (correct[~positive], correct[positive], correct)
    return PairScores(*(float(pairs.mean()) if pairs.size else np.nan for pairs in subsets))


def _share_a_cluster(members: np.ndarray) -> np.ndarray:
    return (members @ members.T)[np.triu_indices(len(members), 1)]


def _comparable_loadings(one: Any, other: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both loading matrices, and a mask of the parcels that both have."""
    first, second = (np.asarray(getattr(fit, "loadings_", fit), float) for fit in (one, other))
    if first.ndim != 2 or second.ndim != 2 or len(first) != len(second):
        raise InputError(
            f"Loadings of shapes {first.shape} and {second.shape} cannot be compared. "
            "Give two (n_parcels, n_clusters) matrices on the same parcels."
        )
    names = [
        list(fit.feature_names_in_) for fit in (one, other) if hasattr(fit, "feature_names_in_")
    ]
    if len(names) == 2 and names[0] != names[1]:
        raise InputError(
            "The two models have different parcels, or the same ones in another order. "
            "Fit both with one atlas."
        )
    return first, second, ~np.isnan(np.hstack([first, second])).any(axis=1)
