"""One run's way from its parcel means to denoised parcel series."""

import math
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any, get_args

import numpy as np

from .._cohort.run_store import describe_volumes, find_bad_volumes, scale_run
from .._defaults import MIN_COVERAGE, STANDARDIZE, Standardize
from .._discovery.bids_names import is_denoised
from .._discovery.companions import Run
from .._support.errors import InputError
from .confounds import ConfoundTable, Denoising, mark_xcpd_gaps
from .denoise import TooFewVolumesError, clean_series
from .events import event_regressors
from .parcel_means import ParcelMeans

_FEW_DEGREES_OF_FREEDOM = 10
_LEAST_BAD_CHANGE = 0.4  # of the baseline. Anything less is left to the confounds to explain.


@dataclass(frozen=True, kw_only=True)
class Settings(Denoising):
    """Those of denoising, and the two around it. `load_bids` describes each."""

    standardize: Standardize = STANDARDIZE
    min_coverage: float = MIN_COVERAGE

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.standardize not in get_args(Standardize):
            raise InputError(
                f"standardize is {self.standardize!r}. "
                f"Choose one of: {', '.join(get_args(Standardize))}."
            )
        if not isinstance(self.min_coverage, Real) or not 0 <= self.min_coverage <= 1:
            raise InputError(f"min_coverage is {self.min_coverage!r}. Give a share from 0 to 1.")
        self._set("min_coverage", float(self.min_coverage))

    def as_json(self) -> dict[str, Any]:
        """Give the settings as they read back from JSON."""
        return asdict(self) | {"confounds": self.confounds and list(self.confounds)}


class ShortRunError(InputError):
    """A run cannot be denoised for lack of volumes, which may be a reason to exclude it anyway."""

    def __init__(self, message: str, n_volumes: int, n_kept: int) -> None:
        super().__init__(message)
        self.n_volumes, self.n_kept = n_volumes, n_kept


@dataclass
class Extracted:
    """A run's series of shape (n_times, n_parcels), and what its sidecar says of them."""

    values: np.ndarray
    coverage: np.ndarray
    t_r: float | None
    censored: np.ndarray
    regressors: list[str]
    scale: np.ndarray
    mean_fd: float | None
    warnings: list[str]


def denoise_run(run: Run, means: ParcelMeans, settings: Settings) -> Extracted:
    """Censor, filter, regress and standardize one run."""
    image = run.files[0]
    values = np.where(means.coverage >= settings.min_coverage, means.values, np.nan)
    if np.isnan(values).all():
        raise InputError(
            f"{image} has no parcel with a signal and a coverage of {settings.min_coverage:g}. "
            "Check that the image, its brain mask and the atlas are in the same space."
        )
    if run.outliers:
        values = mark_xcpd_gaps(values, run.outliers, image)

    table = ConfoundTable(run.confounds, len(values)) if run.confounds else None
    censored = np.isnan(values).all(axis=1) | settings.censored_volumes(table, len(values))
    t_r = run.t_r or means.t_r
    columns, warnings = _regressors(run, table, len(values), t_r, settings)
    names, regressors = list(columns), np.array(list(columns.values()))
    bad = find_bad_volumes(np.where(censored[:, None], np.nan, values), _LEAST_BAD_CHANGE)
    if bad.any():
        censored |= bad
        warnings.append(f"Censored as blank or wildly out of range: {describe_volumes(bad)}.")
    try:
        cleaned = clean_series(
            values,
            regressors.reshape(len(names), len(values)).T,
            censored,
            t_r=t_r,
            high_pass=settings.high_pass,
            low_pass=settings.low_pass,
        )
    except TooFewVolumesError as error:
        message = f"{image} cannot be denoised: {error}"
        raise ShortRunError(message, len(values), int((~censored).sum())) from error
    except InputError as error:
        raise InputError(f"{image} cannot be denoised: {error}") from error
    if np.isnan(cleaned).all():
        raise InputError(f"{image} holds no signal once it is denoised. Check its confounds.")

    scaled, scale = scale_run(cleaned, settings.standardize, values[~censored].mean(axis=0))
    return Extracted(
        values=scaled,
        scale=scale,
        coverage=means.coverage,
        t_r=t_r,
        censored=censored,
        regressors=names,
        mean_fd=_mean_displacement(table),
        warnings=[
            *warnings,
            *_input_warnings(run, means.t_r, settings),
            *_passband_warnings(int((~censored).sum()), names, t_r, settings),
        ],
    )


def _regressors(
    run: Run, table: ConfoundTable | None, n_volumes: int, t_r: float | None, settings: Settings
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Give the regressors by name, and any warnings. A denoised image takes no strategy's."""
    columns = {}
    if table and (settings.confounds or not is_denoised(run.entities)):
        columns = {name: table.regressor(name) for name in settings.regressor_names(table)}
    if run.events is None:
        return columns, []
    responses, warnings = event_regressors(run.events, n_volumes, t_r, run.start_time)
    return columns | responses, warnings


def _mean_displacement(table: ConfoundTable | None) -> float | None:
    try:
        return float(np.nanmean(table.column("framewise_displacement"))) if table else None
    except InputError:  # here it only describes the run, which does not depend on it
        return None


def _input_warnings(run: Run, header_t_r: float | None, settings: Settings) -> list[str]:
    messages = []
    if run.t_r and header_t_r and not math.isclose(run.t_r, header_t_r, rel_tol=1e-3):
        messages.append(
            f"The image's header gives a repetition time of {header_t_r:g} s and its sidecar "
            f"{run.t_r:g} s. The sidecar's is used."
        )
    if run.t_r is None and header_t_r and (settings.high_pass or settings.low_pass):
        messages.append(
            f"No sidecar gives RepetitionTime, so the filter uses the header's {header_t_r:g} s."
        )
    is_volume = run.entities["extension"] in (".nii", ".nii.gz")
    if is_volume and run.mask is None and not is_denoised(run.entities):
        messages.append("No brain mask was found, so voxels outside the brain are averaged too.")
    if is_denoised(run.entities) and settings.confounds and run.confounds is None:
        messages.append(
            "The image is already denoised and has no confounds file, so --confounds is not "
            "applied."
        )
    return messages


def _passband_warnings(
    n_kept: int, names: list[str], t_r: float | None, settings: Settings
) -> list[str]:
    """Count the degrees of freedom within the filter's band, which the regressors use up."""
    if not (t_r and names and (settings.high_pass or settings.low_pass)):
        return []
    band = (settings.low_pass or 0.5 / t_r) - (settings.high_pass or 0)
    in_band = [name for name in names if not (settings.high_pass and name.startswith("cosine"))]
    if 2 * band * t_r * n_kept - len(in_band) >= _FEW_DEGREES_OF_FREEDOM:
        return []
    return [
        f"The filter and the regressors leave under {_FEW_DEGREES_OF_FREEDOM} degrees of freedom. "
        "Widen the band, or choose a --denoise-strategy with fewer regressors."
    ]
