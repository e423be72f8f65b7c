"""giga_connectome's parcel series, whose header only counts the columns."""

from typing import Any

from ..._errors import InputError
from ..._limits import MAX_TIMES
from ..._tables import read_number_table
from ..runs import Run, named_schaefer
from ._clock import delayed
from ._table import Table, fixed_by, real_names

SCRUBBED = "NumberOfVolumesDiscardedByMotionScrubbing"
NON_STEADY = "NumberOfVolumesDiscardedByNonsteadyStatesDetector"


def is_giga(run: Run, sidecar: dict[str, Any]) -> bool:
    """Tell its files by a ``desc`` like ``denoiseSimple``, or by their sidecar."""
    desc = run.entities.get("desc", "")
    is_its_name = desc.startswith("denoise") and not desc.startswith("denoised")
    return is_its_name or SCRUBBED in sidecar


def read_giga(run: Run, sidecar: dict[str, Any], is_locked: bool) -> Table:
    """Read a run, with a gap for each non-steady-state volume that was cut from its start."""
    path = run.files[0]
    remedy = "Extract the series from fMRIPrep's output with funfmc-neuro instead."
    may_be_scrubbed = "scrub" in run.entities.get("desc", "").lower()
    n_scrubbed = sidecar.get(SCRUBBED, "some" if may_be_scrubbed else 0)
    if n_scrubbed and is_locked:
        raise InputError(
            f"{path} has had {n_scrubbed} volumes scrubbed, and giga_connectome does not say "
            f"which, so it can't be aligned in time with other subjects. Use --timing free, or "
            "extract the series from fMRIPrep's output with funfmc-neuro."
        )
    values, header, _ = read_number_table(path)
    names, stated = real_names(header), named_schaefer(run.entities)
    table = Table(values, names, (fixed_by("giga_connectome's tables"),))
    is_numbered = names is None or all(name.isdecimal() for name in names)
    if stated and is_numbered and (names or values.shape[1] != stated[0]):
        raise InputError(
            f"{path} has {values.shape[1]} of {stated[0]} columns, and giga_connectome "
            f"does not say which parcels are missing, so it can't be aligned. {remedy}"
        )
    n_dropped = sidecar.get(NON_STEADY, 0)
    if not isinstance(n_dropped, int) or not 0 <= n_dropped <= MAX_TIMES:
        raise InputError(f"The sidecar of {path} gives {NON_STEADY} as {n_dropped!r}. {remedy}")
    return table._replace(values=delayed(values, n_dropped))
