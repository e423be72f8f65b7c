"""Centred curves, read a few subjects at a time, and the B-splines that may smooth them."""

import math
import mmap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np

from .._support.parallel import map_tasks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Answer = TypeVar("Answer")
ByRun = Sequence[Sequence[np.ndarray]] | np.ndarray  # an array for each run of each subject
Covariance = Literal["across subjects", "within runs", "between subjects"]

PAPER_N_BASIS = 10
SPLINE_ORDER = 4

_DENSE_SIZE = 2**18  # up to which one matrix product beats the banded solver
_RIDGE = 1e-12  # for splines nearly as many as the volumes, which are nearly dependent

# Chunks depend on the data's shape alone, so sums are rounded the same way for any n_jobs.
_CHUNK_BYTES = 8 * 2**20
_MIN_CHUNK = 8


@dataclass(frozen=True, eq=False)
class Curves:
    """A view of some subjects and parcels of `runs`, which are never copied whole or changed.

    A subject's runs are joined in time, and a short subject ends in a gap (NaN). Once `centred`,
    the curves' products are the `covariance` that they stand for, and a gap is zero:

    - ``"across subjects"``: each time point is centred on the subjects' mean.
    - ``"within runs"``: each run is centred on itself, and each subject is scaled to count once,
      however long it was scanned. A time point need not be the same moment for everyone.
    - ``"between subjects"``: centred as within runs, for the products of different subjects at the
      same moment. Those hold the response that they share, and nobody's noise.
    """

    runs: ByRun  # each (its own length, all parcels)
    subjects: np.ndarray
    parcels: np.ndarray
    run_lengths: tuple[int, ...]  # of the common time axis
    covariance: Covariance = "across subjects"
    n_jobs: int | None = 1
    z_scores: bool = False  # whether a run that is centred on itself also loses its parcels' scales
    whitening: float = 0.0  # the share of the previous volume that is taken from each centred one
    is_centred: bool = False
    mean: np.ndarray | None = None  # (n_times, n_parcels), once centred across subjects
    has_gaps: bool = True

    @classmethod
    def of(cls, runs: ByRun, run_lengths: tuple[int, ...] = ()) -> "Curves":
        """View all of each subject's runs, or of an array (n_subjects, n_times, n_parcels)."""
        runs = runs[:, None] if isinstance(runs, np.ndarray) else runs
        run_lengths = run_lengths or (max(sum(map(len, own)) for own in runs),)
        return cls(runs, np.arange(len(runs)), np.arange(runs[0][0].shape[1]), run_lengths)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Subjects, times and parcels."""
        return len(self.subjects), sum(self.run_lengths), len(self.parcels)

    @property
    def is_locked(self) -> bool:
        """Whether a time point is the same moment for everyone."""
        return self.covariance != "within runs"

    def within_runs(self) -> "Curves":
        """Stand for the covariance within runs, where time is one axis as long as the longest."""
        return replace(self, covariance="within runs", run_lengths=(self.shape[1],))

    def centred(self, subjects: np.ndarray | None = None) -> "Curves":
        """Centre `subjects` (by default all) as their `covariance` asks."""
        chosen = self.subjects if subjects is None else self.subjects[subjects]
        raw = replace(self, subjects=chosen, is_centred=False, mean=None, has_gaps=True)
        if self.covariance != "across subjects":
            return replace(raw, is_centred=True)
        total, count = raw.sum(_total_and_count)
        has_gaps = bool((count < len(chosen)).any())
        return replace(raw, is_centred=True, mean=total / np.maximum(count, 1), has_gaps=has_gaps)

    def map(self, function: Callable[[np.ndarray, slice], Answer]) -> Iterator[Answer]:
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

    def _apply(self, function: Callable[[np.ndarray, slice], Answer], rows: slice) -> Answer:
        subjects = self.subjects[rows].tolist()
        is_whole = np.array_equal(self.parcels, np.arange(self.runs[0][0].shape[1]))
        chunk = np.empty((len(subjects), *self.shape[1:]))
        for curves, subject in zip(chunk, subjects, strict=True):
            self._join_runs(subject, is_whole, curves)
            if self.is_centred and self.whitening:
                self._whiten(curves)
            if self.is_centred and self.has_gaps:
                curves[np.isnan(curves)] = 0
        release_pages(run for subject in subjects for run in self.runs[subject])
        return function(chunk, rows)

    def _join_runs(self, subject: int, is_whole: bool, curves: np.ndarray) -> None:
        """Fill `curves` with one subject's runs, centred if they are to be."""
        start = n_observed = 0
        for run in self.runs[subject]:
            values = run if is_whole else run.take(self.parcels, axis=1)
            times = slice(start, start + len(run))
            if self.mean is not None:
                np.subtract(values, self.mean[times], out=curves[times])
            else:
                curves[times] = values
                if self.is_centred:
                    n_observed += _centre_in_time(curves[times], self.z_scores)
            start = times.stop
        if start < len(curves):
            curves[start:] = np.nan
        if n_observed:
            curves *= np.sqrt(len(curves) / n_observed)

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


def _centre_in_time(run: np.ndarray, z_scores: bool) -> int:
    """Centre in place on the volumes that were observed, and count those."""
    observed = ~np.isnan(run[:, 0])
    if observed.any():
        run -= (run if observed.all() else run[observed]).mean(axis=0)
        if z_scores:
            own = run if observed.all() else run[observed]
            deviations = np.sqrt(np.einsum("mp,mp->p", own, own) / len(own))
            run /= np.where(deviations > 0, deviations, 1)
    return int(observed.sum())


def release_pages(arrays: Iterable[object]) -> None:
    """Unmap what was read of read-only files, which would otherwise count as our memory."""
    maps = set()
    for source in arrays:
        while isinstance(source, np.ndarray):
            source = source.base
        if isinstance(source, mmap.mmap):
            maps.add(source)
    for mapped in maps:
        if memoryview(mapped).readonly and hasattr(mmap, "MADV_DONTNEED"):
            mapped.madvise(mmap.MADV_DONTNEED)


# B-spline coefficients in which a matrix's norms are those of the operator it stands for.


@dataclass(frozen=True, eq=False)
class _Splines:
    """The orthonormal splines B R⁻¹ of one run, whose banded factors keep the work linear."""

    design: "csr_array"  # B (n_times, n_basis)
    root: np.ndarray  # R, with Rᵀ R = Bᵀ B, in LAPACK's banded form

    @classmethod
    def of(cls, n_times: int, n_basis: int) -> "_Splines":
        from scipy.interpolate import BSpline  # here, as extraction needs this file and no splines
        from scipy.linalg import cholesky_banded

        degree = SPLINE_ORDER - 1
        knots = np.pad(np.linspace(0, 1, n_basis - degree + 1), degree, mode="edge")
        design = BSpline.design_matrix(np.linspace(0, 1, n_times), knots, degree)
        products = design.T @ design
        bands = np.array([np.pad(products.diagonal(k), (k, 0)) for k in range(degree, -1, -1)])
        bands[-1] += _RIDGE
        return cls(design, cholesky_banded(bands))

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.evaluate(np.eye(self.design.shape[1]))

    def project(self, run: np.ndarray) -> np.ndarray:
        if math.prod(self.design.shape) <= _DENSE_SIZE:
            return self.matrix.T.astype(run.dtype) @ run
        sums = self.design.T @ _time_first(run)
        return _time_back(self._solve(sums, "T"), run)

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        weights = self._solve(_time_first(coefficients), "N")
        return _time_back(self.design @ weights, coefficients)

    def _solve(self, columns: np.ndarray, transpose: str) -> np.ndarray:
        from scipy.linalg.lapack import dtbtrs

        return dtbtrs(self.root, columns, trans=transpose)[0]


def _time_first(curves: np.ndarray) -> np.ndarray:
    return np.moveaxis(curves, -2, 0).reshape(curves.shape[-2], -1)


def _time_back(columns: np.ndarray, like: np.ndarray) -> np.ndarray:
    curves = np.moveaxis(columns.reshape(-1, *like.shape[:-2], like.shape[-1]), 0, -2)
    return np.ascontiguousarray(curves, dtype=like.dtype)


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal cubic B-splines for each run. A run without splines stands for itself."""

    n_basis: int
    run_lengths: tuple[int, ...]
    splines: tuple[_Splines | None, ...]

    @classmethod
    def for_runs(cls, run_lengths: tuple[int, ...], n_basis: int | None = None) -> "Basis":
        """Give each run `n_basis` splines, or its own samples where those are no more."""
        n_basis = min(n_basis or max(run_lengths), max(run_lengths))
        splines = tuple(_Splines.of(m, n_basis) if n_basis < m else None for m in run_lengths)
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
            (run if splines is None else splines.project(run)) * scale
            for run, splines in zip(runs, self.splines, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients (..., size, n_curves) into curves (..., n_times, n_curves)."""
        sizes = np.minimum(self.n_basis, self.run_lengths)
        runs = np.split(coefficients, np.cumsum(sizes)[:-1], axis=-2)
        parts = [
            run if splines is None else splines.evaluate(run)
            for run, splines in zip(runs, self.splines, strict=True)
        ]
        return np.concatenate(parts, axis=-2) / math.sqrt(self.time_step)
