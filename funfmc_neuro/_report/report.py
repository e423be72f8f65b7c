"""Assembling the report."""

import html
import os
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .. import _defaults
from .._cohort.cohort import Cohort, people_of
from .._model.dense import DenseMaps
from .._model.estimator import FunFMC, result_of
from .._model.families import families_in, family_column
from .._model.regression import Regression
from .._model.shared_response import SharedResponse
from .._support.files import write_text
from .cluster_sections import (
    bootstrap,
    clusters,
    connectivity,
    dense,
    laterality,
    networks,
    overlap,
    resolutions,
)
from .explorer import explore
from .page import render_page
from .people_sections import events, people, time_courses
from .quality_sections import diagnostics, quality
from .regression_section import regressions
from .study import LaterAnalyses, Study, check_cohort, check_extras, tabulate

# In the order of the page. One whose analysis was not run is left out.
_SECTIONS = (
    clusters,
    explore,
    regressions,
    time_courses,
    events,
    dense,
    resolutions,
    connectivity,
    overlap,
    networks,
    laterality,
    people,
    bootstrap,
    diagnostics,
    quality,
)


class Report:
    """One HTML page that holds all that it shows. A notebook displays it in a frame."""

    def __init__(self, page: str) -> None:
        self._page = page

    def save_as_html(self, path: str | os.PathLike[str]) -> None:
        """Write the page to `path`."""
        write_text(path, self._page)

    def __repr__(self) -> str:
        return "<Report: write it with save_as_html(path)>"

    def _repr_html_(self) -> str:
        # A frame keeps the report's styles and the notebook's apart.
        return (
            f'<iframe srcdoc="{html.escape(self._page)}" title="funfmc-neuro report" '
            'style="width: 100%; height: 46rem; border: 1px solid #dde2e7"></iframe>'
        )


def make_report(
    model: FunFMC,
    cohort: Cohort | None = None,
    *,
    threshold: float = _defaults.THRESHOLD,
    warnings: Iterable[str] = (),
    comparison: pd.DataFrame | None = None,
    regressions: Regression | Iterable[Regression] = (),
    bootstrap: pd.DataFrame | None = None,
    shared_response: SharedResponse | None = None,
    subject_table: pd.DataFrame | None = None,
    subject_loadings: np.ndarray | None = None,
    event_responses: pd.DataFrame | None = None,
    dense_maps: DenseMaps | None = None,
) -> Report:
    """Describe a fit in one page to explore, which opens offline.

    Each further analysis that is passed gets a section, and its place in the methods text.
    The page never ties a value from the participants table to a person.

    Parameters
    ----------
    model : FunFMC
        A fitted model.
    cohort : Cohort, optional
        The cohort that it was fitted to, which adds data quality and preprocessing.
    threshold : float, default=0.1
        A parcel belongs to the clusters on which its absolute loading is above this.
    warnings : iterable of str, optional
        Further warnings to show beside the model's own.
    comparison : pandas.DataFrame, optional
        A result of ``model.compare_groups``, which is shown among the regressions.
    regressions : Regression or iterable of Regression, optional
        Results of ``model.regress``.
    bootstrap : pandas.DataFrame, optional
        A result of ``model.bootstrap``.
    shared_response : SharedResponse, optional
        A result of ``model.shared_response``: the time courses of a film or task.
    subject_table : pandas.DataFrame, optional
        A result of ``model.subject_table``.
    subject_loadings : ndarray of shape (n_subjects, n_parcels, n_clusters), optional
        A result of ``model.subject_loadings(X, shrink=True)``, for the rows of `subject_table`.
        It shows one person's maps beside the group's.
    event_responses : pandas.DataFrame, optional
        A result of ``model.event_responses``.
    dense_maps : DenseMaps, optional
        A result of `dense_maps`, of which the group's loadings are drawn.

    Returns
    -------
    Report
        It shows in a notebook, and ``save_as_html(path)`` writes it.
    """
    tables = tabulate(model, threshold)
    check_cohort(model, cohort)
    regressions = list(regressions) if isinstance(regressions, Iterable) else [regressions]
    best = None if subject_loadings is None else np.asarray(subject_loadings).__getitem__
    columns = []
    if cohort and not result_of(model).had_groups and (name := family_column(cohort.participants)):
        columns = [families_in(cohort.participants[name], people_of(cohort))[1]]
    extras = LaterAnalyses(
        comparison,
        regressions,
        bootstrap,
        shared_response,
        subject_table,
        best_loadings=best,
        event_responses=event_responses,
        dense_maps=dense_maps,
        columns=columns,
    )
    check_extras(model, extras)
    warnings = [warnings] if isinstance(warnings, str) else list(warnings)
    return report_on(Study(model, cohort, threshold, tables, extras, warnings))


def report_on(study: Study) -> Report:
    """Describe results that are computed already, and known to belong together."""
    sections = [section for write in _SECTIONS if (section := write(study))]
    return Report(render_page(study, sections))
