"""What people's series have in common when they see the same thing, and what events drive it."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, stats

_RESOLVED_SHIFTS = 10  # With fewer shifts as extreme as the data, counting them is too coarse.


class Estimates(NamedTuple):
    """Values, with each family's share of their error. Its Gram matrix is their covariance."""

    values: np.ndarray
    errors: np.ndarray


class Viewers:
    """Rows of series (m, c) on one time axis, in which a censored volume is NaN.

    `read` gives one row, so that no more is in memory. Each series is z-scored within each run.
    Everything rests on sums over the rows, and takes time linear in their number.
    """

    def __init__(
        self, read: Callable[[int], np.ndarray], run_lengths: tuple[int, ...], families: np.ndarray
    ) -> None:
        self._read, self._starts = read, np.cumsum(run_lengths)[:-1]
        order = np.argsort(families, kind="stable")
        self._members = np.split(order, np.flatnonzero(np.diff(families[order])) + 1)
        self.n_families = len(self._members)
        self._total, self._count = self._sum(range(len(families)))
        self.mean = self._total / np.where(self._count > 0, self._count, np.nan)[:, None]

    def correlations(self, *, across: bool = False) -> Estimates:
        """Average each series' correlation over all pairs of rows from different families.

        Unlike a correlation with the others' mean, it does not grow with the sample. `across`
        gives it for each two series too, in the order of `triu_indices`. Errors are jackknifed.
        """
        products, pairs = [], []
        for own, count in map(self._sum, self._members):
            if across:
                matrix = own.T @ (self._total - own)
                products.append((matrix + matrix.T)[np.triu_indices(len(matrix))] / 2)
            else:
                products.append(np.einsum("tc,tc->c", own, self._total - own))
            pairs.append([count @ (self._count - count)])
        total, n_pairs = np.sum(products, axis=0), np.sum(pairs)
        left_out = (total - 2 * np.array(products)) / (n_pairs - 2 * np.array(pairs))
        errors = (left_out - left_out.mean(axis=0)) * np.sqrt(1 - 1 / self.n_families)
        return Estimates(total / n_pairs, errors)

    def of_each_row(self) -> np.ndarray:
        """Give each row's mean correlation (n, c) with the rows of other families."""
        found = np.empty((sum(map(len, self._members)), self.mean.shape[1]))
        for members in self._members:
            relatives, n_relatives = self._sum(members)
            for row in members:
                own, observed = self._sum([row]) if len(members) > 1 else (relatives, n_relatives)
                n_pairs = observed @ (self._count - n_relatives) or np.nan
                found[row] = np.einsum("tc,tc->c", own, self._total - relatives) / n_pairs
        return found

    def mean_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the standard error of `mean`, and its degrees of freedom (m, 1)."""
        squares, n_families = np.zeros_like(self.mean), np.zeros((len(self.mean), 1))
        for departure, count in self._departures():
            squares += np.square(departure)
            n_families[count > 0] += 1
        degrees = np.where(n_families > 1, n_families - 1, np.nan)
        return np.sqrt(squares * n_families / degrees) / self._count.clip(min=1)[:, None], degrees

    def responses(self, regressors: np.ndarray) -> tuple[Estimates, np.ndarray]:
        """Fit `regressors` (m, e) together, with a level for each run, giving slopes (c, e) and p.

        The errors are over families, for this stimulus. The p-values come from `_shift_test`,
        since everyone shares whatever a regressor happens to have in common with the stimulus.
        """
        runs = np.searchsorted(self._starts, np.arange(len(regressors)), side="right")
        design = np.column_stack([regressors, np.eye(runs[-1] + 1)[runs]])
        columns = range(regressors.shape[1])
        weights = (np.linalg.pinv((design.T * self._count) @ design) @ design.T)[columns].T
        errors = np.array([departure.T @ weights for departure, _ in self._departures()])
        errors *= np.sqrt(self.n_families / (self.n_families - 1))
        kept = self.is_well_observed
        p = [_shift_test(design[kept], column, self.mean[kept]) for column in columns]
        return Estimates(self._total.T @ weights, errors), np.transpose(p)

    @property
    def is_well_observed(self) -> np.ndarray:
        """The times at which the mean is of enough rows to be like that at other times."""
        return 2 * self._count >= self._count.max()

    def _departures(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        mean = np.nan_to_num(self.mean)
        for own, count in map(self._sum, self._members):
            yield own - count[:, None] * mean, count

    def _sum(self, rows: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
        """Add up some rows' z-scores (m, c), and count those that were observed (m,)."""
        total = count = np.zeros(())
        for row in rows:
            series = np.array(self._read(row), dtype=float)
            count = count + ~np.isnan(series[:, 0])
            for run in np.split(series, self._starts):
                _standardize(run)
            total = total + series
        return total, count


def _standardize(run: np.ndarray) -> None:
    """Give each series a mean of 0 and a variance of 1 in place, with zeros in its gaps."""
    gaps = np.isnan(run[:, 0])
    n_observed = max(np.sum(~gaps), 1)
    run[gaps] = 0
    run -= run.sum(axis=0) / n_observed
    run[gaps] = 0
    spread = np.sqrt(np.einsum("tc,tc->c", run, run) / n_observed)
    run /= np.where(spread > 0, spread, 1)


def _shift_test(design: np.ndarray, column: int, means: np.ndarray) -> np.ndarray:
    """Compare one column's partial correlation with each mean to those of its circular shifts.

    A short film has too few shifts to give a small p. Beyond their reach it comes from Student's
    t, with as many independent volumes as would give the spread of the shifts' correlations.
    """
    n_times = len(design)
    others = linalg.orth(np.delete(design, column, axis=1))
    regressor, means = (x - others @ (others.T @ x) for x in (design[:, [column]], means))
    spectrum = fft.rfft(regressor, axis=0).conj()
    products, overlaps = (
        fft.irfft(fft.rfft(x, axis=0) * spectrum, n_times, axis=0) for x in (means, others)
    )
    left = np.square(regressor).sum() - np.square(overlaps).sum(axis=1, keepdims=True)
    r = np.abs(products) / np.sqrt((left * np.square(means).sum(axis=0)).clip(min=1e-12))
    as_extreme = (r >= r[0] - 1e-12).sum(axis=0)
    n_independent = 1 + 1 / np.square(r).mean(axis=0).clip(1e-12, 0.5)
    tail = stats.beta.sf(np.square(r[0]), 1 / 2, n_independent / 2 - 1)
    counted = as_extreme / n_times
    return np.where(as_extreme < _RESOLVED_SHIFTS, np.minimum(counted, tail), counted)
