"""Rows that are one person's session, whose IDs read ``<person>_ses-<session>``."""

from collections.abc import Sequence
from dataclasses import replace

from .._errors import warn
from ._runs import RunSeries

_MARK = "_ses-"


def row_id(person: str, session: str | None) -> str:
    """Name a person's session, or just the person if it has no label."""
    return f"{person}{_MARK}{session}" if session else person


def person_and_session(row: str) -> tuple[str, str | None]:
    """Undo `row_id`."""
    person, _, session = row.partition(_MARK)
    return person, session or None


def by_session(runs: Sequence[RunSeries]) -> list[RunSeries]:
    """Make each session a subject of its own, keeping each person's together."""
    split = [
        replace(
            run,
            subject=row_id(run.subject, run.session),
            run=run.run.removeprefix(f"ses-{run.session}").removeprefix("_"),
        )
        for run in runs
    ]
    if not any(_MARK in run.subject for run in split):
        warn(
            "--split-sessions changes nothing, as no run names its session. Put ses- in the "
            "files' names, or a session column in a table of runs."
        )
    order = {person: i for i, person in enumerate(dict.fromkeys(run.subject for run in runs))}
    pairs = sorted(zip(runs, split, strict=True), key=lambda pair: order[pair[0].subject])
    return [run for _, run in pairs]
