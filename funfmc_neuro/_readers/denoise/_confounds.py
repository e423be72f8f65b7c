"""fMRIPrep's confounds table, under today's column names whichever version wrote it."""

import fnmatch
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._tables import read_number_table
from .._json import read_json

_OLD_NAMES = {
    "CSF": "csf",
    "WhiteMatter": "white_matter",
    "GlobalSignal": "global_signal",
    "stdDVARS": "std_dvars",
    "non-stdDVARS": "dvars",
    "FramewiseDisplacement": "framewise_displacement",
    "X": "trans_x",
    "Y": "trans_y",
    "Z": "trans_z",
    "RotX": "rot_x",
    "RotY": "rot_y",
    "RotZ": "rot_z",
    "aCompCor": "a_comp_cor_",
    "tCompCor": "t_comp_cor_",
    "Cosine": "cosine",
    "NonSteadyStateOutlier": "non_steady_state_outlier",
    "AROMAAggrComp": "aroma_motion_",
}
_COMPONENTS_BEFORE_SIDECARS = 6


def current_name(name: str) -> str:
    """Translate a column name, or a pattern of names, from before fMRIPrep 1.2."""
    stem = name.rstrip("0123456789*?")
    return _OLD_NAMES.get(stem, stem) + name[len(stem) :]


class ConfoundTable:
    """One run's confounds. A column is checked for gaps only when it is asked for."""

    def __init__(self, path: Path, n_volumes: int | None = None) -> None:
        self.path = path
        values, header, _ = read_number_table(path)
        if header is None:
            raise InputError(f"{path} has no header to name its columns. Restore fMRIPrep's table.")
        self._positions = {current_name(name): i for i, name in enumerate(header)}
        if len(self._positions) < len(header):
            raise InputError(f"{path} has two columns for one confound. Remove one of them.")
        if n_volumes is not None and len(values) > n_volumes:
            values = values[~np.isnan(values).all(axis=1)]  # a spreadsheet's blank rows
        if n_volumes is not None and len(values) != n_volumes:
            raise InputError(
                f"{path} has {len(values)} rows, and its image has {n_volumes} volumes. If volumes "
                "were cut from the image, restore it and use --dummy-scans instead."
            )
        self._values = values

    def matching(self, pattern: str) -> list[str]:
        """List the columns that match a shell pattern, with numbers sorted as numbers."""
        names = [name for name in self._positions if fnmatch.fnmatchcase(name, pattern)]
        return sorted(names, key=lambda name: (len(name), name))

    def column(self, name: str) -> np.ndarray:
        """Give a column, or compute a derivative or a square that the table lacks.

        Only the first value may be NaN, as it is in any difference between volumes.
        """
        if name in self._positions:
            return self._checked(name)
        if name.endswith("_power2"):
            return self.column(name.removesuffix("_power2")) ** 2
        if name.endswith("_derivative1"):
            return np.diff(self.regressor(name.removesuffix("_derivative1")), prepend=np.nan)
        raise InputError(
            f"{self.path} has no column {name!r}. Choose another --denoise-strategy, "
            "or name columns that it has with --confounds."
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

    def _checked(self, name: str) -> np.ndarray:
        values = self._values[:, self._positions[name]].copy()
        gaps = ~np.isfinite(values)
        gaps[0] = np.isinf(values[0])
        if gaps.any():
            raise InputError(
                f"{self.path} has no number in column {name!r} at volume {gaps.argmax() + 1}. "
                "Restore fMRIPrep's table, or choose columns without gaps with --confounds."
            )
        return values
