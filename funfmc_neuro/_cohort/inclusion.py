"""From runs to a cohort: who and what stays, with a reason for each exclusion."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Sized
from contextlib import closing
from functools import partial
from itertools import chain, compress
from numbers import Real
from statistics import multimode
from typing import Any, get_args

import numpy as np
import pandas as pd

from .._defaults import MAX_MISSING, MIN_RETAINED, TIMING, Standardize, Timing
from .._support.errors import InputError, object_to, warn
from .._support.limits import check_size
from .._support.parallel import map_tasks
from .._support.text_tables import warn_of_lookalikes
from .._support.wording import natural_key
from .cohort import Cohort, Exclusion, check_timing, cohort_of, is_locked
from .expressions import UNKNOWN, UNMET, Condition
from .participants import MEASURED, add_measures
from .run_store import Folder, RunSeries, RunStore, Spool, StoredRun, check_disk
from .stimulus import put_in_step
from .subjects import by_session

logger = logging.getLogger(__name__)

_Offered = dict[str, list[RunSeries]]  # by subject
_Subjects = dict[str, list[StoredRun]]

_UNLESS_FREE = " (--timing free keeps it)"
_MOST_LOST = 0.1  # of the people or volumes, to a locking that nobody asked for
_TR_TOLERANCE = 1e-3  # Seconds. Scanners and converters round differently.


def build_cohort(
    runs: Iterable[RunSeries],
    *,
    labels: Sequence[str],
    standardize: Standardize,
    min_retained: float = MIN_RETAINED,
    max_missing: float = MAX_MISSING,
    timing: Timing = TIMING,
    split_sessions: bool = False,
    exclusions: Iterable[Exclusion] = (),
    provenance: dict[str, Any] | None = None,
    scratch_dir: Folder = None,
    participants: pd.DataFrame | None = None,
    where: str | None = None,
    **fields: Any,
) -> Cohort:
    """Store `runs`, and apply the rules of who stays. Locked timing puts them on one time axis.

    Subjects keep the order in which they first appear. `exclusions` and `provenance` are the
    reader's, and the rules add theirs. Other `fields`, such as the atlas, go to the cohort.
    `where` is a condition on the `participants`, or on what is measured here.
    """
    if standardize not in get_args(Standardize):
        raise InputError(f"standardize is {standardize!r}. Use 'zscore', 'psc' or 'none'.")
    check_rules(min_retained, max_missing, timing)
    runs, log = list(runs), list(exclusions)
    _check_anyone_left(runs, log)
    notes = list((provenance or {}).get("notes", ()))
    task = (provenance or {}).get("task")
    locks = is_locked(timing, task)
    if timing == "auto" and not locks:
        notes.append(f"Timing is free, since the task {task!r} is taken to be rest.")
        logger.info("%s For a film or a task, pass --timing locked.", notes[-1])
    chosen = offered = _gather_runs(by_session(runs) if split_sessions else runs)
    table = pd.DataFrame(index=list(offered)) if participants is None else participants
    condition = None if where is None else Condition.read(where, [*table, *MEASURED])
    # As early as it can be judged, so that whoever it leaves out costs the others nothing.
    if condition and condition.can_judge(table):
        _keep_where(condition, table, offered, log, notes)
    warn_of_lookalikes(dict.fromkeys(run.subject for run in runs), "The list of subjects")
    if split_sessions:
        warn_of_lookalikes((run.session for run in runs if run.session), "The list of sessions")
    if locks:
        chosen = _choose_runs(offered, log, notes)
    check_size("The cohort", n_subjects=len(chosen), n_parcels=len(labels))
    t_r = _common_t_r((run for own in chosen.values() for run in own), locks)
    if locks and t_r:
        chosen = put_in_step(chosen, t_r, notes)

    with closing(Spool(scratch_dir)) as spool:
        subjects = _read(chosen, labels, spool)
        if locks:
            _exclude_short_runs(subjects, offered if timing == "auto" else None, log)
        # Where people may have any number of runs, a bad one need not take its person along.
        screen = partial(_screen, subjects, log=log, by_run=not locks)
        screen(partial(_why_empty, may_be_scalar=locks))
        screen(partial(_why_censored, min_retained=min_retained))
        if locks:
            _crop_runs(subjects, labels, log)
        screen(_why_uncovered)
        if condition and subjects and not condition.can_judge(table):
            measured = table.loc[list(subjects)].copy()
            add_measures(measured, list(subjects.values()))
            _keep_where(condition, measured, subjects, log, notes)
        dropped = _drop_parcels(subjects, labels, max_missing, log)
        screen(partial(_why_incomplete, labels=labels, dropped=dropped))
        _check_anyone_left(subjects, log)
        rows = list(subjects.values())
        check_size("The joined series", n_times=max(sum(r.n_times for r in row) for row in rows))
        if standardize != "none" and any(run.n_times == 1 for run in chain(*rows)):
            warn(
                "Each run has one time point, so it can't be standardized over time, and its "
                "values are used as they are. Pass --standardize none for scalar data."
            )
            standardize = "none"
        store = RunStore.of_runs(rows, standardize, dropped, scratch_dir)

    _report(log, len(subjects))
    settings = {
        "standardize": standardize,
        "min_retained": min_retained,
        "max_missing": max_missing,
        **({} if locks else {"timing": "free"}),
        **({"split_sessions": True} if split_sessions else {}),
        **({"where": where} if condition else {}),
    }
    return cohort_of(
        store,
        subjects=list(subjects),
        labels=list(labels),
        t_r=t_r,
        exclusions=pd.DataFrame(log, columns=list(Exclusion._fields)),
        quality=_quality(subjects),
        provenance=settings | (provenance or {}) | ({"notes": notes} if notes else {}),
        timing="locked" if locks else "free",
        split_sessions=bool(split_sessions),
        participants=participants,
        **fields,
    )


def check_rules(min_retained: float, max_missing: float, timing: str) -> None:
    """Refuse settings that are out of range."""
    check_timing(timing)
    for name, share in (("min_retained", min_retained), ("max_missing", max_missing)):
        if not isinstance(share, Real) or not 0 <= share <= 1:
            raise InputError(f"{name} is {share!r}. Give a share from 0 to 1.")


def _read(chosen: _Offered, labels: Sequence[str], spool: Spool) -> _Subjects:
    def store(runs: list[RunSeries]) -> list[StoredRun]:
        return [StoredRun(run, labels, spool) for run in runs]

    first, *others = chosen.values()
    stored = [store(first)]
    n_values = len(chosen) * sum(run.n_times for run in stored[0]) * len(labels)
    check_disk("The cohort", n_values, spool.folder)
    stored += map_tasks(store, others, n_jobs=1, progress="Reading series", local=True)
    return dict(zip(chosen, stored, strict=True))


def _quality(subjects: _Subjects) -> pd.DataFrame:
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
    lost = {own.name: own.reason for own in log if own.kind == "subject"}
    lost = {name: reason for name, reason in lost.items() if reason not in (UNMET, UNKNOWN)}
    if 5 * len(lost) >= len(lost) + n_kept:
        subject, reason = next(iter(lost.items()))
        warn(
            f"{len(lost)} of {len(lost) + n_kept} subjects were excluded, among them {subject} "
            f"({reason}). The rest may not represent the cohort: see the exclusions table."
        )


def _check_anyone_left(left: Sized, log: list[Exclusion]) -> None:
    if not left:
        lost = [entry for entry in log if entry.kind == "subject"] or log
        examples = "; ".join(f"{entry.name}: {entry.reason}" for entry in lost[:3])
        raise InputError(
            f"No subject is left in the cohort ({examples or 'there are no runs'}). Check the "
            "series and the selection, or loosen --min-retained, --min-coverage or --max-missing."
        )


# Who and what stays in a cohort. Each rule removes from `subjects` and adds to `log`.


def _gather_runs(runs: Iterable[RunSeries]) -> _Offered:
    """Give each subject's runs in order."""
    found: dict[str, dict[tuple[Any, ...], RunSeries]] = {}
    for run in runs:
        other = found.setdefault(run.subject, {}).setdefault(natural_key(run.run), run)
        if other is not run:
            raise InputError(
                f"{other.source} and {run.source} are the same run of {run.subject}. Keep one."
            )
    return {subject: [own[key] for key in sorted(own)] for subject, own in found.items()}


def _choose_runs(gathered: _Offered, log: list[Exclusion], notes: list[str]) -> _Offered:
    """Give each subject the most common set of runs, in order, or exclude the subject."""
    labels = _common_labels([[run.run for run in own] for own in gathered.values()], notes)
    found = {
        subject: dict(zip(map(natural_key, own), runs, strict=True))
        for (subject, runs), own in zip(gathered.items(), labels, strict=True)
    }
    counts = Counter(tuple(sorted(own)) for own in found.values())
    commonest = sorted(keys for keys, count in counts.items() if count == max(counts.values()))
    # Of equally common sets, the one that the most subjects can supply.
    wanted = max(commonest, key=lambda keys: sum(own.keys() >= set(keys) for own in found.values()))
    names = {natural_key(label): label or "a run with no number" for label in chain(*labels)}

    chosen = {}
    for subject, own in found.items():
        if lacking := [names[key] for key in wanted if key not in own]:
            reason = f"lacks {', '.join(lacking)}, of the cohort's most common set of runs"
            log.append(Exclusion("subject", subject, reason + _UNLESS_FREE))
            continue
        chosen[subject] = [own[key] for key in wanted]
        reason = "an extra run, outside the cohort's most common set of runs" + _UNLESS_FREE
        log += [Exclusion("run", own[k].name, reason) for k in sorted(own) if k not in wanted]
    return chosen


def _common_t_r(runs: Iterable[RunSeries], must_agree: bool) -> float | None:
    """Give the repetition time of the runs that state one, if they agree."""
    if not (known := sorted((run.t_r, run.source) for run in runs if run.t_r is not None)):
        return None
    (shortest, first), (longest, last) = known[0], known[-1]
    if longest - shortest <= _TR_TOLERANCE:
        return float(known[len(known) // 2][0])
    if must_agree:
        raise InputError(
            f"The cohort mixes repetition times: {shortest:g} s in {first} and {longest:g} s in "
            f"{last}. Locked timing needs one time axis, so select the runs of one TR, or pass "
            "--timing free."
        )
    return None


def _exclude_short_runs(
    subjects: _Subjects, unasked: _Offered | None, log: list[Exclusion]
) -> None:
    """Exclude subjects with a run under 90% of that run's most common length.

    `unasked` has all the runs that were offered, if the user did not choose to lock them.
    """
    lengths = np.array([[run.n_times for run in runs] for runs in subjects.values()])
    usual = np.array([max(multimode(slot)) for slot in lengths.T.tolist()])
    is_short = 10 * lengths < 9 * usual
    if unasked:
        _ask_before_losing(unasked, lengths, lengths[~is_short.any(axis=1)])
    for slot in zip(*subjects.values(), strict=True):
        # Putting runs in step changes their lengths, which is then no sign of anything.
        as_read = [run.length for run in slot]
        if _are_ragged(as_read) and _are_ragged([run.n_times for run in slot]):
            object_to(
                "out_of_step",
                f"The runs have {len(set(as_read))} different lengths, from {min(as_read)} to "
                f"{max(as_read)} volumes. If censored volumes were cut out, the subjects are out "
                "of step: put those volumes back as rows of n/a. At rest, pass --timing free, "
                "which keeps every run whole. Scans that were only stopped by hand are in step.",
            )
    for (subject, runs), own in zip(list(subjects.items()), is_short, strict=True):
        if own.any():
            run, length = runs[own.argmax()], usual[own.argmax()]
            reason = (
                f"{run.run or 'the run'} has {run.n_times} volumes, "
                f"under 90% of the most common length, {length}{_UNLESS_FREE}"
            )
            del subjects[subject]
            log.append(Exclusion("subject", subject, reason))


def _are_ragged(lengths: list[int]) -> bool:
    """Tell many slightly different lengths. Sites differ by more, and each has one length."""
    usual = max(multimode(lengths))
    near = {length for length in lengths if 5 * abs(length - usual) < usual}
    return len(near) > 3 and 2 * lengths.count(usual) < len(lengths)


def _ask_before_losing(offered: _Offered, read: np.ndarray, kept: np.ndarray) -> None:
    """Judge by the lengths (subjects, runs) that were read, and those that are long enough."""
    n_volumes = read.mean() * sum(map(len, offered.values()))
    n_lost = len(offered) - len(kept)
    lost_share = 1 - len(kept) * kept.min(axis=0, initial=read.max()).sum() / n_volumes
    if round(max(n_lost / len(offered), lost_share), 9) > _MOST_LOST:
        raise InputError(
            f"The subjects' runs differ in length or in number, so locking them to one time axis "
            f"would lose {n_lost} of {len(offered)} subjects and about {lost_share:.0%} of the "
            "volumes. At rest, pass --timing free (timing='free' in Python), which keeps them "
            "all. If everyone had the same film or task at the same moments, pass --timing locked."
        )


def _keep_where(
    condition: Condition,
    table: pd.DataFrame,
    subjects: dict[str, Any],
    log: list[Exclusion],
    notes: list[str],
) -> None:
    for subject, reason in condition.left_out(table, notes).items():
        del subjects[subject]
        log.append(Exclusion("subject", subject, reason))


def _screen(
    subjects: _Subjects,
    why: Callable[[list[StoredRun]], str | None],
    log: list[Exclusion],
    by_run: bool,
) -> None:
    """Exclude the subjects whose runs give a reason or, `by_run`, only those of them that do."""
    for subject, runs in list(subjects.items()):
        if not (reason := why(runs)):
            continue
        faults = {run: own for run in runs if (own := why([run]))} if by_run else None
        if faults is not None and len(faults) < len(runs):
            log += [Exclusion("run", run.name, own) for run, own in faults.items()]
            subjects[subject] = [run for run in runs if run not in faults]
        else:
            del subjects[subject]
            log.append(Exclusion("subject", subject, reason))


def _why_empty(runs: list[StoredRun], may_be_scalar: bool) -> str | None:
    for run in runs:
        if run.n_kept < (1 if may_be_scalar and run.n_times == 1 else 2):
            return f"censoring leaves under two volumes of {run.run or 'the run'}"
    return None


def _why_censored(runs: list[StoredRun], min_retained: float) -> str | None:
    kept, total = sum(run.n_kept for run in runs), sum(run.n_times for run in runs)
    if kept / total >= min_retained:
        return None
    return f"keeps {kept} of {total} volumes after censoring, under --min-retained {min_retained:g}"


def _why_uncovered(runs: list[StoredRun]) -> str | None:
    missing = _missing(runs)
    if 10 * missing.sum() <= len(missing):
        return None
    return f"{missing.sum()} of {len(missing)} parcels are missing or constant, over 10%"


def _why_incomplete(
    runs: list[StoredRun], labels: Sequence[str], dropped: np.ndarray
) -> str | None:
    names = ", ".join(compress(labels, _missing(runs) & ~dropped))
    return names and f"missing or constant in parcels that the cohort keeps: {names}"


def _missing(runs: list[StoredRun]) -> np.ndarray:
    return np.any([run.missing for run in runs], axis=0)


def _crop_runs(subjects: _Subjects, labels: Sequence[str], log: list[Exclusion]) -> None:
    """Crop each run at its end to the shortest in the cohort."""
    for slot in zip(*subjects.values(), strict=True):
        shortest = min(run.n_times for run in slot)
        for run in slot:
            if run.n_times > shortest:
                reason = f"cropped at the end from {run.n_times} to {shortest} volumes"
                reason += " (--timing free keeps them)"
                log.append(Exclusion("volumes", run.name, reason))
                run.crop(shortest, labels)


def _drop_parcels(
    subjects: _Subjects, labels: Sequence[str], max_missing: float, log: list[Exclusion]
) -> np.ndarray:
    """Give the mask of the parcels that too many subjects lack.

    Nothing is imputed: neighbours drop out together, and would pass for a pair of pure parcels.
    """
    counts = sum(map(_missing, subjects.values()), np.zeros(len(labels), dtype=int))
    dropped = counts / max(len(subjects), 1) > max_missing
    for parcel in np.flatnonzero(dropped).tolist():
        reason = (
            f"missing or constant in {counts[parcel]} of {len(subjects)} subjects, "
            f"over --max-missing {max_missing:g}"
        )
        log.append(Exclusion("parcel", labels[parcel], reason))
    return dropped


# Which of two people's runs are the same run, where their labels differ.


def _common_labels(given: list[list[str]], notes: list[str]) -> list[list[str]]:
    """Give the labels by which each subject's runs are matched to the others'.

    An entity that never varies within a person does not tell their runs apart, and nor does a
    phase encoding whose order was counterbalanced. A run's number always counts. What is passed
    over is added to `notes`.
    """
    people = [list(map(_entities, own)) for own in given]
    keys = dict.fromkeys(key for own in people for run in own for key in run)
    ignored = {
        key
        for key in keys
        if key != "run"
        and all(len({run.get(key) for run in own}) == 1 for own in people)
        and len({own[0].get(key) for own in people}) > 1
    }
    numbers = sorted((run["run"] for run in chain(*people) if "run" in run), key=natural_key)
    if numbers and all("run" in run or len(own) == 1 for own in people for run in own):
        for own in people:  # Someone's only run, if it has no number, is the first that anyone has.
            own[0].setdefault("run", numbers[0])
    labels = _spelt(people, ignored)
    without_dir = _spelt(people, ignored | {"dir"})
    are_distinct = all(len(set(map(natural_key, own))) == len(own) for own in without_dir)
    agree_better = len(set(map(frozenset, without_dir))) < len(set(map(frozenset, labels)))
    if are_distinct and agree_better and _is_counterbalanced(people):
        labels, ignored = without_dir, ignored | {"dir"}
    if ignored:
        names = ", ".join(f"{key}-" for key in sorted(ignored))
        notes.append(f"Runs are matched between subjects whatever their {names} labels.")
        logger.info(notes[-1])
    return labels


def _entities(label: str) -> dict[str, str]:
    """Split a label into its parts, by key. What is no entity counts as the run's number."""
    parts: dict[str, str] = {}
    for part in filter(None, label.split("_")):
        key = part.partition("-")[0] if "-" in part else "run"
        parts[key] = f"{parts[key]}_{part}" if key in parts else part
    return parts


def _is_counterbalanced(people: list[list[dict[str, str]]]) -> bool:
    """Tell whether a numbered run has one phase encoding in some people and another in others."""
    runs = {(run.get("run"), run.get("dir")) for own in people for run in own if "run" in run}
    return len(runs) > len({number for number, _ in runs})


def _spelt(people: list[list[dict[str, str]]], ignored: set[str]) -> list[list[str]]:
    return [
        ["_".join(part for key, part in run.items() if key not in ignored) for run in own]
        for own in people
    ]
