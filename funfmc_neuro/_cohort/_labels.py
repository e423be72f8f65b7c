"""Which of two people's runs are the same run, where their labels differ."""

import logging
from typing import Any

from ._runs import RunSeries, natural_key

Gathered = dict[str, list[RunSeries]]

_log = logging.getLogger(__name__)


def common_labels(
    gathered: Gathered, notes: list[str]
) -> dict[str, dict[tuple[Any, ...], tuple[str, RunSeries]]]:
    """Give each subject's runs under a key to sort and match them by, with a label for messages.

    An entity that never varies within a person does not tell their runs apart, and nor does a
    phase encoding whose order was counterbalanced. A run's number always counts. What is passed
    over is added to `notes`.
    """
    people = [[_entities(run.run) for run in own] for own in gathered.values()]
    keys = dict.fromkeys(key for own in people for run in own for key in run)
    ignored = {
        key
        for key in keys
        if key != "run"
        and all(len({run.get(key) for run in own}) == 1 for own in people)
        and len({own[0].get(key) for own in people}) > 1
    }
    if all("run" in run or len(own) == 1 for own in people for run in own):
        _number_lone_runs(people)
    labels = _spelt(people, ignored)
    without_dir = _spelt(people, ignored | {"dir"})
    if all(len(set(map(natural_key, own))) == len(own) for own in without_dir) and (
        _n_sets(without_dir) < _n_sets(labels) and _is_counterbalanced(people)
    ):
        labels, ignored = without_dir, ignored | {"dir"}
    if ignored:
        names = ", ".join(f"{key}-" for key in sorted(ignored))
        notes.append(f"Runs are matched between subjects whatever their {names} labels.")
        _log.info(notes[-1])
    return {
        subject: {natural_key(label): (label, run) for label, run in zip(own, runs, strict=True)}
        for (subject, runs), own in zip(gathered.items(), labels, strict=True)
    }


def _entities(label: str) -> dict[str, str]:
    """Split a label into its parts, by key. What is no entity counts as the run's number."""
    parts: dict[str, str] = {}
    for part in filter(None, label.split("_")):
        key = part.partition("-")[0] if "-" in part else "run"
        parts[key] = f"{parts[key]}_{part}" if key in parts else part
    return parts


def _number_lone_runs(people: list[list[dict[str, str]]]) -> None:
    """Take someone's only run, if it has no number, for the first that anyone has."""
    if numbers := [run["run"] for own in people for run in own if "run" in run]:
        first = min(numbers, key=natural_key)
        for own in people:
            own[0].setdefault("run", first)


def _is_counterbalanced(people: list[list[dict[str, str]]]) -> bool:
    """Tell whether a numbered run has one phase encoding in some people and another in others."""
    runs = {(run.get("run"), run.get("dir")) for own in people for run in own if "run" in run}
    return len(runs) > len({number for number, _ in runs})


def _spelt(people: list[list[dict[str, str]]], ignored: set[str]) -> list[list[str]]:
    return [
        ["_".join(part for key, part in run.items() if key not in ignored) for run in own]
        for own in people
    ]


def _n_sets(labels: list[list[str]]) -> int:
    return len({frozenset(own) for own in labels})
