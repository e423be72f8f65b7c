"""Filtering and regression that leave every volume where it was acquired."""

import numpy as np

from .._support.errors import InputError

#: Raise this with any change to the series that denoising gives. Cached ones then go stale.
DENOISING_VERSION = 3

_FILTER_ORDER = 5
_DRIFT_PERIOD = 128  # seconds, as in fMRIPrep and SPM
_LARGEST_SHARE_OF_REGRESSORS = 0.9
_ROUND_OFF = 1e-10  # relative to a column's own size


class TooFewVolumesError(InputError):
    """A run cannot be denoised for lack of volumes, which may be a reason to exclude it anyway."""

    def __init__(self, message: str, censored: np.ndarray) -> None:
        super().__init__(message)
        self.n_volumes, self.n_kept = len(censored), int((~censored).sum())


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
    function cannot be used with censoring, as its filter then shifts the series in time. Each
    column goes through the same linear map, so columns can be cleaned in any number of calls.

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
            "regressors. Choose a --denoise-strategy with fewer, or censor less.",
            censored,
        )
    covered = ~np.isnan(values[kept]).any(axis=0)
    series, design = values[np.ix_(kept, covered)], regressors[kept]
    sizes = np.abs(series).max(axis=0)
    design = design[:, np.ptp(design, axis=0) > _ROUND_OFF * np.abs(design).max(axis=0)]

    if high_pass or low_pass:
        both = _filter(np.hstack([series, design]), censored, t_r, high_pass, low_pass)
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


def cosine_drifts(n_times: int, t_r: float) -> dict[str, np.ndarray]:
    """Give the slow cosines that remove drift, under fMRIPrep's names."""
    phase = np.pi * (np.arange(n_times) + 0.5) / n_times
    return {
        f"cosine{number:02}": np.sqrt(2 / n_times) * np.cos((number + 1) * phase)
        for number in range(int(2 * n_times * t_r / _DRIFT_PERIOD))
    }


def check_band(cutoff: float | None, t_r: float | None) -> None:
    """Refuse a filter's cut-off, in Hz, that is too fast for a run."""
    if cutoff and t_r and cutoff >= 0.5 / t_r:
        raise InputError(
            f"a cut-off of {cutoff:g} Hz is not below the {0.5 / t_r:.3g} Hz that a "
            f"repetition time of {t_r:g} s can hold. Give --high-pass and --low-pass in Hz."
        )


def _filter(
    series: np.ndarray,
    censored: np.ndarray,
    t_r: float | None,
    high_pass: float | None,
    low_pass: float | None,
) -> np.ndarray:
    """Filter the rows of the volumes that are kept, bridging the gaps between them meanwhile."""
    from scipy.signal import butter, sosfiltfilt  # a second to import, so only when filtering

    assert t_r, "a run with no repetition time is refused before it is filtered"
    cutoffs = [cutoff for cutoff in (high_pass, low_pass) if cutoff]
    check_band(cutoffs[-1], t_r)
    kind = "bandpass" if high_pass and low_pass else "highpass" if high_pass else "lowpass"
    sections = butter(_FILTER_ORDER, np.squeeze(cutoffs), kind, output="sos", fs=1 / t_r)

    # Straight bridges, since a spline overshoots across a long gap.
    times = np.flatnonzero(~censored)
    span = np.arange(times[0], times[-1] + 1)
    bridged = np.empty((len(span), series.shape[1]))
    for column, observed in zip(bridged.T, series.T, strict=True):
        column[:] = np.interp(span, times, observed)
    try:
        return sosfiltfilt(sections, bridged, axis=0)[times - times[0]]
    except ValueError as error:
        raise TooFewVolumesError(
            f"its {len(span)} volumes are too few to filter. Leave out --high-pass and --low-pass.",
            censored,
        ) from error
