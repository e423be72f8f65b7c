"""The settings of denoising, and one run's way by them from parcel means to parcel series."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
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
from .denoise import clean_series, cosine_drifts
from .events import event_regressors, require_unfiltered, start_of
from .parcel_means import ParcelMeans, is_faint

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_TISSUES = ("csf", "white_matter")
_COMPONENTS_OF_EACH_KIND = 6

# nilearn's defaults for scrubbing, after Power et al. (2014).
_SCRUB_FD_MM = 0.5
_SCRUB_STD_DVARS = 1.5
_SHORTEST_SEGMENT = 5

_UNSET_T_R = 1.0  # what many tools leave in a header
_LONGEST_T_R = 20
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
        is_chosen = self.confounds or self.denoise_strategy not in (DENOISE_STRATEGY, "none")
        return Needs(
            regressors=self.denoise_strategy != "none",
            confounds=bool(is_chosen or self.fd_thresh),
            components="compcor" in self.denoise_strategy,
            events=self.regress_events,
        )

    def regressor_names(self, table: ConfoundTable, with_motion: bool = True) -> list[str]:
        """Choose the columns to regress out."""
        names = self._chosen_columns(table, with_motion)
        # fMRIPrep removes its cosines before it finds components, so those hold no drift.
        if (
            any(re.match("[a-z]_comp_cor_|edge_comp_", name) for name in names)
            and not self.high_pass
        ):
            names += table.matching("cosine*")
        return list(dict.fromkeys(names))

    def _chosen_columns(self, table: ConfoundTable, with_motion: bool) -> list[str]:
        if self.confounds is not None:
            # A pattern that matches nothing stays, for the table to compute it or to refuse it.
            return [name for own in self.confounds for name in table.matching(own) or [own]]
        if table.is_plain and self.denoise_strategy == DENOISE_STRATEGY:
            return table.matching("*")
        drift_and_motion = table.matching("cosine*") + _with_expansions(
            _MOTION if with_motion else ()
        )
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

    def unsteady_volumes(self, table: ConfoundTable | None, n_volumes: int) -> np.ndarray:
        """Mark the dummy scans, and always those that fMRIPrep flags, where its cosines are 0."""
        flags = map(table.column, table.matching("non_steady_state_outlier*")) if table else []
        return sum(flags, np.arange(n_volumes) < (self.dummy_scans or 0)) > 0

    def moved_volumes(self, table: ConfoundTable | None) -> np.ndarray:
        """Mark the volumes with too much motion."""
        if table is None or self.fd_thresh is None:
            return np.array(False)
        moved = table.column("framewise_displacement") > self.fd_thresh
        if self.denoise_strategy != "scrubbing":
            return moved
        return _with_short_segments(moved | (table.column("std_dvars") > _SCRUB_STD_DVARS))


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


class Denoiser:
    """What is done to a run in time. It is linear, and the same for a parcel and for a voxel."""

    def __init__(
        self,
        run: Run,
        settings: Settings,
        table: ConfoundTable | None,
        censored: np.ndarray,
        t_r: float | None,
    ) -> None:
        self.settings, self.censored, self.t_r = settings, censored, t_r
        columns, self.warnings = _confound_regressors(run, table, t_r, settings), list[str]()
        if settings.regress_events and run.events and t_r:
            require_unfiltered(run.files[0])
            responses, self.warnings = event_regressors(
                run.events, len(censored), t_r, start_of(run, t_r), find_conditions=True
            )
            columns |= responses
        self.names = list(columns)
        self.regressors = np.reshape(list(columns.values()), (-1, len(censored))).T

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Clean columns of shape (n_times, n), as `clean_series` does."""
        band = {"high_pass": self.settings.high_pass, "low_pass": self.settings.low_pass}
        return clean_series(values, self.regressors, self.censored, t_r=self.t_r, **band)


def denoise_run(
    run: Run, means: ParcelMeans, settings: Settings
) -> tuple[np.ndarray, dict[str, Any]]:
    """Censor, filter, regress and standardize one run.

    Give its series, of shape (n_times, n_parcels), and what its sidecar says of them.
    """
    image = run.files[0]
    coverage = means.coverage
    if run.mask is None:
        coverage = coverage * ~is_faint(np.abs(means.values).mean(axis=0))
    values = np.where((coverage >= settings.min_coverage) & (coverage > 0), means.values, np.nan)
    if np.isnan(values).all():
        raise InputError(
            f"{image} has no parcel with a signal and a coverage of {settings.min_coverage:g}. "
            "Check that the image, its brain mask and the atlas are in the same space."
        )
    if run.outliers:
        values = mark_xcpd_gaps(values, run.outliers, image)

    n_volumes, warnings = len(values), list[str]()
    table = confound_table(run, n_volumes, settings, warnings)
    t_r = _repetition_time(run, means.t_r, settings, warnings)
    unsteady, moved = settings.unsteady_volumes(table, n_volumes), settings.moved_volumes(table)
    bad = find_bad_volumes(np.where(unsteady[:, None], np.nan, values), _LEAST_BAD_CHANGE)
    if (only_bad := bad & ~moved).any():
        warnings.append(f"Censored as blank or wildly out of range: {describe_volumes(only_bad)}.")
    censored = np.isnan(values).all(axis=1) | unsteady | moved | bad

    denoiser = Denoiser(run, settings, table, censored, t_r)
    names, warnings = denoiser.names, warnings + denoiser.warnings
    try:
        cleaned = denoiser(values)
    except InputError as error:
        error.args = (f"{image} cannot be denoised: {error}",)
        raise
    if np.isnan(cleaned).all():
        raise InputError(f"{image} holds no signal once it is denoised. Check its confounds.")

    scaled, scale = scale_run(cleaned, settings.standardize, values[~censored].mean(axis=0))
    is_volume = run.entities["extension"] in VOLUME_EXTENSIONS
    if is_volume and run.mask is None and not is_denoised(run.entities):
        warnings.append("No brain mask was found, so voxels outside the brain are averaged too.")
    warnings += _passband_warnings(int((~censored).sum()), names, t_r, settings)
    return scaled, {
        **({"RepetitionTime": t_r} if t_r else {}),
        "NumberOfVolumes": len(scaled),
        "CensoredVolumes": np.flatnonzero(censored).tolist(),
        "MeanFramewiseDisplacement": _mean_displacement(table, bad & _are_dark(values)),
        "Confounds": names,
        "NumberOfConfounds": len(names),
        "Warnings": warnings,
        "Coverage": coverage.round(4).tolist(),
        "Scale": [None if np.isnan(factor) else factor for factor in scale.tolist()],
    }


def confound_table(
    run: Run, n_volumes: int, settings: Settings, warnings: list[str]
) -> ConfoundTable | None:
    """Open the run's table. One that is only looked at may count volumes that were cut off."""
    table = ConfoundTable(run.confounds) if run.confounds else None
    if table is None or table.n_volumes == n_volumes:
        return table
    counts = f"has {table.n_volumes} rows, and its image has {n_volumes} volumes"
    if any(settings.needs) or table.n_volumes < n_volumes:
        raise InputError(
            f"{table.path} {counts}. If volumes were cut from the image, restore it and use "
            "--dummy-scans instead."
        )
    warnings.append(f"Its confounds file {counts}, so its unsteady volumes are taken to be cut.")
    return None


def _repetition_time(
    run: Run, in_header: float | None, settings: Settings, warnings: list[str]
) -> float | None:
    """Take the stated time or else the header's, and refuse a doubtful one where it matters."""
    is_needed = settings.high_pass or settings.low_pass or settings.regress_events
    is_credible = in_header and in_header != _UNSET_T_R and in_header < _LONGEST_T_R
    if run.t_r is None and is_needed:
        if not is_credible:
            raise _needs_t_r(run, "filter it or place its events", in_header)
        warnings.append(
            f"No sidecar gives RepetitionTime, so the header's {in_header:g} s is used."
        )
    if run.t_r and in_header and not math.isclose(run.t_r, in_header, rel_tol=1e-3):
        source = "the table of runs" if run.is_t_r_listed else "its sidecar"
        clash = f"gives a repetition time of {in_header:g} s and {source} {run.t_r:g} s"
        if is_needed and is_credible and not run.is_t_r_listed:
            raise InputError(
                f"The header of {run.files[0]} {clash}, and the filter or the events depend on it. "
                "Mend the wrong one, or settle it with t_r in a table of runs."
            )
        warnings.append(f"The image's header {clash}. The latter is used.")
    return run.t_r or in_header


def _needs_t_r(run: Run, purpose: str, in_header: float | None) -> InputError:
    doubt = f", and its header's {in_header:g} s is doubtful" if in_header else ""
    return InputError(
        f"{run.files[0]} needs its repetition time to {purpose}{doubt}. "
        "Add RepetitionTime to its JSON sidecar, or t_r to the table of runs."
    )


def _confound_regressors(
    run: Run, table: ConfoundTable | None, t_r: float | None, settings: Settings
) -> dict[str, np.ndarray]:
    """Give the regressors by name. An image that came denoised takes no default strategy."""
    is_default = settings.denoise_strategy == DENOISE_STRATEGY and not settings.confounds
    if table is None or (is_default and is_denoised(run.entities) and not run.is_aroma):
        return {}
    # Regressing motion from an AROMA image would put it back, so nilearn leaves it out too.
    names = settings.regressor_names(table, with_motion=not run.is_aroma)
    columns = {name: table.regressor(name) for name in names}
    if columns and table.lacks_drift and not settings.high_pass:
        if t_r is None or t_r >= _LONGEST_T_R:
            raise _needs_t_r(run, "remove its drift", t_r)
        columns |= cosine_drifts(table.n_volumes, t_r)
    return columns


def _are_dark(values: np.ndarray) -> np.ndarray:
    levels = np.nansum(np.abs(values), axis=1)
    return levels < (1 - _LEAST_BAD_CHANGE) * np.median(levels)


def _mean_displacement(table: ConfoundTable | None, blank: np.ndarray) -> float | None:
    """Average the steps between volumes that both show a head."""
    with suppress(InputError):  # here it only describes the run, which does not depend on it
        if table:
            steps = table.column("framewise_displacement")[~(blank | np.r_[False, blank[:-1]])]
            return float(np.nanmean(steps))
    return None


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
