"""From runs to a cohort, one run in memory at a time."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any, get_args

import numpy as np
import pandas as pd

from .._atlas import Atlas
from .._errors import InputError, warn
from .._limits import check_size
from .._parallel import map_tasks
from . import _rules
from ._cohort import Cohort, Exclusion
from ._runs import HeldRun, RunSeries
from ._standardize import Standardize, standardize_run
from ._storage import Folder, Spool, check_disk, stack

logger = logging.getLogger(__name__)


def build_cohort(
    runs: Iterable[RunSeries],
    *,
    labels: Sequence[str],
    atlas: Atlas | None,
    standardize: Standardize,
    min_retained: float = 0.5,
    max_missing: float = 0.05,
    exclusions: Iterable[Exclusion] = (),
    provenance: dict[str, Any] | None = None,
    scratch_dir: Folder = None,
) -> Cohort:
    """Apply the cohort's rules to `runs`, standardize each, and join them in time.

    Subjects keep the order in which they first appear. `exclusions` and `provenance` are the
    reader's, and the rules add theirs.
    """
    _check_settings(standardize, min_retained, max_missing)
    runs, log = list(runs), list(exclusions)
    if not runs:
        raise _nobody_left(log)
    chosen = _rules.choose_runs(runs, log)
    check_size("The cohort", n_subjects=len(chosen), n_parcels=len(labels))
    t_r = _rules.common_t_r(run for own in chosen.values() for run in own)

    with closing(Spool(scratch_dir)) as spool:
        subjects = _read(chosen, labels, spool, scratch_dir)
        _rules.exclude_short_runs(subjects, log)
        _rules.exclude_censored(subjects, min_retained, log)
        _rules.crop_runs(subjects, labels, log)
        dropped = _rules.drop_parcels(subjects, labels, max_missing, log)
        if not subjects:
            raise _nobody_left(log)

        run_lengths = tuple(run.n_times for run in next(iter(subjects.values())))
        check_size("The joined series", n_times=sum(run_lengths))
        standardize = _possible_scaling(standardize, run_lengths)
        timeseries = stack(
            (_join(own, standardize, dropped) for own in subjects.values()),
            (len(subjects), sum(run_lengths), len(labels)),
            any(run.is_double for own in subjects.values() for run in own),
            scratch_dir,
        )

    _report(log, len(subjects))
    settings = {
        "standardize": standardize,
        "min_retained": min_retained,
        "max_missing": max_missing,
    }
    return Cohort(
        timeseries,
        list(subjects),
        list(labels),
        atlas=atlas,
        t_r=t_r,
        exclusions=pd.DataFrame(log, columns=list(Exclusion._fields)),
        run_lengths=run_lengths,
        quality=_quality(subjects),
        provenance=settings | (provenance or {}),
    )


def _check_settings(standardize: str, min_retained: float, max_missing: float) -> None:
    if standardize not in get_args(Standardize):
        raise InputError(f"standardize is {standardize!r}. Use 'zscore', 'psc' or 'none'.")
    for name, share in (("min_retained", min_retained), ("max_missing", max_missing)):
        if not 0 <= share <= 1:
            raise InputError(f"{name} is {share}. Give a share from 0 to 1.")


def _read(
    chosen: dict[str, list[RunSeries]], labels: Sequence[str], spool: Spool, scratch_dir: Folder
) -> _rules.Subjects:
    def hold(runs: list[RunSeries]) -> list[HeldRun]:
        return [HeldRun(run, labels, spool) for run in runs]

    first, *others = chosen.values()
    held = [hold(first)]
    n_values = len(chosen) * sum(run.n_times for run in held[0]) * len(labels)
    check_disk("The cohort", n_values, scratch_dir)
    held += map_tasks(hold, others, n_jobs=1, progress="Reading series", local=True)
    return dict(zip(chosen, held, strict=True))


def _possible_scaling(standardize: Standardize, run_lengths: tuple[int, ...]) -> Standardize:
    if standardize == "none" or min(run_lengths) > 1:
        return standardize
    warn(
        "Each run has one time point, so it can't be standardized over time, and its values are "
        "used as they are. Pass --standardize none for scalar data."
    )
    return "none"


def _join(runs: list[HeldRun], standardize: Standardize, dropped: np.ndarray) -> np.ndarray:
    parts = []
    for run in runs:
        values = run.values()
        if standardize == "psc":
            _check_baseline(values[~run.censored][:, ~dropped], run.series.source)
        parts.append(standardize_run(values, standardize))
    joined = np.concatenate(parts)
    joined[:, dropped] = np.nan
    return joined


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
            "run": run.series.run,
            "n_volumes": run.n_times,
            "n_censored": int(run.censored.sum()),
            "mean_fd": run.series.mean_fd,
            "min_coverage": run.series.min_coverage,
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
