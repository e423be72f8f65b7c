"""Reading a user's atlas from its files, and checking it against what it says of itself."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._wording import count
from ._custom import CustomAtlas
from ._matching import match_atlas
from ._parcel_table import complete_table, is_background, read_parcel_table
from ._structures import side_of
from ._surfaces import is_surface_file, read_surfaces
from ._template import find_template
from ._volumes import PackedLabels, parcel_sides, read_label_image

_EXTENSION = r"(\.(d?label|nii|gii|gz|annot|mgz|mgh))+$"
# What follows an atlas's name in that of a volume, and not in that of its Workbench label list.
_GRID_MARKS = r"(_(3T|\dmm|(MNI152\w*?)?(2009c|NLin6)Asym))+$"

logger = logging.getLogger(__name__)


def read_custom_atlas(paths: Sequence[Path], labels: Path | None) -> CustomAtlas:
    """Read an atlas from one file or a pair, with an optional table of names."""
    path = paths[0].absolute()
    stem = re.sub(_EXTENSION, "", path.name)
    name = re.sub(r"^[lr]h\.|_hemi-[LR]|\.[LR](?=\.|$)", "", stem)
    if len(paths) > 1 or is_surface_file(path):
        return _read_surface_atlas(name, paths, labels)
    return _read_volume_atlas(name, path, labels or _table_beside(path, stem))


def _read_surface_atlas(name: str, paths: Sequence[Path], labels: Path | None) -> CustomAtlas:
    vertices, image, own = read_surfaces(paths)
    table = read_parcel_table(labels) if labels else own
    cortex = own[own["index"].isin(np.unique(vertices))]
    if labels and 0 < len(cortex) < len(own) and not _names_all(table, own):
        warn(
            f"{labels.name} does not name all the parcels that {paths[0].name} has outside the "
            f"cortex ({len(own) - len(cortex)}), so they are left out. To keep them, name each."
        )
        own, image = cortex, None
    indices = own["index"].to_numpy()
    parcels = complete_table(table, indices, labels or paths[0], own, cortical=vertices)
    _check_sides(parcels, parcels["name"].map(side_of), parcels["hemisphere"], paths[0])
    voxels = None if image is None else PackedLabels.of(image)
    return CustomAtlas(name, parcels, voxels=voxels, vertices=vertices)


def _names_all(table: pd.DataFrame, own: pd.DataFrame) -> bool:
    names = table["name"].dropna()
    if "index" in table:
        return bool(own["index"].isin(table["index"][names.index]).all())
    return sum(not is_background(name) for name in names) >= len(own)


def _read_volume_atlas(name: str, path: Path, labels: Path | None) -> CustomAtlas:
    image = read_label_image(path)
    if labels is None:
        logger.info("%s has no labels table, so its parcels are named by their index", path.name)
    table = read_parcel_table(labels) if labels else None
    parcels = complete_table(table, np.asarray(image.dataobj), labels or path)
    _check_stated_order(path, parcels, labels)
    stated, found = parcels["hemisphere"], parcels["index"].map(parcel_sides(image))
    _check_sides(parcels, stated, found, path)
    parcels["hemisphere"] = np.where(stated.notna(), stated, found).tolist()
    template = find_template(path.name, image)
    return CustomAtlas(name, parcels, voxels=PackedLabels.of(image), template=template)


def _check_sides(parcels: pd.DataFrame, stated: pd.Series, found: pd.Series, path: Path) -> None:
    crossed = parcels["name"][stated.notna() & found.notna() & (stated != found)]
    if len(crossed):
        warn(
            f"{path.name} has {count(len(crossed), 'parcel')} in the other hemisphere than the "
            f"name or the table says, such as {crossed.iloc[0]}. The atlas may be flipped left to "
            "right, or its table in another order. Check it in a viewer before you report any side."
        )


def _check_stated_order(path: Path, parcels: pd.DataFrame, labels: Path | None) -> None:
    """Refuse a Schaefer volume with the table of the other order, which fits it just as well."""
    stated = re.search(r"(?<!\d)(1?7)Networks", path.name)
    match = match_atlas(list(parcels["name"]))
    if stated and match and match[0].networks != int(stated[1]):
        raise InputError(
            f"{labels} lists {match[0].name}, in another order than {path.name}. "
            f"Give the table for {stated[1]} networks."
        )


def _table_beside(path: Path, stem: str) -> Path | None:
    # TemplateFlow's tables hold outdated Schaefer names, so only the very same stem counts.
    bare = re.sub(_GRID_MARKS, "", stem)
    for name in (f"{stem}.tsv", f"{stem}_label.txt", f"{bare}_3T_label.txt", f"{bare}_label.txt"):
        if (table := path.with_name(name)).is_file():
            logger.info("The parcels of %s are named from %s", path.name, name)
            return table
    return None
