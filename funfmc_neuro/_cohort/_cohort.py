"""The container that keeps series and their labels together."""

import math
from collections import Counter
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError

if TYPE_CHECKING:
    from .._atlas import Atlas


class Exclusion(NamedTuple):
    """One row of the exclusions table."""

    kind: Literal["subject", "run", "parcel", "volumes"]
    name: str
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """Parcel series of several subjects on one time axis.

    Attributes
    ----------
    timeseries : ndarray of shape (n_subjects, n_times, n_parcels)
        A censored volume is a row of NaN. A dropped parcel is NaN in every subject, so that
        columns always follow `labels`. A large cohort is mapped from disk.
    subjects : list of str
        Subject IDs.
    labels : list of str
        Parcel names.
    atlas : Atlas or None
        The atlas whose parcels the columns are, in its order.
    t_r : float or None
        Repetition time in seconds.
    exclusions : pandas.DataFrame
        What was left out: ``kind``, ``name`` and ``reason``.
    run_lengths : tuple of int
        Volumes in each of the runs that were joined in time. Empty means one run.
    quality : pandas.DataFrame
        One row for each run used: ``subject``, ``run``, ``n_volumes``, ``n_censored``,
        ``mean_fd`` (mm) and ``min_coverage``, NaN where unknown.
    provenance : dict
        How the series were made, as plain JSON values.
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
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        timeseries = np.asanyarray(self.timeseries)
        if timeseries.ndim != 3 or timeseries.dtype.kind not in "fiu":
            raise InputError(
                f"timeseries holds {timeseries.dtype} in the shape {timeseries.shape}. "
                "Give real numbers in the shape (n_subjects, n_times, n_parcels)."
            )
        object.__setattr__(self, "timeseries", timeseries)
        for what, axis in (("subjects", 0), ("labels", 2)):
            names = [str(name) for name in getattr(self, what)]
            if len(names) != timeseries.shape[axis]:
                raise InputError(
                    f"There are {len(names)} {what} for series of shape {timeseries.shape}. "
                    "Check that the axes are (n_subjects, n_times, n_parcels)."
                )
            check_distinct(names, f"The cohort's {what}")
            object.__setattr__(self, what, names)
        if self.atlas is not None and self.labels != list(self.atlas.parcels["name"]):
            raise InputError(
                f"The labels are not the parcels of {self.atlas.name} in its order. "
                "Reorder the columns, or let load_timeseries match them by name."
            )
        if self.t_r is not None and not 0 < self.t_r < math.inf:
            raise InputError(f"t_r is {self.t_r}. Give the repetition time in seconds, or None.")
        lengths = self.run_lengths
        if len(lengths) and (sum(lengths) != timeseries.shape[1] or min(lengths) < 1):
            raise InputError(
                f"run_lengths is {lengths}, and there are {timeseries.shape[1]} volumes. "
                "Give positive lengths with that sum."
            )

    def __repr__(self) -> str:
        n_subjects, n_times, n_parcels = self.timeseries.shape
        atlas = f", {self.atlas.name}" if self.atlas else ""
        return f"<Cohort: {n_subjects} subjects × {n_times} volumes × {n_parcels} parcels{atlas}>"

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
        n_subjects, n_times, n_parcels = self.timeseries.shape
        left_out = Counter(self.exclusions["kind"])
        summary = {
            "Subjects": f"{n_subjects:,}" + _aside(left_out["subject"], "more excluded"),
            "Volumes": f"{n_times:,}" + _aside(len(self.run_lengths), "joined runs", above=1),
            "Parcels": f"{n_parcels:,}" + _aside(left_out["parcel"], "dropped"),
            "Atlas": self.atlas.name if self.atlas else "none",
            "Repetition time": "unknown" if self.t_r is None else f"{self.t_r:g} s",
        }
        if len(self.quality):
            censored = self.quality["n_censored"].sum() / self.quality["n_volumes"].sum()
            summary["Censored"] = f"{censored:.1%} of volumes"
        for name, key in (("Source", "source"), ("Task", "task"), ("Scaling", "standardize")):
            if self.provenance.get(key):
                summary[name] = str(self.provenance[key])
        return summary


def check_distinct(names: list[str], what: str) -> None:
    """Refuse names that repeat, since tables are joined by them."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{what} hold {repeated[0]!r} more than once. Give each its own name.")


def _aside(count: int, what: str, above: int = 0) -> str:
    return f" ({count:,} {what})" if count > above else ""
