"""The container that keeps series and their labels together."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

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
