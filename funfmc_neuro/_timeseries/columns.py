"""Which parcel each column holds. Names decide, and an order is never guessed."""

import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._atlas.atlas import Atlas, warn_of_cortex_alone, with_extra_parcels
from .._atlas.schaefer import Schaefer
from .._atlas.subcortex import match_atlas, resembles_schaefer
from .._cohort.provenance import Basis, Finding
from .._cohort.run_store import RunSeries, check_distinct
from .._discovery.companions import Run
from .._discovery.preference import DEFAULT_ATLAS, atlas_label, named_atlas
from .._discovery.series_files import is_symmetric
from .._extraction.confounds import mark_xcpd_gaps
from .._extraction.events import clock_of
from .._support.errors import InputError, object_to, warn
from .._support.wording import distinct
from .options import BACKGROUND, TURN_REMEDY, SeriesOptions
from .table import Table, label_numbers

#: A file may lack this share of an atlas's names, as when a masker drops empty parcels.
_MAX_ABSENT = 0.1
#: What CONN and other tools keep among their regions: tissue signals, covariates and conditions.
NOT_REGIONS = re.compile(
    r"(?i)((gr[ae]y|white).?matter|csf|global.signal|framewise.displacement|(trans|rot)_[xyz]"
    r"|effect of .*|realignment|scrubbing|q[ac]_.*)(_\d+)?"
    r"|(session|run|subject|participant|block|trial|condition).?(id|number)?"
)

logger = logging.getLogger(__name__)


class _Parcels(NamedTuple):
    """The cohort's columns. Unless `is_named`, they are known by position alone."""

    labels: list[str]
    atlas: Atlas | None
    is_named: bool = True


class Aligner:
    """Puts each run's columns in the cohort's order, which the atlas or else the first run gives.

    Another pipeline's Schaefer parcels take our default order, and may have others beside them.
    """

    parcels: _Parcels

    def __init__(self, atlas: Atlas | None, layout: SeriesOptions, is_atlas_stated: bool) -> None:
        self.atlas, self.layout, self._is_atlas_stated = atlas, layout, is_atlas_stated
        self.is_other_pipeline = False
        self.account: list[Finding] = []  # what the files showed as they were read
        self.notes: list[str] = []
        self._last: tuple[list[str] | None, np.ndarray] | None = None

    def series(self, run: Run, read: Callable[[], Table], **known: Any) -> RunSeries:
        """Describe a run that is aligned when it is read, with what else is `known` of it."""
        known = {"subject": run.subject, "source": str(run.files[0]), "t_r": run.t_r} | known
        known = clock_of(run, known["t_r"]) | known

        def load() -> np.ndarray:
            values = self.align(known["source"], self._named_by_file(run, read()))
            return mark_xcpd_gaps(values, run.outliers, run.files[0]) if run.outliers else values

        return RunSeries(run=run.label, session=run.entities.get("ses"), load=load, **known)

    def align(self, source: str, table: Table) -> np.ndarray:
        """Reorder a run, with NaN for a parcel that its file lacks."""
        if is_symmetric(table.values):
            raise InputError(
                f"{source} holds a square, symmetric matrix, such as one of correlations, and not "
                "series over time. Give the series that it was made from."
            )
        table = self.layout.apply(source, table)
        self.account += [finding for finding in table.findings if finding not in self.account]
        if self._last is None:
            self.parcels = self._parcels_from(source, table)
            self._last = table.names, _find_columns(source, table, self.parcels)
            self.account.append(self._finding(table))
            self.notes += self._remarks(*self._last)
        elif table.names is None or self._last[0] != table.names:
            self._last = table.names, _find_columns(source, table, self.parcels)
        if table.names is None:
            return table.values
        columns = self._last[1]
        values = table.values.take(columns, axis=1)
        return np.where(columns >= 0, values, np.nan) if (columns < 0).any() else values

    def _named_by_file(self, run: Run, table: Table) -> Table:
        """Name columns that only have numbers after the bundled atlas in the file's name.

        The user's word stands over that, unless the pipeline that named the file fixes the order.
        """
        atlas, label = named_atlas(run.entities), atlas_label(run.entities)
        is_fixed = is_giga(run) or not label.startswith("Schaefer2018")
        if not atlas or self.layout.names or (self._is_atlas_stated and not is_fixed):
            return table
        names = dict(zip(atlas.parcels["index"], atlas.parcels["name"], strict=True))
        numbers = label_numbers(table.names) if table.names else range(1, len(names) + 1)
        if not numbers or len(numbers) != table.values.shape[1] or set(numbers) - names.keys():
            return table
        if atlas.scale >= 500 and label.endswith("Parcels17Networks") and self._last is None:
            object_to(
                "assumed",
                f"{label} is TemplateFlow's name for a volume that numbers its parcels as before "
                "September 2019. Give that volume and its table with --atlas-file and "
                f"--atlas-labels, or --atlas {atlas.name} if the makers' current one was used.",
            )
        evidence = f"the files' names, which give the order of {atlas.name}"
        named_by: tuple[Basis, str] = ("format" if is_fixed else "convention", evidence)
        return table._replace(names=[names[n] for n in numbers], named_by=named_by)

    def _parcels_from(self, source: str, first: Table) -> _Parcels:
        atlas = self.atlas
        if atlas and _holds_only_cortex(first, atlas):
            cause = f"{Path(source).name} holds no subcortical parcel of the atlas"
            self.notes.append(warn_of_cortex_alone(atlas, cause))
            atlas = atlas.cortex_alone
        elif atlas is None and first.names and (named := recognise(first.names)):
            atlas = named.in_order(DEFAULT_ATLAS.networks) if self.is_other_pipeline else named
        if atlas is None:
            if others := list(filter(NOT_REGIONS.fullmatch, first.names or ())):
                cause = f"{Path(source).name} has columns that are no parcels"
                object_to("assumed", f"{cause}: {distinct(others, 4)}. Choose with --columns.")
            numbered = [f"parcel_{i + 1}" for i in range(first.values.shape[1])]
            return _Parcels(first.names or numbered, None, is_named=first.names is not None)
        if first.names and self.layout.extra_parcels == "keep":
            columns = _match(first.names, _Parcels(list(atlas.parcels["name"]), atlas))
            if (columns >= 0).any() and (extra := _unmatched(first.names, columns)):
                atlas = with_extra_parcels(atlas, extra)
        return _Parcels(list(atlas.parcels["name"]), atlas)

    def _finding(self, first: Table) -> Finding:
        """Say how the columns came to be known. Numbers alone can't tell Schaefer's two orders."""
        labels, atlas, _ = self.parcels
        whose = f"those of {atlas.name}" if atlas else "of no known atlas"
        decision = f"{len(labels):,}, {whose}"
        if self.layout.positions:
            decision += ", in the columns that --columns chooses"
        if first.names is None:
            evidence = "their order, as they have no names (--atlas, --column-names)"
            return Finding("parcels", decision, "convention", evidence)
        if atlas and _numbers_for(first.names, atlas) and not set(first.names) & set(labels):
            basis: Basis = "convention" if atlas.is_bundled else "name"
            return Finding("parcels", decision, basis, "the labels' numbers that head the columns")
        return Finding("parcels", decision, *first.named_by)

    def _remarks(self, names: list[str] | None, columns: np.ndarray) -> list[str]:
        """Say what became of other columns than the atlas's, for the log and the report."""
        atlas = self.parcels.atlas
        if names and atlas is None and resembles_schaefer(names):
            note = "The parcels' names resemble Schaefer's, and are not those of a bundled atlas."
            return [warn(f"{note} Give that version with --atlas-file to draw it.")]
        if names and atlas and (extra := _unmatched(names, columns)):
            note = (
                f"Columns outside {atlas.name} are left out: {distinct(extra, most=3)}. "
                "To fit them too, give --extra-parcels keep."
            )
            (logger.info if self.is_other_pipeline else warn)(note)
            return [note]
        return []


def is_giga(run: Run) -> bool:
    """Tell giga_connectome's files by a ``desc`` like ``denoiseSimple``."""
    return re.match("denoise(?!d)", run.entities.get("desc", "")) is not None


def recognise(names: Sequence[str]) -> Schaefer | None:
    """Give the bundled atlas that these names belong to."""
    match = match_atlas(names, _MAX_ABSENT)
    return match[0] if match else None


def _holds_only_cortex(table: Table, atlas: Atlas) -> bool:
    """Tell series of a dlabel's cortex, by their names or else by their number."""
    if (cortex := atlas.cortex_alone) is None:
        return False
    counted = list(range(1, len(cortex.parcels) + 1))
    if table.names is None:
        return table.values.shape[1] == len(counted)
    if label_numbers(table.names) == counted:  # They may count columns, and not be labels at all.
        return True
    is_held = _match(table.names, _Parcels(list(atlas.parcels["name"]), atlas)) >= 0
    return bool(is_held.any() and not is_held[atlas.is_subcortical].any())


def _find_columns(source: str, table: Table, parcels: _Parcels) -> np.ndarray:
    """Give each parcel's column, or -1, and refuse a table of other parcels."""
    names, shape = table.names, table.values.shape
    if parcels.atlas is None and parcels.is_named != (names is not None):
        this, first = ("no", "does") if names is None else ("its own", "does not")
        raise InputError(
            f"{source} has {this} parcel names, and the first file {first}. "
            "Give every file the same header."
        )
    if names is None and shape[1] != len(parcels.labels):
        raise InputError(
            f"{source} has the shape {shape}, so {shape[1]} unnamed parcels where "
            f"{parcels.atlas.name if parcels.atlas else 'the first file'} has {len(parcels.labels)}"
            f". Give every file the same parcels, or head each column with its name. {TURN_REMEDY}"
        )
    if names is None:
        return np.arange(shape[1])
    check_distinct(names, f"The parcel names of {source}")
    if "" in names:
        raise InputError(f"{source} has no name for column {names.index('') + 1}. Name them all.")

    columns = _match(names, parcels)
    is_absent, unknown = columns < 0, _unmatched(names, columns)
    may_be_shifted = is_absent.any() and names[0] in unknown and BACKGROUND.fullmatch(names[0])
    if may_be_shifted or (parcels.atlas is None and names[0].lower() == "background"):
        raise InputError(
            f"{source} calls its first column {names[0]}, to which a masker gives none, so the "
            "names are likely shifted. Save the series again, named by the labels that follow it."
        )
    is_known_set = parcels.atlas is not None and _by_schaefer_names(names, parcels) is not None
    if is_known_set:  # Other parcels may stand beside Schaefer's, but no whole part may lack.
        is_cortex = [resembles_schaefer([label]) for label in parcels.labels]
        others = is_absent[np.logical_not(is_cortex)]
        is_foreign = bool(len(others) and others.all())
    elif isinstance(parcels.atlas, Schaefer) and not label_numbers(names):
        is_foreign = True  # Its names count only as a whole set.
    else:
        is_foreign = bool(unknown) and (parcels.atlas is None or bool(is_absent.any()))
    if is_foreign or is_absent.mean() > _MAX_ABSENT:
        raise _mismatch(source, names, unknown, parcels)
    return columns


def _match(names: list[str], parcels: _Parcels) -> np.ndarray:
    """Give each parcel's column, by its name or else by its label's number, or -1."""
    places = {name: i for i, name in enumerate(names)}
    columns = np.array([places.get(label, -1) for label in parcels.labels])
    if parcels.atlas is None:
        return columns
    if matched := _by_schaefer_names(names, parcels):
        ours, theirs = matched
        columns[ours] = theirs
    elif (numbers := _numbers_for(names, parcels.atlas)) and len(set(numbers)) == len(numbers):
        indices = pd.Index(parcels.atlas.parcels["index"])
        by_number = pd.Index(numbers).get_indexer(indices)
        is_by_name = (
            set(names) & set(parcels.labels) and (columns >= 0).sum() >= (by_number >= 0).sum()
        )
        columns = columns if is_by_name else by_number
    return columns


def _numbers_for(names: list[str], atlas: Atlas) -> list[int] | None:
    """Give the labels that names stand for. To an atlas with no names, ``CC200_001`` is one too."""
    stems = {re.sub(r"\d+$", "", name) for name in names}
    if len(stems) == 1 and label_numbers(list(atlas.parcels["name"])):
        return label_numbers([name.removeprefix(min(stems)) for name in names])
    return label_numbers(names)


def _by_schaefer_names(names: list[str], parcels: _Parcels) -> tuple[np.ndarray, np.ndarray] | None:
    """Pair our positions with theirs, so that either order and older names find their place."""
    ours, theirs = match_atlas(parcels.labels), match_atlas(names, _MAX_ABSENT)
    if not ours or not theirs or ours[0].scale != theirs[0].scale:
        return None
    positions = ours[0].positions_in(theirs[0])
    return ours[1], np.where(positions >= 0, theirs[1][positions], -1)


def _unmatched(names: list[str], columns: np.ndarray) -> list[str]:
    used = set(columns.tolist())
    return [name for i, name in enumerate(names) if i not in used]


def _mismatch(source: str, names: list[str], unknown: list[str], parcels: _Parcels) -> InputError:
    held = f"{len(names)} parcels" + (f", among them {unknown[0]!r}" if unknown else "")
    held = f"the parcels of {own.name}" if (own := recognise(names)) else held
    whose, remedy = f"the first file's {len(parcels.labels)}", "or their atlas with --atlas-file"
    if parcels.atlas:
        whose, remedy = f"those of {parcels.atlas.name}", "and leave out --atlas to use their names"
    return InputError(
        f"{source} names {held}, which are not {whose}. Give every file the same parcels, {remedy}."
    )
