"""Plain words for sides, networks and regions."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .bundled import read_toml

GLOSSARY = read_toml("glossary.toml")

SIDES = {"L": "left", "R": "right"}

_NETWORKS = "|".join(GLOSSARY["yeo_networks"])
_YEO = re.compile(rf"(?P<family>{_NETWORKS})(?P<part>[ABC]|(?<=Vis)(?:Cent|Peri))?")
SCHAEFER_NAME = re.compile(rf"(?:[Xx]?1?7Networks_)?[LR]H_{_YEO.pattern}(?:_(?P<region>\w+?))?_\d+")
_TIAN = re.compile(
    rf"(?P<prefix>[aplm]?)(?P<structure>{'|'.join(GLOSSARY['tian_structures'])})"
    r"(?:-(?P<part>[\w-]+))?-[lr]h"
)
#: What CIFTI and FreeSurfer add to the name of a whole structure.
_FILLERS = {"cifti", "structure", "proper", "area", "cortex"}
_SIDE_WORDS = {"lh": "left", "rh": "right"}


# Spelling out the names that we know. Any other text comes back as it was written.


def capitalised(text: str) -> str:
    """Begin with a capital, and leave the other letters alone."""
    return text[:1].upper() + text[1:]


def spell_network(network: object) -> str:
    """Write "SomMotA" as "somatomotor A"."""
    text = str(network)
    if found := _YEO.fullmatch(text):
        family, part = GLOSSARY["yeo_networks"][found["family"]], found["part"] or ""
        return GLOSSARY["yeo_visual"].get(part, f"{family} {part}".strip())
    return GLOSSARY["gordon_networks"].get(text) or _structure(text) or text


def spell_regions(parcels: pd.DataFrame) -> list[str]:
    """Say where each parcel is, as in "left precuneus and posterior cingulate"."""
    known = zip(parcels["name"], parcels["hemisphere"], known_regions(parcels["name"]), strict=True)
    spelt = [
        f"{SIDES.get(side, '')} {region}".strip() if region else name
        for name, side, region in known
    ]
    if "region" not in parcels:
        return spelt
    return np.where(parcels["region"].notna(), parcels["region"], spelt).tolist()


def yeo_family(network: str) -> str:
    """Give the wider network of which one of Yeo's is a part: "SomMot" for "SomMotA"."""
    found = _YEO.fullmatch(str(network))
    return found["family"] if found else network


def known_regions(names: Iterable[str]) -> list[str | None]:
    """Spell each parcel's region without its side, or give None for a name that we don't know."""
    return [_schaefer_region(name) or _tian_region(name) or _structure(name) for name in names]


def _schaefer_region(name: str) -> str | None:
    found = SCHAEFER_NAME.fullmatch(name)
    if found is None:
        return None
    if found["region"] is None:
        return spell_network(found["family"]) + " cortex"
    return GLOSSARY["schaefer_regions"].get(found["region"])


def _tian_region(name: str) -> str | None:
    found = _TIAN.fullmatch(name)
    if found is None:
        return None
    structure = GLOSSARY["tian_structures"][found["structure"]]
    whole = GLOSSARY["tian_prefixes"][found["prefix"]].format(structure)
    wording = GLOSSARY["tian_parts"].get(found["part"]) if found["part"] else "{}"
    return wording and wording.format(whole)


def _structure(name: str) -> str | None:
    return GLOSSARY["structures"].get(" ".join(sorted(words_of(name) - {*SIDES.values(), *"lr"})))


def words_of(name: str) -> frozenset[str]:
    """Reduce a name to its words, so that CIFTI's, FreeSurfer's and R's spellings agree."""
    name = re.sub(r"ventral[\W_]?(dc|diencephalon)", "ventral diencephalon", name.lower())
    words = re.findall(r"[^\W_]+", name.replace("brainstem", "brain stem"))
    return frozenset(_SIDE_WORDS.get(word, word) for word in words) - _FILLERS
