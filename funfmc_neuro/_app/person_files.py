"""Each person's own tables. They may hold millions of numbers, so NumPy writes their text."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .._cohort.cohort import Cohort
from .._support.files import format_json, format_tsv
from .derivative import SOFTWARE, Writer
from .output_names import SUBJECT_TABLES, Names, bids_labels, sidecar
from .results import Results

_SLOT = "\ufffe"  # Unicode keeps it out of any text
_MOST_POWER = 99
_POWERS = range(-_MOST_POWER, _MOST_POWER + 1)


def person_writers(results: Results, names: Names, origin: dict[str, Any]) -> dict[Path, Writer]:
    """Pair the tables and sidecars of everyone who has results with their writers."""
    if (people := results.people) is None:
        return {}
    result, cohort = people.result, results.cohort
    header = "\t".join(f"cluster_{k}" for k in result.cluster_numbers["cluster"]).encode()
    # The parcels' columns, with a slot in each line for the clusters'.
    parcels = format_tsv(result.parcels.assign(**{_SLOT: _SLOT}))
    template = parcels.replace("%", "%%").replace(_SLOT, "%s").encode(errors="backslashreplace")

    def write_loadings(row: int, shrink: bool, path: Path) -> None:
        lines = format_numbers(people.all_loadings(row, shrink=shrink)).splitlines()
        path.write_bytes(template % (header, *lines))

    def write_courses(courses: np.ndarray, path: Path) -> None:
        path.write_bytes(header + b"\n" + format_numbers(courses))

    if settings := cohort.provenance.get("settings"):  # The series may be replaced before these.
        origin = origin | {"Settings": settings}
    labels, runs = bids_labels(cohort), _runs_by_row(cohort)
    writers: dict[Path, Writer] = {}
    for row in people.usable.tolist():
        subject = cohort.subjects[row]
        own, timing = names.of_subject(*labels[row]), runs[subject]
        courses = people.courses[row, : sum(timing["RunLengths"])]
        for kind, write, more in (
            ("loadings", partial(write_loadings, row, False), {}),
            ("bestloadings", partial(write_loadings, row, True), {}),
            ("timecourses", partial(write_courses, courses), timing),
        ):
            path = own.table(kind)
            facts = {"Description": SUBJECT_TABLES[kind], "Subject": subject, **more, **origin}
            writers |= {path: write, sidecar(path): partial(_write_sidecar, facts)}
    return writers


def _write_sidecar(facts: dict[str, Any], path: Path) -> None:
    text = format_json(facts | {"GeneratedBy": [SOFTWARE]})
    path.write_bytes(text.encode(errors="backslashreplace"))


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


def format_numbers(values: np.ndarray) -> bytes:
    """Give a matrix's rows as lines of a TSV, to seven digits, with n/a for what is not finite.

    Each number is looked up in three pieces, such as ``-1.23``, ``4567`` and ``e-01``.
    """
    heads, tails, exponents, scales = _pieces()
    is_known = np.isfinite(values)
    sizes = np.where(is_known, np.abs(values, dtype=float), 0)
    # The margin takes what would round to 10.00000 up to the next power.
    powers = np.floor(np.log10(np.where(sizes > 0, sizes, 1)) + 3e-8).astype(int)
    powers = powers.clip(-_MOST_POWER, _MOST_POWER) + _MOST_POWER
    head, tail = np.divmod(np.rint(sizes * scales[powers]).astype(np.int32), 10_000)

    cells = np.empty(values.shape, "S5, S4, S4, S1")
    cells["f0"] = heads.take(head + 1000 * (values < 0))
    cells["f1"], cells["f2"], cells["f3"] = tails.take(tail), exponents.take(powers), b"\t"
    cells[~is_known] = (b"n/a", b"", b"", b"\t")
    cells["f3"][:, -1] = b"\n"
    return cells.tobytes().translate(None, b"\0")


@cache
def _pieces() -> tuple[np.ndarray, ...]:
    return (
        np.array([f"{sign}{n / 100:.2f}" for sign in ("", "-") for n in range(1000)], "S5"),
        np.array([f"{n:04}" for n in range(10_000)], "S4"),
        np.array([f"e{power:+03}" for power in _POWERS], "S4"),
        np.array([10.0 ** (6 - power) for power in _POWERS]),
    )
