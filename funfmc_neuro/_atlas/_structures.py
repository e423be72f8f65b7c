"""What a parcel's name tells: its side, and the structure outside the cortex that it is part of."""

import re

SIDES = {"l": "L", "lh": "L", "left": "L", "r": "R", "rh": "R", "right": "R"}

#: The words for each structure, then its abbreviations in Tian's atlas and its parts in XCP-D's 4S.
_NAMES = {
    "Thalamus": (
        "thalamus|thal",
        "THA",
        "Pulvinar|Anterior|Medio_Dorsal|Ventral_(Latero_[A-Za-z]+|Anterior)|Central_Lateral-.+",
    ),
    "Caudate": ("caudate", "CAU", "Ca"),
    "Putamen": ("putamen", "PUT", "Pu"),
    "Pallidum": ("pallidum|pallidus", "GP", "GP[ei]"),
    "Hippocampus": ("(?<!para )hippocampus", "HIP", None),
    "Amygdala": ("amygdala", "AMY", None),
    "Accumbens": ("accumbens", "NAc", "NAC"),
    "VentralDiencephalon": ("ventral ?dc|diencephalon ventral|ventral diencephalon", None, None),
    "Cerebellum": ("cerebell?um|cerebellar|vermis", None, None),
    "Brainstem": ("brain ?stem", None, None),
}
STRUCTURES = tuple(_NAMES)


def side_of(name: str) -> str | None:
    """Read ``"L"`` or ``"R"`` off names like ``A_L``, ``lh.A`` and ``Left-A``."""
    words = [word for word in re.split(r"[\W_]+", name.lower()) if word in SIDES]
    # A lone letter can mean lateral or rostral, as in HIP-head-l-rh, so a longer word outranks it.
    sides = {SIDES[word] for word in words if len(word) > 1} or {SIDES[word] for word in words}
    return sides.pop() if len(sides) == 1 else None


def structure_of(name: str) -> str | None:
    """Give the one of `STRUCTURES` that a name speaks of.

    Examples
    --------
    >>> [structure_of(name) for name in ("Left-Thalamus-Proper", "aHIP-rh", "ParaHippocampal_L")]
    ['Thalamus', 'Hippocampus', None]
    """
    words = " ".join(re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    for structure, (plain, tian, xcp_d) in _NAMES.items():
        if (
            re.search(rf"\b({plain})\b", words)
            or (tian and re.fullmatch(rf"[a-z]?{tian}([-_.]\w+)*[-_.][lr]h", name))
            or (xcp_d and re.fullmatch(f"[LR]H-({xcp_d})", name))
        ):
            return structure
    return None
