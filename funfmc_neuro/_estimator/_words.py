"""The clusters' names, and the columns that put a table into words."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from numbers import Integral
from typing import Concatenate, ParamSpec

import pandas as pd

from .._anatomy import network_shares
from .._errors import InputError
from .._naming import name_clusters, spell_network, spell_regions
from ._result import Result

Arguments = ParamSpec("Arguments")
NewNames = Mapping[int, str] | Iterable[str]


def named(result: Result) -> Result:
    """Name the clusters after their loadings, unless they have names."""
    if result.cluster_names:
        return result
    networks = network_shares(result.parcels, result.atlas)
    names = name_clusters(result.loadings, result.parcels, networks)
    return replace(result, cluster_names=tuple(names))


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
    """Append ``region``, ``network_name`` and ``cluster_name``, as far as the table has such."""
    words = {}
    if "index" in table:
        regions = dict(zip(result.parcels["index"], spell_regions(result.parcels), strict=True))
        words["region"] = table["index"].map(regions)
    if "network" in table:
        words["network_name"] = table["network"].map(spell_network, na_action="ignore")
    if "cluster" in table:
        words["cluster_name"] = table["cluster"].map(dict(enumerate(result.cluster_names, 1)))
    return table.assign(**words)


def in_words(
    tabulate: Callable[Concatenate[Result, Arguments], pd.DataFrame],
) -> Callable[Concatenate[Result, Arguments], pd.DataFrame]:
    """Pass a function's table through `add_words`."""

    @wraps(tabulate)
    def worded(
        result: Result, /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> pd.DataFrame:
        return add_words(result, tabulate(result, *args, **kwargs))

    return worded
