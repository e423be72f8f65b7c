"""What people share over time, and how well the clusters describe each of them."""

import numpy as np
import pandas as pd

from ..._canvas import MUTED
from ..._cohort import ID_COLUMN
from ..._naming import capitalised
from ..._wording import some
from .._blocks import Block, Charts, Section, Text
from .._charts import Axis, Chart, Mark, histogram, span_of
from .._study import Study
from .._tables import MOST_ROWS, Table, cut_note, estimates, numbers, words
from .._wording import interval_name, number, out_of, span
from ._notes import ABOUT_Q


def time_courses(study: Study) -> Section | None:
    """Draw each cluster's response to the film, and say how far people share it."""
    shared = study.extras.shared_response
    if shared is None:
        return None
    isc, level = shared.isc, interval_name(shared.alpha)
    found = isc[isc["significant"] & (isc["isc"] > 0)]
    lead = (
        "People's time courses rise and fall together, beyond chance, in "
        f"{out_of(len(found), len(isc), 'cluster')}."
    )
    if len(found):
        top = found.iloc[found["isc"].argmax()]
        interval = f"{level} {span(top['ci_low'], top['ci_high'], '.2g')}"
        lead += (
            f" They do so most in {study.cluster(int(top['cluster']))}, where two people correlate "
            f"by {number(top['isc'], '.2g')} ({interval})."
        )
    else:
        lead += " That is to be expected at rest, where nothing happens to everyone at once."
    columns = [
        words("Cluster", study.labels(isc["cluster"])),
        *estimates("Correlation between people", isc, "isc", level, ".3f"),
    ]
    blocks: list[Block] = [
        Text(
            "The correlation between two unrelated people is also the share of one person's time "
            "course that the film or task drives. Each curve is the mean over people, in standard "
            f"deviations of one person's time course, and the band is its {level}."
        ),
        Table("isc-table", "Intersubject correlation", columns, "isc", ABOUT_Q),
        Charts(_courses(study, shared.time_courses), wide=True),
    ]
    files = {"isc": isc, "sharedresponse": shared.time_courses}
    return Section("time-courses", "Shared time courses", lead, blocks, files, link="Time courses")


def _courses(study: Study, table: pd.DataFrame) -> list[Chart]:
    clock, label = ("time", "Time (s)") if table["time"].notna().all() else ("volume", "Volume")
    y = Axis("Mean (SD)", span_of(table["mean"], table["ci_low"], table["ci_high"]))
    charts = []
    for cluster in table["cluster"].unique():
        own = table[table["cluster"] == cluster]
        starts = own[clock][np.diff(own["run"], prepend=own["run"].iloc[0]) > 0]
        marks = [
            Mark("y-rule", y=[0], colour=MUTED),
            Mark("band", own[clock], low=own["ci_low"], high=own["ci_high"]),
            Mark("line", own[clock], own["mean"]),
            *[Mark("x-rule", x=starts, colour=MUTED, label="New run")] * (len(starts) > 0),
        ]
        title = capitalised(study.cluster(cluster))
        charts.append(Chart(f"timecourse_cluster-{cluster}", title, Axis(label), y, marks))
    return charts


def people(study: Study) -> Section | None:
    """Say how well the clusters fit each person, and name those whom they fit least."""
    table = study.extras.subject_table
    if table is None or table["fit"].isna().all():
        return None
    table = table if ID_COLUMN in table else table.rename_axis(ID_COLUMN).reset_index()
    shown = table.sort_values("fit", kind="stable", na_position="first").head(MOST_ROWS)
    worst = shown.dropna(subset="fit").head(3)
    least = [f"{who} ({fit:.0%})" for who, fit in zip(worst[ID_COLUMN], worst["fit"], strict=True)]
    lead = (
        f"In a typical person the clusters explain {table['fit'].median():.0%} of the covariance "
        f"between parcels. They explain least in {some(least)}."
    )
    columns = [
        words("Subject", shown[ID_COLUMN]),
        numbers("Covariance explained", shown["fit"], ".0%"),
        numbers("Variance left as noise", shown["noise_share"], ".0%"),
    ]
    note = cut_note(len(table), "that are explained least")
    note += " The TSV adds each person's amplitudes, and correlations between clusters."
    charts = [
        histogram(
            "fit", "Fit to each person", 100 * table["fit"], "Covariance explained (%)", "People"
        ),
        histogram(
            "noise",
            "Noise in each person",
            100 * table["noise_share"],
            "Variance left (%)",
            "People",
        ),
    ]
    blocks: list[Block] = [
        Text("Check the registration and the motion of anyone who lies far from the rest."),
        Charts(charts),
        Table("subject-table", "Each person", columns, "subjects", note, folded=True),
    ]
    return Section("people", "Each person", lead, blocks, {"subjects": table}, link="People")
