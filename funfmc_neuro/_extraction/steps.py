"""The settings of denoising, and one run's way by them from parcel means to parcel series."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from .._cohort.run_store import describe_volumes, find_bad_volumes, scale_run
from .._defaults import DENOISE_STRATEGY, MIN_COVERAGE, STANDARDIZE, STRATEGIES, Standardize
from .._discovery.bids_names import VOLUME_EXTENSIONS, is_denoised
from .._discovery.companions import Needs, Run
from .._support.errors import InputError
from .confounds import ConfoundTable, current_name, mark_xcpd_gaps
from .denoise import clean_series
from .events import event_regressors
from .parcel_means import ParcelMeans

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_TISSUES = ("csf", "white_matter")
_COMPONENTS_OF_EACH_KIND = 6

# nilearn's defaults for scrubbing, after Power et al. (2014).
_SCRUB_FD_MM = 0.5
_SCRUB_STD_DVARS = 1.5
_SHORTEST_SEGMENT = 5

_FEW_DEGREES_OF_FREEDOM = 10
_LEAST_BAD_CHANGE = 0.4  # of the baseline. Anything less is left to the confounds to explain.


@dataclass(frozen=True)
class Settings:
    """What is censored, filtered, regressed out and scaled. `load_bids` describes each setting."""

    denoise_strategy: str = DENOISE_STRATEGY
    confounds: Sequence[str] | None = None
    dummy_scans: int | None = None
    fd_thresh: float | None = None
    high_pass: float | None = None
    low_pass: float | None = None
    regress_events: bool = False
    standardize: Standardize = STANDARDIZE
    min_coverage: float = MIN_COVERAGE

    def __post_init__(self) -> None:
        if self.denoise_strategy not in STRATEGIES:
            raise InputError(
                f"There is no denoising strategy {self.denoise_strategy!r}. "
                f"Choose one of: {', '.join(STRATEGIES)}."
            )
        if self.confounds is not None:
            names = [self.confounds] if isinstance(self.confounds, str) else self.confounds
            self._set("confounds", tuple(current_name(str(name)) for name in names))
            if not self.confounds:
                raise InputError("confounds is empty. For no regression, choose the strategy none.")
            if self.denoise_strategy not in ("simple", "scrubbing", "none"):
                raise InputError(
                    f"--confounds would replace the columns of {self.denoise_strategy}. "
                    "Give only one of --confounds and --denoise-strategy."
                )
        if self.dummy_scans is not None:
            if not isinstance(self.dummy_scans, Integral) or self.dummy_scans < 0:
                raise InputError(f"dummy_scans is {self.dummy_scans!r}. Give a count of 0 or more.")
            self._set("dummy_scans", int(self.dummy_scans))
        for name, unit in [("fd_thresh", "mm"), ("high_pass", "Hz"), ("low_pass", "Hz")]:
            if (value := getattr(self, name)) is not None:
                if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                    raise InputError(f"{name} is {value!r}. Give a positive number, in {unit}.")
                self._set(name, float(value))
        if self.high_pass and self.low_pass and self.high_pass >= self.low_pass:
            raise InputError(
                f"high_pass ({self.high_pass} Hz) is not below low_pass ({self.low_pass} Hz), "
                "so nothing would pass. Swap them."
            )
        if self.standardize not in get_args(Standardize):
            raise InputError(
                f"standardize is {self.standardize!r}. "
                f"Choose one of: {', '.join(get_args(Standardize))}."
            )
        if not isinstance(self.min_coverage, Real) or not 0 <= self.min_coverage <= 1:
            raise InputError(f"min_coverage is {self.min_coverage!r}. Give a share from 0 to 1.")
        self._set("min_coverage", float(self.min_coverage))
        self._set("regress_events", bool(self.regress_events))
        if self.denoise_strategy == "scrubbing" and self.fd_thresh is None:
            self._set("fd_thresh", _SCRUB_FD_MM)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def as_json(self) -> dict[str, Any]:
        """Give the settings as they read back from JSON."""
        return asdict(self) | {"confounds": self.confounds and list(self.confounds)}

    @property
    def needs(self) -> Needs:
        """What must lie beside an image for these settings."""
        return Needs(
            regressors=self.denoise_strategy != "none" or self.confounds is not None,
            named_regressors=bool(self.confounds),
            displacement=bool(self.fd_thresh),
            components="compcor" in self.denoise_strategy,
            events=self.regress_events,
        )

    def regressor_names(self, table: ConfoundTable) -> list[str]:
        """Choose the columns to regress out."""
        if self.confounds is not None:
            # A pattern that matches nothing stays, for the table to compute it or to refuse it.
            found = [table.matching(pattern) or [pattern] for pattern in self.confounds]
            return list(dict.fromkeys(name for names in found for name in names))
        if table.is_plain and self.denoise_strategy == DENOISE_STRATEGY:
            return table.matching("*")
        drift_and_motion = table.matching("cosine*") + _with_expansions(_MOTION)
        match self.denoise_strategy:
            case "simple":
                return [*drift_and_motion, *_TISSUES]
            case "simple+gsr":
                return [*drift_and_motion, *_TISSUES, "global_signal"]
            case "scrubbing":
                return drift_and_motion + _with_expansions(_TISSUES)
            case "compcor":
                return drift_and_motion + _anatomical(table, at_least=1)
            case "compcor12":
                count = _COMPONENTS_OF_EACH_KIND
                temporal = table.matching("t_comp_cor_*")
                return _anatomical(table, at_least=count)[:count] + temporal[:count]
        return []

    def censored_volumes(self, table: ConfoundTable | None, n_volumes: int) -> np.ndarray:
        """Mark the volumes before the steady state, and those with too much motion."""
        censored = np.arange(n_volumes) < (self.dummy_scans or 0)
        if table is None:
            return censored
        if self.dummy_scans is None:
            for name in table.matching("non_steady_state_outlier*"):
                censored |= table.column(name) > 0
        if self.fd_thresh is not None:
            moved = table.column("framewise_displacement") > self.fd_thresh
            if self.denoise_strategy == "scrubbing":
                moved = _with_short_segments(moved | (table.column("std_dvars") > _SCRUB_STD_DVARS))
            censored |= moved
        return censored


def _with_expansions(names: tuple[str, ...]) -> list[str]:
    endings = ("", "_derivative1", "_power2", "_derivative1_power2")
    return [name + ending for name in names for ending in endings]


def _anatomical(table: ConfoundTable, at_least: int) -> list[str]:
    names = table.anatomical_components()
    if len(names) < at_least:
        raise InputError(
            f"{table.path} has {len(names)} anatomical CompCor components from the combined mask, "
            f"and the strategy needs {at_least}. Choose another --denoise-strategy."
        )
    return names


def _with_short_segments(outliers: np.ndarray) -> np.ndarray:
    """Also mark the stretches between outliers that are too short to trust."""
    segment = np.cumsum(outliers)
    lengths = np.bincount(segment[~outliers], minlength=segment[-1] + 1)
    return outliers | (lengths[segment] < _SHORTEST_SEGMENT)


def denoise_run(
    run: Run, means: ParcelMeans, settings: Settings
) -> tuple[np.ndarray, dict[str, Any]]:
    """Censor, filter, regress and standardize one run.

    Give its series, of shape (n_times, n_parcels), and what its sidecar says of them.
    """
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
    except InputError as error:
        error.args = (f"{image} cannot be denoised: {error}",)
        raise
    if np.isnan(cleaned).all():
        raise InputError(f"{image} holds no signal once it is denoised. Check its confounds.")

    scaled, scale = scale_run(cleaned, settings.standardize, values[~censored].mean(axis=0))
    warnings += _input_warnings(run, means.t_r, settings)
    warnings += _passband_warnings(int((~censored).sum()), names, t_r, settings)
    return scaled, {
        **({"RepetitionTime": t_r} if t_r else {}),
        "NumberOfVolumes": len(scaled),
        "CensoredVolumes": np.flatnonzero(censored).tolist(),
        "MeanFramewiseDisplacement": _mean_displacement(table),
        "Confounds": names,
        "NumberOfConfounds": len(names),
        "Warnings": warnings,
        "Coverage": means.coverage.round(4).tolist(),
        "Scale": [None if np.isnan(factor) else factor for factor in scale.tolist()],
    }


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


def _input_warnings(run: Run, header_t_r: float | None, settings: Settings) -> Iterator[str]:
    if run.t_r and header_t_r and not math.isclose(run.t_r, header_t_r, rel_tol=1e-3):
        yield (
            f"The image's header gives a repetition time of {header_t_r:g} s and its sidecar "
            f"{run.t_r:g} s. The sidecar's is used."
        )
    if run.t_r is None and header_t_r and (settings.high_pass or settings.low_pass):
        yield f"No sidecar gives RepetitionTime, so the filter uses the header's {header_t_r:g} s."
    if not is_denoised(run.entities):
        if run.mask is None and run.entities["extension"] in VOLUME_EXTENSIONS:
            yield "No brain mask was found, so voxels outside the brain are averaged too."
    elif settings.confounds and run.confounds is None:
        yield "The image is already denoised and has no confounds file: --confounds is not applied."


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
