"""Choosing regressors and censored volumes from a pipeline's table of confounds."""

import fnmatch
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path

import numpy as np

from .._defaults import DENOISE_STRATEGY, STRATEGIES
from .._support.errors import InputError
from .._support.files import read_json
from .._support.number_tables import read_number_table
from .._support.text_tables import as_number, is_missing, is_value, read_rows

_OLD_NAMES = {
    "whitematter": "white_matter",
    "globalsignal": "global_signal",
    "stddvars": "std_dvars",
    "non-stddvars": "dvars",
    "framewisedisplacement": "framewise_displacement",
    "X": "trans_x",
    "Y": "trans_y",
    "Z": "trans_z",
    "rotx": "rot_x",
    "roty": "rot_y",
    "rotz": "rot_z",
    "acompcor": "a_comp_cor_",
    "tcompcor": "t_comp_cor_",
    "cosine": "cosine",
    "nonsteadystateoutlier": "non_steady_state_outlier",
    "aromaaggrcomp": "aroma_motion_",
}
MATRIX_COLUMN = "column_"
_COMPONENTS_BEFORE_SIDECARS = 6

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_TISSUES = ("csf", "white_matter")
_COMPONENTS_OF_EACH_KIND = 6

# nilearn's defaults for scrubbing, after Power et al. (2014).
_SCRUB_FD_MM = 0.5
_SCRUB_STD_DVARS = 1.5
_SHORTEST_SEGMENT = 5


class ConfoundTable:
    """One run's confounds, under today's column names whichever fMRIPrep wrote them.

    A column is parsed, and checked, only when it is asked for.
    """

    def __init__(self, path: Path, n_volumes: int | None = None) -> None:
        self.path = path
        header, *self._rows = read_rows(path).cells
        #: Whether it is a bare matrix, as SPM, FSL, AFNI and HCP write their motion parameters.
        self.is_plain = all(map(is_value, header))
        if self.is_plain:
            self._rows.insert(0, header)
            header = [f"{MATRIX_COLUMN}{i + 1}" for i in range(len(header))]
        self._positions = {_current_name(name): i for i, name in enumerate(header)}
        if len(self._positions) < len(header):
            raise InputError(f"{path} has two columns for one confound. Remove one of them.")
        if not self._rows:
            raise InputError(f"{path} has a header and no rows. Restore it.")
        if n_volumes is not None and len(self._rows) != n_volumes:
            raise InputError(
                f"{path} has {len(self._rows)} rows, and its image has {n_volumes} volumes. If "
                "volumes were cut from the image, restore it and use --dummy-scans instead."
            )

    def matching(self, pattern: str) -> list[str]:
        """List the columns that match a shell pattern, with numbers sorted as numbers."""
        names = [name for name in self._positions if fnmatch.fnmatchcase(name, pattern)]
        return sorted(names, key=lambda name: (len(name), name))

    def column(self, name: str) -> np.ndarray:
        """Give a column, or compute a derivative or a square that the table lacks.

        Only the first value may be NaN, as it is in any difference between volumes.
        """
        if name in self._positions:
            return self._parse(name)
        if name.endswith("_power2"):
            return self.column(name.removesuffix("_power2")) ** 2
        if name.endswith("_derivative1"):
            return np.diff(self.regressor(name.removesuffix("_derivative1")), prepend=np.nan)
        raise InputError(
            f"{self.path} has no column {name!r}. Choose another --denoise-strategy, "
            "or name columns that it has with --confounds: '*' takes them all."
        )

    def regressor(self, name: str) -> np.ndarray:
        """Give a column whose undefined first value repeats the second, as in nilearn."""
        values = self.column(name)
        if np.isnan(values[0]):
            values[0] = values[1]
        return values

    def anatomical_components(self) -> list[str]:
        """List the CompCor components of the combined white-matter and CSF mask, largest first."""
        names = self.matching("a_comp_cor_*")
        sidecar = self.path.with_suffix(".json")
        if sidecar.exists():
            entries = read_json(sidecar)
            return [
                name
                for name in names
                if isinstance(entries.get(name), dict) and entries[name].get("Mask") == "combined"
            ]
        # fMRIPrep added the sidecar and the separate masks together, in 1.4.
        if len(names) > _COMPONENTS_BEFORE_SIDECARS:
            raise InputError(
                f"{sidecar} is missing, and only it says which mask each CompCor component comes "
                "from. Restore or fetch it, or choose another --denoise-strategy."
            )
        return names

    def _parse(self, name: str) -> np.ndarray:
        values = np.empty(len(self._rows))
        for volume, row in enumerate(self._rows):
            cell = row[self._positions[name]]
            values[volume] = as_number(cell, beside_points="," in cell and self._has_points)
            if not (math.isfinite(values[volume]) or (volume == 0 and is_missing(cell))):
                raise InputError(
                    f"{self.path} has no number in column {name!r} at volume {volume + 1}, but "
                    f"{cell[:40]!r}. Restore the table, or choose other columns with --confounds."
                )
        return values

    @cached_property
    def _has_points(self) -> bool:
        return any("." in cell and is_value(cell) for row in self._rows for cell in row)


def _current_name(name: str) -> str:
    """Translate a column name, or a pattern of names, from before fMRIPrep 1.2 or another case."""
    name = name.replace(" ", "_")
    stem = name.rstrip("0123456789*?")
    if stem == name and name.lower().endswith("compcor"):
        return name.lower()  # With no number, this is the mean signal of CompCor's mask.
    key = stem if len(stem) == 1 else stem.lower()  # a lower-case x is a column of the user's own
    return (_OLD_NAMES.get(key, stem) + name[len(stem) :]).lower()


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
            self._set("confounds", tuple(_current_name(str(name)) for name in names))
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


def mark_xcpd_gaps(values: np.ndarray, outliers: Path, path: Path) -> np.ndarray:
    """Put gaps where XCP-D cut volumes out, or interpolated them."""
    flags, header, _ = read_number_table(outliers)
    # The exact_* columns flag volumes that were left out of a correlation only.
    used = [not name.startswith("exact_") for name in header or [""] * flags.shape[1]]
    if not np.isin(flags[:, used], (0, 1)).all():
        raise InputError(f"{outliers} holds values other than 0 and 1. Use XCP-D's own file.")
    censored = flags[:, used].sum(axis=1) > 0
    if len(values) == len(censored):
        return np.where(censored[:, None], np.nan, values)
    if len(values) != (~censored).sum():
        raise InputError(
            f"{path} has {len(values)} volumes, and {outliers.name} keeps {(~censored).sum()} of "
            f"{len(censored)}. Check that both come from the same XCP-D run."
        )
    restored = np.full((len(censored), values.shape[1]), np.nan)
    restored[~censored] = values
    return restored
