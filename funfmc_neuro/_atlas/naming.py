"""Plain words for sides, networks, regions and clusters."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import _defaults

# Yeo et al. (2011). Each of the 17 networks but TempPar is one of these with a suffix.
YEO_NETWORKS = {
    "Vis": "visual",
    "SomMot": "somatomotor",
    "DorsAttn": "dorsal attention",
    "SalVentAttn": "salience/ventral attention",
    "Limbic": "limbic",
    "Cont": "control",
    "Default": "default",
    "TempPar": "temporoparietal",
}
YEO_VISUAL = {"Cent": "central visual", "Peri": "peripheral visual"}

# Gordon et al. (2016). What others use for other things, such as "Sal" or "CO", is left out.
GORDON_NETWORKS = {
    "Auditory": "auditory",
    "CinguloOperc": "cingulo-opercular",
    "CinguloParietal": "cingulo-parietal",
    "DorsalAttn": "dorsal attention",
    "FrontoParietal": "frontoparietal",
    "MedialParietal": "medial parietal",
    "ParietoOccip": "parieto-occipital",
    "RetrosplenialTemporal": "retrosplenial temporal",
    "SMhand": "somatomotor hand",
    "SMmouth": "somatomotor mouth",
    "Salience": "salience",
    "VentralAttn": "ventral attention",
    "Visual": "visual",
}

# Schaefer et al. (2018), after the list of abbreviations in the makers' CBIG repository.
SCHAEFER_REGIONS = {
    "AntTemp": "anterior temporal cortex",
    "Aud": "auditory cortex",
    "Cent": "central cortex",
    "Cinga": "anterior cingulate",
    "Cingm": "mid-cingulate",
    "Cingp": "posterior cingulate",
    "ExStr": "extrastriate cortex",
    "ExStrInf": "inferior extrastriate cortex",
    "ExStrSup": "superior extrastriate cortex",
    "FEF": "frontal eye field",
    "FPole": "frontal pole",
    "FrMed": "medial frontal cortex",
    "FrOper": "frontal operculum",
    "IFG": "inferior frontal gyrus",
    "IPL": "inferior parietal lobule",
    "IPS": "intraparietal sulcus",
    "Ins": "insula",
    "OFC": "orbitofrontal cortex",
    "PFCd": "dorsal prefrontal cortex",
    "PFCl": "lateral prefrontal cortex",
    "PFCld": "dorsolateral prefrontal cortex",
    "PFClv": "ventrolateral prefrontal cortex",
    "PFCm": "medial prefrontal cortex",
    "PFCmp": "posterior medial prefrontal cortex",
    "PFCv": "ventral prefrontal cortex",
    "PHC": "parahippocampal cortex",
    "ParMed": "medial parietal cortex",
    "ParOcc": "parieto-occipital cortex",
    "ParOper": "parietal operculum",
    "PostC": "postcentral cortex",
    "PrC": "precentral cortex",
    "PrCd": "dorsal precentral cortex",
    "PrCv": "ventral precentral cortex",
    "RSC": "retrosplenial cortex",
    "Rsp": "retrosplenial cortex",
    "S2": "secondary somatosensory cortex",
    "SPL": "superior parietal lobule",
    "ST": "superior temporal cortex",
    "StriCal": "calcarine striate cortex",
    "Striate": "striate cortex",
    "Temp": "temporal cortex",
    "TempOcc": "temporo-occipital cortex",
    "TempPar": "temporoparietal cortex",
    "TempPole": "temporal pole",
    "pCun": "precuneus",
    "pCunPCC": "precuneus and posterior cingulate",
    # Their list lacks these, which are parts or joins of the above.
    "Cing": "cingulate",
    "FrOperIns": "frontal operculum and insula",
    "Med": "medial cortex",
    "PCC": "posterior cingulate",
    "PFC": "prefrontal cortex",
    "PFCdPFCm": "dorsal and medial prefrontal cortex",
    "Par": "parietal cortex",
    "Post": "posterior cortex",
    "TempOccPar": "temporo-occipito-parietal cortex",
}

# FreeSurfer's and CIFTI's structures, in lower case and without separators.
STRUCTURES = {
    "accumbens": "nucleus accumbens",
    "accumbensarea": "nucleus accumbens",
    "amygdala": "amygdala",
    "brainstem": "brainstem",
    "caudate": "caudate",
    "cerebellum": "cerebellum",
    "cerebellumcortex": "cerebellar cortex",
    "diencephalon": "ventral diencephalon",
    "diencephalonventral": "ventral diencephalon",
    "hippocampus": "hippocampus",
    "pallidum": "pallidum",
    "putamen": "putamen",
    "thalamus": "thalamus",
    "thalamusproper": "thalamus",
    "ventraldc": "ventral diencephalon",
    "ventraldiencephalon": "ventral diencephalon",
}

# Tian et al. (2020) write a structure with a letter before it, or with its part after it.
TIAN_STRUCTURES = {
    "AMY": "amygdala",
    "CAU": "caudate",
    "GP": "globus pallidus",
    "HIP": "hippocampus",
    "NAc": "nucleus accumbens",
    "PUT": "putamen",
    "THA": "thalamus",
}
TIAN_PREFIXES = {
    "": "{}",
    "a": "anterior {}",
    "p": "posterior {}",
    "l": "lateral {}",
    "m": "medial {}",
}
TIAN_PARTS = {
    "DA": "dorsoanterior {}",
    "DAl": "lateral dorsoanterior {}",
    "DAm": "medial dorsoanterior {}",
    "DP": "dorsoposterior {}",
    "VA": "ventroanterior {}",
    "VAi": "inferior ventroanterior {}",
    "VAia": "inferior ventroanterior {}, anterior part",
    "VAip": "inferior ventroanterior {}, posterior part",
    "VAs": "superior ventroanterior {}",
    "VP": "ventroposterior {}",
    "VPl": "lateral ventroposterior {}",
    "VPm": "medial ventroposterior {}",
    "body": "{} body",
    "core": "{} core",
    "head": "{} head",
    "head-l": "{} head, lateral part",
    "head-m": "{} head, medial part",
    "head-m1": "{} head, medial part 1",
    "head-m2": "{} head, medial part 2",
    "shell": "{} shell",
    "tail": "{} tail",
}

SIDES = {"L": "left", "R": "right"}

_NETWORKS = "|".join(YEO_NETWORKS)
_YEO = re.compile(rf"(?P<family>{_NETWORKS})(?P<part>[ABC]|(?<=Vis)(?:Cent|Peri))?")
_SCHAEFER = re.compile(rf"(?:[Xx]?1?7Networks_)?[LR]H_{_YEO.pattern}(?:_(?P<region>\w+?))?_\d+")
_TIAN = re.compile(
    rf"(?P<prefix>[aplm]?)(?P<structure>{'|'.join(TIAN_STRUCTURES)})"
    r"(?:-(?P<part>[\w-]+))?-[lr]h"
)
_NOT_A_STRUCTURE = {"l", "r", "lh", "rh", "left", "right", "cifti", "structure"}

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
        family, part = YEO_NETWORKS[found["family"]], found["part"] or ""
        return YEO_VISUAL.get(part, f"{family} {part}".strip())
    return GORDON_NETWORKS.get(text) or _structure(text) or text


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
        return f"{YEO_NETWORKS[found['family']]} cortex"
    return SCHAEFER_REGIONS.get(found["region"])


def _tian_region(name: str) -> str | None:
    found = _TIAN.fullmatch(name)
    if found is None:
        return None
    whole = TIAN_PREFIXES[found["prefix"]].format(TIAN_STRUCTURES[found["structure"]])
    wording = TIAN_PARTS.get(found["part"]) if found["part"] else "{}"
    return wording and wording.format(whole)


def _structure(name: str) -> str | None:
    words = re.split(r"[\W_]+", name.lower())
    return STRUCTURES.get("".join(w for w in words if w not in _NOT_A_STRUCTURE))


def contrast_of(term: str, level: str, reference: str) -> str:
    """Say what an estimate is the change for."""
    if not level:
        return f"per unit of {term}"
    return f"{level} − {reference}" if reference and ":" not in term else f"{term} [{level}]"


def spell_term(term: str) -> str:
    """Write "C(site, 'A'):center(age)" as "site × age"."""
    return re.sub(r"\b(?:C|center)\(([^(),]+)(?:,[^()]*)?\)", r"\1", term).replace(":", " × ")


# A short name for each cluster, which says only where most of its weight lies.
#
# A parcel's weight in a cluster is its squared loading, if it is a member.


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
    families = np.array([network_family(network) for network in networks.columns])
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
    phrase = " ".join(filter(None, [side, what])) + rest + ", negative" * (not parts[0].positive)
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
