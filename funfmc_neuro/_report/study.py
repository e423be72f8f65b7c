"""All that a report is about: a fit, its tables, and the analyses that followed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._cohort.cohort import Cohort
from .._model.estimator import FunFMC, result_of
from .._model.inputs import training_data
from .._model.regression import Regression
from .._model.result import Result
from .._model.shared_response import SharedResponse
from .._support.errors import InputError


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
    if cohort is None:
        return
    if not isinstance(cohort, Cohort):
        raise InputError(
            f"cohort is a {type(cohort).__name__}. Pass the Cohort that a loader gave, "
            "or leave it out."
        )
    training_data(result_of(model), cohort)


def check_extras(model: FunFMC, extras: LaterAnalyses) -> None:
    """Refuse what is not the result that its name says, or is another model's."""
    for name, method, columns in [
        ("comparison", "compare_groups", {"first", "second", "difference", "significant"}),
        ("bootstrap", "bootstrap", {"loading", "ci_low", "pure_frequency", "n_resamples"}),
        ("subject_table", "subject_table", {"amplitude_1", "noise_share", "fit"}),
    ]:
        table = getattr(extras, name)
        if table is None:
            continue
        if not isinstance(table, pd.DataFrame) or not columns <= set(table):
            raise InputError(f"{name} is not a table of model.{method}. Pass it unchanged.")
        _check_owner(model, name, table)
    for regression in extras.regressions:
        if not isinstance(regression, Regression):
            raise InputError(
                f"regressions holds a {type(regression).__name__}. Pass what model.regress gave."
            )
        _check_owner(model, "regressions", regression.loadings, has_all_clusters=True)
    if (shared := extras.shared_response) is not None:
        if not isinstance(shared, SharedResponse):
            raise InputError(
                f"shared_response is a {type(shared).__name__}. Pass what model.shared_response "
                "gave."
            )
        _check_owner(model, "shared_response", shared.isc, has_all_clusters=True)


def _check_owner(
    model: FunFMC, name: str, table: pd.DataFrame, *, has_all_clusters: bool = False
) -> None:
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
