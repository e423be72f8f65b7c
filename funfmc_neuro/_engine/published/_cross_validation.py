"""The paper's choice of δ: pure sets from one half of the subjects, scored on the other."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._samples import Split
from .._traces import gram
from ._algorithm1 import Merge, find_pure_sets, sign_pure_sets
from ._algorithm2 import Factors
from ._norms import NearMaximalNorms, gram_strips, near_maximal_norms, operator_norms

# δ = c · median_i(M_i) · √(log p / n) for these c. A floor of 0.2 merges clusters at n = 50.
_GRID_CONSTANTS = np.linspace(0.1, 0.6, 11)
MAX_KEPT_GRAM_BYTES = 2**29


@dataclass(frozen=True, eq=False)
class Sample:
    """Centred coefficients (n, p, r) with their T, and their Gram strips if those are kept."""

    coefficients: np.ndarray
    traces: np.ndarray
    strips: list[np.ndarray] | None = None

    @classmethod
    def of(cls, coefficients: np.ndarray) -> "Sample":
        """Compute T, a few subjects at a time, since it needs the last two axes swapped."""
        batches = np.array_split(coefficients, 1 + coefficients.nbytes // 2**20)
        return cls(
            coefficients, reduce(np.add, (gram(batch.mT) for batch in batches)) / len(coefficients)
        )

    def with_strips(self, n_jobs: int | None) -> "Sample":
        """Keep the Gram matrix unless it is large. A split then needs one half's product only."""
        if 4 * self.coefficients[0].size ** 2 > MAX_KEPT_GRAM_BYTES:
            return self
        return Sample(self.coefficients, self.traces, list(gram_strips(self.coefficients, n_jobs)))

    def norms(self, slack: float, n_jobs: int | None = 1) -> np.ndarray:
        """Compute the block norms within `slack` of their row's maximum."""
        return near_maximal_norms(self.coefficients, self.traces, slack, self.strips, n_jobs)


@dataclass(frozen=True, eq=False)
class Validation:
    """One split's losses over the grid, and what its halves need to be fitted at the chosen δ."""

    split: Split
    traces: tuple[np.ndarray, np.ndarray]
    norms: tuple[np.ndarray, np.ndarray]
    losses: np.ndarray
    n_clusters: np.ndarray


def centred(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Copy some subjects, less their mean."""
    sample = coefficients[rows]
    sample -= sample.mean(axis=0)
    return sample


def delta_grid(whole: Sample, n_jobs: int | None) -> np.ndarray:
    """List the δ to try, in the data's own units."""
    n_subjects, n_parcels, _ = whole.coefficients.shape
    maxima = whole.norms(0, n_jobs).max(axis=1)
    return _GRID_CONSTANTS * np.median(maxima) * np.sqrt(np.log(n_parcels) / n_subjects)


def validate(whole: Sample, grid: np.ndarray, merge: Merge, split: Split) -> Validation:
    """Find pure sets and Ĉ in the second half, and score them on the first half's norms."""
    held_out, training, norms = _halves(whole, split, slack=2 * grid[-1])
    partitions = [find_pure_sets(norms[1], delta, merge) for delta in grid]
    n_clusters = np.array([len(sets) for sets in partitions])
    scored = len(grid) > 1 and n_clusters.any()
    losses = _losses(held_out, training, partitions) if scored else np.full(len(grid), np.nan)
    return Validation(split, (held_out.traces, training.traces), norms, losses, n_clusters)


def _halves(
    whole: Sample, split: Split, slack: float
) -> tuple[Sample, Sample, tuple[np.ndarray, np.ndarray]]:
    """Give both halves and their norms. The second's products are the whole's less the first's."""
    first = whole.coefficients[split[0]]
    mean = first.mean(axis=0)
    first -= mean
    second = centred(whole.coefficients, split[1])
    n_first, n_second, n_subjects = len(first), len(second), len(whole.coefficients)
    # The whole's products also hold those between the two halves' means.
    between = mean * np.sqrt(n_first * n_subjects / n_second)
    one = Sample.of(first)
    rest = n_subjects * whole.traces - n_first * one.traces - gram(between.T)
    other = Sample(second, rest / n_second)
    if whole.strips is None:
        return one, other, (one.norms(slack), other.norms(slack))

    norms = [NearMaximalNorms(half.coefficients, half.traces, slack) for half in (one, other)]
    for total, strip in zip(whole.strips, gram_strips(first), strict=True):
        norms[0].add(strip)
        remaining = between.ravel()[-strip.shape[1] :]
        strip += np.multiply.outer(remaining[: len(strip)], remaining)
        norms[1].add(np.subtract(total, strip, out=strip))
    return one, other, (norms[0].matrix(), norms[1].matrix())


def _losses(held_out: Sample, training: Sample, partitions: list[list[np.ndarray]]) -> np.ndarray:
    # Only the parcels that are pure at some δ take part.
    used = np.unique(np.concatenate([members for sets in partitions for members in sets]))
    test, train = (half.coefficients.take(used, axis=1) for half in (held_out, training))
    test_norms = near_maximal_norms(test, held_out.traces[np.ix_(used, used)], np.inf)
    # Neighbouring δ often give the same sets, which are then scored once.
    keys = [tuple(members.tobytes() for members in sets) for sets in partitions]
    loss = {
        key: _loss(train, [np.searchsorted(used, members) for members in sets], test_norms)
        for key, sets in dict(zip(keys, partitions, strict=True)).items()
        if sets
    }
    return np.array([loss.get(key, np.nan) for key in keys])


def _loss(training: np.ndarray, sets: list[np.ndarray], held_out_norms: np.ndarray) -> float:
    factors = Factors.estimate(training, sign_pure_sets(training, sets))
    parcels, clusters = np.nonzero(factors.pure)
    predicted = operator_norms(factors.blocks)[np.ix_(clusters, clusters)]
    errors = held_out_norms[np.ix_(parcels, parcels)] - predicted
    return float(np.sqrt(np.square(errors[~np.eye(len(parcels), dtype=bool)]).mean()))


def choose_delta(
    grid: np.ndarray, validations: Sequence[Validation]
) -> tuple[float | None, dict[str, np.ndarray]]:
    """Take the median of the splits' best δ, if any has pure sets, and tabulate the curve."""
    losses = np.ma.masked_invalid([split.losses for split in validations])
    votes = losses.argmin(axis=1)[losses.count(axis=1) > 0]
    selection = {
        "delta": grid,
        "loss": np.ma.median(losses, axis=0).filled(np.nan),
        "n_clusters": np.median([split.n_clusters for split in validations], axis=0),
        "n_votes": np.bincount(votes, minlength=len(grid)),
    }
    return float(np.median(grid[votes])) if len(votes) else None, selection
