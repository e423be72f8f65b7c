"""The people's values that a regression explains, each with the labels of its columns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._tables import network_members
from ._measures import People


class Outcomes(NamedTuple):
    """One row of `labels` for each column of `values` (n, tests)."""

    labels: pd.DataFrame
    values: np.ndarray


def outcomes_of(people: People, rows: np.ndarray) -> dict[str, Outcomes]:
    """Give some rows' values, under the names of the frames that test them."""
    result = people.result
    loadings = people.loadings if len(rows) == len(people.loadings) else people.loadings[rows]
    cells, members = network_members(result)
    members = members[people.present]
    cells, members = cells[members.any(axis=0)], members[:, members.any(axis=0)]
    first, second = np.triu_indices(loadings.shape[2])
    pairs = pd.DataFrame(
        {
            "measure": np.where(first == second, "amplitude", "correlation"),
            "cluster_a": first + 1,
            "cluster_b": second + 1,
        }
    )
    return {
        "networks": Outcomes(
            result.cluster_numbers.merge(cells, how="cross"),
            (loadings.mT @ (members / members.sum(axis=0))).reshape(len(rows), -1),
        ),
        "loadings": Outcomes(result.loading_rows(people.present), loadings.reshape(len(rows), -1)),
        "connections": Outcomes(pairs, people.connections[:, first, second][rows]),
    }
