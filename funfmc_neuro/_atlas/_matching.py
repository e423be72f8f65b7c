"""Recognising a bundled atlas by its parcels' names."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ._bundled import bundled_table
from ._combined import Combined
from ._schaefer import ATLAS_NAMES, Schaefer
from ._subcortex import match_subcortex

_CORTICAL = re.compile(
    r"[LR]H_(Vis|SomMot|DorsAttn|SalVentAttn|Limbic|Cont|Default|TempPar)\w*_\d+"
)


def match_atlas(labels: Sequence[str], max_absent: float = 0) -> tuple[Schaefer, np.ndarray] | None:
    """Find the bundled atlas that `labels` name, and the position of each parcel among them.

    Up to `max_absent` of the parcels may be absent, at position -1. Other labels may stand beside
    them, as long as none is named like a Schaefer parcel. If those name a subcortical atlas, the
    result has both.
    """
    cortex = _match_names(tuple(labels), max_absent)
    if cortex is None:
        return None
    order, positions = cortex
    others = np.setdiff1d(np.arange(len(labels)), positions)
    if subcortex := match_subcortex([labels[i] for i in others], max_absent):
        name, among_others = subcortex
        return Combined(name, *order), np.r_[positions, np.append(others, -1)[among_others]]
    return Schaefer(*order), np.array(positions)


@lru_cache(maxsize=16)
def _match_names(
    labels: tuple[str, ...], max_absent: float
) -> tuple[tuple[int, int], tuple[int, ...]] | None:
    short = [_without_prefix(label) for label in labels]
    cortical = [(name, i) for i, name in enumerate(short) if _CORTICAL.fullmatch(name)]
    positions = dict(cortical)
    # Names recur at other scales, and the makers gave many of them to another parcel in 2019.
    # So they count only as a set: one scale's, and either all current or all former.
    matches = set()
    for scale, networks in ATLAS_NAMES.values():
        if (1 - max_absent) * scale <= len(positions) == len(cortical) <= scale:
            for column in ("name", "former_name"):
                names = [_without_prefix(name) for name in bundled_table(scale, networks)[column]]
                if positions.keys() <= set(names):
                    matches.add(((scale, networks), tuple(positions.get(n, -1) for n in names)))
    return matches.pop() if len(matches) == 1 else None


def resembles_schaefer(labels: Sequence[str]) -> bool:
    """Tell whether most `labels` are named as Schaefer parcels are."""
    return 2 * sum(bool(_CORTICAL.fullmatch(_without_prefix(x))) for x in labels) > len(labels)


def _without_prefix(label: str) -> str:
    # R and MATLAB put a letter before a column name that starts with a digit.
    return re.sub(r"^[Xx]?(7|17)Networks_", "", label.strip())
