"""Loadings at every voxel or vertex, each of which is one more variable of the model.

A voxel's covariance with the cluster time courses is its loadings times C. Denoising is linear, so
it is folded into the courses, and the raw volumes pass by once, in any number of blocks.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, orth

from .clusters import factor_covariance
from .covariance import gram

_BATCH = 64  # volumes, which is enough for a matrix product to run at full speed
_NEGLIGIBLE = 1e-5  # as a share of variance, in single precision
_LARGEST_LEVERAGE = 0.9
_LEAST_RELIABILITY = 0.2  # of any mixture of the courses, so that inverting C magnifies no noise
_LEAST_COVERAGE = 0.5  # of the people


class Courses(NamedTuple):
    """One run's cluster time courses, and what takes some parcels out of them."""

    values: np.ndarray  # (m, K)
    residuals: np.ndarray  # (m, p)
    loadings: np.ndarray  # (p, K)
    weights: np.ndarray  # (p, K), which gave the values

    @classmethod
    def fit(cls, series: np.ndarray, loadings: np.ndarray) -> "Courses":
        """Fit centred `series` (m, p) by least squares."""
        weights = np.linalg.pinv(loadings).T
        values = series @ weights
        return cls(values, series - values @ loadings.T, loadings, weights)

    def pulls(self, parcels: np.ndarray) -> np.ndarray:
        """Give what leaves some `parcels` out, as ``values - residuals[:, parcels] @ pulls``."""
        weights = self.weights[parcels]
        leverages, axes = np.linalg.eigh(weights @ self.loadings[parcels].T)
        return (axes / (1 - leverages.clip(max=_LARGEST_LEVERAGE))) @ axes.T @ weights

    @property
    def flipped(self) -> np.ndarray:
        """The courses with their second half negated. Products with these hold only chance."""
        return (
            self.values
            * np.where(np.arange(len(self.values)) < len(self.values) / 2, 1, -1)[:, None]
        )


class Folded:
    """A run's courses, and its voxels' variances, as weights on its n raw volumes.

    `clean` turns raw columns (n, r) into the m denoised volumes that are `used`. Beyond the
    `regressors`, it changes nothing unless it `filters`.

    A voxel shares noise with the parcels around it. Its own would print the atlas's borders on the
    map, so the loadings leave that out of the courses. Smoothing carries some noise further: too
    little to see, but significant in a large cohort. So the z leaves out the adjoining parcels too.
    `own` and `adjoining` (zones, p) mark those two sets, for the voxels of each zone.
    """

    def __init__(
        self,
        courses: Courses,
        own: np.ndarray,
        adjoining: np.ndarray,
        clean: Callable[[np.ndarray], np.ndarray],
        used: np.ndarray,
        regressors: np.ndarray,
        filters: bool,
    ) -> None:
        design = np.column_stack([np.ones(len(used)), regressors - regressors.mean(axis=0)])
        design /= np.abs(design).max(axis=0).clip(min=np.finfo(float).tiny)
        span = np.eye(len(used)) if filters else orth(np.hstack([design, design * used[:, None]]))
        cleaned = clean(span)
        cleaned -= cleaned.mean(axis=0)

        def unclean(columns: np.ndarray) -> np.ndarray:
            """Apply the transpose of the cleaning."""
            weights = span @ ((cleaned - span[used]).T @ columns)
            weights[used] += columns
            return weights

        # A cleaned sum of squares is the raw one, or else 0, plus a few squared products.
        keeps_most = not filters or np.square(cleaned).sum() > used.sum() / 2
        self._raw_weights = (used * keeps_most).astype(np.float32)
        sizes, axes = np.linalg.eigh(gram(cleaned) - keeps_most * gram(span[used]))
        matters = np.abs(sizes) > _NEGLIGIBLE
        self._sizes = sizes[matters].astype(np.float32)
        both = unclean(np.hstack([courses.values, courses.flipped]))
        mean = np.full((len(used), 1), 1 / len(used))
        self._weights = np.hstack([both, mean, span @ axes[:, matters]], dtype=np.float32)
        self._residuals = unclean(courses.residuals).astype(np.float32)
        self._nearby = [np.flatnonzero(row) for row in own | adjoining]
        self._pulls = []  # of each zone's nearby parcels: on the loadings' courses, and on the z's
        for is_own, nearby in zip(own, self._nearby, strict=True):
            pulls = np.zeros((len(nearby), courses.values.shape[1]))
            pulls[is_own[nearby]] = courses.pulls(np.flatnonzero(is_own))
            self._pulls.append(np.hstack([pulls, courses.pulls(nearby)], dtype=np.float32))
        self._n_used = int(used.sum())

    @property
    def bytes_per_voxel(self) -> int:
        """Bound the memory of `measure`."""
        return 4 * (3 * self._weights.shape[1] + 4 * _BATCH)

    def measure(self, blocks: Iterable[np.ndarray], zones: np.ndarray) -> tuple[np.ndarray, ...]:
        """Pass once over blocks (volumes, v) of voxels, which come in the order of their `zones`.

        Give their products (3 K, v) with the loadings' courses, the z's and the flipped ones, their
        raw means, and their standard deviations once cleaned, which are NaN without a signal.
        """
        present, starts = np.unique(zones, return_index=True)
        spans = dict(zip(present, map(slice, starts, [*starts[1:], None]), strict=True))
        products = np.zeros((self._weights.shape[1], len(zones)), np.float32)
        local = dict.fromkeys(present, np.float32(0))  # products with the nearby residuals
        raw_squares = np.zeros(len(zones), np.float32)
        first, start = None, 0
        with np.errstate(invalid="ignore", over="ignore"):
            for batch in _in_batches(blocks):
                # Cleaning ignores a baseline, which would cost most of the precision.
                first = batch[0].copy() if first is None else first
                batch = np.subtract(batch, first, out=batch).astype(np.float32, copy=False)
                times = slice(start, start := start + len(batch))
                products += self._weights[times].T @ batch
                for zone, span in spans.items():
                    local[zone] += self._residuals[times, self._nearby[zone]].T @ batch[:, span]
                raw_squares += self._raw_weights[times] @ np.square(batch, out=batch)
            n_both = self._pulls[0].shape[1]
            plain, flipped, (mean,), rest = np.split(products, [n_both // 2, n_both, n_both + 1])
            products = np.vstack([plain, plain, flipped])
            for zone, span in spans.items():
                products[:n_both, span] -= self._pulls[zone].T @ local[zone]
            squares = raw_squares + self._sizes @ np.square(rest)
            squares[~(squares > _NEGLIGIBLE * raw_squares) | np.isinf(squares)] = np.nan
            return products, mean + first, np.sqrt(squares / max(self._n_used - 1, 1))


def _in_batches(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Join blocks into new arrays of floats."""
    waiting: list[np.ndarray] = []
    for block in filter(len, blocks):
        if sum(map(len, waiting)) >= _BATCH:
            yield np.concatenate(waiting, dtype=np.result_type(block, np.float32))
            waiting = []
        waiting.append(block)
    yield np.concatenate(waiting, dtype=np.result_type(waiting[0], np.float32))


# One person's covariances, the group's map from everyone's, and that person's map given both.


class Covariances(NamedTuple):
    """What one person's images hold, relative to the variance of their parcels."""

    voxels: np.ndarray  # (v,): those that have a signal
    products: np.ndarray  # (2, v, K): their covariances with the loadings' courses, and the z's
    factors: np.ndarray  # C, fitted off the diagonal
    courses: np.ndarray  # (K, K): the courses' own covariance, which holds some noise too
    chance: np.ndarray  # the `_size` that `products` would depart by, were the person typical

    @classmethod
    def of(
        cls, products: np.ndarray, series: Sequence[np.ndarray], loadings: np.ndarray
    ) -> "Covariances":
        """Finish the `products` (3 K, all voxels) that were summed over the runs of `series`."""
        traces, runs = sum(map(gram, series)), [Courses.fit(run, loadings) for run in series]
        unit = np.diag(traces).mean()
        voxels = np.flatnonzero(np.isfinite(products).all(axis=0))
        kinds = products.reshape(3, -1, products.shape[1]).mT[:, _index(voxels, products.shape[1])]
        kinds = np.divide(kinds, np.float32(unit), order="C")
        plain, _, flipped = kinds
        courses = sum(gram(run.values) for run in runs) / unit
        courses += _NEGLIGIBLE * np.diag(courses).mean() * np.eye(len(courses))
        # The person's own map takes the signal out of the flipped products, and a share of chance.
        leak = np.linalg.solve(courses, sum(run.values.T @ run.flipped for run in runs) / unit)
        absorbed = min(np.vdot(leak, leak.T) / len(leak), _LARGEST_LEVERAGE)
        chance = _size(flipped - plain @ np.float32(leak), courses) / (1 - absorbed)
        factors = factor_covariance(traces / unit, loadings)
        return cls(voxels.astype(np.int32), kinds[:2], factors, courses, np.array(chance))


class GroupMap:
    """The loadings (v, K) of the `voxels` that half of the people have, and their z.

    Each of the `families` lists its people's numbers, and `read` gives one person at a time.
    """

    def __init__(
        self, read: Callable[[int], Covariances], families: Sequence[Sequence[int]], n_voxels: int
    ) -> None:
        people = [number for family in families for number in family]
        n_clusters = len(read(people[0]).factors)
        counts, totals = np.zeros(n_voxels, int), np.zeros((2, n_voxels, n_clusters), np.float32)
        factors, self._courses = np.zeros((2, n_clusters, n_clusters))
        for person in map(read, people):
            counts[person.voxels] += 1
            totals[:, _index(person.voxels, n_voxels)] += person.products
            factors += person.factors / len(people)
            self._courses += person.courses / len(people)
        self.voxels = np.flatnonzero(counts >= _LEAST_COVERAGE * len(people))
        self._places = np.full(n_voxels, -1)
        self._places[self.voxels] = np.arange(len(self.voxels))
        self._factors = self._steadied(factors)
        self._lift = self._factors - factors
        counts, inverse = counts[self.voxels], np.float32(np.linalg.inv(self._factors))
        self._maps = totals.take(self.voxels, axis=1) @ inverse / np.float32(counts[:, None])

        # The departures sum to 0 where everyone has a voxel. Elsewhere, they correct for who does.
        correction, variances = np.zeros_like(self._maps), np.zeros_like(self._maps[1])
        concentration = np.zeros(len(counts))
        for family in families:
            total, shares = np.zeros_like(self._maps), np.zeros(len(counts), np.float32)
            for places, departure in map(self._departure, map(read, family)):
                total[:, places] += departure @ inverse
                shares[places] += 1 / counts[places]
            total /= np.float32(counts[:, None])
            correction += total
            variances += np.square(total[1]) / (1 - shares[:, None]).clip(min=_NEGLIGIBLE)
            concentration += np.square(shares)
        self._maps += correction
        self.loadings, tested = self._maps
        # Wallace's (1959) approximation turns t into z, and has no tail that rounds to 0.
        degrees = np.float32((1 / concentration[:, None] - 1).clip(min=0))
        with np.errstate(invalid="ignore", divide="ignore"):
            squares = degrees * np.log1p(np.square(tested) / variances / degrees)
        self.z = np.sign(tested) * np.sqrt(squares) * (8 * degrees + 1) / (8 * degrees + 3)

    def of_person(self, person: Covariances) -> tuple[np.ndarray, np.ndarray]:
        """Give a person's voxels and loadings, as near the group's as their scan is noisy."""
        places, (departure, _) = self._departure(person)
        lasting = max(_size(departure, person.courses) - person.chance, _NEGLIGIBLE**2)
        prior = self._factors * person.chance / lasting
        inverse = np.linalg.inv(self._steadied(person.factors + self._lift + prior))
        return self.voxels[places], self.loadings[places] + departure @ np.float32(inverse)

    def _departure(self, person: Covariances) -> tuple[np.ndarray | slice, np.ndarray]:
        """Give the person's rows of the two maps, and what those leave of their covariances."""
        own = self._places[person.voxels]
        products = person.products[:, _index(np.flatnonzero(own >= 0), len(own))]
        places = _index(own[own >= 0], len(self.voxels))
        modelled = self._maps[:, places] @ np.float32(person.factors + self._lift)
        return places, np.subtract(products, modelled, out=modelled)

    def _steadied(self, factors: np.ndarray) -> np.ndarray:
        reliabilities, axes = eigh(factors, self._courses)
        back = self._courses @ axes
        return (back * reliabilities.clip(min=_LEAST_RELIABILITY)) @ back.T


def _index(rows: np.ndarray, n_rows: int) -> np.ndarray | slice:
    """Give some sorted `rows`, or a slice if they are all, as on a surface. That spares copies."""
    return slice(None) if len(rows) == n_rows else rows


def _size(products: np.ndarray, courses: np.ndarray) -> float:
    """Give the variance that covariances (v, K) with the `courses` explain in a typical voxel."""
    return float(np.vdot(gram(products), np.linalg.inv(courses))) / max(len(products), 1)
