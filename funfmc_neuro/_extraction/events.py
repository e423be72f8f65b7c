"""A task's events as regressors: one for each trial type, as in nilearn's first-level model."""

from pathlib import Path

import numpy as np
import pandas as pd

from .._support.errors import InputError
from .._support.text_tables import describe_lookalikes, is_missing, read_text_table
from .confounds import parse_column

_EARLIEST_ONSET = -24  # Seconds before the first volume. nilearn's convolution starts there.


def event_regressors(
    path: Path, n_volumes: int, t_r: float | None, start_time: float = 0
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Convolve an events.tsv with Glover's response, and say what had to be assumed.

    The first volume is at `start_time` seconds.
    """
    from nilearn.glm.first_level import compute_regressor  # slow to import

    if t_r is None:
        raise InputError(
            f"The events in {path} need the run's repetition time. "
            "Add RepetitionTime to its JSON sidecar."
        )
    events, warnings = _read_events(path)
    times = start_time + t_r * np.arange(n_volumes)
    is_late = events["onset"] > times[-1] + t_r
    if is_late.sum() > (events["onset"] > 0).sum() * 0.9:
        raise InputError(
            f"The events in {path} start as late as {events['onset'].max():g}, and the run lasts "
            f"{n_volumes * t_r:g} s. Give onsets and durations in seconds from its first volume."
        )
    if is_late.any():
        warnings.append("Some events start after the run has ended. Check that they are its own.")

    ends = events["onset"] + events["duration"]
    events["onset"] = events["onset"].clip(lower=times[0] + _EARLIEST_ONSET)
    events["duration"] = ends - events["onset"]
    events = events[~is_late & (events["duration"] >= 0)]
    if events.empty or n_volumes < 2:
        return {}, [*warnings, "Its events file has no event to regress out."]
    columns = {}
    for kind, own in events.groupby("trial_type"):
        condition = own[["onset", "duration", "modulation"]].to_numpy().T
        columns[f"event:{kind}"] = compute_regressor(condition, "glover", times)[0][:, 0]
    return columns, warnings


def _read_events(path: Path) -> tuple[pd.DataFrame, list[str]]:
    cells = read_text_table(path)
    cells = cells.rename(columns=lambda name: name.lower().replace(" ", "_"))
    for name in ("onset", "duration", "trial_type", "modulation"):
        count = list(cells.columns).count(name)
        if count > 1 or (count == 0 and name in ("onset", "duration")):
            raise InputError(
                f"{path} has {count} columns named {name!r}. An events file needs one each for "
                "onset and duration, in seconds, and may have a trial_type."
            )
    events = pd.DataFrame({"modulation": 1.0}, index=cells.index)
    for name in cells.columns.intersection(["onset", "duration", "modulation"]):
        has_points = any("." in cell for cell in cells[name])
        events[name] = parse_column(list(cells[name]), has_points, path, f"the {name} of event")
    kinds = cells.get("trial_type", ["all"] * len(cells))
    events["trial_type"] = ["n/a" if is_missing(kind) else kind for kind in kinds]
    if (events["duration"] < 0).any():
        raise InputError(f"{path} has a negative duration. Give seconds, or 0 for a brief event.")
    assumptions = {
        "onset": "are left out",
        "duration": "are taken to be brief",
        "modulation": "are given a modulation of 1",
    }
    warnings = [
        f"Events with no {name} {outcome}."
        for name, outcome in assumptions.items()
        if events[name].isna().any()
    ]
    if alike := describe_lookalikes(events["trial_type"], "Its events' trial_type"):
        warnings.append(alike)
    return events.dropna(subset="onset").fillna({"duration": 0, "modulation": 1}), warnings
