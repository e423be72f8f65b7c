"""The container that keeps series and their labels together."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from .._defaults import TIMING, Timing
from .._support.errors import InputError
from .._support.wording import distinct
from .participants import add_measures, join_participants
from .provenance import Provenance
from .run_store import (
    HeldRuns,
    Placement,
    RunSeries,
    ScaledRun,
    Spool,
    StoredRun,
    check_distinct,
    layout_of,
    stack,
)
from .subjects import by_subject, match_ids, person_and_session

if TYPE_CHECKING:
    from .._atlas.atlas import Atlas

_log = logging.getLogger(__name__)


class Exclusion(NamedTuple):
    """One row of the exclusions table."""

    kind: Literal["subject", "run", "parcel", "volumes", "file"]
    name: str
    reason: str


class _Origin(NamedTuple):
    """What a cohort was made with, by which its copy tells what `dataclasses.replace` changed."""

    held: HeldRuns | None = None
    subjects: tuple[str, ...] = ()
    participants: pd.DataFrame | None = None
    measured: tuple[str, ...] = ()  # The columns of `participants` that come from `held`.


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """Parcel series of several subjects, with what is known about them.

    ``cohort[rows]`` is the cohort of some subjects, chosen by positions, a slice, a mask or IDs.

    Attributes
    ----------
    timeseries : ndarray of shape (n_subjects, n_times, n_parcels)
        The runs on one time axis: cropped, standardized and joined. A censored volume is a row
        of NaN, and a masked value becomes NaN. A dropped parcel is NaN in every subject, so that
        columns always follow `labels`. A large cohort is mapped from disk. Under free timing, it
        can be given as a list with each subject's array, or list of arrays, of any length, and
        can be read only if everyone's runs have the same lengths.
    subjects : list of str
        Subject IDs.
    labels : list of str
        Parcel names.
    atlas : Atlas or None
        The atlas whose parcels the columns are, in its order.
    t_r : float or None
        Repetition time in seconds. None if it is unknown, or differs between runs.
    exclusions : pandas.DataFrame
        What was left out: ``kind``, ``name`` and ``reason``.
    run_lengths : tuple of int
        Volumes in each of the runs that were joined in time. Empty means one run, or runs that
        differ between subjects, which `runs` lists.
    quality : pandas.DataFrame
        One row for each run used: ``subject``, ``run``, ``n_volumes``, ``n_censored``,
        ``mean_fd`` (mm) and ``min_coverage``, NaN where unknown.
    provenance : dict
        How the series were made, as plain JSON values.
    participants : pandas.DataFrame
        One row for each subject, indexed by ID. A table that is given is joined by its index, or
        its ``participant_id``. The loaders add ``mean_fd`` (mm) and ``n_censored`` where known.
    timing : {"locked", "free"}
        Whether a time point is the same moment for everyone, as in a film, or not, as at rest.
    split_sessions : bool
        Whether each row is one session of a person, with an ID like ``sub-01_ses-2``.
    """

    timeseries: np.ndarray
    subjects: list[str]
    labels: list[str]
    atlas: "Atlas | None" = None
    t_r: float | None = None
    exclusions: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=list(Exclusion._fields))
    )
    run_lengths: tuple[int, ...] = ()
    quality: pd.DataFrame = field(default_factory=pd.DataFrame)
    provenance: Provenance = field(default_factory=Provenance)
    participants: pd.DataFrame = field(default_factory=pd.DataFrame)
    timing: Timing = field(default=TIMING, kw_only=True)
    split_sessions: bool = field(default=False, kw_only=True)
    _origin: _Origin = field(default=_Origin(), kw_only=True)

    def __post_init__(self) -> None:
        held, given = self._origin.held, vars(self).pop("timeseries")
        check_timing(self.timing)
        if is_ragged(given):
            held = hold_ragged(given, self.labels)
            object.__setattr__(self, "run_lengths", held.run_lengths())
        elif (
            held is None
            or (given is not None and given is not held.joined)
            or tuple(self.run_lengths) != held.run_lengths()
        ):
            held = None
            object.__setattr__(self, "timeseries", as_series(given))
        origin = self._origin
        object.__setattr__(self, "_origin", _Origin(held))
        object.__setattr__(self, "provenance", Provenance(self.provenance or {}))
        self._check()
        self._join_participants(origin)

    if not TYPE_CHECKING:  # Which would take any misspelt attribute for this.

        def __getattr__(self, name):
            if name == "timeseries":
                return self._origin.held.on_one_axis()
            raise AttributeError(f"'Cohort' object has no attribute {name!r}", name=name, obj=self)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of subjects, volumes (in the longest row) and parcels."""
        if held := self._origin.held:
            return len(held.rows), max(map(sum, held.lengths)), len(held.dropped)
        return self.timeseries.shape

    @property
    def runs(self) -> pd.DataFrame:
        """Each run's ``subject``, ``session``, ``run``, ``t_r`` and ``length`` before cropping."""
        rows: list[list[tuple[str | None, str, float | None, int]]]
        if held := self._origin.held:
            rows = [
                [(run.session, run.run, self.t_r or run.t_r, run.values.shape[0]) for run in row]
                for row in held.rows
            ]
        else:
            lengths = self._lengths()
            names = [f"run-{n + 1}" for n in range(len(lengths))] if len(lengths) > 1 else [""]
            own = [(None, name, self.t_r, n) for name, n in zip(names, lengths, strict=True)]
            rows = [list(own)] * len(self)
        table = [(name, *run) for name, row in zip(self.subjects, rows, strict=True) for run in row]
        columns = ["subject", "session", "run", "t_r", "length"]
        return pd.DataFrame(table, columns=columns).astype({"t_r": float})

    def __len__(self) -> int:
        return len(self.subjects)

    def __getitem__(self, rows: Any) -> "Cohort":
        positions = positions_of(rows, self.subjects)
        subjects = [self.subjects[row] for row in positions]
        participants = self.participants.iloc[positions]
        held = self._origin.held.take(positions) if self._origin.held else None
        timeseries: Any = held.joined if held else take_series(self.timeseries, positions)
        return replace(
            self,
            timeseries=timeseries,
            run_lengths=held.run_lengths() if held else self.run_lengths,
            subjects=subjects,
            exclusions=exclusions_of(self.exclusions, subjects, self.subjects),
            quality=quality_of(self.quality, subjects, self.subjects),
            participants=participants,
            _origin=_Origin(held, tuple(subjects), participants, self._origin.measured),
        )

    __iter__ = None  # Python would loop by indexing, and `"sub-01" in cohort` would be False.

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.timeseries, dtype, copy=copy)

    def __getstate__(self) -> dict[str, Any]:
        series = vars(self).get("timeseries")
        if isinstance(series, np.memmap) and series.filename is None:  # joblib would reopen it.
            return vars(self) | {"timeseries": np.array(series)}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from before cohorts held their runs has only the constructor's arguments.
        vars(self).update(state if "_origin" in state else vars(Cohort(**state)))

    def _lengths(self) -> tuple[int, ...]:
        return tuple(self.run_lengths) or (self.shape[1],)

    def _join_participants(self, origin: _Origin) -> None:
        """Follow the subjects by ID, and measure again if they or their series are new."""
        held, subjects, measured = self._origin.held, tuple(self.subjects), origin.measured
        table = pd.DataFrame() if self.participants is None else self.participants
        is_inherited = table is origin.participants
        if is_inherited and held is origin.held and subjects == origin.subjects:
            table = table.copy()
        else:
            table = table.drop(columns=list(measured), errors="ignore") if is_inherited else table
            table = join_participants(
                table, subjects, must_match=not is_inherited, by_session=self.split_sessions
            )
            measured = add_measures(table, held.rows) if held else ()
        object.__setattr__(self, "participants", table)
        object.__setattr__(self, "_origin", _Origin(held, subjects, table, measured))

    def _check(self) -> None:
        shape = self.shape
        if self.timing == "locked" and self._origin.held and not self.run_lengths:
            raise InputError(
                "The subjects' series differ in length, and locked timing needs one time axis. "
                'Crop them, or pass timing="free" (--timing free) to keep them whole.'
            )
        for what, axis in (("subjects", 0), ("labels", 2)):
            names = [str(name) for name in getattr(self, what)]
            if len(names) != shape[axis]:
                raise InputError(
                    f"There are {len(names)} {what} for series of shape {shape}. "
                    "Check that the axes are (n_subjects, n_times, n_parcels)."
                )
            check_distinct(names, f"The cohort's {what}")
            object.__setattr__(self, what, names)
        cortex = self.atlas.cortex_alone if self.atlas else None
        if cortex and self.labels == list(cortex.parcels["name"]):
            _log.info("The labels are those of the cortex of %s, which is used alone.", cortex.name)
            object.__setattr__(self, "atlas", cortex)
        if self.atlas is not None and self.labels != list(self.atlas.parcels["name"]):
            raise InputError(
                f"The labels are not the parcels of {self.atlas.name} in its order. "
                "Reorder the columns, or let load_timeseries match them by name."
            )
        if self.t_r is not None and not 0 < self.t_r < math.inf:
            raise InputError(f"t_r is {self.t_r}. Give the repetition time in seconds, or None.")
        lengths = self.run_lengths
        if len(lengths) and (sum(lengths) != shape[1] or min(lengths) < 1):
            raise InputError(
                f"run_lengths is {lengths}, and there are {shape[1]} volumes. "
                "Give positive lengths with that sum."
            )

    def __repr__(self) -> str:
        n_subjects, _, n_parcels = self.shape
        atlas = f", {self.atlas.name}" if self.atlas else ""
        rows = f"{n_subjects} {'sessions' if self.split_sessions else 'subjects'}"
        timing = ", free timing" if self.timing == "free" else ""
        return f"<Cohort: {rows} × {self._volumes()} volumes × {n_parcels} parcels{atlas}{timing}>"

    def _volumes(self, spec: str = "") -> str:
        held, longest = self._origin.held, self.shape[1]
        shortest = min(map(sum, held.lengths)) if held else longest
        return "–".join(format(n, spec) for n in sorted({shortest, longest}))

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{name}</th><td style="text-align: left">{escape(value)}</td></tr>'
            for name, value in self._summary().items()
        )
        html = f"<table><caption>Cohort</caption>{rows}</table>"
        if len(self.exclusions):
            table = self.exclusions.to_html(index=False, max_rows=20, border=0)
            summary = f"<summary>Exclusions ({len(self.exclusions)})</summary>"
            html += f"<details>{summary}{table}</details>"
        # Notebooks would typeset a name between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'

    def _summary(self) -> dict[str, str]:
        n_subjects, _, n_parcels = self.shape
        left_out = Counter(self.exclusions["kind"])
        summary = {
            "Sessions" if self.split_sessions else "Subjects": f"{n_subjects:,}"
            + _aside(left_out["subject"], "more excluded"),
            "Volumes": self._volumes(",") + _aside(len(self.run_lengths), "joined runs", above=1),
            "Parcels": f"{n_parcels:,}" + _aside(left_out["parcel"], "dropped"),
            "Atlas": self.atlas.name if self.atlas else "none",
            "Repetition time": "unknown" if self.t_r is None else f"{self.t_r:g} s",
        }
        if self.timing == "free":
            summary["Timing"] = "free"
            if self.t_r is None and len(known := self.runs["t_r"].dropna()):
                summary["Repetition time"] = f"{known.min():g}–{known.max():g} s"
        if len(self.quality):
            censored = self.quality["n_censored"].sum() / self.quality["n_volumes"].sum()
            summary["Censored"] = f"{censored:.1%} of volumes"
        for name, key in (("Source", "source"), ("Task", "task"), ("Scaling", "standardize")):
            if self.provenance.get(key):
                summary[name] = str(self.provenance[key])
        return summary


def check_timing(timing: object) -> None:
    """Refuse a timing that does not exist."""
    if timing not in get_args(Timing):
        raise InputError(f"timing is {timing!r}. Use 'locked' or 'free'.")


def cohort_of(held: HeldRuns, **fields: Any) -> Cohort:
    """Make the cohort that holds these runs."""
    return Cohort(**{"timeseries": held.joined, **fields}, _origin=_Origin(held))


def runs_of(cohort: Cohort, row: int) -> list[ScaledRun]:
    """Give one row's runs in time order, with the values that they have in `timeseries`."""
    if held := cohort._origin.held:
        runs = [held.scaled(run) for run in held.rows[row]]
        if held.joined is None or held.layout.on_disk:
            return runs
        scales = [run.scale for run in runs]  # The user may have written to a view in memory.
    else:
        scales = [np.ones(len(cohort.labels)) for _ in cohort._lengths()]
    parts = np.split(np.asarray(cohort.timeseries[row]), np.cumsum(cohort._lengths())[:-1])
    return [ScaledRun(*run) for run in zip(parts, scales, strict=True)]


def stored_runs(cohort: Cohort) -> list[list[StoredRun]]:
    """Give each row's runs as they were read, or nothing for a cohort that is only an array."""
    return cohort._origin.held.rows if cohort._origin.held else []


def scales_of(cohort: Cohort) -> np.ndarray:
    """Give every run's `ScaledRun.scale`, in the order of ``cohort.runs``, reading no series."""
    if held := cohort._origin.held:
        return np.array([held.scale(run) for row in held.rows for run in row])
    return np.ones((len(cohort) * len(cohort._lengths()), len(cohort.labels)))


def people_of(cohort: Cohort) -> list[str]:
    """Give each row's person, which is its subject unless sessions are split."""
    if cohort.split_sessions:
        return [person_and_session(row)[0] for row in cohort.subjects]
    return list(cohort.subjects)


def _aside(count: int, what: str, above: int = 0) -> str:
    return f" ({count:,} {what})" if count > above else ""


# The series that a user passes to `Cohort`: an array, or lists of runs of any length.


def as_series(given: Any) -> np.ndarray:
    """Give an array of shape (n_subjects, n_times, n_parcels), with NaN where it was masked."""
    has_masks = isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))
    series = np.ma.stack(given) if has_masks else np.asanyarray(given)
    return _real(series, 3, "timeseries", "(n_subjects, n_times, n_parcels)")


def is_ragged(given: Any) -> bool:
    """Tell a list that no 3-D array can stand for."""
    if not isinstance(given, list | tuple):
        return False
    return any(map(_lists_runs, given)) or len({np.shape(row)[:1] for row in given}) > 1


def hold_ragged(given: Sequence[Any], labels: Sequence[str]) -> HeldRuns:
    """Hold each subject's array, or list of arrays, as it is."""
    spool = Spool(None)
    rows: list[list[StoredRun]] = []
    for position, row in enumerate(given):
        runs = row if _lists_runs(row) else [row]
        rows.append([])
        for n, values in enumerate(runs):
            source = f"timeseries[{position}]" + (f"[{n}]" if runs is row else "")
            load = partial(_real, np.asanyarray(values), 2, source, "(n_times, n_parcels)")
            series = RunSeries("", f"run-{n + 1}" if len(runs) > 1 else "", source, load)
            rows[-1].append(StoredRun(series, labels, spool, screen=False))
    everything = [run for row in rows for run in row]
    dropped = np.all([np.isnan(run.moments.mean) for run in everything], axis=0)
    return HeldRuns(rows, "none", dropped, layout_of(everything, None))


def _lists_runs(row: Any) -> bool:
    return isinstance(row, list | tuple) and len(row) > 0 and np.ndim(row[0]) == 2


def _real(values: np.ndarray, ndim: int, name: str, shape: str) -> np.ndarray:
    if values.ndim != ndim or values.dtype.kind not in "fiu":
        raise InputError(
            f"{name} holds {values.dtype} in the shape {values.shape}. "
            f"Give real numbers in the shape {shape}."
        )
    if np.ma.is_masked(values):
        return np.where(np.ma.getmask(values), np.nan, np.ma.getdata(values))
    return np.ma.getdata(values)


# Choosing some of a cohort's rows, and the rows of its tables that go with them.


def positions_of(rows: Any, subjects: Sequence[str]) -> np.ndarray:
    """Turn positions, a slice, a mask or IDs into distinct positions from 0."""
    if isinstance(rows, tuple) and len(rows) == 2 and rows[1] is Ellipsis:
        rows = rows[0]  # As scikit-learn asks.
    everyone = np.arange(len(subjects))
    try:
        positions = everyone[rows if isinstance(rows, slice) else _as_index(rows, subjects)]
    except (IndexError, TypeError) as error:
        raise InputError(
            f"Could not choose among the cohort's {len(subjects)} subjects: {error}. Give "
            "positions from 0, a mask with no missing value, or a list of subject IDs as text."
        ) from error
    if not len(positions):
        raise InputError("The selection holds no subject. Check the mask or the list.")
    check_distinct([subjects[row] for row in positions], "The chosen subjects")
    return positions


def take_series(timeseries: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Take rows of an array, onto disk if it is mapped from there."""
    if not isinstance(timeseries, np.memmap):
        return timeseries[positions]
    shape = (len(positions), *timeseries.shape[1:])
    rows = (timeseries[row] for row in positions)
    return stack(rows, shape, Placement(timeseries.dtype, on_disk=True))


def quality_of(quality: pd.DataFrame, chosen: list[str], among: list[str]) -> pd.DataFrame:
    """Keep the chosen subjects' runs, in their order."""
    if "subject" not in quality:
        return quality
    runs = dict(zip(among, match_ids(quality["subject"], among), strict=True))
    rows = [row for subject in chosen for row in runs[subject]]
    return quality.iloc[rows].reset_index(drop=True)


def exclusions_of(exclusions: pd.DataFrame, chosen: list[str], among: list[str]) -> pd.DataFrame:
    """Drop what was cut from the subjects who were not chosen. The rest still holds."""
    everyone, others = set(among), set(among) - set(chosen)

    def owner(name: str) -> str:
        while name and name not in everyone:
            name = name.rpartition("_")[0]
        return name

    is_theirs = exclusions["name"].map(lambda name: owner(str(name)) in others).astype(bool)
    is_cut = exclusions["kind"].isin(["run", "volumes"])
    return exclusions[~(is_theirs & is_cut)].reset_index(drop=True)


def _as_index(rows: Any, subjects: Sequence[str]) -> np.ndarray:
    if isinstance(rows, tuple):
        raise TypeError("a cohort has one axis, and .timeseries has the others")
    items = np.atleast_1d(np.asarray(rows, dtype=object))
    kind = pd.api.types.infer_dtype(items, skipna=False)
    if items.ndim > 1 or kind not in ("boolean", "string", "integer", "empty"):
        raise TypeError(f"the selection holds {kind} values in the shape {items.shape}")
    if kind == "boolean":
        return np.array(by_subject(rows, subjects, "The mask"), dtype=bool)
    if kind != "string":
        return items.astype(int)
    asked = match_ids(items, subjects)
    found = {item: row for row, own in enumerate(asked) for item in own}
    if unknown := [name for item, name in enumerate(items) if item not in found]:
        raise InputError(
            f"The cohort has no subject {distinct(unknown)}. It has {distinct(subjects)}, "
            "and its exclusions table says who was left out."
        )
    return np.array([found[item] for item in range(len(items))])
