"""MATLAB cells that each hold a region of one person, as CONN's do, and not a person."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._cohort import listed
from ..._errors import InputError
from ._stored import ArrayFile, StoredArray
from ._table import fixed_by

#: What CONN keeps among its regions: tissue signals, covariates and the conditions' effects.
_NOT_REGIONS = re.compile(
    r"(?i)(gr[ae]y|white) ?matter|csf|effect of .*|realignment|scrubbing|q[ac]_.*"
)

logger = logging.getLogger(__name__)


def holds_regions(path: Path, file: ArrayFile, is_alone: bool, n_parcels: int | None) -> bool:
    """Tell whether the cells are one person's regions. A lone file's rows may be scalar data."""
    shapes = [array.shape for array in file.arrays]
    if len(shapes) < 2 or "subjects" in file.details:
        return False
    if path.name.startswith("ROI_Subject") and "names" in file.details:
        return True
    if 2 * sum(1 in shape for shape in shapes) <= len(shapes):
        return False
    is_scalar_data = shapes[0][0] == 1 or shapes[0][0] == n_parcels != len(shapes)
    return not (is_alone and is_scalar_data) or "names" in file.details


def join_regions(path: Path, file: ArrayFile) -> ArrayFile:
    """Make one run of the cells. Of a region's several components, the first is its mean."""
    named = file.details.get("names", file.details.get("labels"))
    names = [""] * len(file.arrays) if named is None else [str(name) for name in named.ravel()]
    if len(names) != len(file.arrays):
        raise InputError(f"{path} has {len(names)} names for {len(file.arrays)} regions' cells.")
    kept = [i for i, name in enumerate(names) if not _NOT_REGIONS.fullmatch(name)]
    if others := [name for name in names if _NOT_REGIONS.fullmatch(name)]:
        logger.debug("%s: these cells hold no region: %s.", path.name, listed(others))
    cells = [file.arrays[i] for i in kept]
    lengths = {max(c.shape) if 1 in c.shape else c.shape[0] * all(c.shape) for c in cells}
    if len(lengths) != 1 or 0 in lengths or any(len(cell.shape) != 2 for cell in cells):
        raise InputError(
            f"{path} has a cell for each region, and they are not series of one length. "
            "Save the regions as the columns of one matrix."
        )

    def slices(axis: int) -> Iterator[np.ndarray]:
        regions = (next(cell.slices(0)) for cell in cells)
        yield np.column_stack([own[0] if len(own) == 1 else own[:, 0] for own in regions])

    details = {key: value for key, value in file.details.items() if key == "t_r"}
    if named is not None:
        details["labels"] = np.array(names)[kept]
    finding = fixed_by("MATLAB cells that each hold one region", "the rows of each cell")
    if others:
        finding = finding._replace(evidence=f"{finding.evidence}, without {listed(others, 4)}")
    return ArrayFile([StoredArray((lengths.pop(), len(cells)), slices)], details, finding)
