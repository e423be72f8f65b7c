"""Turning a name, a file or a saved table into an atlas."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import pandas as pd

from .. import _defaults
from .._errors import InputError
from . import _templateflow
from ._base import PARCEL_COLUMNS, Atlas
from ._custom import CustomAtlas, read_custom_atlas
from ._schaefer import ATLAS_NAMES, Schaefer, Source

PathLike = str | os.PathLike[str]
AtlasLike = PathLike | Sequence[PathLike] | Atlas


def load_atlas(
    atlas: AtlasLike = _defaults.ATLAS, *, labels: PathLike | None = None, source: Source = "auto"
) -> Atlas:
    """Load a bundled Schaefer atlas, or your own.

    Parameters
    ----------
    atlas : str, path, pair of paths or Atlas, default="Schaefer200-17"
        ``"Schaefer<100|200|400>-<7|17>"``; a NIfTI volume; a CIFTI ``dlabel`` on fsLR 32k; or
        GIFTI or ``annot`` labels, as a (left, right) pair or as either file of the two.
    labels : path, optional
        A table with the ``index`` and ``name`` of each parcel of your own atlas, and optionally
        its ``hemisphere``, ``network`` and ``color``. By default names come from the atlas file,
        or from the ``.tsv`` of the same name.
    source : {"auto", "templateflow", "bundled"}, default="auto"
        Where Schaefer volumes come from, once one is needed. ``"auto"`` takes TemplateFlow's, and
        the bundled one, with a warning, if that can't be had.

    Returns
    -------
    Atlas

    Examples
    --------
    >>> load_atlas("Schaefer100-7")
    <Atlas Schaefer100-7: 100 parcels>
    """
    if source not in get_args(Source):
        raise InputError(f"source is {source!r}. Use one of {', '.join(get_args(Source))}.")
    if isinstance(atlas, str) and (known := _known_name(atlas)):
        atlas = Schaefer(*ATLAS_NAMES[known], source)
    if isinstance(atlas, Atlas):
        if labels is not None:
            raise InputError(
                f"{atlas.name} has its own labels, so {labels} can't be used. "
                "--atlas-labels goes with --atlas-file."
            )
        return atlas

    paths = [Path(p) for p in ([atlas] if isinstance(atlas, str | os.PathLike) else atlas)]
    for path in paths:
        if not path.is_file():
            raise InputError(
                f"The atlas {path} is neither a file nor one of {', '.join(ATLAS_NAMES)}. "
                "Check the name."
            )
    if source != "auto":
        raise InputError(f"--atlas-source {source} does not apply to {paths[0]}. Leave it out.")
    return read_custom_atlas(paths, None if labels is None else Path(labels))


def atlas_from_table(name: str, parcels: pd.DataFrame, source: Source = "auto") -> Atlas:
    """Restore a saved model's atlas: the bundled one of that name, or else only its table."""
    if name in ATLAS_NAMES:
        atlas = Schaefer(*ATLAS_NAMES[name], source)
        if list(atlas.parcels["name"]) == list(parcels["name"]):
            return atlas
    return CustomAtlas(name, parcels.reindex(columns=PARCEL_COLUMNS).reset_index(drop=True))


def fetch_atlas(
    atlas: str = _defaults.ATLAS, spaces: Sequence[str] = _templateflow.SPACES
) -> list[Path]:
    """Fill TemplateFlow's cache with an atlas's volumes, and give their paths."""
    name = _known_name(atlas)
    if name is None:
        raise InputError(f"There is no atlas {atlas!r}. Use one of {', '.join(ATLAS_NAMES)}.")
    cache, paths = _templateflow.cache_folder(), []
    for space in spaces:
        if space not in _templateflow.SPACES:
            raise InputError(f"{name} is not in {space}. Use {' or '.join(_templateflow.SPACES)}.")
        try:
            paths.append(_templateflow.locate_volume(space, *ATLAS_NAMES[name]))
        except _templateflow.UnavailableError as reason:
            raise InputError(
                f"Could not fetch {name} in {space} from TemplateFlow: {reason}. "
                "Run this again on a machine with a network."
            ) from None
        if not paths[-1].is_relative_to(cache):
            raise InputError(
                f"Could not write to TemplateFlow's cache, {cache}. "
                "Set TEMPLATEFLOW_HOME to a plain folder that you can write to."
            )
    return paths


def _known_name(name: str) -> str | None:
    return next((known for known in ATLAS_NAMES if known.lower() == name.lower()), None)
