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
    """One run's cluster time courses, and what takes a voxel's own parcel out of them.

    Noise that a voxel shares with its parcel would print the atlas's borders on the map. Courses
    without parcel j are ``values - outer(residuals[:, j], pulls[j])``.
    """

    values: np.ndarray  # (m, K)
    residuals: np.ndarray  # (m, p)
    pulls: np.ndarray  # (p, K)

    @classmethod
    def fit(cls, series: np.ndarray, loadings: np.ndarray) -> "Courses":
        """Fit centred `series` (m, p) by least squares."""
        weights = np.linalg.pinv(loadings).T
        leverages = np.vecdot(weights, loadings).clip(max=_LARGEST_LEVERAGE)
        values = series @ weights
        return cls(values, series - values @ loadings.T, weights / (1 - leverages[:, None]))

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
    """

    def __init__(
        self,
        courses: Courses,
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
        # Column 0 is for the voxels of no parcel.
        self._residuals = np.pad(unclean(courses.residuals).astype(np.float32), [(0, 0), (1, 0)])
        self._pulls = np.pad(courses.pulls.astype(np.float32), [(1, 0), (0, 0)])
        self._n_used = int(used.sum())

    @property
    def bytes_per_voxel(self) -> int:
        """Bound the memory of `measure`."""
        return 4 * (2 * self._weights.shape[1] + 4 * _BATCH)

    def measure(self, blocks: Iterable[np.ndarray], parcels: np.ndarray) -> tuple[np.ndarray, ...]:
        """Pass once over blocks (volumes, v) of voxels whose `parcels` count from 1.

        Give their products (2 K, v) with the courses and with the flipped ones, their raw means,
        and their standard deviations once cleaned, which are NaN where they have no signal.
        """
        products = np.zeros((self._weights.shape[1], len(parcels)), np.float32)
        own, raw_squares = np.zeros((2, len(parcels)), np.float32)
        first, start = None, 0
        with np.errstate(invalid="ignore", over="ignore"):
            for batch in _in_batches(blocks):
                # Cleaning ignores a baseline, which would cost most of the precision.
                first = batch[0].copy() if first is None else first
                batch = np.subtract(batch, first, out=batch).astype(np.float32, copy=False)
                times = slice(start, start := start + len(batch))
                products += self._weights[times].T @ batch
                own += np.einsum("tv,tv->v", self._residuals[times].take(parcels, axis=1), batch)
                raw_squares += self._raw_weights[times] @ np.square(batch, out=batch)
            n_clusters = self._pulls.shape[1]
            products, (mean,), rest = np.split(products, [2 * n_clusters, 2 * n_clusters + 1])
            products[:n_clusters] -= own * self._pulls[parcels].T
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
    products: np.ndarray  # (v, K): their covariances with the courses
    factors: np.ndarray  # C, fitted off the diagonal
    courses: np.ndarray  # (K, K): the courses' own covariance, which holds some noise too
    chance: np.ndarray  # the `_size` that `products` would depart by, were the person typical

    @classmethod
    def of(
        cls, products: np.ndarray, series: Sequence[np.ndarray], loadings: np.ndarray
    ) -> "Covariances":
        """Finish the `products` (2 K, all voxels) that were summed over the runs of `series`."""
        traces, runs = sum(map(gram, series)), [Courses.fit(run, loadings) for run in series]
        unit = np.diag(traces).mean()
        voxels = np.flatnonzero(np.isfinite(products).all(axis=0))
        plain, flipped = np.hsplit(products.T[voxels] / np.float32(unit), 2)
        courses = sum(gram(run.values) for run in runs) / unit
        courses += _NEGLIGIBLE * np.diag(courses).mean() * np.eye(len(courses))
        # The person's own map takes the signal out of the flipped products, and a share of chance.
        leak = np.linalg.solve(courses, sum(run.values.T @ run.flipped for run in runs) / unit)
        absorbed = min(np.vdot(leak, leak.T) / len(leak), _LARGEST_LEVERAGE)
        chance = _size(flipped - plain @ np.float32(leak), courses) / (1 - absorbed)
        factors = factor_covariance(traces / unit, loadings)
        return cls(voxels.astype(np.int32), plain, factors, courses, np.array(chance))


class GroupMap:
    """The loadings (v, K) of the `voxels` that half of the people have, and their z.

    Each of the `families` lists its people's numbers, and `read` gives one person at a time.
    """

    def __init__(
        self, read: Callable[[int], Covariances], families: Sequence[Sequence[int]], n_voxels: int
    ) -> None:
        people = [number for family in families for number in family]
        n_clusters = len(read(people[0]).factors)
        counts, totals = np.zeros(n_voxels, int), np.zeros((n_voxels, n_clusters), np.float32)
        factors, self._courses = np.zeros((2, n_clusters, n_clusters))
        for person in map(read, people):
            counts[person.voxels] += 1
            totals[person.voxels] += person.products
            factors += person.factors / len(people)
            self._courses += person.courses / len(people)
        self.voxels = np.flatnonzero(counts >= _LEAST_COVERAGE * len(people))
        self._places = np.full(n_voxels, -1)
        self._places[self.voxels] = np.arange(len(self.voxels))
        self._factors = self._steadied(factors)
        self._lift = self._factors - factors
        counts, inverse = counts[self.voxels], np.float32(np.linalg.inv(self._factors))
        self.loadings = totals[self.voxels] @ inverse / np.float32(counts[:, None])

        # The departures sum to 0 where everyone has a voxel. Elsewhere, they correct for who does.
        correction, variances = np.zeros((2, *self.loadings.shape), np.float32)
        concentration = np.zeros(len(counts))
        for family in families:
            total, shares = np.zeros_like(self.loadings), np.zeros(len(counts), np.float32)
            for places, departure in map(self._departure, map(read, family)):
                total[places] += departure
                shares[places] += 1 / counts[places]
            total = total @ inverse / np.float32(counts[:, None])
            correction += total
            variances += np.square(total) / (1 - shares[:, None]).clip(min=_NEGLIGIBLE)
            concentration += np.square(shares)
        self.loadings += correction
        # Wallace's (1959) approximation turns t into z, and has no tail that rounds to 0.
        degrees = np.float32((1 / concentration[:, None] - 1).clip(min=0))
        with np.errstate(invalid="ignore", divide="ignore"):
            squares = degrees * np.log1p(np.square(self.loadings) / variances / degrees)
        self.z = np.sign(self.loadings) * np.sqrt(squares) * (8 * degrees + 1) / (8 * degrees + 3)

    def of_person(self, person: Covariances) -> tuple[np.ndarray, np.ndarray]:
        """Give a person's voxels and loadings, as near the group's as their scan is noisy."""
        places, departure = self._departure(person)
        lasting = max(_size(departure, person.courses) - person.chance, _NEGLIGIBLE**2)
        prior = self._factors * person.chance / lasting
        inverse = np.linalg.inv(self._steadied(person.factors + self._lift + prior))
        return self.voxels[places], self.loadings[places] + departure @ np.float32(inverse)

    def _departure(self, person: Covariances) -> tuple[np.ndarray, np.ndarray]:
        """Give the person's rows of the map, and what it leaves of their covariances."""
        places = self._places[person.voxels]
        products, places = person.products[places >= 0], places[places >= 0]
        return places, products - self.loadings[places] @ np.float32(person.factors + self._lift)

    def _steadied(self, factors: np.ndarray) -> np.ndarray:
        reliabilities, axes = eigh(factors, self._courses)
        back = self._courses @ axes
        return (back * reliabilities.clip(min=_LEAST_RELIABILITY)) @ back.T


def _size(products: np.ndarray, courses: np.ndarray) -> float:
    """Give the variance that covariances (v, K) with the `courses` explain in a typical voxel."""
    return float(np.vdot(gram(products), np.linalg.inv(courses))) / max(len(products), 1)
