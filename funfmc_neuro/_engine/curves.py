"""Centred curves, read a few subjects at a time, and the B-splines that may smooth them."""

import math
import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from scipy.interpolate import BSpline

from .._support.parallel import map_tasks

Result = TypeVar("Result")

# Chunks depend on the data's shape alone, so sums are rounded the same way for any n_jobs.
_CHUNK_BYTES = 8 * 2**20
_MIN_CHUNK = 8

PAPER_N_BASIS = 10
SPLINE_ORDER = 4


# Centred curves, read from the user's array a few subjects at a time.


class Series(Protocol):
    """An array (n, m, p), or anything that can give one subject of it at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, subject: int, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Curves:
    """A view of some subjects and parcels of `series`, which is never copied whole or changed.

    Once `mean` is set, chunks come centred, and a gap (NaN) is zero, so it adds no covariance.
    Where timing is not locked, `series` gives each subject centred on itself, and the mean is zero.
    """

    series: Series  # (all subjects, n_times, all parcels)
    subjects: np.ndarray
    parcels: np.ndarray
    run_lengths: tuple[int, ...]
    n_jobs: int | None = 1
    mean: np.ndarray | None = None  # (n_times, n_parcels)
    has_gaps: bool = False
    is_locked: bool = True
    whitening: float = 0.0  # the share of the previous volume that is taken from each centred one

    @classmethod
    def of(cls, series: Series) -> "Curves":
        """View every subject and parcel of a single run."""
        n_subjects, n_times, n_parcels = series.shape
        return cls(series, np.arange(n_subjects), np.arange(n_parcels), (n_times,))

    @property
    def shape(self) -> tuple[int, int, int]:
        """Subjects, times and parcels."""
        return len(self.subjects), self.series.shape[1], len(self.parcels)

    def centred(self, subjects: np.ndarray | None = None) -> "Curves":
        """Centre `subjects` (by default all) on the mean of those observed at each time."""
        chosen = self.subjects if subjects is None else self.subjects[subjects]
        raw = replace(self, subjects=chosen, mean=None)
        if not self.is_locked:
            return replace(raw, mean=np.zeros(self.shape[1:]), has_gaps=True)
        total, count = raw.sum(_total_and_count)
        mean = total / np.maximum(count, 1)
        return replace(raw, mean=mean, has_gaps=bool((count < len(chosen)).any()))

    def map(self, function: Callable[[np.ndarray, slice], Result]) -> Iterator[Result]:
        """Yield ``function(chunk, rows)`` for float64 chunks of consecutive subjects, in order."""
        n_subjects, n_times, n_parcels = self.shape
        step = max(_MIN_CHUNK, _CHUNK_BYTES // (8 * n_times * n_parcels))
        chunks = [slice(start, start + step) for start in range(0, n_subjects, step)]
        return map_tasks(partial(self._apply, function), chunks, n_jobs=self.n_jobs, local=True)

    def sum(self, function: Callable[[np.ndarray, slice], np.ndarray]) -> np.ndarray:
        """Add up the results of `map`."""
        results = self.map(function)
        total = next(results)
        for result in results:
            total += result
        return total

    def stack(self, function: Callable[[np.ndarray, slice], np.ndarray]) -> np.ndarray:
        """Join the results of `map` along their first axis, which counts subjects."""
        stacked = np.empty(0)
        start = 0
        for result in self.map(function):
            if start == 0:
                stacked = np.empty((len(self.subjects), *result.shape[1:]), result.dtype)
            stacked[start : start + len(result)] = result
            start += len(result)
        return stacked

    def _apply(self, function: Callable[[np.ndarray, slice], Result], rows: slice) -> Result:
        subjects = self.subjects[rows]
        columns = slice(None) if len(self.parcels) == self.series.shape[2] else self.parcels
        chunk = np.empty((len(subjects), *self.shape[1:]))
        for curves, subject in zip(chunk, subjects, strict=True):
            if self.mean is None:
                curves[:] = self.series[subject][:, columns]
                continue
            np.subtract(self.series[subject][:, columns], self.mean, out=curves)
            if self.whitening:
                self._whiten(curves)
            if self.has_gaps:
                curves[np.isnan(curves)] = 0
        _release_pages(self.series)
        return function(chunk, rows)

    def _whiten(self, curves: np.ndarray) -> None:
        """Filter in place. A volume that starts a run or follows a gap is only scaled."""
        starts = np.r_[True, np.isnan(curves[:-1, 0])]
        starts[np.cumsum(self.run_lengths[:-1], dtype=int)] = True
        firsts = curves[starts] * np.sqrt(1 - self.whitening**2)
        curves[1:] -= self.whitening * curves[:-1]
        curves[starts] = firsts


def _total_and_count(chunk: np.ndarray, _: slice) -> np.ndarray:
    total = chunk.sum(axis=0)
    if not np.isnan(total).any():
        return np.stack([total, np.full_like(total, len(chunk))])
    return np.stack([np.nansum(chunk, axis=0), (~np.isnan(chunk)).sum(axis=0)])


def _release_pages(array: object) -> None:
    """Unmap what was read of a read-only file, which would otherwise count as our memory."""
    while isinstance(array, np.ndarray):
        mapped = isinstance(array, np.memmap) and array.mode == "r"
        if mapped and isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            array.base.madvise(mmap.MADV_DONTNEED)
        array = array.base


# B-spline coefficients in which a matrix's norms are those of the operator it stands for.


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal cubic B-splines for each run. A run without splines stands for itself."""

    n_basis: int
    run_lengths: tuple[int, ...]
    splines: tuple[np.ndarray | None, ...]  # each (run length, n_basis)

    @classmethod
    def for_runs(cls, run_lengths: tuple[int, ...], n_basis: int | None = None) -> "Basis":
        """Give each run `n_basis` splines, or its own samples where those are no more."""
        n_basis = min(n_basis or max(run_lengths), max(run_lengths))
        splines = tuple(_splines(m, n_basis) if n_basis < m else None for m in run_lengths)
        return cls(n_basis, run_lengths, splines)

    @property
    def size(self) -> int:
        """The number of coefficients of one curve, over all runs."""
        return sum(min(self.n_basis, length) for length in self.run_lengths)

    @property
    def time_step(self) -> float:
        """The spacing of the time grid on [0, 1], and 1 for scalars."""
        return 1 / max(sum(self.run_lengths) - 1, 1)

    def project(self, curves: np.ndarray) -> np.ndarray:
        """Fit curves (..., n_times, n_parcels) by least squares, giving (..., size, n_parcels)."""
        scale = math.sqrt(self.time_step)
        runs = np.split(curves, np.cumsum(self.run_lengths)[:-1], axis=-2)
        parts = [
            run * scale if splines is None else (splines.T * scale).astype(run.dtype) @ run
            for run, splines in zip(runs, self.splines, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients (..., size, n_curves) into curves (..., n_times, n_curves)."""
        sizes = np.minimum(self.n_basis, self.run_lengths)
        runs = np.split(coefficients, np.cumsum(sizes)[:-1], axis=-2)
        parts = [
            run if splines is None else splines @ run
            for run, splines in zip(runs, self.splines, strict=True)
        ]
        return np.concatenate(parts, axis=-2) / math.sqrt(self.time_step)


def _splines(n_times: int, n_basis: int) -> np.ndarray:
    degree = SPLINE_ORDER - 1
    knots = np.pad(np.linspace(0, 1, n_basis - degree + 1), degree, mode="edge")
    design = BSpline.design_matrix(np.linspace(0, 1, n_times), knots, degree).toarray()
    return np.linalg.qr(design)[0]
