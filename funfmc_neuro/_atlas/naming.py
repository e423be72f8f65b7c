"""Plain words for sides, networks, regions and clusters."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import _defaults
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

_MOST = 0.5  # of a cluster's weight, which one or two networks must hold to name it
_NOTABLE = 0.2  # of it, which the second of the two must hold, or a region
_CLEARLY = 0.8  # of their weight, which one side or one part of a network must hold to be named
_ENRICHED = 1.25  # times its share of the parcels, which a network must hold to be named
_SPREAD = 1 / 3  # of the parcels, over which a widespread cluster is effectively spread
_LONGEST = 42  # characters, past which a region is not added to a name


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


def contrast_of(term: str, level: str, reference: str) -> str:
    """Say what an estimate is the change for."""
    if not level:
        return f"per unit of {term}"
    return f"{level} − {reference}" if reference and ":" not in term else f"{term} [{level}]"


def spell_term(term: str) -> str:
    """Write "C(site, 'A'):center(age)" as "site × age"."""
    return re.sub(r"\b(?:C|center)\(([^(),]+)(?:,[^()]*)?\)", r"\1", term).replace(":", " × ")


def yeo_family(network: str) -> str:
    """Give the wider network of which one of Yeo's is a part: "SomMot" for "SomMotA"."""
    found = _YEO.fullmatch(str(network))
    return found["family"] if found else network


def _network_family(network: object) -> str:
    """Spell a network, or the wider one of which it is a part: "somatomotor" for "SomMotA"."""
    found = _YEO.fullmatch(str(network))
    return spell_network(found["family"] if found else network)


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


# A short name for each cluster, which says only where most of its weight lies.
#
# A parcel's weight in a cluster is its squared loading, if it is a member.


def name_clusters(loadings: np.ndarray, parcels: pd.DataFrame, networks: pd.DataFrame) -> list[str]:
    """Give distinct names to the columns of `loadings`, in which a dropped parcel is NaN.

    `networks` has a column for each network, with the share of each parcel that lies in it.
    """
    kept = ~np.isnan(loadings[:, 0])
    loadings, parcels, networks = loadings[kept], parcels[kept], networks[kept]
    members = np.where(np.abs(loadings) > _defaults.THRESHOLD, loadings, 0)
    regions = known_regions(parcels["name"])
    places = np.array(
        [region or name for region, name in zip(regions, parcels["name"], strict=True)]
    )
    leaders = [_leading_place(column, places) for column in members.T]
    if networks.shape[1] == 0:
        return _numbered([f"Led by {leader}" for leader in leaders])

    sides = parcels["hemisphere"].to_numpy(dtype=object)
    names = [_by_networks(column, networks, sides) for column in members.T]
    counts = Counter(names)
    for k, (name, leader) in enumerate(zip(names, leaders, strict=True)):
        says_more = leader in regions and leader.removesuffix(" cortex") not in name.lower()
        weights = np.square(members[:, k])
        is_notable = weights[places == leader].sum() >= _NOTABLE * weights.sum()
        if counts[name] > 1 and says_more and is_notable and len(name + leader) <= _LONGEST:
            names[k] = f"{name} ({leader})"
    return _numbered(names)


class _Part(NamedTuple):
    """A cluster's loadings of one sign in one family of networks."""

    family: str
    positive: bool
    weights: np.ndarray  # (n_parcels, n_networks), as shares of the cluster's weight
    expected: float  # the share that equal loadings would give

    @property
    def share(self) -> float:
        return float(self.weights.sum())

    @property
    def stands_out(self) -> bool:
        return self.share > _ENRICHED * self.expected

    def name(self, networks: pd.Index) -> str:
        by_network = self.weights.sum(axis=0)
        if by_network.max() >= _CLEARLY * self.share:
            return spell_network(networks[by_network.argmax()])
        return self.family


def _by_networks(loadings: np.ndarray, networks: pd.DataFrame, sides: np.ndarray) -> str:
    first, second, *_ = _parts(loadings, networks)
    named = [first]
    if second.share >= _NOTABLE and (first.share <= _MOST or 2 * second.share >= first.share):
        named = sorted([first, second], key=lambda part: not part.positive)
    if sum(part.share for part in named) > _MOST and all(part.stands_out for part in named):
        return _phrase(named, networks.columns, sides)
    if first.stands_out:
        return _phrase([first], networks.columns, sides, " and others")
    weights = np.square(loadings)
    is_spread = weights.sum() ** 2 > _SPREAD * len(weights) * np.square(weights).sum()
    return "Widespread" if is_spread else "Mixed"


def _parts(loadings: np.ndarray, networks: pd.DataFrame) -> list[_Part]:
    """Split a cluster's weight by family of networks and by sign, the heaviest part first."""
    weights = np.square(loadings) / (np.square(loadings).sum() or 1)
    families = np.array([_network_family(network) for network in networks.columns])
    parts = []
    for family in dict.fromkeys(families.tolist()):
        inside = networks.to_numpy(float) * (families == family)
        for positive in (True, False):
            signed = np.where((loadings > 0) == positive, weights, 0)
            parts.append(
                _Part(family, positive, signed[:, None] * inside, inside.sum() / len(inside))
            )
    return sorted(parts, key=lambda part: -part.share)


def _phrase(parts: list[_Part], networks: pd.Index, sides: np.ndarray, rest: str = "") -> str:
    by_parcel = np.sum([part.weights.sum(axis=1) for part in parts], axis=0)
    shares = {
        word: by_parcel[sides == side].sum() / by_parcel.sum() for side, word in SIDES.items()
    }
    side = next((word for word, share in shares.items() if share >= _CLEARLY), "")
    joint = " and " if parts[0].positive == parts[-1].positive else " against "
    what = joint.join(part.name(networks) for part in parts)
    phrase = " ".join(filter(None, [side, what])) + rest
    if not parts[0].positive:
        phrase += ", negative"
    # What the user wrote keeps its case.
    as_written = phrase.startswith(tuple(str(network) for network in networks))
    return phrase if as_written else capitalised(phrase)


def _leading_place(loadings: np.ndarray, places: np.ndarray) -> str:
    """Give the region, or else the parcel, that has the most weight."""
    return str(pd.Series(np.square(loadings)).groupby(places, sort=False).sum().idxmax())


def _numbered(names: list[str]) -> list[str]:
    """Tell equal names apart with Roman numerals, which cannot pass for a cluster's number."""
    totals, seen = Counter(names), Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if totals[name] == 1 else f"{name} {_roman(seen[name])}")
    return distinct


def _roman(number: int) -> str:
    units = ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")
    return "X" * (number // 10) + units[number % 10]
