"""The denoising settings, and the regressors and censored volumes that they choose."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from ..._defaults import DENOISE_STRATEGY, STRATEGIES
from ..._errors import InputError
from ._confounds import ConfoundTable, current_name

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_TISSUES = ("csf", "white_matter")
_COMPONENTS_OF_EACH_KIND = 6

# nilearn's defaults for scrubbing, after Power et al. (2014).
_SCRUB_FD_MM = 0.5
_SCRUB_STD_DVARS = 1.5
_SHORTEST_SEGMENT = 5


@dataclass(frozen=True)
class Denoising:
    """What is regressed out, censored and filtered. `load_bids` describes each setting."""

    denoise_strategy: str = DENOISE_STRATEGY
    confounds: Sequence[str] | None = None
    dummy_scans: int | None = None
    fd_thresh: float | None = None
    high_pass: float | None = None
    low_pass: float | None = None
    regress_events: bool = False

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
        self._set("regress_events", bool(self.regress_events))
        if self.denoise_strategy == "scrubbing" and self.fd_thresh is None:
            self._set("fd_thresh", _SCRUB_FD_MM)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    @property
    def regresses(self) -> bool:
        """Whether any confound is regressed out."""
        return self.denoise_strategy != "none" or self.confounds is not None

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
