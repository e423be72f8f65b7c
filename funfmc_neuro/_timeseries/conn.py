"""MATLAB cells that each hold a region of one person, as CONN's do, and not a person."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support.errors import InputError
from .._support.wording import distinct
from .columns import NOT_REGIONS, Aligner, recognise
from .table import ArrayFile, StoredArray, fixed_by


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


def join_regions(path: Path, file: ArrayFile, aligner: Aligner) -> ArrayFile:
    """Make one run of the cells. Of a region's several components, the first is its mean."""
    if re.match(r"ROI_Subject\d+_Session", path.name):
        raise InputError(
            f"{path} holds CONN's series from before denoising. Give the project's "
            "results/preprocessing/ROI_Subject*_Condition000.mat instead."
        )
    named = file.details.get("names", file.details.get("labels"))
    names = [""] * len(file.arrays) if named is None else [str(name) for name in named.ravel()]
    if len(names) != len(file.arrays):
        raise InputError(f"{path} has {len(names)} names for {len(file.arrays)} cells. Name each.")
    places = file.details.get("xyz", np.zeros(len(names))).astype(str)
    regions = {i: name for i, name in enumerate(names) if not NOT_REGIONS.fullmatch(name)}
    # CONN gives a covariate, under any name, no place.
    regions = {i: name for i, name in regions.items() if places[i] != "nan" or "." in name}
    if ("xyz" in file.details or "ROI_Subject" in path.name) and not aligner.layout.positions:
        regions = _one_atlas(path, regions, aligner)
    others = [name for i, name in enumerate(names) if i not in regions]
    cells = [file.arrays[i] for i in regions]
    lengths = {max(c.shape) if 1 in c.shape else c.shape[0] * all(c.shape) for c in cells}
    if len(lengths) != 1 or 0 in lengths or any(len(cell.shape) != 2 for cell in cells):
        raise InputError(
            f"{path} has a cell for each region, and they are not series of one length. "
            "Save the regions as the columns of one matrix."
        )

    def slices(axis: int) -> Iterator[np.ndarray]:
        series = (next(cell.slices(0)) for cell in cells)
        yield np.column_stack([own[0] if len(own) == 1 else own[:, 0] for own in series])

    details = {key: value for key, value in file.details.items() if key == "t_r"}
    if named is not None:
        details["labels"] = np.array(list(regions.values()))
    without = f", without {distinct(others, 4)}" if others else ""
    finding = fixed_by(f"MATLAB cells that each hold one region{without}", "the rows of each cell")
    return ArrayFile([StoredArray((lengths.pop(), len(cells)), slices)], details, finding)


def _one_atlas(path: Path, regions: dict[int, str], aligner: Aligner) -> dict[int, str]:
    """Keep one of the atlases of a CONN project, which names regions ``<atlas>.<label>``."""
    sets: dict[str, dict[int, str]] = defaultdict(dict)
    for i, name in regions.items():
        prefix, _, label = name.partition(".") if "." in name else ("", "", name)
        sets[prefix][i] = label
    wanted = set(aligner.atlas.parcels["name"]) if aligner.atlas else set()
    for labels in sets.values():
        known = recognise(list(labels.values()))
        is_the_one = known and (len(sets) == 1 or known.scale == getattr(aligner.atlas, "scale", 0))
        if is_the_one or 2 * len(wanted & {*labels.values()}) > len(labels):
            return labels
    if len(sets) > 1:
        number = {i: n + 1 for n, i in enumerate(regions)}
        spans = (
            f"{key or 'single regions'} ({number[min(own)]}-{number[max(own)]})"
            for key, own in sets.items()
        )
        raise InputError(
            f"{path} holds several sets of regions, which may cover the same brain: "
            f"{', '.join(spans)}. Choose one with --atlas, --atlas-file or those --columns."
        )
    return regions
