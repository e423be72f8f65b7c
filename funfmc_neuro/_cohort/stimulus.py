"""Putting runs in step, where their clocks and events show that a film starts at other times."""

import logging
from collections import Counter
from dataclasses import replace
from statistics import median_low

import numpy as np

from .._support.errors import InputError
from .._support.wording import distinct
from .run_store import RunSeries

logger = logging.getLogger(__name__)

_Event = tuple[str, int]  # a trial type, and which of its events this is

_CLOCK: _Event = ("", -1)  # Time zero, which stands in where no events settle the matter.
_AGREEING_SHARE = 0.8  # of the time that a run's events last


def put_in_step(
    subjects: dict[str, list[RunSeries]], t_r: float, notes: list[str]
) -> dict[str, list[RunSeries]]:
    """Shift each run to the timing that is usual among the subjects' runs in its place."""
    slots = zip(*subjects.values(), strict=True)
    shifted = [
        [_shifted(run, n, t_r) for run, n in zip(slot, _delays(slot, t_r), strict=True)]
        for slot in slots
    ]
    if moved := [f"{run.name} ({run.first:+d})" for slot in shifted for run in slot if run.first]:
        notes.append(
            "By their events or start times, the stimulus comes some volumes later (+) or earlier "
            f"(-) than usual in {distinct(moved)}. Those runs were put in step: the later ones "
            "lose their first volumes, and the earlier ones begin with a gap."
        )
        logger.info(notes[-1])
    return dict(zip(subjects, map(list, zip(*shifted, strict=True)), strict=True))


def _delays(runs: tuple[RunSeries, ...], t_r: float) -> list[int]:
    """Give the volumes by which most of each run's events are late.

    Trials that were randomised for each person agree on no delay, and a brief event or two are
    outweighed by the clock. It then decides.
    """
    schedules = [_schedule(run, t_r) for run in runs]
    onsets: dict[_Event, list[float]] = {}
    for schedule in schedules:
        for event, (onset, _) in schedule.items():
            onsets.setdefault(event, []).append(onset)
    usual = {event: median_low(own) for event, own in onsets.items()}
    delays = []
    for schedule in schedules:
        late, lengths = np.array([(at - usual[event], n) for event, (at, n) in schedule.items()]).T
        typical = np.quantile(late, 0.5, weights=lengths, method="inverted_cdf")
        is_agreed = np.average(abs(late - typical) <= 0.5, weights=lengths) >= _AGREEING_SHARE
        delays.append(round(float(typical if is_agreed else late[0])))
    return delays


def _schedule(run: RunSeries, t_r: float) -> dict[_Event, tuple[float, float]]:
    """Give each event's onset and length in volumes, after those of the clock."""
    schedule = {_CLOCK: (-run.start_time / t_r, 1.0)}
    if run.events and (events := run.events()) is not None:
        seen: Counter[str] = Counter()
        columns = (events[name].tolist() for name in ("onset", "duration", "trial_type"))
        for onset, duration, kind in sorted(zip(*columns, strict=True)):
            seen[kind] += 1
            schedule[kind, seen[kind]] = (onset - run.start_time) / t_r, max(duration / t_r, 1)
    return schedule


def _shifted(run: RunSeries, delay: int, t_r: float) -> RunSeries:
    if not delay:
        return run

    def load() -> np.ndarray:
        values = run.load()
        if abs(delay) >= len(values):
            raise InputError(
                f"By its events or start time, {run.source} is {abs(delay)} volumes out of step "
                f"with the other subjects, and it has only {len(values)}. Give onsets in seconds "
                "from the first volume, or pass --timing free."
            )
        gap = np.full((max(-delay, 0), values.shape[1]), np.nan, np.result_type(values, "f4"))
        return np.vstack([gap, values[max(delay, 0) :]])

    return replace(run, load=load, start_time=run.start_time + delay * t_r, first=delay)
