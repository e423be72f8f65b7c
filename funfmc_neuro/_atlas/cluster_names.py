"""A name for each cluster, after the familiar network that its loadings match best.

The match is a correlation over parcels, as in `compare_maps`. It picks one of Yeo's seven networks,
a structure or one of the user's own networks, and then perhaps a well-known part of that.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _defaults
from .anatomy import has_own_networks, place_shares, shares_by
from .atlas import STRUCTURES, Atlas
from .naming import GLOSSARY, SIDES, capitalised, spell_network, yeo_family

_FAMILIAR = GLOSSARY["cluster_names"]
#: The broad families, in the order in which to show them. A user's own networks are families too.
FAMILIES = (*(own["family"] for own in _FAMILIAR.values()), "Other")

_RESOLVED = 1 / 3  # of some parcel, which a place must fill for the atlas to tell it apart
_LEAST_MATCH = 0.25  # the correlation under which no network names a cluster
_TIE = 0.05  # networks whose correlations are this close may all offer their parts
_CLEAR_MATCH = 0.3  # under which the best network has no say in the choice of a part
_PART_GAIN = 0.05  # in that correlation, which a part of a network must bring to be named
_PAIR_GAIN = 0.15  # and a second network
_NOTABLE = 0.2  # of a cluster's weight, which its negative loadings must hold to be named
_ONE_SIDED = 0.8  # of it, which one hemisphere must hold
_SPREAD = 0.5  # of the parcels, over which a widespread cluster is effectively spread


class ClusterName(NamedTuple):
    """What a cluster is called, and the group in which it is shown."""

    name: str
    family: str


def name_clusters(
    loadings: np.ndarray, parcels: pd.DataFrame, atlas: Atlas | None
) -> list[ClusterName]:
    """Give distinct names to the columns of `loadings`, in which a dropped parcel is NaN."""
    kept = ~np.isnan(loadings[:, 0])
    places = None if atlas is None else place_shares(atlas)
    networks = pd.get_dummies(parcels["network"].map(yeo_family, na_action="ignore"), dtype=float)
    if atlas is not None and places is not None and not has_own_networks(atlas):
        # Structures that are known only by name keep their own column.
        networks = shares_by(places, "network").combine(networks.filter(STRUCTURES), np.fmax)
    loadings, parcels, networks = loadings[kept], parcels[kept], networks[kept].fillna(0)
    networks = networks.loc[:, networks.max() >= _RESOLVED]
    places = None if places is None else places[kept]
    # A parcel's weight in a cluster is its squared loading, if it is a member.
    weights = np.where(np.abs(loadings) > _defaults.THRESHOLD, np.square(loadings), 0)
    weights /= np.maximum(weights.sum(axis=0), np.finfo(float).tiny)

    if networks.columns.empty:
        leaders = parcels["name"].iloc[weights.argmax(axis=0)]
        found = [_Match(f"Led by {leader}") for leader in leaders]
    else:
        parts = [] if places is None else list(_parts(places))
        sides = parcels["hemisphere"].to_numpy(object)
        found = [
            _name(own, weighted, sides, networks, parts)
            for own, weighted in zip(loadings.T, weights.T, strict=True)
        ]
    names = [own.words for own in found]
    if places is not None:
        names = _with_regions(found, pd.DataFrame(shares_by(places, "region").T.dot(weights)))
    return [
        ClusterName(name, own.family) for name, own in zip(_numbered(names), found, strict=True)
    ]


class _Part(NamedTuple):
    network: str
    words: str
    shares: np.ndarray  # of each parcel


class _Match(NamedTuple):
    words: str = ""  # empty if no network matches
    family: str = "Other"
    score: float = 0


def _name(
    loadings: np.ndarray,
    weights: np.ndarray,
    sides: np.ndarray,
    networks: pd.DataFrame,
    parts: Sequence[_Part],
) -> _Match:
    is_spread = _SPREAD * len(weights) * np.square(weights).sum() < 1 and weights.any()
    negative_share = weights[loadings < 0].sum()
    best = _best_match(loadings.clip(min=0), networks, parts)
    words = best.words
    if (
        negative_share >= _NOTABLE
        and (against := _best_match(-loadings.clip(max=0), networks)).words
    ):
        if words and negative_share <= 1 - _NOTABLE:
            words += f" against {against.words}"
        else:
            best, words = against, f"{against.words}, negative"
    elif not words:
        return _Match("Widespread" if is_spread else "Mixed")
    elif is_spread:
        words += " and others"
    for side, word in SIDES.items():
        if weights[sides == side].sum() >= _ONE_SIDED:
            words = f"{word} {words}"
    as_written = words.startswith(tuple(map(str, networks)))  # What the user wrote keeps its case.
    return best._replace(words=words if as_written else capitalised(words))


def _best_match(
    loadings: np.ndarray, networks: pd.DataFrame, parts: Sequence[_Part] = ()
) -> _Match:
    """Choose among the best network, its parts, and the best two networks together."""
    correlations = _correlations(loadings, networks.to_numpy())
    matches = dict(zip(networks.columns, correlations, strict=True))
    leading = sorted(matches, key=matches.__getitem__, reverse=True)[:2]
    first, second = leading[0], leading[-1]
    found = [_Match(_spelt(first), _family(first), matches[first])]
    if first != second and matches[second] >= _LEAST_MATCH:
        both = _correlations(loadings, networks[first].to_numpy() + networks[second].to_numpy())
        words = f"{_spelt(first)} and {_spelt(second)}"
        found.append(_Match(words, _family(first), float(both) - _PAIR_GAIN))
    least = matches[first] - _TIE if matches[first] >= _CLEAR_MATCH else 0
    for network, words, shares in parts:
        if network in matches and matches[network] >= least:
            score = float(_correlations(loadings, shares))
            found.append(
                _Match(words, _family(network), score - _PART_GAIN * (words != _spelt(network)))
            )
    best = max(found, key=lambda match: match.score)
    return best if best.score >= _LEAST_MATCH else _Match()


def _parts(places: pd.DataFrame) -> Iterator[_Part]:
    networks, names = (places.columns.get_level_values(level) for level in ("network", "place"))
    for network in networks.unique():
        for words, pattern in _familiar(network).get("parts", {}).items():
            inside = names.str.match(pattern)
            shares = places.to_numpy() @ inside
            if inside[networks == network].any() and shares.max() >= _RESOLVED:
                yield _Part(network, words, shares)


def _familiar(network: str) -> dict[str, Any]:
    return _FAMILIAR.get("structures" if network in STRUCTURES else network, {})


def _family(network: str) -> str:
    spelt = spell_network(network)
    return _familiar(network).get("family") or (spelt if spelt == network else capitalised(spelt))


def _spelt(network: str) -> str:
    return _familiar(network).get("name") or spell_network(network)


def _correlations(loadings: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Give 0 for what is constant. Rounding lets the parcels' order break no tie."""
    x, y = loadings - loadings.mean(), shares - shares.mean(axis=0)
    sizes = np.linalg.norm(x) * np.linalg.norm(y, axis=0)
    return np.round(x @ y / np.where(sizes > 1e-9, sizes, np.inf), 9)


def _with_regions(found: list[_Match], by_region: pd.DataFrame) -> list[str]:
    """Tell namesakes apart by the region in which each most outweighs the others.

    One that matches far better than the others keeps the plain name.
    """
    names = [own.words for own in found]
    for k, own in enumerate(found):
        namesakes = [j for j, other in enumerate(found) if other.words == own.words and j != k]
        if any(own.score < found[j].score + _PAIR_GAIN for j in namesakes):
            excess = by_region[k] - by_region[namesakes].max(axis=1)
            region = str(excess.idxmax()).removesuffix(" cortex")
            if excess.max() >= _NOTABLE / 2 and region not in own.words.lower():
                names[k] += f", {region}"
    return names


def _numbered(names: list[str]) -> list[str]:
    """Tell equal names apart with Roman numerals, which cannot pass for a cluster's number."""
    units = ("", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")
    counters = {name: itertools.count(1) for name, n in Counter(names).items() if n > 1}
    numbers = [next(counters[name]) if name in counters else 0 for name in names]
    return [
        f"{name} {'X' * (number // 10)}{units[number % 10]}" if number else name
        for name, number in zip(names, numbers, strict=True)
    ]
