"""Turning a name, a file or a saved model's arrays into an atlas."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from .. import _defaults
from .._support.errors import Accept, InputError, accepting
from . import download
from .atlas import MESH_SIZES, PARCEL_COLUMNS, Atlas, Extended, Template
from .bundled import SUBCORTEX_NAMES
from .custom import CustomAtlas, read_custom_atlas
from .label_images import Grid, PackedLabels
from .schaefer import ATLAS_NAMES, Schaefer, Source

PathLike = str | os.PathLike[str]
AtlasLike = PathLike | Sequence[PathLike] | Atlas

_CHOICES = (
    "Bundled atlases are named like Schaefer400-7 or Schaefer200-17+aseg: a scale of 100, 200, ... "
    f"1000, then -7 or -17, then optionally one of +{', +'.join(SUBCORTEX_NAMES)}."
)

logger = logging.getLogger(__name__)


def load_atlas(
    atlas: AtlasLike = _defaults.ATLAS,
    *,
    labels: PathLike | None = None,
    source: Source = "auto",
    accept: Accept = None,
) -> Atlas:
    """Load a bundled atlas, or your own.

    Parameters
    ----------
    atlas : str, path, pair of paths or Atlas, default="Schaefer200-17"
        ``"Schaefer<100|200|...|1000>-<7|17>"``, optionally followed by ``+aseg`` or ``+TianS1``
        to ``+TianS4``; a NIfTI volume; a CIFTI ``dlabel`` on fsLR 32k; or GIFTI or ``annot``
        labels, as a (left, right) pair or as either file of the two.
    labels : path, optional
        A table with the ``index`` of each parcel of your own atlas, its ``name``, its ``network``
        or both, and optionally ``hemisphere``, ``color``, ``region``, ``x``, ``y`` and ``z``. By
        default names come from the atlas file, or from the ``.tsv`` of the same name.
    source : {"auto", "templateflow", "bundled"}, default="auto"
        Where Schaefer volumes come from, once one is needed. ``"auto"`` takes TemplateFlow's, and
        the bundled one, with a warning, if that can't be had. It has no effect on your own atlas.
    accept : str or list of str, optional
        ``"flipped_atlas"`` goes on although parcels lie on the other side than their names say.

    Returns
    -------
    Atlas

    Examples
    --------
    >>> load_atlas("Schaefer100-7")
    <Atlas Schaefer100-7: 100 parcels>
    >>> load_atlas("Schaefer400-17+aseg")
    <Atlas Schaefer400-17+aseg: 419 parcels>
    """
    if source not in get_args(Source):
        raise InputError(f"source is {source!r}. Use one of {', '.join(get_args(Source))}.")
    if isinstance(atlas, str):
        atlas = _named_atlas(atlas, source) or atlas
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
            raise InputError(f"The atlas {path} is neither a file nor a bundled one. {_CHOICES}")
    with accepting(accept):
        return read_custom_atlas(paths, None if labels is None else Path(labels))


def _named_atlas(name: str, source: Source = "auto") -> Schaefer | None:
    """Give the bundled atlas of this name, in any case, if there is one."""
    cortex, plus, subcortex = name.lower().partition("+")
    order = {known.lower(): order for known, order in ATLAS_NAMES.items()}.get(cortex)
    added = {known.lower(): known for known in SUBCORTEX_NAMES}.get(subcortex)
    if order is None or (plus and added is None):
        return None
    return Schaefer(*order, source, subcortex=added)


def pinned(atlas: Atlas, folder: PathLike) -> Atlas:
    """Give the atlas with the volumes that the first job to write in `folder` used."""
    if isinstance(atlas, Extended):
        return Extended(pinned(atlas.base, folder), atlas.extra)
    if isinstance(atlas, Schaefer):
        return replace(atlas, output_dir=Path(folder).absolute())
    return atlas


def for_maps(atlas: Atlas, source: Source | None = None) -> Atlas:
    """Give the atlas to write maps with, which downloads only if `source` is TemplateFlow."""
    if isinstance(atlas, Extended):
        return Extended(for_maps(atlas.base, source), atlas.extra)
    if not isinstance(atlas, Schaefer):
        return atlas
    chosen = source or atlas.source
    atlas = replace(atlas, source="offline" if chosen == "auto" else chosen)
    if not any(map(atlas.supports, download.SPACES)):
        remedy = " `funfmc fetch-atlas` brings one." if atlas.scale in download.SCALES else ""
        logger.info("%s has no offline volume, so no NIfTI map is written.%s", atlas.name, remedy)
    return atlas


def fetch_atlas(
    atlas: str = _defaults.ATLAS, spaces: Sequence[str] = download.SPACES
) -> list[Path]:
    """Fill TemplateFlow's cache with an atlas's volumes, and give their paths."""
    known = _named_atlas(atlas)
    if known is None:
        raise InputError(f"There is no atlas {atlas!r}. {_CHOICES}")
    cache, paths = download.cache_folder(), []
    for space in spaces:
        if space not in download.SPACES or not known.supports(space):
            raise InputError(known._why_unsupported(space))
        try:
            paths.append(download.locate_volume(space, known.scale, known.networks))
        except download.UnavailableError as reason:
            raise InputError(
                f"Could not fetch {known.name} in {space} from TemplateFlow: {reason}. "
                "Run this again on a machine with a network."
            ) from None
        if not paths[-1].is_relative_to(cache):
            raise InputError(
                f"Could not write to TemplateFlow's cache, {cache}. "
                "Set TEMPLATEFLOW_HOME to a plain folder that you can write to."
            )
    return paths


# An atlas as plain arrays and a JSON header, so that a saved model can still be drawn.


def atlas_from_table(name: str, parcels: pd.DataFrame, source: Source = "auto") -> Atlas:
    """Restore a saved model's atlas: the bundled one of that name, or else only its table."""
    names = list(parcels["name"])
    if atlas := _named_atlas(name.removesuffix("+extra"), source):
        own, extra = names[: len(atlas.parcels)], names[len(atlas.parcels) :]
        if own == list(atlas.parcels["name"]):
            return Extended(atlas, extra) if extra else atlas
    return CustomAtlas(name, parcels.reindex(columns=PARCEL_COLUMNS).reset_index(drop=True))


def atlas_to_arrays(atlas: Atlas) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Give a header and arrays that hold all of a user's atlas, and the name of a bundled one."""
    if isinstance(atlas, Extended):
        header, arrays = atlas_to_arrays(atlas.base)
        return header | {"extra": atlas.extra}, arrays
    parcels = atlas.parcels.astype(object).where(atlas.parcels.notna(), None).to_dict("list")
    header = {"name": atlas.name, "source": getattr(atlas, "source", "auto"), "parcels": parcels}
    arrays = {}
    if isinstance(atlas, CustomAtlas):
        header["template"] = atlas._template._asdict()
        if atlas.vertices is not None:
            arrays["vertices"] = atlas.vertices
        if voxels := atlas.voxels:
            header["voxels"] = [*voxels.grid, voxels.dtype]
            arrays["voxels"] = np.frombuffer(voxels.content, np.uint8)
    return header, arrays


def atlas_from_arrays(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Atlas:
    """Undo `atlas_to_arrays`. What is damaged raises here, and not when it is drawn."""
    cells = header["parcels"].items()
    parcels = pd.DataFrame({key: [np.nan if x is None else x for x in xs] for key, xs in cells})
    if "template" not in header:
        atlas = atlas_from_table(header["name"], parcels, header["source"])
    else:
        voxels, vertices = None, arrays.get("vertices")
        if "voxels" in header:
            shape, affine, dtype = header["voxels"]
            grid = Grid(tuple(shape), tuple(affine))
            voxels = PackedLabels(grid, dtype, arrays["voxels"].tobytes())
            voxels.image()
        if vertices is not None and vertices.shape not in [(2, n) for n in MESH_SIZES.values()]:
            raise ValueError(f"its atlas has labels of shape {vertices.shape}")
        template = Template(**header["template"])
        atlas = CustomAtlas(
            header["name"], parcels, voxels=voxels, vertices=vertices, template=template
        )
    return Extended(atlas, header["extra"]) if "extra" in header else atlas
