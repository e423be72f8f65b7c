"""XCP-D's parcel series, and the like tables of HALFpipe and other pipelines."""

from ..._errors import InputError
from ..denoise import mark_xcpd_gaps
from ..runs import PTSERIES, Run, atlas_label, bundled_atlas, named_schaefer
from ._clock import Clock
from ._columns import Aligner
from ._ptseries import read_ptseries
from ._table import Table
from ._text import read_text_run


def read_xcpd(run: Run, aligner: Aligner, is_locked: bool) -> Table:
    """Read a run, with a gap at each volume that XCP-D censored."""
    path, stated = run.files[0], bundled_atlas(named_schaefer(run.entities))
    if path.name.endswith(PTSERIES):
        table = read_ptseries(path)
    else:
        atlas = stated or aligner.atlas
        table = read_text_run(path, atlas, aligner.layout, Clock(is_locked), is_upright=True)
    if stated and table.names is None and atlas_label(run.entities).startswith("4S"):
        raise InputError(f"{path} has lost its header of parcel names. Use XCP-D's own file.")
    if run.outliers:
        table = table._replace(values=mark_xcpd_gaps(table.values, run.outliers, path))
    return table
