"""Who and what stays in a cohort. Each rule removes from `subjects` and adds to `log`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from .._errors import InputError, warn
from ._cohort import Exclusion
from ._labels import common_labels
from ._runs import RunSeries, StoredRun, natural_key, run_name

Subjects = dict[str, list[StoredRun]]

_UNLESS_FREE = " (--timing free keeps it)"
_TR_TOLERANCE = 1e-3  # Seconds. Scanners and converters round differently.


def gather_runs(runs: Iterable[RunSeries]) -> dict[str, list[RunSeries]]:
    """Give each subject's runs in order."""
    found: dict[str, dict[tuple[Any, ...], RunSeries]] = {}
    for run in runs:
        other = found.setdefault(run.subject, {}).setdefault(natural_key(run.run), run)
        if other is not run:
            raise InputError(
                f"{other.source} and {run.source} are the same run of {run.subject}. Keep one."
            )
    return {subject: [own[key] for key in sorted(own)] for subject, own in found.items()}


def choose_runs(
    gathered: dict[str, list[RunSeries]], log: list[Exclusion], notes: list[str]
) -> dict[str, list[RunSeries]]:
    """Give each subject the most common set of runs, in order, or exclude the subject."""
    labelled = common_labels(gathered, notes)
    found = {name: {key: run for key, (_, run) in own.items()} for name, own in labelled.items()}
    counts = Counter(tuple(sorted(own)) for own in found.values())
    commonest = sorted(keys for keys, count in counts.items() if count == max(counts.values()))
    # Of equally common sets, the one that the most subjects can supply.
    wanted = max(commonest, key=lambda keys: sum(own.keys() >= set(keys) for own in found.values()))
    names = {
        key: label or "a run with no number"
        for o in labelled.values()
        for key, (label, _) in o.items()
    }

    chosen = {}
    for subject, own in found.items():
        if lacking := [names[key] for key in wanted if key not in own]:
            reason = f"lacks {', '.join(lacking)}, of the cohort's most common set of runs"
            log.append(Exclusion("subject", subject, reason + _UNLESS_FREE))
            continue
        chosen[subject] = [own[key] for key in wanted]
        reason = "an extra run, outside the cohort's most common set of runs" + _UNLESS_FREE
        log += [Exclusion("run", _name(own[k]), reason) for k in sorted(own) if k not in wanted]
    return chosen


def common_t_r(runs: Iterable[RunSeries], must_agree: bool) -> float | None:
    """Give the repetition time of the runs that state one, if they agree."""
    known = sorted((run.t_r, run.source) for run in runs if run.t_r is not None)
    if not known:
        return None
    (shortest, first), (longest, last) = known[0], known[-1]
    if longest - shortest > _TR_TOLERANCE:
        if not must_agree:
            return None
        raise InputError(
            f"The cohort mixes repetition times: {shortest:g} s in {first} and {longest:g} s in "
            f"{last}. Locked timing needs one time axis, so select the runs of one TR, or pass "
            "--timing free."
        )
    return float(known[len(known) // 2][0])


def exclude_short_runs(subjects: Subjects, log: list[Exclusion]) -> None:
    """Exclude subjects with a run under 90% of that run's most common length."""
    usual = [_usual_length(slot) for slot in zip(*subjects.values(), strict=True)]
    for subject, runs in list(subjects.items()):
        for run, length in zip(runs, usual, strict=True):
            if 10 * run.n_times < 9 * length:
                reason = (
                    f"{run.run or 'the run'} has {run.n_times} volumes, "
                    f"under 90% of the most common length, {length}{_UNLESS_FREE}"
                )
                _exclude(subjects, subject, reason, log)
                break


def drop_empty_runs(subjects: Subjects, log: list[Exclusion]) -> None:
    """Under free timing, let a subject go on without a run that has nothing to vary."""
    reason = "has under two volumes that are not censored"
    for subject, runs in list(subjects.items()):
        if usable := [run for run in runs if run.n_kept > 1]:
            log += [Exclusion("run", _name(run), reason) for run in runs if run not in usable]
            subjects[subject] = usable
        else:
            _exclude(subjects, subject, reason, log)


def exclude_censored(subjects: Subjects, min_retained: float, log: list[Exclusion]) -> None:
    """Exclude subjects who keep too small a share of their volumes, or next to none of a run."""
    for subject, runs in list(subjects.items()):
        kept = [run.n_kept for run in runs]
        total = sum(run.n_times for run in runs)
        emptied = [run for run, n in zip(runs, kept, strict=True) if n < min(2, run.n_times)]
        if sum(kept) / total < min_retained:
            reason = (
                f"keeps {sum(kept)} of {total} volumes after censoring, "
                f"under --min-retained {min_retained:g}"
            )
            _exclude(subjects, subject, reason, log)
        elif emptied:
            reason = f"censoring leaves under two volumes of {emptied[0].run or 'the run'}"
            _exclude(subjects, subject, reason, log)


def crop_runs(subjects: Subjects, labels: Sequence[str], log: list[Exclusion]) -> None:
    """Crop each run at its end to the shortest in the cohort."""
    for slot in zip(*subjects.values(), strict=True):
        shortest = min(run.n_times for run in slot)
        for run in slot:
            if run.n_times > shortest:
                reason = f"cropped at the end from {run.n_times} to {shortest} volumes"
                reason += " (--timing free keeps them)"
                log.append(Exclusion("volumes", _name(run), reason))
                run.crop(shortest, labels)


def drop_parcels(
    subjects: Subjects, labels: Sequence[str], max_missing: float, log: list[Exclusion]
) -> np.ndarray:
    """Drop parcels and subjects until nothing is missing, and give the mask of dropped parcels.

    Nothing is imputed: neighbours drop out together, and would pass for a pair of pure parcels.
    """
    lacks = {name: np.any([run.missing for run in runs], axis=0) for name, runs in subjects.items()}
    for subject, missing in lacks.items():
        if 10 * missing.sum() > len(labels):
            reason = f"{missing.sum()} of {len(labels)} parcels are missing or constant, over 10%"
            _exclude(subjects, subject, reason, log)

    counts = sum((lacks[subject] for subject in subjects), np.zeros(len(labels), dtype=int))
    dropped = counts / max(len(subjects), 1) > max_missing
    for parcel in np.flatnonzero(dropped).tolist():
        reason = (
            f"missing or constant in {counts[parcel]} of {len(subjects)} subjects, "
            f"over --max-missing {max_missing:g}"
        )
        log.append(Exclusion("parcel", labels[parcel], reason))

    for subject in list(subjects):
        if names := list(compress(labels, lacks[subject] & ~dropped)):
            reason = f"missing or constant in parcels that the cohort keeps: {', '.join(names)}"
            _exclude(subjects, subject, reason, log)
    return dropped


def _usual_length(slot: Sequence[StoredRun]) -> int:
    counts = Counter(run.n_times for run in slot)
    usual = max(counts, key=lambda length: (counts[length], length))
    if len(counts) > 3 and 2 * counts[usual] < len(slot):
        warn(
            f"The runs have {len(counts)} different lengths, from {min(counts)} to {max(counts)} "
            "volumes. If censored volumes were cut out, the subjects are out of step: put those "
            "volumes back as rows of n/a. At rest, pass --timing free, which keeps every run whole."
        )
    return usual


def _exclude(subjects: Subjects, subject: str, reason: str, log: list[Exclusion]) -> None:
    del subjects[subject]
    log.append(Exclusion("subject", subject, reason))


def _name(run: RunSeries | StoredRun) -> str:
    return run_name(run.subject, run.run)
