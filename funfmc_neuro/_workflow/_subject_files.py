"""Each person's own files. There may be thousands, so their text comes from templates."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._cohort import Cohort
from .._estimator import People
from .._files import format_tsv, write_json, write_text
from ._derivative import Writer
from ._names import SUBJECT_TABLES, Names, bids_labels, sidecar

_NUMBER = "%.7g"
_SLOT = "\ufffe"  # Unicode keeps it out of any text


def subject_writers(
    people: People, cohort: Cohort, names: Names, record: dict[str, Any]
) -> dict[Path, Writer]:
    """Pair the tables and sidecars of everyone who has results with their writers."""
    columns = [f"cluster_{number}" for number in people.result.cluster_numbers["cluster"]]
    template = _loadings_template(people, columns)
    labels, runs = bids_labels(cohort), _runs_by_row(cohort)
    writers: dict[Path, Writer] = {}
    for row in people.usable.tolist():
        subject = cohort.subjects[row]
        paths = {kind: names.subject_table(kind, *labels[row]) for kind in SUBJECT_TABLES}
        timing = runs[subject]
        courses = people.courses[row, : sum(timing["RunLengths"])]
        writers[paths["loadings"]] = partial(_write_loadings, template, people.loadings[row])
        writers[paths["timecourses"]] = partial(_write_courses, columns, courses)
        for kind, more in (("loadings", {}), ("timecourses", timing)):
            content = {"Description": SUBJECT_TABLES[kind], "Subject": subject, **more, **record}
            writers[sidecar(paths[kind])] = partial(write_json, content=content)
    return writers


def _loadings_template(people: People, columns: list[str]) -> str:
    parcels = people.result.parcels
    is_present = np.isin(np.arange(len(parcels)), people.result.kept[people.present])
    slots = pd.Series(_SLOT, parcels.index).where(is_present)
    table = parcels.assign(**dict.fromkeys(columns, slots))
    return format_tsv(table).replace("%", "%%").replace(_SLOT, _NUMBER)


def _runs_by_row(cohort: Cohort) -> dict[str, dict[str, Any]]:
    """Describe the runs that are joined in each row's time courses."""
    rows: dict[str, list[Any]] = {subject: [] for subject in cohort.subjects}
    for run in cohort.runs.itertuples():
        rows[str(run.subject)].append(run)
    described = {}
    for subject, runs in rows.items():
        t_r = [None if np.isnan(run.t_r) else run.t_r for run in runs]
        lengths = [run.length for run in runs]
        if cohort.timing == "locked":
            lengths = list(cohort.run_lengths) or [cohort.shape[1]]
        described[subject] = {
            "Runs": [run.run for run in runs],
            "RunLengths": [int(length) for length in lengths],
            **({"RepetitionTime": t_r[0]} if len(set(t_r)) == 1 else {"RepetitionTimes": t_r}),
        }
    return described


def _write_loadings(template: str, loadings: np.ndarray, path: Path) -> None:
    write_text(path, template % tuple(loadings.ravel().tolist()))


def _write_courses(columns: list[str], courses: np.ndarray, path: Path) -> None:
    template = ("\t".join([_NUMBER] * len(columns)) + "\n") * len(courses)
    rows = (template % tuple(courses.ravel().tolist())).replace("nan", "n/a")
    write_text(path, "\t".join(columns) + "\n" + rows)
