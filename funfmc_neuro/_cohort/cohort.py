"""The container that keeps series and their labels together."""

import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast, get_args

import numpy as np
import pandas as pd

from .._defaults import TIMING, Timing
from .._support.errors import InputError
from .._support.wording import count, distinct
from .participants import add_measures, join_participants
from .provenance import Provenance
from .run_store import RunStore, check_distinct
from .subjects import by_subject, match_ids, person_and_session

if TYPE_CHECKING:
    from .._atlas.atlas import Atlas

logger = logging.getLogger(__name__)


class Exclusion(NamedTuple):
    """One row of the exclusions table."""

    kind: Literal["subject", "run", "parcel", "volumes", "file"]
    name: str
    reason: str


class Headcount(NamedTuple):
    """People and their sessions, counted apart. A person whose runs are joined has one session."""

    n_people: int
    n_sessions: int

    @classmethod
    def of(cls, rows: Sequence[str]) -> "Headcount":
        """Count rows whose IDs may name a session, as in ``sub-01_ses-2``."""
        return cls(len({person_and_session(row)[0] for row in rows}), len(rows))

    def __str__(self) -> str:
        people = f"{self.n_people:,} {'person' if self.n_people == 1 else 'people'}"
        is_once = self.n_sessions == self.n_people
        return people if is_once else f"{people} in {count(self.n_sessions, 'session')}"


class _Origin(NamedTuple):
    """What a cohort was made with, by which its copy tells what `dataclasses.replace` changed."""

    store: RunStore | None = None
    subjects: tuple[str, ...] = ()
    participants: pd.DataFrame | None = None
    measured: tuple[str, ...] = ()  # The columns of `participants` that come from `store`.


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """Parcel series of several subjects, with what is known about them.

    ``cohort[rows]`` is the cohort of some subjects, chosen by positions, a slice, a mask or IDs.

    Attributes
    ----------
    timeseries : ndarray of shape (n_subjects, n_times, n_parcels)
        The runs on one time axis: cropped, standardized and joined. It is read-only: give other
        values with `dataclasses.replace`. A censored volume is a row of NaN, and a masked value
        becomes NaN. A dropped parcel is NaN in every subject, so that columns always follow
        `labels`. A large cohort is mapped from disk. Under free timing, it can be given as a list
        with each subject's array, or list of arrays, of any length, and can be read only if
        everyone's runs have the same lengths.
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
        ``"auto"``, the default, becomes free if the provenance's ``task`` is rest.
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
        check_timing(self.timing)
        origin = self._origin
        store = _store_for(vars(self).pop("timeseries"), self.run_lengths, origin.store)
        if len(self.run_lengths) or len(store.run_lengths) > 1:
            object.__setattr__(self, "run_lengths", store.run_lengths)
        object.__setattr__(self, "provenance", Provenance(self.provenance or {}))
        timing = "locked" if is_locked(self.timing, self.provenance.task) else "free"
        object.__setattr__(self, "timing", timing)
        self._check(store)
        table, measured = self._joined_participants(origin, store)
        object.__setattr__(self, "participants", table)
        object.__setattr__(self, "_origin", _Origin(store, tuple(self.subjects), table, measured))

    if not TYPE_CHECKING:  # Which would take any misspelt attribute for this.

        def __getattr__(self, name):
            if name == "timeseries":
                return store_of(self).on_one_axis()
            raise AttributeError(f"'Cohort' object has no attribute {name!r}", name=name, obj=self)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of subjects, volumes (in the longest row) and parcels."""
        return store_of(self).shape

    @property
    def headcount(self) -> Headcount:
        """The numbers of people and of sessions, which differ where sessions are split."""
        return Headcount(len(set(people_of(self))), len(self))

    @property
    def runs(self) -> pd.DataFrame:
        """Each run's ``subject``, ``session``, ``run``, ``t_r`` and ``length`` before cropping."""
        store = store_of(self)
        if store.runs:
            table = [
                (subject, run.session, run.run, self.t_r or run.t_r, run.length)
                for subject, row in zip(self.subjects, store.runs, strict=True)
                for run in row
            ]
        else:
            table = [
                (subject, None, f"run-{number}" if len(row) > 1 else "", self.t_r, len(run))
                for subject, row in zip(self.subjects, store.series, strict=True)
                for number, run in enumerate(row, 1)
            ]
        columns = ["subject", "session", "run", "t_r", "length"]
        return pd.DataFrame(table, columns=columns).astype({"t_r": float})

    def __len__(self) -> int:
        return len(self.subjects)

    def __getitem__(self, rows: Any) -> "Cohort":
        positions = _positions_of(rows, self.subjects)
        subjects = [self.subjects[row] for row in positions]
        participants = self.participants.iloc[positions]
        store = store_of(self).take(positions)
        return replace(
            self,
            timeseries=None,  # type: ignore[arg-type]
            run_lengths=self.run_lengths if store_of(self).run_lengths else store.run_lengths,
            subjects=subjects,
            exclusions=_exclusions_of(self.exclusions, subjects, self.subjects),
            quality=_quality_of(self.quality, positions, self.subjects),
            participants=participants,
            _origin=_Origin(store, tuple(subjects), participants, self._origin.measured),
        )

    __iter__ = None  # Python would loop by indexing, and `"sub-01" in cohort` would be False.

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.timeseries, dtype, copy=copy)

    def _joined_participants(
        self, origin: _Origin, store: RunStore
    ) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """Follow the subjects by ID, and measure again if they or their series are new."""
        table = pd.DataFrame() if self.participants is None else self.participants
        is_inherited = table is origin.participants
        if is_inherited and store is origin.store and tuple(self.subjects) == origin.subjects:
            return table.copy(), origin.measured
        if is_inherited:
            table = table.drop(columns=list(origin.measured), errors="ignore")
        table = join_participants(
            table, self.subjects, must_match=not is_inherited, by_session=self.split_sessions
        )
        return table, add_measures(table, store.runs) if store.runs else ()

    def _check(self, store: RunStore) -> None:
        if self.timing == "locked" and not store.run_lengths:
            raise InputError(
                "The subjects' series differ in length, and locked timing needs one time axis. "
                'Crop them, or pass timing="free" (--timing free) to keep them whole.'
            )
        for what, axis in (("subjects", 0), ("labels", 2)):
            names = [str(name) for name in getattr(self, what)]
            if len(names) != store.shape[axis]:
                raise InputError(
                    f"There are {len(names)} {what} for series of shape {store.shape}. "
                    "Check that the axes are (n_subjects, n_times, n_parcels)."
                )
            check_distinct(names, f"The cohort's {what}")
            object.__setattr__(self, what, names)
        cortex = self.atlas.cortex_alone if self.atlas else None
        if cortex and self.labels == list(cortex.parcels["name"]):
            logger.info(
                "The labels are those of the cortex of %s, which is used alone.", cortex.name
            )
            object.__setattr__(self, "atlas", cortex)
        elif self.atlas is not None and self.labels != list(self.atlas.parcels["name"]):
            raise InputError(
                f"The labels are not the parcels of {self.atlas.name} in its order. "
                "Reorder the columns, or let load_timeseries match them by name."
            )
        if self.t_r is not None and not 0 < self.t_r < math.inf:
            raise InputError(f"t_r is {self.t_r}. Give the repetition time in seconds, or None.")

    def __repr__(self) -> str:
        atlas = f", {self.atlas.name}" if self.atlas else ""
        rows = self.headcount if self.split_sessions else f"{len(self)} subjects"
        timing = ", free timing" if self.timing == "free" else ""
        sizes = f"{rows} × {self._volumes()} volumes × {self.shape[2]} parcels"
        return f"<Cohort: {sizes}{atlas}{timing}>"

    def _volumes(self, spec: str = "") -> str:
        totals = [sum(lengths) for lengths in store_of(self).lengths]
        return "–".join(format(n, spec) for n in sorted({min(totals), max(totals)}))

    def _repr_html_(self) -> str:
        html = pd.Series(self._summary()).to_frame().to_html(header=False, border=0)
        html = f"<p><b>Cohort</b></p>{html}"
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
            "Subjects": (str(self.headcount) if self.split_sessions else f"{n_subjects:,}")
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
        raise InputError(f"timing is {timing!r}. Use 'auto', 'locked' or 'free'.")


def is_locked(timing: Timing, task: str | None) -> bool:
    """Tell whether time is locked. Under ``"auto"`` it is, unless the task is some kind of rest."""
    is_rest = "rest" in re.sub("forr?est|interest|restaurant", "", str(task).lower())
    return timing == "locked" or (timing == "auto" and not is_rest)


def cohort_of(store: RunStore, **fields: Any) -> Cohort:
    """Make the cohort of a loader's store."""
    fields |= {"timeseries": None, "run_lengths": store.run_lengths}
    return Cohort(**fields, _origin=_Origin(store))


def store_of(cohort: Cohort) -> RunStore:
    """Give the store behind a cohort."""
    return cast(RunStore, cohort._origin.store)


def people_of(cohort: Cohort) -> list[str]:
    """Give each row's person, which is its subject unless sessions are split."""
    if cohort.split_sessions:
        return [person_and_session(row)[0] for row in cohort.subjects]
    return list(cohort.subjects)


def _store_for(timeseries: Any, run_lengths: Sequence[int], inherited: RunStore | None) -> RunStore:
    """Keep the store of the cohort that is being copied, unless its series were replaced."""
    if inherited and (timeseries is None or timeseries is inherited.joined):
        is_one_run = not len(run_lengths) and len(inherited.run_lengths) == 1
        if is_one_run or tuple(run_lengths) == inherited.run_lengths:
            return inherited
        timeseries = inherited.on_one_axis()
    return RunStore.of_arrays(timeseries, run_lengths)


def _aside(number: int, what: str, above: int = 0) -> str:
    return f" ({number:,} {what})" if number > above else ""


# Choosing some of a cohort's rows, and the rows of its tables that go with them.


def _positions_of(rows: Any, subjects: Sequence[str]) -> list[int]:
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
    return positions.tolist()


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


def _quality_of(quality: pd.DataFrame, chosen: list[int], among: list[str]) -> pd.DataFrame:
    """Keep the runs of the subjects at some positions, in their order."""
    if "subject" not in quality:
        return quality
    runs = match_ids(quality["subject"], among)
    return quality.iloc[[row for own in chosen for row in runs[own]]].reset_index(drop=True)


def _exclusions_of(exclusions: pd.DataFrame, chosen: list[str], among: list[str]) -> pd.DataFrame:
    """Drop what was cut from the subjects who were not chosen. The rest still holds."""
    everyone, others = set(among), set(among) - set(chosen)

    def owner(name: str) -> str:
        while name and name not in everyone:
            name = name.rpartition("_")[0]
        return name

    is_theirs = exclusions["name"].astype(str).map(owner).isin(others)
    return exclusions[~(is_theirs & exclusions["kind"].isin(["run", "volumes"]))].reset_index(
        drop=True
    )
