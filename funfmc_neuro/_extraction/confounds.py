"""A pipeline's tables of confounds and of outlying volumes."""

import fnmatch
from functools import cached_property
from pathlib import Path

import numpy as np

from .._discovery.bids_names import parse_name
from .._support.errors import InputError
from .._support.files import read_json
from .._support.number_tables import read_number_table
from .._support.text_tables import as_number, is_missing, is_value, read_rows
from .._support.wording import some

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


class ConfoundTable:
    """One run's confounds, under today's column names whichever fMRIPrep wrote them.

    A column is parsed, and checked, only when it is asked for.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        header, *self._rows = read_rows(path).cells
        #: Whether it is a bare matrix, as SPM, FSL, AFNI and HCP write their motion parameters.
        self.is_plain = all(map(is_value, header))
        if self.is_plain:
            self._rows.insert(0, header)
            header = [f"{MATRIX_COLUMN}{i + 1}" for i in range(len(header))]
        self._positions = {current_name(name): i for i, name in enumerate(header)}
        if len(self._positions) < len(header):
            raise InputError(f"{path} has two columns for one confound. Remove one of them.")
        if not self._rows:
            raise InputError(f"{path} has a header and no rows. Restore it.")
        self.n_volumes = len(self._rows)

    @property
    def lacks_drift(self) -> bool:
        """Whether it has no cosines, for another reason than that fMRIPrep found none needed."""
        is_fmripreps = parse_name(self.path.name).get("desc") == "confounds"
        return not self.matching("cosine*") and (self.is_plain or not is_fmripreps)

    def matching(self, pattern: str) -> list[str]:
        """List the columns that match a shell pattern, with numbers sorted as numbers."""
        names = [name for name in self._positions if fnmatch.fnmatchcase(name, pattern)]
        return sorted(names, key=lambda name: (len(name), name))

    def column(self, name: str) -> np.ndarray:
        """Give a column, or compute a derivative or a square that the table lacks.

        Only the first value may be NaN, as it is in any difference between volumes.
        """
        if name in self._positions:
            cells = [row[self._positions[name]] for row in self._rows]
            has_points = any("," in cell for cell in cells) and self._has_points
            place = f"column {name!r} at volume"
            values = parse_column(cells, has_points, self.path, place)
            if np.isnan(values).all():
                raise InputError(
                    f"{self.path} has only n/a in column {name!r}, as fMRIPrep writes where a mask "
                    "holds no voxel. Check the masks in its report. Leave that run out with "
                    "--skip-failed, or do without the column by --denoise-strategy or --confounds."
                )
            if (gaps := np.isnan(values[1:])).any():
                raise InputError(
                    f"{self.path} has no number in {place} {gaps.argmax() + 2}. "
                    "Restore the table, or choose other columns with --confounds."
                )
            return values
        if name.endswith("_power2"):
            return self.column(name.removesuffix("_power2")) ** 2
        if name.endswith("_derivative1"):
            return np.diff(self.regressor(name.removesuffix("_derivative1")), prepend=np.nan)
        raise InputError(
            f"{self.path} has no column {name!r}. Choose another --denoise-strategy, or name "
            f"the ones to regress out with --confounds. It has {some(list(self._positions), 8)}."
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

    @cached_property
    def _has_points(self) -> bool:
        return any("." in cell and is_value(cell) for row in self._rows for cell in row)


def parse_column(cells: list[str], has_points: bool, path: Path | str, place: str) -> np.ndarray:
    """Read numbers, with NaN for a missing one. `place` names the column and what a row is."""
    values = np.array([as_number(cell, beside_points=has_points) for cell in cells])
    for row in np.flatnonzero(~np.isfinite(values)):
        if not is_missing(cells[row]):
            raise InputError(
                f"{path} has {cells[row][:40]!r} as {place} {row + 1}. Give a plain number, or n/a."
            )
    return values


def current_name(name: str) -> str:
    """Translate a column name, or a pattern of names, from before fMRIPrep 1.2 or another case."""
    name = name.replace(" ", "_")
    stem = name.rstrip("0123456789*?")
    if stem == name and name.lower().endswith("compcor"):
        return name.lower()  # With no number, this is the mean signal of CompCor's mask.
    key = stem if len(stem) == 1 else stem.lower()  # a lower-case x is a column of the user's own
    return (_OLD_NAMES.get(key, stem) + name[len(stem) :]).lower()


def mark_xcpd_gaps(values: np.ndarray, outliers: Path, path: Path) -> np.ndarray:
    """Put gaps where volumes are flagged, whether they were cut out or left in."""
    censored = _abcd_flags(outliers) if outliers.suffix == ".mat" else _flags(outliers)
    if len(values) == len(censored):
        return np.where(censored[:, None], np.nan, values)
    if len(values) != (~censored).sum():
        raise InputError(
            f"{path} has {len(values)} volumes, and {outliers.name} keeps {(~censored).sum()} of "
            f"{len(censored)}. Check that both belong to the same run."
        )
    restored = np.full((len(censored), values.shape[1]), np.nan)
    restored[~censored] = values
    return restored


def _flags(outliers: Path) -> np.ndarray:
    flags, header, _ = read_number_table(outliers)
    # XCP-D's exact_* columns flag volumes that were left out of a correlation only.
    used = [not name.startswith("exact_") for name in header or [""] * flags.shape[1]]
    if not np.isin(flags[:, used], (0, 1)).all():
        raise InputError(f"{outliers} holds values other than 0 and 1. Give 1 for each outlier.")
    return flags[:, used].sum(axis=1) > 0


def _abcd_flags(path: Path) -> np.ndarray:
    """Of the masks at many thresholds, give the one at which the pipeline denoised: 0.3 mm."""
    from scipy.io import loadmat  # slow to import

    try:
        masks = loadmat(path, simplify_cells=True)["motion_data"]
        mask = next(own for own in masks if abs(own["FD_threshold"] - 0.3) < 1e-4)
        return np.ravel(mask["frame_removal"]) > 0
    except Exception as error:  # SciPy has many kinds for a damaged file
        raise InputError(
            f"{path} has no motion_data with frame_removal at an FD_threshold of 0.3. Give ABCD's "
            "*_motion_mask.mat, or a text file with 1 for each outlier and 0 for the rest."
        ) from error
