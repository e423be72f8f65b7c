"""Which parcel each column holds. Names decide, and an order is never guessed."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._atlas import Atlas, Schaefer, match_atlas, resembles_schaefer
from ..._cohort import RunSeries, check_distinct, listed
from ..._errors import InputError, warn
from ..runs import DEFAULT_ATLAS, Run

#: A file may lack this share of an atlas's names, as when a masker drops empty parcels.
_MAX_ABSENT = 0.1

logger = logging.getLogger(__name__)


class Table(NamedTuple):
    """One run, of shape (n_times, n_columns), with its columns' names if it has any."""

    values: np.ndarray
    names: list[str] | None


class Parcels(NamedTuple):
    """The cohort's columns. Unless `is_named`, they are known by position alone."""

    labels: list[str]
    atlas: Atlas | None
    is_named: bool = True


class Aligner:
    """Puts each run's columns in the cohort's order, which the atlas or else the first run gives.

    Another pipeline's Schaefer parcels take our default order, and may have others beside them.
    """

    parcels: Parcels
    notes: list[str]  # what became of the first run's columns

    def __init__(self, atlas: Atlas | None, is_other_pipeline: bool = False) -> None:
        self.atlas, self._is_other_pipeline = atlas, is_other_pipeline
        self._last: tuple[list[str] | None, np.ndarray] | None = None

    def series(self, run: Run, read: Callable[[], Table], **known: Any) -> RunSeries:
        """Describe a run that is aligned when it is read, with what else is `known` of it."""
        known = {"subject": run.subject, "source": str(run.files[0]), "t_r": run.t_r} | known
        return RunSeries(
            run=run.label,
            session=run.entities.get("ses"),
            load=lambda: self.align(known["source"], read()),
            **known,
        )

    def align(self, source: str, table: Table) -> np.ndarray:
        """Reorder a run, with NaN for a parcel that its file lacks."""
        if self._last is None:
            self.parcels = self._parcels_from(table)
            self._last = table.names, _find_columns(source, table.names, self.parcels)
            self.notes = self._remarks(*self._last)
        elif self._last[0] != table.names:
            self._last = table.names, _find_columns(source, table.names, self.parcels)
        if table.names is None:
            return table.values
        columns = self._last[1]
        values = table.values.take(columns, axis=1)
        return np.where(columns >= 0, values, np.nan) if (columns < 0).any() else values

    def _parcels_from(self, first: Table) -> Parcels:
        named = None if self.atlas or first.names is None else recognise(first.names)
        if named and self._is_other_pipeline:
            named = Schaefer(named.scale, DEFAULT_ATLAS.networks)
        if atlas := self.atlas or named:
            return Parcels(list(atlas.parcels["name"]), atlas)
        numbered = [f"parcel_{i + 1}" for i in range(first.values.shape[1])]
        return Parcels(first.names or numbered, None, is_named=first.names is not None)

    def _remarks(self, names: list[str] | None, columns: np.ndarray) -> list[str]:
        """Say what became of the columns, for the log and the report."""
        atlas = self.parcels.atlas
        if names is None:
            known = f"are taken to be in the order of {atlas.name}" if atlas else "have no atlas"
            note, is_routine = f"The columns have no names, and {known}.", True
        elif atlas is None:
            note = "The parcels' names are not those of a bundled atlas."
            is_routine = not resembles_schaefer(names)
            if not is_routine:
                note += " They resemble Schaefer's: give that version with --atlas-file to draw it."
        elif extra := np.delete(names, columns[columns >= 0]).tolist():
            note = f"Columns outside {atlas.name} are left out: {listed(extra, limit=3)}."
            is_routine = self._is_other_pipeline
        else:
            return []
        (logger.info if is_routine else warn)(note)
        return [note]


def real_names(header: list[str] | None, atlas: Atlas | None = None) -> list[str] | None:
    """Give the header, unless it only counts the columns.

    R's ``V1`` and MATLAB's ``Var1`` serve as names, until an atlas offers better ones.
    """
    if header is None:
        return None
    prefix = "(?:v|x|var|col|column)? ?" if atlas else ""
    counts = [re.fullmatch(rf"(?i){prefix}(\d{{1,9}})(?:[.,]0)?", name) for name in header]
    numbers = [int(count[1]) if count else None for count in counts]
    is_counted = numbers in (list(range(len(header))), list(range(1, len(header) + 1)))
    return None if is_counted else header


def recognise(names: Sequence[str]) -> Schaefer | None:
    """Give the bundled atlas that these names belong to."""
    match = match_atlas(names, _MAX_ABSENT)
    return match[0] if match else None


def _find_columns(source: str, names: list[str] | None, parcels: Parcels) -> np.ndarray:
    if parcels.atlas is None and parcels.is_named != (names is not None):
        this, first = ("no", "does") if names is None else ("its own", "does not")
        raise InputError(
            f"{source} has {this} parcel names, and the first file {first}. "
            "Give every file the same header."
        )
    if names is None:
        return np.arange(len(parcels.labels))
    check_distinct(names, f"The parcel names of {source}")
    if "" in names:
        raise InputError(f"{source} has no name for column {names.index('') + 1}. Name them all.")

    if (columns := _by_schaefer_names(names, parcels)) is not None:
        return columns
    keys = parcels.labels
    if parcels.atlas is not None and not set(keys) & set(names):
        keys = [str(index) for index in parcels.atlas.parcels["index"]]
    columns = pd.Index(names).get_indexer(pd.Index(keys))
    unknown = sorted(set(names) - set(keys), key=names.index)
    is_complete = parcels.atlas is not None and (columns >= 0).all()
    is_other_atlas = isinstance(parcels.atlas, Schaefer) and keys is parcels.labels
    if is_other_atlas or (unknown and not is_complete) or (columns < 0).mean() > _MAX_ABSENT:
        raise _mismatch(source, names, unknown, parcels)
    return columns


def _by_schaefer_names(names: list[str], parcels: Parcels) -> np.ndarray | None:
    """Match through the bundled atlas, so that either order and older names find their place."""
    if parcels.atlas is None or not (theirs := match_atlas(names, _MAX_ABSENT)):
        return None
    ours = match_atlas(parcels.labels)
    if ours is None or not ours[0].scale == theirs[0].scale == len(parcels.labels):
        return None
    columns = np.empty(len(parcels.labels), dtype=int)
    columns[ours[1]] = theirs[1][ours[0].positions_in(theirs[0])]
    return columns


def _mismatch(source: str, names: list[str], unknown: list[str], parcels: Parcels) -> InputError:
    if own := recognise(names):
        held = f"the parcels of {own.name}"
    else:
        held = f"{len(names)} parcels" + (f", among them {unknown[0]!r}" if unknown else "")
    if parcels.atlas is None:
        return InputError(
            f"{source} names {held}, which are not the first file's {len(parcels.labels)}. "
            "Give every file the same parcels."
        )
    return InputError(
        f"{source} names {held}, which are not those of {parcels.atlas.name}. "
        "Give every file the same atlas, and leave out --atlas to use the files' own names."
    )
