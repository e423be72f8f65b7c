"""All that a report is about: a fit, its tables, and the analyses that followed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list

from .._atlas.naming import SIDES, spell_regions
from .._cohort.cohort import Cohort
from .._cohort.columns import Description
from .._engine.clusters import dendrogram
from .._model.dense import DenseMaps
from .._model.estimator import FunFMC, result_of
from .._model.inputs import training_data
from .._model.regression import Regression
from .._model.result import Result
from .._model.shared_response import SharedResponse
from .._support.errors import InputError
from .privacy import Privacy

# For each later analysis: the method that gives it, its type, its table, and columns of that.
_SOURCES: dict[str, tuple[str, type, str, set[str]]] = {
    "comparison": ("compare_groups", pd.DataFrame, "", {"first", "second", "difference"}),
    "regressions": ("regress", Regression, "loadings", set()),
    "bootstrap": ("bootstrap", pd.DataFrame, "", {"loading", "pure_frequency", "n_resamples"}),
    "shared_response": ("shared_response", SharedResponse, "isc", set()),
    "subject_table": ("subject_table", pd.DataFrame, "", {"amplitude_1", "noise_share", "fit"}),
    "event_responses": ("event_responses", pd.DataFrame, "", {"event", "estimate", "q"}),
}


@dataclass(frozen=True)
class LaterAnalyses:
    """The analyses that need more than the fit, where they were run."""

    comparison: pd.DataFrame | None = None
    regressions: Sequence[Regression] = ()
    bootstrap: pd.DataFrame | None = None
    shared_response: SharedResponse | None = None
    subject_table: pd.DataFrame | None = None
    # Gives the best loadings (rows, parcels, K) of some rows of `subject_table`.
    best_loadings: Callable[[Any], np.ndarray] | None = None
    event_responses: pd.DataFrame | None = None
    regressors: pd.DataFrame | None = None  # of those events, with a row for each volume
    dense_maps: DenseMaps | None = None
    columns: Sequence[Description] = ()  # that give families or the groups of `comparison`


@dataclass(frozen=True)
class Study:
    """A fit with its `tables`, which have the names of the files that the commands write."""

    model: FunFMC
    cohort: Cohort | None
    threshold: float
    tables: Mapping[str, pd.DataFrame]
    extras: LaterAnalyses = field(default_factory=LaterAnalyses)
    warnings: Sequence[str] = ()
    brain: Callable[[], dict[str, Any]] | None = None  # waits for `describe_brain`, if it has begun

    @property
    def result(self) -> Result:
        """What the model learned."""
        return result_of(self.model)

    @cached_property
    def privacy(self) -> Privacy:
        """How far the report may name people."""
        subjects = list(self.result.subjects or ())
        tested = [] if self.extras.comparison is None else ["group"]
        for regression in self.extras.regressions:
            subjects += regression.subjects
            tested += [own.name for own in regression.design.descriptions]
        return Privacy.of(self.cohort, subjects, tested)

    @cached_property
    def cluster_order(self) -> np.ndarray:
        """The clusters, from 0, with related ones together."""
        fit = self.result.fit
        if fit.factors is None or fit.n_clusters < 3:
            return np.arange(fit.n_clusters)
        return leaves_list(dendrogram(fit.correlations))

    def table(self, kind: str) -> pd.DataFrame:
        """Give one of the tables, or an empty one if the fit has none such."""
        return self.tables.get(kind, pd.DataFrame())

    def cluster(self, number: int) -> str:
        """Write "cluster 2 (Visual)"."""
        doubt = ", tentative" if self.result.fit.is_tentative[number - 1] else ""
        return f"cluster {number} ({self.result.cluster_names[number - 1]}{doubt})"

    def labels(self, numbers: Iterable[int]) -> list[str]:
        """Write "2. Visual" for each cluster's number."""
        names = self.result.cluster_labels
        return [f"{number}. {names[number - 1]}" for number in numbers]

    def region(self, index: int) -> str:
        """Say where the parcel of that index is."""
        parcels = self.result.parcels
        return spell_regions(parcels[parcels["index"] == index])[0]

    @staticmethod
    def places(table: pd.DataFrame) -> list[str]:
        """Write "left default A" for each row."""
        rows = zip(table["hemisphere"], table["network_name"], strict=True)
        return [f"{SIDES.get(side, '')} {network}".strip() for side, network in rows]


def accepted_checks(result: Result, cohort: Cohort | None) -> dict[str, str]:
    """Give the evidence of each check that objected, and that the user overruled."""
    return {**({} if cohort is None else cohort.provenance.accepted), **result.accepted}


def tabulate(model: FunFMC, threshold: float) -> dict[str, pd.DataFrame]:
    """Compute the tables that need nothing but the fit."""
    tables = {
        "loadings": model.loadings_table(),
        "networks": model.network_table(),
        "clusters": model.cluster_table(threshold),
        "memberships": model.membership_table(threshold),
        "selection": model.selection_curve_,
        "diagnostics": model.diagnostics_table(),
        "resolutions": model.resolution_table(),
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
    given = [(name, getattr(extras, name)) for name in _SOURCES if name != "regressions"]
    for name, own in [*given, *(("regressions", own) for own in extras.regressions)]:
        if own is None:
            continue
        method, kind, frame, columns = _SOURCES[name]
        table: Any = getattr(own, frame, None) if frame else own
        if not isinstance(own, kind) or not columns <= set(table):
            raise InputError(f"{name} is not what model.{method} gave. Pass that unchanged.")
        _check_owner(model, name, table, has_all_clusters=bool(frame))
    if (dense := extras.dense_maps) is not None and (
        not isinstance(dense, DenseMaps) or len(dense.names) != model.n_clusters_
    ):
        raise InputError("dense_maps is not what dense_maps gave for this model. Pass that.")
    if extras.best_loadings is not None:
        n_rows = 0 if extras.subject_table is None else len(extras.subject_table)
        if extras.best_loadings(slice(None)).shape != (n_rows, *model.loadings_.shape):
            raise InputError(
                "subject_loadings needs a subject_table with the same rows. Compute both from "
                "this model and the same people."
            )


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
