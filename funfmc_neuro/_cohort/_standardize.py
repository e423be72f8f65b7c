"""Putting one run's parcels on a common scale."""

from typing import NamedTuple

import numpy as np

from .._defaults import Standardize


class Moments(NamedTuple):
    """Each parcel's mean and standard deviation over a run's observed volumes."""

    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray) -> "Moments":
        """Measure an array of shape (n_times, n_parcels). Under two volumes give NaN."""
        if len(observed) < 2:
            return cls(*np.full((2, observed.shape[1]), np.nan))
        observed = np.asarray(observed, dtype=np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(observed.mean(axis=0), observed.std(axis=0, ddof=1))

    def divisor(self, how: Standardize, baseline: np.ndarray | None = None) -> np.ndarray:
        """Give what standardizing divides each parcel by."""
        if how == "none":
            return np.ones(len(self.sd))
        level = self.mean if baseline is None else baseline
        scale = self.sd if how == "zscore" else np.abs(level) / 100
        return np.where((scale > 0) & ~np.isnan(self.mean), scale, np.nan)

    def standardize(
        self, values: np.ndarray, how: Standardize, baseline: np.ndarray | None = None
    ) -> np.ndarray:
        """Centre and scale the run that was measured, keeping its NaN."""
        values = np.asarray(values, dtype=np.float64)
        return values if how == "none" else (values - self.mean) / self.divisor(how, baseline)


def scale_run(
    values: np.ndarray, how: Standardize, baseline: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Scale a run of shape (n_times, n_parcels) over its observed volumes, keeping its NaN.

    Also give what each parcel was divided by. `baseline` is each parcel's mean before denoising,
    the reference of ``"psc"``. It defaults to the mean of `values`.
    """
    moments = Moments.of(values[~np.isnan(values).all(axis=1)])
    return moments.standardize(values, how, baseline), moments.divisor(how, baseline)
