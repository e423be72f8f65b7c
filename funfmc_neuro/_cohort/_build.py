"""From runs to a cohort, one run in memory at a time."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from .._atlas import Atlas
from .._defaults import MAX_MISSING, MIN_RETAINED, TIMING, Standardize, Timing
from .._errors import InputError, warn
from .._limits import check_size
from .._parallel import map_tasks
from .._tables import warn_of_lookalikes
from . import _rules
from ._cohort import Cohort, Exclusion, check_timing, cohort_of
from ._held import HeldRuns, layout_of
from ._runs import RunSeries, StoredRun
from ._sessions import by_session
from ._storage import Folder, Spool, check_disk

logger = logging.getLogger(__name__)


def build_cohort(
    runs: Iterable[RunSeries],
    *,
    labels: Sequence[str],
    atlas: Atlas | None,
    standardize: Standardize,
    min_retained: float = MIN_RETAINED,
    max_missing: float = MAX_MISSING,
    timing: Timing = TIMING,
    split_sessions: bool = False,
    exclusions: Iterable[Exclusion] = (),
    provenance: dict[str, Any] | None = None,
    participants: pd.DataFrame | None = None,
    scratch_dir: Folder = None,
) -> Cohort:
    """Store `runs`, and apply the rules of who stays. Locked timing puts them on one time axis.

    Subjects keep the order in which they first appear. `exclusions` and `provenance` are the
    reader's, and the rules add theirs. `participants` is joined by ID.
    """
    if standardize not in get_args(Standardize):
        raise InputError(f"standardize is {standardize!r}. Use 'zscore', 'psc' or 'none'.")
    check_rules(min_retained, max_missing, timing)
    runs, log = list(runs), list(exclusions)
    if not runs:
        raise _nobody_left(log)
    notes = list((provenance or {}).get("notes", ()))
    is_locked = timing == "locked"
    chosen = _rules.gather_runs(by_session(runs) if split_sessions else runs)
    warn_of_lookalikes(dict.fromkeys(run.subject for run in runs), "The list of subjects")
    if split_sessions:
        warn_of_lookalikes((run.session for run in runs if run.session), "The list of sessions")
    if is_locked:
        chosen = _rules.choose_runs(chosen, log, notes)
    check_size("The cohort", n_subjects=len(chosen), n_parcels=len(labels))
    t_r = _rules.common_t_r((run for own in chosen.values() for run in own), is_locked)

    subjects = _read(chosen, labels, scratch_dir)
    if is_locked:
        _rules.exclude_short_runs(subjects, log)
    else:
        _rules.drop_empty_runs(subjects, log)
    _rules.exclude_censored(subjects, min_retained, log)
    if is_locked:
        _rules.crop_runs(subjects, labels, log)
    dropped = _rules.drop_parcels(subjects, labels, max_missing, log)
    if not subjects:
        raise _nobody_left(log)
    held = _hold(list(subjects.values()), standardize, dropped, scratch_dir)

    _report(log, len(subjects))
    settings = {
        "standardize": held.standardize,
        "min_retained": min_retained,
        "max_missing": max_missing,
        **({} if is_locked else {"timing": timing}),
        **({"split_sessions": True} if split_sessions else {}),
    }
    return cohort_of(
        held,
        subjects=list(subjects),
        labels=list(labels),
        atlas=atlas,
        t_r=t_r,
        exclusions=pd.DataFrame(log, columns=list(Exclusion._fields)),
        run_lengths=held.run_lengths(),
        quality=_quality(subjects),
        provenance=settings | (provenance or {}) | ({"notes": notes} if notes else {}),
        participants=participants,
        timing=timing,
        split_sessions=bool(split_sessions),
    )


def check_rules(min_retained: float, max_missing: float, timing: str) -> None:
    """Refuse settings that are out of range."""
    check_timing(timing)
    for name, share in (("min_retained", min_retained), ("max_missing", max_missing)):
        if not isinstance(share, Real) or not 0 <= share <= 1:
            raise InputError(f"{name} is {share!r}. Give a share from 0 to 1.")


def _read(
    chosen: dict[str, list[RunSeries]], labels: Sequence[str], scratch_dir: Folder
) -> _rules.Subjects:
    spool = Spool(scratch_dir)

    def store(runs: list[RunSeries]) -> list[StoredRun]:
        return [StoredRun(run, labels, spool) for run in runs]

    first, *others = chosen.values()
    stored = [store(first)]
    n_values = len(chosen) * sum(run.n_times for run in stored[0]) * len(labels)
    check_disk("The cohort", n_values, scratch_dir)
    stored += map_tasks(store, others, n_jobs=1, progress="Reading series", local=True)
    return dict(zip(chosen, stored, strict=True))


def _hold(
    rows: list[list[StoredRun]], standardize: Standardize, dropped: np.ndarray, scratch_dir: Folder
) -> HeldRuns:
    """Settle how the runs will be shown, and refuse now those that can't be."""
    runs = [run for row in rows for run in row]
    check_size("The joined series", n_times=max(sum(run.n_times for run in row) for row in rows))
    if standardize != "none" and min(run.n_times for run in runs) == 1:
        warn(
            "Each run has one time point, so it can't be standardized over time, and its values "
            "are used as they are. Pass --standardize none for scalar data."
        )
        standardize = "none"
    held = HeldRuns(rows, standardize, dropped, layout_of(runs, scratch_dir))
    for run in runs:
        if standardize == "psc":
            _check_baseline(run.observed()[:, ~dropped], run.source)
        elif standardize == "none":
            held.scaled(run)  # Only unscaled values can be out of the layout's range.
    return held


def _check_baseline(observed: np.ndarray, source: str) -> None:
    if (np.abs(observed.mean(axis=0)) < observed.std(axis=0)).any():
        raise InputError(
            f"{source} is centred near zero, so it has no baseline for percent signal change. "
            "Use --standardize zscore or none."
        )


def _quality(subjects: _rules.Subjects) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "subject": subject,
            "run": run.run,
            "n_volumes": run.n_times,
            "n_censored": int(run.censored.sum()),
            "mean_fd": run.mean_fd,
            "min_coverage": run.min_coverage,
        }
        for subject, runs in subjects.items()
        for run in runs
    )


def _report(log: list[Exclusion], n_kept: int) -> None:
    for kind, count in Counter(entry.kind for entry in log).items():
        first = next(entry for entry in log if entry.kind == kind)
        more = f" (and {count - 1:,} more in the exclusions table)" if count > 1 else ""
        what = "volumes of" if kind == "volumes" else kind
        logger.info("Left out %s %s: %s%s", what, first.name, first.reason, more)
    lost = {entry.name: entry.reason for entry in log if entry.kind == "subject"}
    if 5 * len(lost) >= len(lost) + n_kept:
        subject, reason = next(iter(lost.items()))
        warn(
            f"{len(lost)} of {len(lost) + n_kept} subjects were excluded, among them {subject} "
            f"({reason}). The rest may not represent the cohort: see the exclusions table."
        )


def _nobody_left(log: list[Exclusion]) -> InputError:
    lost = [entry for entry in log if entry.kind == "subject"] or log
    examples = "; ".join(f"{entry.name}: {entry.reason}" for entry in lost[:3])
    return InputError(
        f"No subject is left in the cohort ({examples or 'there are no runs'}). Check the series "
        "and the selection, or loosen --min-retained, --min-coverage or --max-missing."
    )
