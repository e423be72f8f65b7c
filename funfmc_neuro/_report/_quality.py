"""What was read, and motion, censoring, coverage and exclusions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from .._canvas import LINE, label_axes, new_figure
from .._cohort import Cohort, Finding
from ._images import Image, embed_chart
from ._tables import MOST_ROWS, Table, cut_note, numbers, words

# Each measure's name, axis label and format.
_MEASURES = {
    "mean_fd": ("Motion", "Mean framewise displacement (mm)", ".2f"),
    "censored": ("Censoring", "Censored volumes (%)", ".1f"),
    "coverage": ("Coverage", "Least covered parcel (%)", ".0f"),
}


class Quality(NamedTuple):
    """The contents of the section on data quality."""

    summary: str
    figures: list[Image]
    runs: Table
    account: Table
    exclusions: Table
    notes: list[str]


def describe_quality(cohort: Cohort) -> Quality:
    """Summarise the runs that were used, and list what was not."""
    runs = cohort.quality.reindex(
        columns=["subject", "run", "n_volumes", "n_censored", "mean_fd", "min_coverage"]
    )
    runs["censored"] = 100 * runs["n_censored"] / runs["n_volumes"]
    runs["coverage"] = 100 * runs["min_coverage"]

    sentences, figures = [], []
    for column, (name, label, spec) in _MEASURES.items():
        values = runs[column].dropna().to_numpy(float)
        if not len(values):
            sentences.append(f"{name} is not recorded for these series.")
        elif column == "censored" and not values.any():
            sentences.append("No volume is marked as censored.")
        elif np.ptp(values) < 1e-9:
            sentences.append(f"{label}: {values[0]:{spec}} in every run.")
        else:
            sentences.append(
                f"{label}: median {np.median(values):{spec}}, from {values.min():{spec}} "
                f"to {values.max():{spec}}."
            )
            figures.append(_histogram(values, name, label))

    excluded = cohort.exclusions.head(MOST_ROWS)
    exclusions = Table(
        [
            words("Kind", excluded["kind"]),
            words("Name", excluded["name"]),
            words("Reason", excluded["reason"], "prose"),
        ],
        cut_note(len(cohort.exclusions), "that come first"),
    )
    notes = [str(note) for note in cohort.provenance.notes]
    return Quality(
        " ".join(sentences), figures, _run_table(runs), _account(cohort), exclusions, notes
    )


def _account(cohort: Cohort) -> Table:
    findings = [Finding(**record) for record in cohort.provenance.get("account", ())]
    return Table(
        [
            words("Question", [finding.topic for finding in findings]),
            words("Read as", [finding.decision for finding in findings], "prose"),
            words("Evidence", [finding.grounds for finding in findings], "prose"),
        ]
    )


def _run_table(runs: pd.DataFrame) -> Table:
    note = cut_note(len(runs), "with the most motion and censoring")
    if note:
        runs = runs.sort_values(["mean_fd", "censored"], ascending=False).head(MOST_ROWS)
    columns = [words("Subject", runs["subject"])]
    if runs["run"].fillna("").astype(bool).any():
        columns.append(words("Run", runs["run"]))
    columns.append(numbers("Volumes", runs["n_volumes"], ".0f"))
    columns += [
        numbers(label, runs[column], spec)
        for column, (_, label, spec) in _MEASURES.items()
        if runs[column].notna().any()
    ]
    return Table(columns, note)


def _histogram(values: np.ndarray, name: str, label: str) -> Image:
    figure = new_figure(None, 2.6, 1.8)
    axes = figure.add_subplot()
    axes.hist(values, bins=int(np.clip(2 * np.sqrt(len(values)), 8, 40)), color=LINE, rwidth=0.9)
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.locator_params(axis="x", nbins=5)
    label_axes(axes, title=name, x=label, y="Runs")
    return embed_chart(figure, f"Histogram over runs. {label}")
