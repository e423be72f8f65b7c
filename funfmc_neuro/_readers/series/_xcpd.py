"""XCP-D's parcel series."""

from ..._atlas import Atlas
from ..._errors import InputError
from ..denoise import mark_xcpd_gaps
from ..runs import Run, atlas_label, bundled_atlas, named_schaefer
from ._columns import Table
from ._text import read_text_run


def read_xcpd(run: Run, atlas: Atlas | None) -> Table:
    """Read a run, with a gap at each volume that XCP-D censored."""
    path, stated = run.files[0], bundled_atlas(named_schaefer(run.entities))
    if stated and not atlas_label(run.entities).startswith("4S"):
        # Early versions wrote no header, and the file's name gives the order.
        values, names = read_text_run(path, stated, is_upright=True)
        names = names or list(stated.parcels["name"])
    else:
        values, names = read_text_run(path, None if stated else atlas, is_upright=True)
    if stated and names is None:
        raise InputError(f"{path} has lost its header of parcel names. Use XCP-D's own file.")
    return Table(mark_xcpd_gaps(values, run.outliers, path) if run.outliers else values, names)
