"""Halves and bootstrap samples of the subjects, which keep each family whole."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import hadamard

from .covariance import gram
from .curves import Basis, Curves

MIN_FAMILIES_TO_SPLIT = 4

Split = tuple[np.ndarray, np.ndarray]

MAX_BLOCKS = 64
_LAYOUT = 0  # Any number would do. It fixes the deal and the splits for good.


# Random halves and bootstrap samples of subjects that keep each family whole.


def draw_splits(families: np.ndarray, n_splits: int, rng: np.random.Generator) -> list[Split]:
    """Split as evenly as the `families` (codes from 0) allow, with two or more on each side."""
    sizes = np.bincount(families)
    if len(sizes) < MIN_FAMILIES_TO_SPLIT:
        return []
    splits = []
    for _ in range(n_splits):
        order = rng.permutation(len(sizes))
        even_cut = np.abs(np.cumsum(sizes[order]) - len(families) / 2).argmin() + 1
        in_first = np.isin(families, order[: np.clip(even_cut, 2, len(sizes) - 2)])
        splits.append((np.flatnonzero(in_first), np.flatnonzero(~in_first)))
    return splits


def draw_resample(families: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw families with replacement, and return their subjects with repeats."""
    n_families = families.max() + 1
    times_drawn = np.bincount(rng.integers(n_families, size=n_families), minlength=n_families)
    return np.repeat(np.arange(len(families)), times_drawn[families])


def sum_within(families: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up the rows of `values` within each family."""
    if np.array_equal(families, np.arange(len(families))):
        return values
    totals = np.zeros((families.max() + 1, *values.shape[1:]))
    np.add.at(totals, families, values)
    return totals


# Complementary halves of the subjects, and their T, from one pass over the data.
#
# Families are dealt into blocks, and a half is some of the blocks. Neither step has a seed or looks
# at the order of the subjects, so one cohort has one answer.


def shuffle_families(curves: Curves, families: np.ndarray) -> np.ndarray:
    """Recode the families in a scrambled order that depends on their series alone."""
    sizes = curves.stack(lambda chunk, _: np.abs(chunk, out=chunk).sum(axis=(1, 2)))
    by_size = np.argsort(np.bincount(families, sizes) / np.bincount(families))
    # Scrambled, since halves that were matched in size would differ too little.
    return np.argsort(np.random.default_rng(_LAYOUT).permutation(by_size))[families]


@dataclass(frozen=True, eq=False)
class Halves:
    """Each block's sums over its subjects, and the blocks in the first half of each split."""

    products: np.ndarray  # (blocks, p (p + 1) / 2), the upper triangle
    sums: np.ndarray  # (blocks, r, p), with r = 0 where there is no shared response to remove
    sizes: np.ndarray  # (blocks,)
    design: np.ndarray  # (splits, blocks), bool

    @staticmethod
    def of(curves: Curves, basis: Basis, families: np.ndarray, n_splits: int) -> "Halves":
        """Sum centred `curves` within blocks of `families`, which are in a random order."""
        order = np.argsort(families % MAX_BLOCKS, kind="stable")
        blocks = families[order] % MAX_BLOCKS
        sizes, n_parcels = np.bincount(blocks), curves.shape[2]
        upper = ~np.tri(n_parcels, k=-1, dtype=bool)
        n_sums = basis.size if curves.is_locked else 0

        def sum_blocks(chunk: np.ndarray, rows: slice) -> list[tuple[int, np.ndarray, np.ndarray]]:
            present, starts = np.unique(blocks[rows], return_index=True)
            parts = zip(present, np.split(basis.project(chunk), starts[1:]), strict=True)
            return [(block, gram(x)[upper], x[:, :n_sums].sum(axis=0)) for block, x in parts]

        products = np.zeros((len(sizes), upper.sum()))
        sums = np.zeros((len(sizes), n_sums, n_parcels))
        for parts in replace(curves, subjects=curves.subjects[order]).map(sum_blocks):
            for block, product, total in parts:
                products[block] += product
                sums[block] += total
        design = _design(len(sizes), n_splits)
        if curves.covariance != "between subjects":
            return Halves(products, sums, sizes, design)
        variances = products[:, np.eye(n_parcels, dtype=bool)[upper]]
        within_blocks = np.array([gram(total)[upper] for total in sums])
        return _SharedHalves(within_blocks, sums, sizes, design, variances)

    def whole(self) -> np.ndarray:
        """Give T for all subjects."""
        return self._unpack(self.products.sum(axis=0, keepdims=True) / self.sizes.sum())[0]

    def traces(self, splits: range) -> np.ndarray:
        """Give T for the first and second half of each split in turn, each on its own mean."""
        first = self.design[splits]
        weights = np.stack([first, ~first], axis=1).reshape(-1, len(self.sizes))
        counts = weights @ self.sizes
        traces = self._unpack(weights / counts[:, None] @ self.products)
        # The curves are centred, so the second half's sum is minus the first's.
        for split, total in enumerate(np.tensordot(first.astype(float), self.sums, axes=1)):
            pair = slice(2 * split, 2 * split + 2)
            traces[pair] -= gram(total) / np.square(counts[pair, None, None])
        return traces

    def shares(self, n_splits: int) -> np.ndarray:
        """Give the share of the subjects in each split's first half."""
        return self.design[:n_splits] @ self.sizes / self.sizes.sum()

    def degrees(self, n_splits: int) -> float:
        """Give Satterthwaite's degrees of freedom for a variance from the first splits."""
        contrasts = self.design[:n_splits] - self.design[:n_splits].mean(axis=1, keepdims=True)
        overlaps = contrasts @ contrasts.T
        return float(overlaps.trace() ** 2 / np.square(overlaps).sum())

    def _unpack(self, triangles: np.ndarray) -> np.ndarray:
        rows, columns = np.triu_indices(n_parcels := self.sums.shape[2])
        places = np.empty((n_parcels, n_parcels), dtype=np.intp)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return triangles.take(places, axis=1)


@dataclass(frozen=True, eq=False)
class _SharedHalves(Halves):
    """T of the shared response: the mean product of two subjects from different blocks.

    Relatives are in one block, so they are never paired. The `products` are those of each block's
    sum. The diagonal, which no fit explains, is the whole variance, so that it sets the units.
    """

    variances: np.ndarray  # (blocks, p)

    def whole(self) -> np.ndarray:
        return self._between(np.ones((1, len(self.sizes))))[0]

    def traces(self, splits: range) -> np.ndarray:
        first = self.design[splits]
        return self._between(np.stack([first, ~first], axis=1).reshape(-1, len(self.sizes)) * 1.0)

    def _between(self, weights: np.ndarray) -> np.ndarray:
        traces = -self._unpack(weights @ self.products)
        for own, chosen in zip(traces, weights, strict=True):
            n_subjects = chosen @ self.sizes
            own += gram(np.tensordot(chosen, self.sums, axes=1))
            own /= n_subjects**2 - chosen @ np.square(self.sizes)
            np.fill_diagonal(own, chosen @ self.variances / n_subjects)
        return traces


def _design(n_blocks: int, n_splits: int) -> np.ndarray:
    """Draw even splits, beginning with orthogonal ones where the blocks are enough for that."""
    if n_blocks < MIN_FAMILIES_TO_SPLIT or not n_splits:
        return np.zeros((0, n_blocks), dtype=bool)
    rng = np.random.default_rng(_LAYOUT)
    splits = np.array([rng.permutation(n_blocks) < n_blocks // 2 for _ in range(n_splits)])
    if n_blocks == MAX_BLOCKS:
        splits = np.vstack([hadamard(MAX_BLOCKS)[1:] > 0, splits])
    return splits[:n_splits]
