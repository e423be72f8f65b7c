"""The volumes that XCP-D censored, in its images and its parcel series alike."""

from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._tables import read_number_table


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
