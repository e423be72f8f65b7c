"""All that a report is about: a fit, its tables, and the analyses that followed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._cohort.cohort import Cohort
from .._model.estimator import FunFMC, result_of
from .._model.inputs import training_data
from .._model.regression import Regression
from .._model.result import Result
from .._model.shared_response import SharedResponse
from .._support.errors import InputError

# For each later analysis: the method that gives it, its type, its table, and columns of that.
_SOURCES: dict[str, tuple[str, type, str, set[str]]] = {
    "comparison": ("compare_groups", pd.DataFrame, "", {"first", "second", "difference"}),
    "regressions": ("regress", Regression, "loadings", set()),
    "bootstrap": ("bootstrap", pd.DataFrame, "", {"loading", "pure_frequency", "n_resamples"}),
    "shared_response": ("shared_response", SharedResponse, "isc", set()),
    "subject_table": ("subject_table", pd.DataFrame, "", {"amplitude_1", "noise_share", "fit"}),
}


@dataclass(frozen=True)
class LaterAnalyses:
    """The analyses that need more than the fit, where they were run."""

    comparison: pd.DataFrame | None = None
    regressions: Sequence[Regression] = ()
    bootstrap: pd.DataFrame | None = None
    shared_response: SharedResponse | None = None
    subject_table: pd.DataFrame | None = None


@dataclass(frozen=True)
class Study:
    """A fit with its `tables`, which have the names of the files that the commands write."""

    model: FunFMC
    cohort: Cohort | None
    threshold: float
    tables: Mapping[str, pd.DataFrame]
    extras: LaterAnalyses = field(default_factory=LaterAnalyses)
    warnings: Sequence[str] = ()

    @property
    def result(self) -> Result:
        """What the model learned."""
        return result_of(self.model)

    def table(self, kind: str) -> pd.DataFrame:
        """Give one of the tables, or an empty one if the fit has none such."""
        return self.tables.get(kind, pd.DataFrame())

    def cluster(self, number: int) -> str:
        """Write "cluster 2 (Visual)"."""
        return f"cluster {number} ({self.model.cluster_names_[number - 1]})"

    def labels(self, numbers: pd.Series) -> list[str]:
        """Write "2. Visual" for each cluster's number."""
        return [f"{number}. {self.model.cluster_names_[number - 1]}" for number in numbers]


def tabulate(model: FunFMC, threshold: float) -> dict[str, pd.DataFrame]:
    """Compute the tables that need nothing but the fit."""
    tables = {
        "loadings": model.loadings_table(),
        "networks": model.network_table(),
        "clusters": model.cluster_table(threshold),
        "memberships": model.membership_table(threshold),
        "selection": model.selection_curve_,
        "diagnostics": model.diagnostics_table(),
    }
    if result_of(model).can_test:
        tables["inference"] = model.inference()
        if not tables["networks"].empty:
            tables["networkmeans"] = model.network_inference()
            tables["laterality"] = model.laterality_inference()
    return tables


def check_cohort(model: FunFMC, cohort: Cohort | None) -> None:
    """Refuse to describe one cohort's preprocessing beside another's clusters."""
    if isinstance(cohort, Cohort):
        training_data(result_of(model), cohort)
    elif cohort is not None:
        raise InputError(
            f"cohort is a {type(cohort).__name__}. Pass the Cohort that a loader gave, "
            "or leave it out."
        )


def check_extras(model: FunFMC, extras: LaterAnalyses) -> None:
    """Refuse what is not the result that its name says, or is another model's."""
    given = [(name, own) for name, own in vars(extras).items() if name != "regressions"]
    for name, own in [*given, *(("regressions", own) for own in extras.regressions)]:
        if own is None:
            continue
        method, kind, frame, columns = _SOURCES[name]
        table = getattr(own, frame, None) if frame else own
        if not isinstance(own, kind) or not columns <= set(table):
            raise InputError(f"{name} is not what model.{method} gave. Pass that unchanged.")
        _check_owner(model, name, table, has_all_clusters=bool(frame))


def _check_owner(model: FunFMC, name: str, table: Any, *, has_all_clusters: bool) -> None:
    n_clusters = model.n_clusters_
    if "cluster" not in table:
        fits = table.columns.str.startswith("amplitude_").sum() == n_clusters
    else:
        found, known = set(table["cluster"]), set(range(1, n_clusters + 1))
        fits = found == known if has_all_clusters else found <= known
    if fits and "index" in table:
        rows = pd.Index(model.parcels_["index"]).get_indexer(pd.Index(table["index"]))
        names = model.parcels_["name"].to_numpy()[rows]
        fits = (rows >= 0).all() and (names == table["name"].astype(str)).all()
        if fits and "loading" in table:
            fits = np.allclose(model.loadings_[rows, table["cluster"] - 1], table["loading"])
    if not fits:
        raise InputError(
            f"{name} has other parcels or clusters than this model. Compute it from this model."
        )
