"""The result of a fit, whole. It is what is saved, and every table and test is a function of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._atlas.atlas import Atlas
from .._atlas.cluster_names import name_clusters
from .._cohort.cohort import Headcount
from .._engine.checks import Check, Tested
from .._engine.clusters import Fit
from .._engine.curves import Basis, Curves
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._engine.method import Method
from .._engine.methods import METHODS
from .._support.errors import InputError
from .._version import __version__

_SAME_SERIES = 1e-5  # the relative difference that rounding may leave in a fingerprint


@dataclass(frozen=True, eq=False)
class Result:
    """The engine's answer with its labels. The arrays of `fit` have the parcels in `kept` alone."""

    fit: Fit
    options: dict[str, Any]  # as they were at the time of the fit, with an integer random_state
    parcels: pd.DataFrame
    named: bool
    atlas: Atlas | None
    kept: np.ndarray
    subjects: list[str] | None
    families: np.ndarray  # each subject's, coded from 0
    fingerprints: np.ndarray | None  # of each subject's series, unless a saved model lacks them
    preparation: dict[str, Any]  # how the series were scaled and denoised, as far as is known
    run_lengths: tuple[int, ...]
    is_locked: bool  # if not, `run_lengths` is the longest subject's length
    warnings: list[str]
    headcount: Headcount
    pattern: np.ndarray | None  # some of the data's correlations, by which unlike data are known
    accepted: dict[str, str]  # the evidence of each check that the user overruled
    had_groups: bool = False  # whether the user named or declined the families
    cluster_names: tuple[str, ...] = ()  # empty only until the estimator takes the result
    n_jobs: int | None = None  # for whatever reads data again, and never saved

    @property
    def method(self) -> Method:
        """The method that made the fit, whatever the estimator has been set to since."""
        return METHODS[self.options["method"]].from_options(self.options)

    @property
    def method_that_ran(self) -> Method:
        """The same, unless that method chose another."""
        return self.method.that_made(self.fit)

    @property
    def credit(self) -> str:
        """What made the fit, for the foot of a figure and the header of a map."""
        signal = ", shared response" if self.options["signal"] == "shared" else ""
        return f"funfmc-neuro {__version__}, {self.fit.method} method{signal}, {self.headcount}"

    @property
    def cluster_labels(self) -> list[str]:
        """The clusters' names as a reader should see them, with the less sure ones marked."""
        marked = zip(self.cluster_names, self.fit.is_tentative, strict=True)
        return [f"{name} (tentative)" if is_tentative else name for name, is_tentative in marked]

    @property
    def cluster_families(self) -> list[str]:
        """The broad network that each cluster matches best, whatever it has been renamed."""
        return [own.family for own in name_clusters(self.loadings, self.parcels, self.atlas)]

    @property
    def resolutions(self) -> dict[int, np.ndarray]:
        """The loadings of all parcels at each K that was kept, from the coarsest to the fit's."""
        fits = {**self.fit.resolutions, self.fit.n_clusters: self.fit}
        return {
            k: self.for_all_parcels(fit.loadings if isinstance(fit, Fit) else fit)
            for k, fit in fits.items()
        }

    @property
    def basis(self) -> Basis:
        """The basis of the fit."""
        return Basis.for_runs(self.run_lengths, self.fit.n_basis)

    @property
    def names(self) -> list[str] | None:
        """The parcels' names, if the data had any."""
        return list(self.parcels["name"]) if self.named else None

    @property
    def n_families(self) -> int:
        """The number of independent samples."""
        return int(self.families.max()) + 1

    @property
    def can_test(self) -> bool:
        """Whether those are enough for standard errors."""
        return self.n_families >= MIN_FAMILIES_TO_TEST

    @property
    def checks(self) -> dict[str, Check]:
        """Every verdict on the fit, by name."""
        return self.method.checks(self.fit, Tested.loadings(self.fit))

    @property
    def chose_k(self) -> bool:
        """Whether reproducibility chose the number of clusters."""
        return "reproducibility" in self.fit.selection

    @property
    def test_caveat(self) -> str:
        """The words, if any, that must travel with the tests."""
        return " ".join(own.caveat for own in self.checks.values() if own.failed and own.caveat)

    def test_warnings(self, estimates: str, bias: np.ndarray, errors: np.ndarray) -> list[str]:
        """Give the reasons to distrust the tests of some `estimates` with that bias and error."""
        checks = self.method.checks(self.fit, Tested(estimates, bias, errors))
        return [own.warning for own in checks.values() if own.failed and own.caveat]

    def recognises(self, curves: Curves, fingerprints: np.ndarray) -> np.ndarray:
        """Tell which of some subjects, in the order of the fit, have the series that they had."""
        if self.fingerprints is None:
            raise InputError(
                "This needs to know the fit's own people, and the model was opened without their "
                "file. Put NAME.people beside NAME.npz, or fit again."
            )
        gaps = np.abs(fingerprints - self.fingerprints).max(axis=1)
        return gaps <= _SAME_SERIES * self.fingerprints[:, 0]

    def critical_value(self, alpha: float) -> float:
        """Give the half-width of an interval, in standard errors."""
        return float(stats.t.isf(alpha / 2, self.fit.degrees))

    @property
    def loadings(self) -> np.ndarray:
        """The loadings of all parcels, NaN for a dropped one."""
        return self.for_all_parcels(self.fit.loadings)

    @property
    def pure_sets(self) -> list[np.ndarray]:
        """Each cluster's pure parcels, among all parcels."""
        return [self.kept[np.flatnonzero(column)] for column in self.fit.pure.T]

    @property
    def cluster_numbers(self) -> pd.DataFrame:
        """The column ``cluster``, from 1, for tables to be crossed with."""
        return pd.DataFrame({"cluster": np.arange(1, self.fit.n_clusters + 1)})

    def for_all_parcels(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Put back the rows of dropped parcels."""
        full = np.full((len(self.parcels), *values.shape[1:]), fill, dtype=float)
        full[self.kept] = values
        return full

    def loading_rows(self, parcels: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        """Label the loadings of some kept `parcels`, in the order in which they ravel."""
        rows = self.parcels.iloc[self.kept[parcels]][["index", "name"]]
        return rows.merge(self.cluster_numbers, how="cross")
