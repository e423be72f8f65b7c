"""XCP-D's parcel series."""

from pathlib import Path
from typing import Any

from ..._atlas import Atlas
from ..._errors import InputError, warn
from ..bids import File, mark_xcpd_gaps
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
    return Table(values if outliers is None else mark_xcpd_gaps(values, outliers, file.path), names)


def warn_of_dummy_scans(provenance: dict[str, Any]) -> None:
    """Warn that XCP-D's runs of unequal length may differ at the start, where none are cropped."""
    if "xcp" in provenance.get("source", "").lower():
        warn(
            "XCP-D's runs differ in length, and were cropped at the end. If it ran with "
            "--dummy-scans auto they differ at the start instead, and the subjects are out of "
            "step: run it with a fixed number."
        )
