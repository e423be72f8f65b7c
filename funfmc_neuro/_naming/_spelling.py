"""Spelling out the names that we know. Any other text comes back as it was written."""

import re
from collections.abc import Iterable

import pandas as pd

from . import _glossary

SIDES = {"L": "left", "R": "right"}

_NETWORKS = "|".join(_glossary.YEO_NETWORKS)
_YEO = re.compile(rf"(?P<family>{_NETWORKS})(?P<part>[ABC]|(?<=Vis)(?:Cent|Peri))?")
_SCHAEFER = re.compile(rf"(?:[Xx]?1?7Networks_)?[LR]H_{_YEO.pattern}(?:_(?P<region>\w+?))?_\d+")
_TIAN = re.compile(
    rf"(?P<prefix>[aplm]?)(?P<structure>{'|'.join(_glossary.TIAN_STRUCTURES)})"
    r"(?:-(?P<part>[\w-]+))?-[lr]h"
)
_NOT_A_STRUCTURE = {"l", "r", "lh", "rh", "left", "right", "cifti", "structure"}


def capitalised(text: str) -> str:
    """Begin with a capital, and leave the other letters alone."""
    return text[:1].upper() + text[1:]


def spell_network(network: object) -> str:
    """Write "SomMotA" as "somatomotor A"."""
    text = str(network)
    if found := _YEO.fullmatch(text):
        family, part = _glossary.YEO_NETWORKS[found["family"]], found["part"] or ""
        return _glossary.YEO_VISUAL.get(part, f"{family} {part}".strip())
    return _glossary.GORDON_NETWORKS.get(text) or _structure(text) or text


def network_family(network: object) -> str:
    """Spell a network, or the wider one of which it is a part: "somatomotor" for "SomMotA"."""
    found = _YEO.fullmatch(str(network))
    return spell_network(found["family"] if found else network)


def spell_regions(parcels: pd.DataFrame) -> list[str]:
    """Say where each parcel is, as in "left precuneus and posterior cingulate"."""
    regions = known_regions(parcels["name"])
    return [
        f"{SIDES.get(side, '')} {region}".strip() if region else name
        for name, side, region in zip(parcels["name"], parcels["hemisphere"], regions, strict=True)
    ]


def known_regions(names: Iterable[str]) -> list[str | None]:
    """Spell each parcel's region without its side, or give None for a name that we don't know."""
    return [_schaefer_region(name) or _tian_region(name) or _structure(name) for name in names]


def _schaefer_region(name: str) -> str | None:
    found = _SCHAEFER.fullmatch(name)
    if found is None:
        return None
    if found["region"] is None:
        return f"{_glossary.YEO_NETWORKS[found['family']]} cortex"
    return _glossary.SCHAEFER_REGIONS.get(found["region"])


def _tian_region(name: str) -> str | None:
    found = _TIAN.fullmatch(name)
    if found is None:
        return None
    whole = _glossary.TIAN_PREFIXES[found["prefix"]].format(
        _glossary.TIAN_STRUCTURES[found["structure"]]
    )
    wording = _glossary.TIAN_PARTS.get(found["part"]) if found["part"] else "{}"
    return wording and wording.format(whole)


def _structure(name: str) -> str | None:
    words = re.split(r"[\W_]+", name.lower())
    return _glossary.STRUCTURES.get("".join(w for w in words if w not in _NOT_A_STRUCTURE))


def contrast_of(term: str, level: str, reference: str) -> str:
    """Say what an estimate is the change for."""
    if not level:
        return f"per unit of {term}"
    return f"{level} − {reference}" if reference and ":" not in term else f"{term} [{level}]"


def spell_term(term: str) -> str:
    """Write "C(site, 'A'):center(age)" as "site × age"."""
    return re.sub(r"\b(?:C|center)\(([^(),]+)(?:,[^()]*)?\)", r"\1", term).replace(":", " × ")
