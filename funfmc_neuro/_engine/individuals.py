"""One person's loadings and factor covariance, given the group's clusters.

A parcel's series is g (a·Z + e). Its gain g and its noise e both differ between scanners, and off
the diagonal of a correlation matrix both only scale the parcel's row and column. So nothing here
rests on the diagonal, or on a parcel's scale.
"""

from typing import NamedTuple

import numpy as np

from .clusters import factor_covariance
from .covariance import gram, off_diagonal

_BALANCING_STEPS = 6
_DAMPING = 0.6
_MOST_SCALING = 2.0  # beyond which a short scan's chance would be magnified
_FAINT = 0.01  # a share of the usual signal, in a parcel or a person, that is next to none
_TYPICAL_NOISE = 0.5  # of a typical parcel's signal: it says only where balancing starts
_LEAST_SEEN = 0.2  # the share of a scaling that must show in the loadings for it to be removed
_RIDGE = 0.03  # on the scaling that balancing leaves
_OWN_SHARE = 0.25  # of the C that is inverted, since more would bias short scans
_LEAST_VARIANCE = 0.25  # of any mixture of the clusters, in the group's C


class Person(NamedTuple):
    """What the clusters find in one person."""

    loadings: np.ndarray  # (p, K)
    connections: np.ndarray  # (K, K): correlations, with amplitudes on the diagonal
    weights: np.ndarray  # (p, K), which turn z-scored series into time courses
    noise_share: float
    fit: float
    trust: float  # the share of their departure from the group that lasts through the scan


class _Balanced(NamedTuple):
    """The model's fit to one person's correlations T, once those are balanced."""

    start: np.ndarray  # (p,): the scales that give the person the group's overall level
    scales: np.ndarray  # (p,)
    factors: np.ndarray  # C
    shared: np.ndarray  # (p,): the diagonal of A C Aᵀ
    departures: np.ndarray  # (3, p, K), from the group's loadings: in the scan and its halves


def correlate(z_scores: np.ndarray) -> np.ndarray:
    """Give the correlations (3, p, p) in a scan (m, p), and each half's part, off the diagonal."""
    stack = np.empty((3, z_scores.shape[1], z_scores.shape[1]))
    for part, half in zip(stack[1:], np.array_split(z_scores, 2), strict=True):
        np.divide(gram(half), max(len(z_scores), 1), out=part)
        np.fill_diagonal(part, 0)
    np.add(stack[1], stack[2], out=stack[0])
    return stack


class Projection:
    """The group's loadings A (p, K) and covariance C̄, with the systems that all people share."""

    def __init__(self, loadings: np.ndarray, factors: np.ndarray) -> None:
        self.loadings = loadings
        self._weights = np.linalg.pinv(loadings).T  # W
        self._projector = loadings @ self._weights.T  # P
        self._extents = np.square(loadings).sum(axis=0)
        identity = np.eye(len(loadings))
        # The model's own diagonal d satisfies d = diag(P (T + d) P).
        self._uncoupling = np.linalg.inv((1 + 1e-10) * identity - np.square(self._projector))
        # Scaling the parcels by 1 + d adds (I − P) diag(d) A to the loadings.
        outside, lengths = identity - self._projector, np.linalg.norm(loadings, axis=1)
        normal = outside * (loadings @ loadings.T)
        self._scaling = np.linalg.inv(normal + _RIDGE * np.diag(normal).mean() * identity)
        self._directions = loadings / np.where(lengths > 0, lengths, 1)[:, None]
        seen, axes = np.linalg.eigh(outside * (self._directions @ self._directions.T))
        self._unscaling = (axes / np.where(seen > _LEAST_SEEN, seen, np.inf)) @ axes.T

        size = self._mean_variance(factors)
        factors = _positive_part(factors / size, floor=0) if size else np.eye(len(factors))
        self._steady = _positive_part(factors, floor=_LEAST_VARIANCE)
        signal = np.vecdot(loadings @ factors, loadings)
        self._targets = signal * (1 - np.diag(self._projector))
        self._deviations = np.sqrt(signal + _TYPICAL_NOISE * signal.mean())  # roughly

    def outside(self, n_directions: int) -> np.ndarray:
        """Give fixed random weights (p, n_directions) on z-scores, to which no cluster adds."""
        draws = np.random.default_rng(0).standard_normal((len(self.loadings), n_directions))
        return self._deviations[:, None] * (draws - self._projector @ draws)

    def own_loadings(self, correlations: np.ndarray) -> np.ndarray:
        """Give only the loadings, which are the group's for someone with no signal."""
        found = self._fit_balanced(correlations)
        return self.loadings if found is None else self.loadings + self._unbiased(found.departures)

    def measure(self, correlations: np.ndarray) -> Person | None:
        """Give all results from what `correlate` gives, unless the clusters carry no signal."""
        if (found := self._fit_balanced(correlations)) is None:
            return None
        start, scales, factors, shared, departures = found
        departure = self._unbiased(departures)
        error = self._unscaled(departures[1] - departures[2]) / 2
        modelled, squares = factors @ gram(self.loadings), np.square(scales)

        # Balancing evens out the person's own C, which then shows as a scaling. This puts it back.
        logs, limit = self._scaling @ np.vecdot(departures[0], self.loadings), np.log(_MOST_SCALING)
        left = np.exp(logs.clip(-limit, limit))
        restoring = np.linalg.inv(self._weights.T @ (left[:, None] * self.loadings))
        restoring *= ((left * start / scales) @ np.square(self.loadings) / self._extents)[:, None]
        restoring /= np.sqrt(self._mean_variance(restoring @ factors @ restoring.T) or 1)
        return Person(
            self.loadings + departure,
            _connections(restoring @ factors @ restoring.T),
            scales[:, None] * self._weights @ restoring.T,
            noise_share=1 - _share((shared / squares).sum(), len(shared)),
            fit=_share(
                np.vdot(modelled, modelled.T) - shared @ shared,
                squares @ np.square(correlations[0]) @ squares,
            ),
            trust=1 - _share(np.vdot(error, error), np.vdot(departure, departure) or 1),
        )

    def _fit_balanced(self, hollow: np.ndarray) -> _Balanced | None:
        """Find the departures (T W − A C)(¾ C̄ + ¼ C)⁻¹, with each C fitted off the diagonal."""
        products = hollow * self._projector
        levels = products @ self._deviations @ self._deviations / self._targets.sum()
        if levels[0] < _FAINT:
            return None
        start = self._deviations / np.sqrt(levels.clip(min=levels[0] / 8))[:, None]
        scales = self._balance(products, start)

        fitted = scales[..., None] * (hollow @ (scales[..., None] * self._weights))
        modelled = self.loadings @ (self._weights.T @ fitted)
        shared = np.vecdot(modelled, self.loadings) @ self._uncoupling
        fitted += shared[..., None] * self._weights  # T W, with the model's own diagonal in T
        factors = self._weights.T @ fitted
        # Balancing has given C about the group's size, unless the person has next to no signal.
        variances = self._mean_variance(factors).clip(min=_LEAST_VARIANCE)[:, None, None]
        own = _positive_part(factors, floor=0)
        inverses = np.linalg.inv(_OWN_SHARE * own + (1 - _OWN_SHARE) * variances * self._steady)
        departures = (fitted - self.loadings @ factors) @ inverses
        return _Balanced(start[0], scales[0], factors[0], shared[0], departures)

    def _balance(self, products: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Scale each parcel until it shares as much with the others as it does in the group.

        This is Sinkhorn's balancing of T ∘ P. Within its limits, it ends at the same matrix
        however the parcels were scaled before.
        """
        scales, ridge = start, _FAINT * self._targets.mean()
        least, most = start / _MOST_SCALING, start * _MOST_SCALING
        for _ in range(_BALANCING_STEPS):
            reached = scales * (products @ scales[..., None])[..., 0]
            ratios = (reached + ridge * np.square(scales / start)) / (self._targets + ridge)
            scales = (scales * ratios.clip(min=_FAINT) ** -_DAMPING).clip(least, most)
        return scales

    def _unbiased(self, departures: np.ndarray) -> np.ndarray:
        """Apply the jackknife. The bias grows with noise, and is twice as large in half a scan."""
        return self._unscaled(2 * departures[0] - (departures[1] + departures[2]) / 2)

    def _unscaled(self, departure: np.ndarray) -> np.ndarray:
        """Remove what a scaling of the parcels explains, and then any change in a row's length.

        A whole cluster's scale shows only in the parcels that it shares. Where those are few, to
        remove it would erase a change in them, or smear it over the rest.
        """
        directions = self._directions
        scaled = (self._unscaling @ np.vecdot(departure, directions))[:, None] * directions
        left = departure - scaled + self.loadings @ (self._weights.T @ scaled)
        return left - np.vecdot(left, directions)[:, None] * directions

    def _mean_variance(self, factors: np.ndarray) -> np.ndarray:
        """Average the clusters' variances, each weighted by its extent."""
        return np.einsum("...kk->...k", factors).clip(min=0) @ self._extents / self._extents.sum()


def z_scored(series: np.ndarray) -> np.ndarray:
    """Give each parcel of some centred `series` (m, p) a variance of 1, unless it is flat."""
    deviations = np.sqrt(np.einsum("mp,mp->p", series, series) / max(len(series), 1))
    return series / np.where(deviations > 0, deviations, 1)


def explained_share(traces: np.ndarray, loadings: np.ndarray) -> float:
    """Give the share of T's sum of squares, off the diagonal, that the best A C Aᵀ explains."""
    modelled = loadings @ factor_covariance(traces, loadings) @ loadings.T
    return _share(*(np.square(off_diagonal(own)).sum() for own in (modelled, traces)))


def _connections(factors: np.ndarray) -> np.ndarray:
    """Turn C into correlations, with the amplitudes on the diagonal."""
    amplitudes = np.sqrt(np.diag(factors).clip(min=0))
    # A cluster that is absent from someone correlates with nothing.
    scales = np.where(amplitudes > 0, amplitudes, np.inf)
    matrix = (factors / np.outer(scales, scales)).clip(-1, 1)
    np.fill_diagonal(matrix, amplitudes)
    return matrix


def _share(part: float, whole: float) -> float:
    return min(max(float(part / whole), 0), 1) if whole > 0 else np.nan


def _positive_part(matrix: np.ndarray, floor: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * values.clip(min=floor)[..., None, :]) @ axes.mT
