"""Which of a dataset's runs the user asked for."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from .._support.errors import InputError
from .._support.files import read_json
from .._support.wording import distinct
from .bids_names import ENTITY_ORDER, Entities, plain_value

Labels = str | int | Iterable[str | int] | None
Filters = Mapping[str, Any] | str | os.PathLike[str] | None

# pybids' names, which fMRIPrep's filter files use.
_SHORT_KEYS = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
    "segmentation": "seg",
}
_OTHER_QUERIES = {"fmap", "sbref", "t1w", "t2w", "flair", "roi", "pet", "asl", "dwi"}
_ANY = "*"


class _Rule(NamedTuple):
    key: str
    values: frozenset[str | None]  # None stands for a name without the entity
    from_filter: bool

    def accepts(self, entities: Entities) -> bool:
        if self.key not in entities:
            return None in self.values
        return _ANY in self.values or plain_value(self.key, entities[self.key]) in self.values


@dataclass(frozen=True)
class Selection:
    """The entities to keep. `find_runs` describes each setting."""

    task: str | None = None
    participants: Labels = None
    sessions: Labels = None
    runs: Labels = None
    space: str | None = None
    filters: Filters = None

    def __post_init__(self) -> None:
        self._rules  # noqa: B018 - a bad filter is refused now, not at its first use

    @cached_property
    def _rules(self) -> list[_Rule]:
        chosen = {"task": self.task, "sub": self.participants, "ses": self.sessions}
        chosen["run"] = self.runs
        if self.space is not None:
            chosen["space"], *modifiers = self.space.split(":")
            chosen |= {modifier.partition("-")[0]: modifier for modifier in modifiers}
        options = [_rule(key, value, False) for key, value in chosen.items() if value is not None]
        filters = [_rule(key, value, True) for key, value in _bold_query(self.filters).items()]
        return options + filters

    def chooses(self, key: str) -> bool:
        """Tell whether the user said anything about an entity."""
        return any(rule.key == key for rule in self._rules)

    def wants_subject(self, label: str) -> bool:
        """Tell whether a subject's folder is worth listing."""
        return all(rule.accepts({"sub": label}) for rule in self._rules if rule.key == "sub")

    def rejects(self, entities: Entities) -> str:
        """Say why a file is not selected, or nothing if it is."""
        for rule in self._rules:
            if not rule.accepts(entities):
                if rule.key in entities:
                    return f"{rule.key}-{entities[rule.key]} is not selected"
                return f"its name has no {rule.key}- entity"
        return ""

    def check(self, files: Sequence[Entities], root: Path) -> None:
        """Refuse a label that matches nothing, and a choice that the user has yet to make."""
        for rule in sorted(self._rules, key=lambda rule: rule.key != "sub"):
            if rule.key not in ENTITY_ORDER and not any(rule.key in file for file in files):
                raise InputError(
                    f"Runs cannot be selected by {rule.key!r}. Use an entity of the files' names, "
                    "such as session, acquisition, run, echo, space, res or desc."
                )
            found = {plain_value(rule.key, file[rule.key]) for file in files if rule.key in file}
            asked = {value for value in rule.values if value not in (None, _ANY) and value}
            # A filter file is often shared between datasets, so its lists may hold spare labels.
            spare_allowed = rule.from_filter and any(rule.accepts(file) for file in files)
            if asked - found and not spare_allowed:
                hint = "Check the label." if rule.key == "sub" else f"It has: {distinct(found)}."
                labels = distinct(f"{rule.key}-{value}" for value in asked - found)
                raise InputError(f"{root} has no runs for {labels}. {hint}")

        selected = [file for file in files if not self.rejects(file)]
        if not selected:
            raise InputError(
                f"No run in {root} meets the whole selection "
                f"({distinct(map(self.rejects, files), most=4)}). Select less narrowly."
            )
        tasks = {file.get("task", "(none)") for file in selected}
        if len(tasks) > 1:
            raise InputError(
                f"{root} has several tasks: {distinct(tasks, most=50)}. "
                "Choose one with --task-id (task= in Python)."
            )
        sessions = {file.get("ses", "(none)") for file in selected}
        visits = {(file.get("sub"), file.get("ses")) for file in selected}
        if len(visits) > len({subject for subject, _ in visits}) and not self.chooses("ses"):
            raise InputError(
                f"{root} has several sessions: {distinct(sessions, most=50)}. Choose one, or "
                "several to join in time, with --session-id (sessions= in Python), or keep them "
                "apart with --split-sessions."
            )


def _rule(key: str, value: Any, from_filter: bool) -> _Rule:
    key = _SHORT_KEYS.get(key, key)
    several = isinstance(value, Iterable) and not isinstance(value, str)
    labels = frozenset(_label(key, item) for item in (value if several else [value]))
    if not labels or "" in labels:
        raise InputError(f"A {key}- label, or their list, is empty. Give one, or leave it out.")
    return _Rule(key, labels, from_filter)


def _label(key: str, value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(value).strip().removeprefix(f"{key}-")
    return "." + text.lstrip(".") if key == "extension" else plain_value(key, text)


def _bold_query(filters: Filters) -> dict[str, Any]:
    """Take the ``bold`` query of a filter in fMRIPrep's form, or a plain mapping of entities."""
    if filters is None:
        return {}
    content = filters if isinstance(filters, Mapping) else read_json(Path(filters))
    query = {key: value for key, value in content.items() if key.lower() not in _OTHER_QUERIES}
    bold = query.pop("bold", {})
    if not isinstance(bold, Mapping):
        raise InputError(f'In the filter {filters}, "bold" must map entities to their labels.')
    query |= bold
    return {key: value for key, value in query.items() if key not in ("datatype", "suffix")}
