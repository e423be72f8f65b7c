"""The atlas that a pipeline's file names, and which of several to take."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ... import _defaults
from ..._atlas import ATLAS_NAMES, Atlas, Schaefer
from ..._cohort import listed
from ..._errors import InputError
from ._names import Entities

DEFAULT_ATLAS = Schaefer(*ATLAS_NAMES[_defaults.ATLAS])

#: Each pipeline's name for a Schaefer atlas, and the order of the networks where it goes unsaid.
_SCHAEFER_NAMES = [
    (r"Schaefer2018(?P<networks>1?7)Networks(?P<hundreds>\d+)00(Parcels)?", None),
    (r"Schaefer2018(1?7Networks)?(?P<hundreds>\d|10)00Parcels(?P<networks>1?7)Networks", None),
    (r"Schaefer2018p(?P<hundreds>\d|10)00n(?P<networks>1?7)", None),
    (r"Schaefer(?P<hundreds>\d|10)17", 17),
    (r"4S(?P<hundreds>\d+)5[26]Parcels", 7),
]


def atlas_label(entities: Entities) -> str:
    """Join the entities that name a file's atlas."""
    return "".join(entities.get(key, "") for key in ("atlas", "seg", "scale"))


def named_schaefer(entities: Entities) -> tuple[int, int] | None:
    """Give the scale and the order that a file's name states."""
    for pattern, networks in _SCHAEFER_NAMES:
        if match := re.fullmatch(pattern, atlas_label(entities)):
            return 100 * int(match["hundreds"]), networks or int(match["networks"])
    return None


def bundled_atlas(stated: tuple[int, int] | None) -> Schaefer | None:
    """Give the atlas of a scale and order, if it is one of ours."""
    return Schaefer(*stated) if stated and stated in ATLAS_NAMES.values() else None


def choose_atlas(files: Sequence[Entities], atlas: Atlas | None, root: Path) -> str:
    """Give the `atlas_label` of the files to use: the only one, or the commonest that fits."""
    counts = Counter(map(atlas_label, files))
    atlas = atlas or DEFAULT_ATLAS
    wanted = (atlas.scale, atlas.networks) if isinstance(atlas, Schaefer) else None
    stated = {label: named_schaefer({"atlas": label}) for label in counts}
    fitting = [
        label
        for label, own in stated.items()
        if (own and wanted and own[0] == wanted[0])
        or label == atlas_label(atlas.entities)
        or len(counts) == 1
    ]
    if not fitting:
        raise InputError(
            f"{root} has series for {listed(counts, limit=20)}, and none for {atlas.name}. "
            "Choose another --atlas, select one with --bids-filter-file, or give one atlas's files "
            "to `funfmc fit`."
        )
    return min(fitting, key=lambda label: (-counts[label], stated[label] != wanted, label))
