"""Filtering and regression that leave every volume where it was acquired."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._support.errors import InputError
from .._support.text_tables import as_number, describe_lookalikes, is_missing, read_text_table

#: Raise this with any change to the series that denoising gives. Cached ones then go stale.
DENOISING_VERSION = 2

_FILTER_ORDER = 5
_LARGEST_SHARE_OF_REGRESSORS = 0.9
_ROUND_OFF = 1e-10  # relative to a column's own size

_EARLIEST_ONSET = -24  # Seconds before the first volume. nilearn's convolution starts there.


# Filtering and confound regression that leave every volume where it was acquired.


class TooFewVolumesError(InputError):
    """A run keeps too few volumes to be denoised."""


def clean_series(
    values: np.ndarray,
    regressors: np.ndarray,
    censored: np.ndarray,
    *,
    t_r: float | None = None,
    high_pass: float | None = None,
    low_pass: float | None = None,
) -> np.ndarray:
    """Filter series and regressors alike, then regress on the volumes that are kept.

    With nothing censored this is ``nilearn.signal.clean(detrend=False, standardize=None)``. That
    function cannot be used with censoring, as its filter then shifts the series in time.

    Parameters
    ----------
    values : ndarray of shape (n_times, n_parcels)
        A column of NaN stays NaN.
    regressors : ndarray of shape (n_times, n_regressors)
    censored : bool ndarray of shape (n_times,)
    t_r : float, optional
        Repetition time in seconds, which filtering needs.
    high_pass, low_pass : float, optional
        Cut-offs of a zero-phase Butterworth filter, in Hz.

    Returns
    -------
    ndarray of shape (n_times, n_parcels)
        Censored rows are NaN, and their values have no effect on the others.
    """
    kept = np.flatnonzero(~censored)
    n_regressors = regressors.shape[1]
    if n_regressors + 1 > _LARGEST_SHARE_OF_REGRESSORS * len(kept):
        raise TooFewVolumesError(
            f"{len(kept)} of its {len(values)} volumes are kept, too few for {n_regressors} "
            "regressors. Choose a --denoise-strategy with fewer, or censor less."
        )
    covered = ~np.isnan(values[kept]).any(axis=0)
    series, design = values[np.ix_(kept, covered)], regressors[kept]
    sizes = np.abs(series).max(axis=0)
    design = design[:, np.ptp(design, axis=0) > _ROUND_OFF * np.abs(design).max(axis=0)]

    if high_pass or low_pass:
        both = _filter(np.hstack([series, design]), kept, t_r, high_pass, low_pass)
        series, design = np.hsplit(both, [series.shape[1]])
    if design.size:
        design = (design - design.mean(axis=0)) / design.std(axis=0)
        basis, strengths, _ = np.linalg.svd(design, full_matrices=False)
        basis = basis[:, strengths > strengths[0] * len(design) * np.finfo(float).eps]
        series = series - basis @ (basis.T @ (series - series.mean(axis=0)))

    # Round-off must not be scaled up into a signal.
    flat = np.ptp(series, axis=0) <= _ROUND_OFF * sizes
    cleaned = np.full(values.shape, np.nan)
    cleaned[np.ix_(kept, covered)] = np.where(flat, np.nan, series)
    return cleaned


def check_band(cutoff: float | None, t_r: float | None) -> None:
    """Refuse a filter's cut-off, in Hz, that is too fast for a run."""
    if cutoff and t_r and cutoff >= 0.5 / t_r:
        raise InputError(
            f"a cut-off of {cutoff:g} Hz is not below the {0.5 / t_r:.3g} Hz that a "
            f"repetition time of {t_r:g} s can hold. Give --high-pass and --low-pass in Hz."
        )


def _filter(
    series: np.ndarray,
    times: np.ndarray,
    t_r: float | None,
    high_pass: float | None,
    low_pass: float | None,
) -> np.ndarray:
    """Filter rows sampled at the volumes `times`, bridging the gaps between them meanwhile."""
    from scipy.signal import butter, sosfiltfilt  # a second to import, so only when filtering

    if t_r is None:
        raise InputError(
            "filtering needs its repetition time. Add RepetitionTime to its JSON sidecar."
        )
    cutoffs = [cutoff for cutoff in (high_pass, low_pass) if cutoff]
    check_band(cutoffs[-1], t_r)
    kind = "bandpass" if high_pass and low_pass else "highpass" if high_pass else "lowpass"
    sections = butter(_FILTER_ORDER, np.squeeze(cutoffs), kind, output="sos", fs=1 / t_r)

    # Straight bridges, since a spline overshoots across a long gap.
    span = np.arange(times[0], times[-1] + 1)
    bridged = np.empty((len(span), series.shape[1]))
    for column, observed in zip(bridged.T, series.T, strict=True):
        column[:] = np.interp(span, times, observed)
    try:
        return sosfiltfilt(sections, bridged, axis=0)[times - times[0]]
    except ValueError as error:
        raise TooFewVolumesError(
            f"its {len(span)} volumes are too few to filter. Leave out --high-pass and --low-pass."
        ) from error


# A task's events as regressors: one for each trial type, as in nilearn's first-level model.


class EventRegressors(NamedTuple):
    """The response to each trial type, and what had to be assumed."""

    columns: dict[str, np.ndarray]
    warnings: list[str]


def event_regressors(
    path: Path, n_volumes: int, t_r: float | None, start_time: float = 0
) -> EventRegressors:
    """Convolve an events.tsv with Glover's response. The first volume is at `start_time` s."""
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
        return EventRegressors({}, [*warnings, "Its events file has no event to regress out."])
    columns = {}
    for kind, own in events.groupby("trial_type"):
        condition = own[["onset", "duration", "modulation"]].to_numpy().T
        columns[f"event:{kind}"] = compute_regressor(condition, "glover", times)[0][:, 0]
    return EventRegressors(columns, warnings)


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
    events = pd.DataFrame({name: _numbers(cells[name], path) for name in ("onset", "duration")})
    events["modulation"] = _numbers(cells["modulation"], path) if "modulation" in cells else 1.0
    events["trial_type"] = (
        ["n/a" if is_missing(kind) else kind for kind in cells["trial_type"]]
        if "trial_type" in cells
        else "all"
    )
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


def _numbers(cells: pd.Series, path: Path) -> np.ndarray:
    has_points = any("." in cell for cell in cells)
    values = np.array([as_number(cell, beside_points=has_points) for cell in cells])
    for row, cell in enumerate(cells):
        if not (is_missing(cell) or np.isfinite(values[row])):
            raise InputError(
                f"{path} has {cell[:40]!r} as the {cells.name} of event {row + 1}. "
                "Give a plain number, or n/a."
            )
    return values
