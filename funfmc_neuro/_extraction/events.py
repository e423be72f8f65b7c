"""A task's events: a run's place on their clock, and their regressors as nilearn makes them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._discovery.bids_names import stem_of
from .._discovery.companions import Run
from .._support.errors import InputError, object_to
from .._support.files import read_json
from .._support.text_tables import as_number, describe_lookalikes, is_missing, read_text_table
from .._support.wording import some
from .confounds import parse_column
from .denoise import TooFewVolumesError

_NUMBERS = ["onset", "duration", "modulation"]
_EARLIEST_ONSET = -24  # Seconds before the first volume. nilearn's convolution starts there.
_LARGEST_LATE_SHARE = 0.25  # Any more events after a run's end are on another clock.
_MOST_CONDITIONS = 20
_LEAST_TELLING_T_R = 1.5  # Nearer to 1 s, volumes and seconds can't be told apart.
_FEWEST_TELLING_ONSETS = 5


def start_of(run: Run, t_r: float) -> float:
    """Give the time of a run's first stored volume, in the seconds of its events."""
    is_xcpds = run.outliers and run.outliers.match("sub-*_outliers.tsv")
    if not (run.quality or is_xcpds):
        return run.start_time
    counts = read_text_table(run.quality).filter(like="num_dummy_vol") if run.quality else None
    cells = [] if counts is None else counts.to_numpy().ravel().tolist()
    if len(cells) != 1 or not (n_cut := as_number(cells[0])) >= 0:
        raise InputError(
            f"XCP-D may have cut dummy scans off {run.files[0]}, and no *_desc-linc_qc.tsv beside "
            "it says how many, so its events cannot be placed. Restore that file."
        )
    return run.start_time + n_cut * t_r


def require_unfiltered(image: Path) -> None:
    """Refuse an image that a pipeline has filtered, as its responses then have another shape."""
    sidecar = image.with_name(f"{stem_of(image.name)}.json")
    has_sidecar = sidecar.exists() and sidecar.stat().st_size
    filters = read_json(sidecar).get("SoftwareFilters") if has_sidecar else None
    if isinstance(filters, dict) and filters:
        raise InputError(
            f"{image} is filtered already ({some(list(filters))}), so its events' responses would "
            "be removed only in part. Give fMRIPrep's images, with --regress-events, --high-pass "
            "and --low-pass."
        )


def clock_of(run: Run, t_r: float | None) -> dict[str, Any]:
    """Give what is known of a `RunSeries`' ``start_time`` and ``events``, to put people in step."""
    with suppress(InputError):
        if t_r:
            events = run.events and partial(_if_readable, run.events)
            return {"start_time": start_of(run, t_r), "events": events}
    return {}


def _if_readable(path: Path) -> pd.DataFrame | None:
    with suppress(InputError, OSError):
        return _parsed(_File(path.read_bytes(), path)).copy()
    return None


@dataclass(frozen=True)
class _File:
    """Equal to any file with its content, as a film's events are often the same for everyone."""

    content: bytes
    path: Path = field(compare=False)


@lru_cache(maxsize=16)
def _parsed(file: _File) -> pd.DataFrame:
    return read_events(file.path)[0]


def check_seconds(runs: Sequence[tuple[Path | pd.DataFrame, int, float]]) -> None:
    """Object if the onsets of most runs, each with its length and TR, seem to count volumes.

    SPM takes either. Volumes are whole numbers that fill the run, and as seconds only its start.
    """
    doubtful = []
    for source, n_volumes, t_r in runs:
        if isinstance(source, Path):
            onsets = _parsed(_File(source.read_bytes(), source))["onset"]
        else:
            onsets = read_events(source)[0]["onset"]
        can_tell = t_r >= _LEAST_TELLING_T_R and onsets.nunique() >= _FEWEST_TELLING_ONSETS
        if can_tell and not (onsets % 1).any() and 3 / 4 < onsets.max() / n_volumes <= 1:
            name = Path(_named(source)).name
            doubtful.append(
                f"The onsets in {name} are whole numbers up to {onsets.max():g}, in a run of "
                f"{n_volumes} × {t_r:g} s, so they may count volumes. Give onsets and durations "
                "in seconds."
            )
    if 2 * len(doubtful) > len(runs):
        object_to("assumed", doubtful[0])


def event_regressors(
    source: Path | pd.DataFrame,
    n_volumes: int,
    t_r: float,
    start_time: float = 0,
    find_conditions: bool = False,
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Convolve the events of `read_events` with Glover's response, and say what was assumed.

    The first volume is at `start_time` seconds. A trial type whose modulation varies has a second
    regressor, as the modulated response leaves out the mean one.
    """
    from nilearn.glm.first_level import compute_regressor  # slow to import

    events, warnings = read_events(source, find_conditions)
    times = start_time + t_r * np.arange(n_volumes)
    is_late = events["onset"] > times[-1] + t_r
    if is_late.sum() > _LARGEST_LATE_SHARE * (events["onset"] > 0).sum():
        raise TooFewVolumesError(  # which excuses an aborted run
            f"The events in {_named(source)} start as late as {events['onset'].max():g}, and the "
            f"run lasts {n_volumes} × {t_r:g} s. Check its repetition time, and give onsets and "
            "durations in seconds from its first volume.",
            np.zeros(n_volumes, bool),
        )
    if len(events) > 1 and events["duration"].median() > n_volumes * t_r:
        raise TooFewVolumesError(
            f"Most events in {_named(source)} last longer than the whole run, of {n_volumes} × "
            f"{t_r:g} s. Give their durations in seconds.",
            np.zeros(n_volumes, bool),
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
        weights = {f"event:{kind}": np.ones(len(own))}
        if own["modulation"].nunique() > 1:
            weights[f"event:{kind}*modulation"] = own["modulation"].to_numpy()
        for name, weight in weights.items():
            condition = np.array([own["onset"], own["duration"], weight])
            columns[name] = compute_regressor(condition, "glover", times)[0][:, 0]
    return columns, warnings


def read_events(
    source: Path | pd.DataFrame, find_conditions: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """Give each event's onset, duration, modulation and trial_type, and say what was assumed.

    With `find_conditions`, where trial_type tells no events apart, each event comes again under
    every other column that may hold its condition. A needless regressor costs little.
    """
    path = _named(source)
    cells = source.map(str) if isinstance(source, pd.DataFrame) else read_text_table(source)
    cells = cells.rename(columns=lambda name: str(name).lower().replace(" ", "_"))
    for name in (*_NUMBERS, "trial_type"):
        count = list(cells.columns).count(name)
        if count > 1 or (count == 0 and name in ("onset", "duration")):
            raise InputError(
                f"{path} has {count} columns named {name!r}. An events file needs one each for "
                "onset and duration, in seconds, and may have a trial_type."
            )
    events = pd.DataFrame({"modulation": 1.0}, index=cells.index)
    for name in cells.columns.intersection(_NUMBERS):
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
    others = cells.drop(columns=[*_NUMBERS, "trial_type"], errors="ignore")
    if find_conditions and events["trial_type"].nunique() == 1:
        found = [(name, column) for name, column in others.items() if _may_be_conditions(column)]
        copies = [events.assign(trial_type=f"{name}=" + column) for name, column in found]
        events = pd.concat([events, *copies], ignore_index=True)
        if found or (others.size and "trial_type" not in cells):
            taken = f"by {some([str(name) for name, _ in found])}" if found else "as one kind"
            warnings.append(f"No trial_type tells its events apart, so they are modelled {taken}.")
    return events.dropna(subset="onset").fillna({"duration": 0, "modulation": 1}), warnings


def _may_be_conditions(cells: pd.Series) -> bool:
    """Tell a few labels, or a few numbers that each come back, from measurements."""
    levels = [cell for cell in cells.unique() if not is_missing(cell)]
    are_numbers = all(np.isfinite(as_number(cell)) for cell in levels)
    return 1 < len(levels) <= min(_MOST_CONDITIONS, len(cells) / (2 if are_numbers else 1))


def _named(source: Path | pd.DataFrame) -> Path | str:
    return "the table of events" if isinstance(source, pd.DataFrame) else source
