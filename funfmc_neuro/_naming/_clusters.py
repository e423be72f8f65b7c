"""A short name for each cluster, which says only where most of its weight lies.

A parcel's weight in a cluster is its squared loading, if it is a member.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import _defaults
from ._spelling import SIDES, capitalised, known_regions, network_family, spell_network

_MOST = 0.5  # of a cluster's weight, which one or two networks must hold to name it
_NOTABLE = 0.2  # of it, which the second of the two must hold, or a region
_CLEARLY = 0.8  # of their weight, which one side or one part of a network must hold to be named
_ENRICHED = 1.25  # times its share of the parcels, which a network must hold to be named
_SPREAD = 1 / 3  # of the parcels, over which a widespread cluster is effectively spread
_LONGEST = 42  # characters, past which a region is not added to a name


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
