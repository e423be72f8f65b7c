"""Assembling the report."""

import html
import os
from collections.abc import Iterable
from typing import Any

import jinja2
import pandas as pd

from .. import _defaults
from .._brain import Brain, brain_of
from .._canvas import new_figure
from .._cohort import Cohort
from .._engine import REPRODUCIBLE
from .._errors import InputError
from .._estimator import FunFMC, result_of, significant_loadings, training_data
from .._files import write_text
from .._maps import credit, placeless_maps
from ..plotting import plot_diagnostics, plot_networks, plot_overlap, plot_selection, plot_surface
from . import _tables
from ._answer import state_answer
from ._images import Image, embed_chart, embed_surface
from ._methods import write_methods
from ._quality import describe_quality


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
) -> Report:
    """Describe a fit in one page that opens offline.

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
        A result of ``model.compare_groups`` to show.

    Returns
    -------
    Report
        It shows in a notebook, and ``save_as_html(path)`` writes it.
    """
    made_by = credit(model)
    clusters = _tables.cluster_table(model, threshold)
    _check_cohort(model, cohort)
    warnings = [warnings] if isinstance(warnings, str) else warnings
    result = result_of(model)
    significant = significant_loadings(result) if result.can_test else None
    page = _template().render(
        credit=made_by,
        threshold=f"{threshold:g}",
        replicates=REPRODUCIBLE,
        answer=state_answer(model, cohort, threshold),
        warnings=list(dict.fromkeys([*model.warnings_, *warnings])),
        clusters=clusters,
        parcels=_tables.parcel_table(model, threshold, significant),
        caveat=result.test_caveat,
        tested=significant is not None,
        comparison=None if comparison is None else _comparison(comparison),
        diagnostics=_tables.diagnostics_table(model),
        quality=None if cohort is None else describe_quality(cohort),
        methods=write_methods(model, cohort, threshold),
        **_surfaces(model, threshold),
        **_charts(model),
    )
    return Report(page)


def _template() -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    ).get_template("report.html")


def _check_cohort(model: FunFMC, cohort: Cohort | None) -> None:
    """Refuse to describe one cohort's preprocessing beside another's clusters."""
    if cohort is None:
        return
    if not isinstance(cohort, Cohort):
        raise InputError(
            f"cohort is a {type(cohort).__name__}. Pass the Cohort that a loader gave, "
            "or leave it out."
        )
    training_data(result_of(model), cohort)


def _surfaces(model: FunFMC, threshold: float) -> dict[str, Any]:
    brain = brain_of(placeless_maps(model, None).atlas)
    overlap = plot_overlap(model, threshold)
    return {
        "placeless": brain.kind == "table",
        "surfaces": [_card(model, brain, k + 1, threshold) for k in range(model.n_clusters_)],
        "overlap": embed_surface(overlap, "The number of clusters of each parcel"),
    }


def _card(model: FunFMC, brain: Brain, cluster: int, threshold: float) -> Image:
    """Draw one cluster as a whole figure, small enough to be read on a phone."""
    layout = brain.layout(stacked=True)
    height = 2.9 if brain.kind == "table" else 1.45 + 3.5 * layout.height / layout.width
    figure = new_figure(None, 3.6, height, constrained=False)
    plot_surface(model, clusters=cluster, threshold=threshold, figure=figure)
    return embed_surface(figure, f"Loadings of cluster {cluster}")


def _charts(model: FunFMC) -> dict[str, Image | None]:
    charts: dict[str, Image | None] = {"networks": None, "selection": None}
    if not model.network_table().empty:
        charts["networks"] = embed_chart(plot_networks(model), "Mean loadings by network")
    if not model.selection_curve_.empty:
        charts["selection"] = embed_chart(plot_selection(model), "The selection curve")
    charts["diagnostics_figure"] = embed_chart(plot_diagnostics(model), "Diagnostics of the fit")
    return charts


def _comparison(table: pd.DataFrame) -> dict[str, Any] | None:
    if not {"first", "second", "loading_first", "significant"} <= set(table.columns):
        raise InputError("comparison is not a table of model.compare_groups. Pass it unchanged.")
    if table.empty:
        return None
    first, second = (str(table[column].iloc[0]) for column in ("first", "second"))
    summary = (
        f"Loadings in group “{first}” minus those in group “{second}”, with the pure parcels held "
        f"in common. Significant differences: {table['significant'].sum():,} of {len(table):,}."
    )
    return {"summary": summary, "table": _tables.comparison_table(table, first, second)}
