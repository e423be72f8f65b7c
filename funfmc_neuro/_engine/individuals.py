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
_FAINT = 0.01  # of a typical parcel: a ridge for those that the clusters barely reach
_TYPICAL_NOISE = 0.5  # of a typical parcel's signal: it says only where balancing starts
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


class Correlations(NamedTuple):
    """One person's correlations (p, p) between parcels, with zeros on the diagonal."""

    whole: np.ndarray
    halves: tuple[np.ndarray, np.ndarray]  # of the scan, which add up to the whole

    @classmethod
    def of(cls, z_scores: np.ndarray) -> "Correlations":
        """Correlate the parcels of some `z_scores` (m, p)."""
        halves = np.array_split(z_scores / np.sqrt(max(len(z_scores), 1)), 2)
        first, second = (off_diagonal(gram(half)) for half in halves)
        return cls(first + second, (first, second))


class _Balanced(NamedTuple):
    """The model's fit to one person's correlations T, once those are balanced."""

    start: np.ndarray  # (p,): the scales that give the person the group's overall level
    scales: np.ndarray  # (p,)
    factors: np.ndarray  # C
    shared: np.ndarray  # (p,): the diagonal of A C Aᵀ
    departure: np.ndarray  # (p, K), from the group's loadings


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
        normal = (identity - self._projector) * (loadings @ loadings.T)
        self._unscaling = np.linalg.pinv(normal, 1e-10, hermitian=True)
        self._is_free = (loadings == 0) | (np.count_nonzero(loadings, axis=1)[:, None] > 1)
        self._scaling = np.linalg.inv(normal + _RIDGE * np.diag(normal).mean() * identity)

        factors = _positive_part(factors / self._mean_variance(factors), floor=0)
        self._steady = _positive_part(factors, floor=_LEAST_VARIANCE)
        signal = np.vecdot(loadings @ factors, loadings)
        self._targets = signal * (1 - np.diag(self._projector))
        self._deviations = np.sqrt(signal + _TYPICAL_NOISE * signal.mean())  # roughly

    def outside(self, n_directions: int) -> np.ndarray:
        """Give fixed random weights (p, n_directions) on z-scores, to which no cluster adds."""
        draws = np.random.default_rng(0).standard_normal((len(self.loadings), n_directions))
        return self._deviations[:, None] * (draws - self._projector @ draws)

    def own_loadings(self, correlations: Correlations) -> np.ndarray:
        """Give only the loadings, which are the group's for someone with no signal."""
        if (found := self._fit_balanced(correlations.whole)) is None:
            return self.loadings
        return self.loadings + self._jackknife(found, correlations)[0]

    def measure(self, correlations: Correlations) -> Person | None:
        """Give all of a person's results, unless the clusters carry no signal in them."""
        if (found := self._fit_balanced(correlations.whole)) is None:
            return None
        start, scales, factors, shared, scaled = found
        departure, error = self._jackknife(found, correlations)
        modelled, squares = factors @ gram(self.loadings), np.square(scales)

        # Balancing evens out the person's own C, which then shows as a scaling. This puts it back.
        left = np.exp(self._scaling @ np.vecdot(scaled, self.loadings))
        left = left.clip(1 / _MOST_SCALING, _MOST_SCALING)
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
                squares @ np.square(correlations.whole) @ squares,
            ),
            trust=1 - _share(np.vdot(error, error), np.vdot(departure, departure) or 1),
        )

    def _jackknife(
        self, whole: _Balanced, correlations: Correlations
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the departure from the group's loadings, and a sample of its error.

        Its bias grows with noise and with shortness, and is twice as large in half of the scan.
        """
        first, second = (self._fit_balanced(half) for half in correlations.halves)
        if first is None or second is None:
            return self._unscaled(whole.departure), self._unscaled(whole.departure)
        unbiased = 2 * whole.departure - (first.departure + second.departure) / 2
        return self._unscaled(unbiased), self._unscaled(first.departure - second.departure) / 2

    def _fit_balanced(self, hollow: np.ndarray) -> _Balanced | None:
        """Find the departure (T W − A C)(¾ C̄ + ¼ C)⁻¹, with C fitted off the diagonal."""
        products = hollow * self._projector
        if (level := self._deviations @ products @ self._deviations / self._targets.sum()) <= 0:
            return None
        start = self._deviations / np.sqrt(level)
        scales = self._balance(products, start)
        factors, shared, unexplained = self._fit(hollow, scales)
        if not (variance := self._mean_variance(factors)):
            return None
        own = _positive_part(factors, floor=0)
        inverse = np.linalg.inv(_OWN_SHARE * own + (1 - _OWN_SHARE) * variance * self._steady)
        return _Balanced(start, scales, factors, shared, unexplained @ inverse)

    def _balance(self, products: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Scale each parcel until it shares as much with the others as it does in the group.

        This is Sinkhorn's balancing of T ∘ P. Within its limits, it ends at the same matrix
        however the parcels were scaled before.
        """
        scales, ridge = start, _FAINT * self._targets.mean()
        for _ in range(_BALANCING_STEPS):
            reached = scales * (products @ scales) + ridge * np.square(scales / start)
            scales = scales * np.maximum(reached / (self._targets + ridge), 0.01) ** -_DAMPING
            scales = np.clip(scales, start / _MOST_SCALING, start * _MOST_SCALING)
        return scales

    def _fit(self, hollow: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give C, the diagonal of A C Aᵀ, and T W − A C with that diagonal in T."""
        products = scales[:, None] * (hollow @ (scales[:, None] * self._weights))
        fitted = self.loadings @ (self._weights.T @ products)
        shared = self._uncoupling @ np.vecdot(fitted, self.loadings)
        products += shared[:, None] * self._weights
        factors = self._weights.T @ products
        return factors, shared, products - self.loadings @ factors

    def _unscaled(self, departure: np.ndarray) -> np.ndarray:
        """Remove all that a scaling of the parcels could explain.

        That fixes the one loading of a parcel that is in one cluster alone, so it is left at 0
        rather than at rounding errors, which a test would take for data.
        """
        scaled = (self._unscaling @ np.vecdot(departure, self.loadings))[:, None] * self.loadings
        return (departure - scaled + self.loadings @ (self._weights.T @ scaled)) * self._is_free

    def _mean_variance(self, factors: np.ndarray) -> float:
        """Average the clusters' variances, each weighted by its extent."""
        return np.diag(factors).clip(min=0) @ self._extents / self._extents.sum()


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
    return (axes * values.clip(min=floor)) @ axes.T
