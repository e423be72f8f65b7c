"""What a fitted model holds, for the classes that report on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._atlas import Atlas
from .._engine._basis import Basis
from .._engine._clusters import Clusters
from .._engine._curves import Curves
from .._engine._given_pure import Method
from .._errors import InputError
from ._inputs import read_data, survey


@dataclass(frozen=True, eq=False)
class Learned:
    """A fit, whole: this is what is saved. Arrays have rows for the parcels in `kept` alone."""

    options: dict[str, Any]  # as they were at the time of the fit, with an integer random_state
    parcels: pd.DataFrame
    named: bool
    atlas: Atlas | None
    kept: np.ndarray
    groups: np.ndarray
    run_lengths: tuple[int, ...]
    pure: np.ndarray
    loadings: np.ndarray
    errors: np.ndarray  # (n_groups, p, K), whose Gram matrix is the loadings' covariance
    bias: np.ndarray
    reproducibility: np.ndarray
    pure_frequency: np.ndarray
    n_basis: int
    delta: float | None
    selection: dict[str, np.ndarray]
    diagnostics: dict[str, float]
    warnings: list[str]

    @property
    def method(self) -> Method:
        """The method that made the fit, whatever the estimator has been set to since."""
        return self.options["method"]

    @property
    def clusters(self) -> Clusters:
        """The engine's view of the answer."""
        return Clusters(self.pure, self.loadings)

    @property
    def basis(self) -> Basis:
        """The basis of the fit."""
        return Basis.for_runs(self.run_lengths, self.n_basis)

    def for_all_parcels(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Put back the rows of dropped parcels."""
        full = np.full((len(self.parcels), *values.shape[1:]), fill, dtype=float)
        full[self.kept] = values
        return full


class FittedModel(BaseEstimator):
    """The learned attributes, which `FunFMC` documents."""

    n_jobs: int | None

    def _learn(self, learned: Learned) -> None:
        self._learned = learned
        self.loadings_ = learned.for_all_parcels(learned.loadings)
        self.n_clusters_ = learned.pure.shape[1]
        self.pure_sets_ = [learned.kept[np.flatnonzero(column)] for column in learned.pure.T]
        self.delta_ = learned.delta
        self.n_basis_ = learned.n_basis
        self.reproducibility_ = learned.reproducibility
        self.pure_frequency_ = learned.for_all_parcels(learned.pure_frequency)
        self.selection_curve_ = pd.DataFrame(learned.selection)
        self.diagnostics_ = learned.diagnostics
        self.warnings_ = learned.warnings
        self.parcels_ = learned.parcels
        self.atlas_ = learned.atlas
        self.n_subjects_ = len(learned.groups)
        self.n_groups_ = len(learned.errors)
        self.n_times_ = sum(learned.run_lengths)
        self.n_features_in_ = len(learned.parcels)
        if learned.named:
            self.feature_names_in_ = learned.parcels["name"].to_numpy(dtype=object)

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") or name == "_learned"]:
            delattr(self, name)

    @property
    def _fit(self) -> Learned:
        check_is_fitted(self)
        return self._learned

    def _training_curves(self, X: Any) -> Curves:
        """Read the data of the fit again, uncentred, and refuse any other."""
        fit = self._fit
        data = read_data(X)
        expected = (self.n_subjects_, self.n_times_, self.n_features_in_)
        curves = survey(data, self.n_jobs).curves
        if data.series.shape != expected or not np.array_equal(curves.parcels, fit.kept):
            raise InputError(
                f"X has shape {data.series.shape} with {len(curves.parcels)} usable parcels, and "
                f"the model was fitted to {expected} with {len(fit.kept)}. Pass the same data."
            )
        if fit.named and data.labels and data.labels != list(fit.parcels["name"]):
            raise InputError("X has other parcel names than the model. Pass the data of the fit.")
        return replace(curves, run_lengths=fit.run_lengths)
