"""XCP-D's parcel series."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._atlas import Atlas
from ..._errors import InputError, warn
from ..._tables import read_number_table
from ..bids import File
from ._choose import atlas_label, bundled_atlas, named_schaefer
from ._offer import Table
from ._text import read_text_run


def read_xcpd(file: File, outliers: Path | None, atlas: Atlas | None) -> Table:
    """Read a run, with a gap at each volume that `outliers` flags."""
    stated = bundled_atlas(named_schaefer(file.entities))
    if stated and not atlas_label(file.entities).startswith("4S"):
        # Early versions wrote no header, and the file's name gives the order.
        values, names = read_text_run(file.path, stated, is_upright=True)
        names = names or list(stated.parcels["name"])
    else:
        values, names = read_text_run(file.path, None if stated else atlas, is_upright=True)
    if stated and names is None:
        raise InputError(f"{file.path} has lost its header of parcel names. Use XCP-D's own file.")
    return Table(values if outliers is None else _censor(values, outliers, file.path), names)


def warn_of_dummy_scans(provenance: dict[str, Any]) -> None:
    """Warn that XCP-D's runs of unequal length may differ at the start, where none are cropped."""
    if "xcp" in provenance.get("source", "").lower():
        warn(
            "XCP-D's runs differ in length, and were cropped at the end. If it ran with "
            "--dummy-scans auto they differ at the start instead, and the subjects are out of "
            "step: run it with a fixed number."
        )


def _censor(values: np.ndarray, outliers: Path, path: Path) -> np.ndarray:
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
