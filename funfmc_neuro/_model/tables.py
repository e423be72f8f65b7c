"""A fitted model's results as labelled data frames. Clusters count from 1."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from itertools import pairwise
from numbers import Integral
from typing import Concatenate, ParamSpec

import numpy as np
import pandas as pd

from .. import _defaults
from .._atlas.cluster_names import name_clusters
from .._atlas.naming import spell_network, spell_regions
from .._engine.checks import BEYOND_CHANCE
from .._engine.clusters import Fit, column_cosines
from .._engine.intervals import effective_interval, effective_number
from .._support.errors import InputError
from .options import is_between
from .result import Result

_N_LEADING = 3
_MEANINGS = {
    "n_clusters": "Number of clusters.",
    "n_basis": "B-splines for each run.",
    "prewhitening": "Share of the previous volume taken from each, to whiten the noise.",
    "delta": "Tolerance δ of Algorithm 1.",
    "basis_share": "Share of the covariance between parcels that the basis keeps.",
    "min_reproducibility": "The weakest cluster's typical cosine between halves of the subjects.",
    "pure_covariance_z": "The weakest pure set's covariance, in standard deviations of what "
    f"independent parcels would give. Choosing K requires {BEYOND_CHANCE}.",
    "heldout_explained": "Share of one half's squared covariance, within the basis, that a fit to "
    "the other half predicts.",
    "n_rows_above_one": "Parcels whose absolute loadings sum above 1. The model assumes none, but "
    "noise lifts rows that sum to 1 just above it.",
    "max_row_sum": "The largest sum of one parcel's absolute loadings.",
    "separation": "ν: how far the factors' own covariances exceed those between them, which the "
    "model assumes is positive. In traces for stable, in operator norms for published.",
    "condition_number": "Of the matrix inverted for the loadings: trace C for stable, V for "
    "published. Large means nearly dependent factors.",
    "self_product_share": "Share of trace V that is subjects' products with themselves.",
    "self_product_bias": "The typical bias from those products, in standard errors.",
    "n_axes": "Principal axes of the covariance that sparse factorised.",
    "remainder": "Correlation between what a signed fit leaves in two independent halves. Above "
    "its mark, auto runs sparse, and otherwise stable.",
    "remainder_rank": "The rank of that signed fit.",
    "remainder_mark": "The mark for the remainder.",
}
_RESOLUTION_COLUMNS = [
    "n_clusters",
    "cluster",
    "next_n_clusters",
    "next_cluster",
    "cosine",
    "cluster_name",
    "next_cluster_name",
    "tentative",
    "next_tentative",
]

_Arguments = ParamSpec("_Arguments")
NewNames = Mapping[int, str] | Iterable[str]


def loadings_table(result: Result) -> pd.DataFrame:
    """Tabulate the unthresholded loadings, one row for each parcel.

    Returns
    -------
    pandas.DataFrame
        ``index``, ``name``, ``hemisphere``, ``network``, ``pure`` (the cluster for which the
        parcel is pure, or 0) and ``cluster_1`` to ``cluster_K``, NaN for a dropped parcel.
    """
    fit = result.fit
    numbers = np.arange(1, result.fit.n_clusters + 1)
    pure = result.for_all_parcels(np.abs(fit.pure) @ numbers, fill=0).astype(int)
    loadings = pd.DataFrame(result.loadings, columns=[f"cluster_{k}" for k in numbers])
    return pd.concat([result.parcels.assign(pure=pure), loadings], axis=1)


def network_table(result: Result) -> pd.DataFrame:
    """Summarise the signed, unthresholded loadings in each network and hemisphere.

    Returns
    -------
    pandas.DataFrame
        ``cluster``, ``network``, ``hemisphere``, ``mean``, ``sd`` (across parcels) and
        ``n_parcels``. It has no rows when the parcels have no networks.
    """
    cells, members = network_members(result)
    sizes = members.sum(axis=0)
    loadings = result.fit.loadings
    means = members.T @ loadings / sizes[:, None]
    squares = members.T @ np.square(loadings - members @ means)
    sd = np.sqrt(squares / np.where(sizes > 1, sizes - 1, np.nan)[:, None])
    return result.cluster_numbers.merge(cells, how="cross").assign(
        mean=means.T.ravel(), sd=sd.T.ravel(), n_parcels=np.tile(sizes, result.fit.n_clusters)
    )


def cluster_table(result: Result, threshold: float = _defaults.THRESHOLD) -> pd.DataFrame:
    """Describe each cluster.

    Parameters
    ----------
    threshold : float, default=0.1
        The absolute loading above which a parcel is a member.

    Returns
    -------
    pandas.DataFrame
        ``cluster``, ``reproducibility``, ``n_members``, ``n_pure``, ``pure_parcels``,
        ``leading_networks`` (up to three, by absolute mean loading) and ``laterality``:
        (L − R) / (L + R) of the members' absolute loadings, from +1 (left) to −1 (right).
        ``laterality_ci_low`` and ``laterality_ci_high`` are its 95% interval.
    """
    members = _members(result, threshold)
    balance, margin = _laterality(result, threshold)
    by_network = pd.DataFrame(result.loadings).groupby(result.parcels["network"]).mean()
    names = result.parcels["name"]
    return pd.DataFrame(
        {
            "cluster": np.arange(1, result.fit.n_clusters + 1),
            "reproducibility": result.fit.reproducibility,
            "n_members": members.sum(axis=0),
            "n_pure": [len(parcels) for parcels in result.pure_sets],
            "pure_parcels": [", ".join(names.iloc[parcels]) for parcels in result.pure_sets],
            "leading_networks": [_leading(by_network[k], threshold) for k in by_network],
            "laterality": balance,
            "laterality_ci_low": (balance - margin).clip(min=-1),
            "laterality_ci_high": (balance + margin).clip(max=1),
        }
    )


def _laterality(result: Result, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Give each cluster's (L − R) / (L + R), and its 95% margin by the delta method.

    Other subjects may give other members and pure parcels. So the errors of loadings under the
    threshold count too, and so does the change that pinning made.
    """
    fit, hemispheres = result.fit, result.parcels["hemisphere"].iloc[result.kept]
    sides = (hemispheres.isin(["L"]).astype(int) - hemispheres.isin(["R"])).to_numpy()[:, None]
    sizes = np.abs([fit.loadings, fit.unpinned])
    sizes *= (sizes > threshold) * np.abs(sides)
    totals = np.where(sizes.any(axis=1), sizes.sum(axis=1), np.nan)
    balance, unpinned = (sides * sizes).sum(axis=1) / totals
    slopes = np.sign(fit.unpinned) * np.abs(sides) * (sides - balance) / totals[0]
    error = np.linalg.norm((fit.errors * slopes).sum(axis=1), axis=0)
    critical = result.critical_value(_defaults.ALPHA) if result.can_test else np.nan
    return balance, critical * np.hypot(error, balance - unpinned)


def membership_table(result: Result, threshold: float = _defaults.THRESHOLD) -> pd.DataFrame:
    """List the clusters that each parcel belongs to, and measure how far it overlaps.

    Parameters
    ----------
    threshold : float, default=0.1
        The absolute loading above which a parcel is a member.

    Returns
    -------
    pandas.DataFrame
        ``index``, ``name``, ``hemisphere``, ``network``, ``n_clusters`` (NaN for a dropped
        parcel), ``clusters`` (such as ``"1, 3"``) and ``pure_frequency``. Then the memberships
        whose 95% interval lies wholly beyond the threshold: the clusters that it follows
        (``positive``), those that it moves against (``negative``), and their count,
        ``n_supported``. Last is a measure with no threshold, ``effective_clusters``: 1 for a parcel
        with one loading, and 2 for one with two of equal size. ``effective_ci_low`` and
        ``effective_ci_high`` are its 95% interval.
    """
    members = _members(result, threshold)
    fit = result.fit
    errors = fit.errors * ~fit.is_pure[:, None]
    critical = result.critical_value(_defaults.ALPHA) if result.can_test else np.nan
    is_beyond = np.abs(fit.loadings) - critical * np.linalg.norm(errors, axis=0) > threshold
    supported = result.for_all_parcels(is_beyond * np.sign(fit.loadings))
    low, high = result.for_all_parcels(effective_interval(fit.loadings, errors, critical).T).T
    return result.parcels.assign(
        n_clusters=np.where(np.isnan(result.loadings[:, 0]), np.nan, members.sum(axis=1)),
        clusters=_cluster_lists(members),
        pure_frequency=result.for_all_parcels(fit.pure_frequency),
        positive=_cluster_lists(supported > 0),
        negative=_cluster_lists(supported < 0),
        n_supported=np.abs(supported).sum(axis=1) if result.can_test else np.nan,
        effective_clusters=effective_number(result.loadings),
        effective_ci_low=low,
        effective_ci_high=high,
    )


def diagnostics_table(result: Result) -> pd.DataFrame:
    """Tabulate the settings that the data chose, and how far to trust the fit.

    Returns
    -------
    pandas.DataFrame
        ``diagnostic``, ``value`` and ``meaning``.
    """
    values = {
        "n_basis": result.fit.n_basis,
        "n_clusters": result.fit.n_clusters,
        "delta": result.fit.delta,
        "min_reproducibility": result.fit.reproducibility.min(),
        **result.fit.diagnostics,
    }
    rows = [
        (name, values[name], text)
        for name, text in _MEANINGS.items()
        if values.get(name) is not None
    ]
    return pd.DataFrame(rows, columns=["diagnostic", "value", "meaning"])


def resolution_table(result: Result) -> pd.DataFrame:
    """Follow the clusters from each K of ``resolutions_`` to the next.

    Returns
    -------
    pandas.DataFrame
        A row pairs a ``cluster`` at ``n_clusters`` with a ``next_cluster`` at ``next_n_clusters``,
        where either is the other's closest match. So a cluster that splits has several rows.
        ``cosine`` is between their loadings, and negative where the sign flips. ``cluster_name``
        and ``next_cluster_name`` follow, and ``tentative`` and ``next_tentative``.
    """
    resolutions, rows = result.resolutions, []
    described = {k: _describe_at(result, k) for k in resolutions}
    for coarse, fine in pairwise(resolutions.values()):
        cosines = column_cosines(coarse[result.kept], fine[result.kept])
        sizes = np.abs(cosines)
        is_closest = (sizes == sizes.max(axis=0)) | (sizes == sizes.max(axis=1, keepdims=True))
        (names, weak), (next_names, next_weak) = (described[k] for k in cosines.shape)
        for k, j in np.argwhere(is_closest):
            pair = (len(names), k + 1, len(next_names), j + 1, cosines[k, j])
            rows.append((*pair, names[k], next_names[j], weak[k], next_weak[j]))
    return pd.DataFrame(rows, columns=_RESOLUTION_COLUMNS)


def _describe_at(result: Result, n_clusters: int) -> tuple[Sequence[str], np.ndarray]:
    """Give the names of the clusters at one resolution, and which of them are tentative."""
    if n_clusters == result.fit.n_clusters:
        return result.cluster_names, result.fit.is_tentative
    fit = result.fit.resolutions[n_clusters]
    # What has only loadings was kept because all of its clusters replicate.
    is_tentative = fit.is_tentative if isinstance(fit, Fit) else np.zeros(n_clusters, dtype=bool)
    return _names_for(result, result.resolutions[n_clusters]), is_tentative


def network_members(result: Result) -> tuple[pd.DataFrame, np.ndarray]:
    """List each network and hemisphere in the atlas's order, and mark its kept parcels."""
    parcels = result.parcels.iloc[result.kept][["network", "hemisphere"]]
    network, _ = pd.factorize(parcels["network"])
    side, sides = pd.factorize(parcels["hemisphere"], sort=True, use_na_sentinel=False)
    cell = np.where(network < 0, -1, network * len(sides) + side)
    codes, first = np.unique(cell, return_index=True)
    cells = parcels.iloc[first[codes >= 0]].reset_index(drop=True)
    return cells, cell[:, None] == codes[codes >= 0]


def _members(result: Result, threshold: float) -> np.ndarray:
    if not is_between(threshold, 0, 1):
        raise InputError(f"threshold must be at least 0 and under 1, got {threshold!r}.")
    return np.abs(result.for_all_parcels(result.fit.loadings, fill=0)) > threshold


def _cluster_lists(members: np.ndarray) -> pd.Series:
    return pd.Series([", ".join(map(str, np.flatnonzero(row) + 1)) or None for row in members])


def _leading(means: pd.Series, threshold: float) -> str | None:
    strongest = means.abs().nlargest(_N_LEADING)
    networks = strongest.index[strongest > threshold]
    return ", ".join(f"{network} ({means[network]:+.2f})" for network in networks) or None


# The clusters' names, and the columns that put a table into words.


def named(result: Result) -> Result:
    """Name the clusters after their loadings, unless they have names."""
    if result.cluster_names:
        return result
    return replace(result, cluster_names=_names_for(result, result.loadings))


def _names_for(result: Result, loadings: np.ndarray) -> tuple[str, ...]:
    return tuple(own.name for own in name_clusters(loadings, result.parcels, result.atlas))


def renamed(result: Result, new: NewNames) -> Result:
    """Replace the names of some clusters, by their numbers, or of all, in order."""
    names = dict(enumerate(result.cluster_names, 1))
    if isinstance(new, Mapping | pd.Series):
        changes = dict(new.items())
    else:
        changes = dict(enumerate([new] if isinstance(new, str) else new, 1))
        if len(changes) != len(names):
            raise InputError(
                f"Got {len(changes)} name(s) for {len(names)} cluster(s). Give one for each, or "
                "only some by their numbers, as in {2: 'Language'}."
            )
    for number, name in changes.items():
        if not isinstance(number, Integral) or number not in names:
            raise InputError(
                f"There is no cluster {number!r} to name {name!r}. Choose from 1 to {len(names)}."
            )
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The name of cluster {number} is {name!r}. Give some text.")
        names[int(number)] = " ".join(name.split())
    listed = list(names.values())
    if repeated := [name for name in listed if listed.count(name) > 1]:
        raise InputError(f"Two clusters would be named {repeated[0]!r}. Give each its own name.")
    return replace(result, cluster_names=tuple(listed))


def add_words(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """Append ``region``, ``network_name`` and ``cluster_name``, as far as the table has such.

    Where the method keeps clusters that are less sure, ``tentative`` marks them. A pair has
    ``cluster_a_name`` and ``cluster_b_name``, and is tentative if either is.
    """
    words = {}
    if "index" in table:
        regions = dict(zip(result.parcels["index"], spell_regions(result.parcels), strict=True))
        words["region"] = table["index"].map(regions)
    if "network" in table:
        words["network_name"] = table["network"].map(spell_network, na_action="ignore")
    clusters = [key for key in ("cluster", "cluster_a", "cluster_b") if key in table]
    for key in clusters:
        words[f"{key}_name"] = table[key].map(dict(enumerate(result.cluster_names, 1)))
    if clusters and result.method_that_ran.keeps_tentative:
        tentative = np.flatnonzero(result.fit.is_tentative) + 1
        words["tentative"] = table[clusters].isin(tentative).any(axis=1)
    return table.assign(**words)


def in_words(
    tabulate: Callable[Concatenate[Result, _Arguments], pd.DataFrame],
) -> Callable[Concatenate[Result, _Arguments], pd.DataFrame]:
    """Pass a function's table through `add_words`."""

    @wraps(tabulate)
    def worded(
        result: Result, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> pd.DataFrame:
        return add_words(result, tabulate(result, *args, **kwargs))

    return worded
