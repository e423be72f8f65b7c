"""The study's replicates, summed up as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._clustering import MEASURES, SCORES, Cell
from ._limit_law import SamplingDistribution
from ._reported import REPORTED

_ROUNDING = 5e-5  # The paper prints four decimals.


def clustering_table(cells: Sequence[Cell], replicates: Sequence[np.ndarray]) -> pd.DataFrame:
    """Give one row for each cell and method, with our scores and the paper's.

    A score `differs` when the two are more than two standard errors of their difference apart.
    """
    rows = []
    for cell, measured in zip(cells, replicates, strict=True):
        for position, method in enumerate(cell.methods):
            values = pd.DataFrame(measured[:, position], columns=list(MEASURES))
            row = {
                "table": cell.table,
                "n_parcels": cell.n_parcels,
                "n_subjects": cell.n_subjects,
                "method": method,
                "n_replicates": len(values),
                "n_failed": int(values["failed"].sum()),
                "k_right": values["k_right"].mean(),
            }
            key = (cell.table, cell.n_parcels, cell.n_subjects, method.partition(",")[0])
            reported = REPORTED.get(key, [(np.nan, np.nan)] * len(SCORES))
            for score, (paper, paper_se) in zip(SCORES, reported, strict=True):
                mean, se = values[score].mean(), values[score].std() / np.sqrt(len(values))
                row |= {
                    score: mean,
                    f"{score}_se": se,
                    f"{score}_paper": paper,
                    f"{score}_paper_se": paper_se,
                    f"{score}_differs": abs(mean - paper) > 2 * np.hypot(se, paper_se) + _ROUNDING,
                }
            rows.append(row)
    return pd.DataFrame(rows)


def limit_table(distributions: Sequence[SamplingDistribution]) -> pd.DataFrame:
    """Give one row for each scalar scenario and sample size."""
    rows = []
    for each in distributions:
        empirical, theoretical = each.empirical_covariance, each.theoretical_covariance
        plug_in = each.coverage("plug-in")
        rows.append(
            {
                "scenario": each.experiment.scenario,
                "n_subjects": each.experiment.n_subjects,
                "n_replicates": len(each.errors),
                "variance_ratio": np.median(np.diag(empirical) / np.diag(theoretical)),
                "coverage_true": each.coverage("true").mean(),
                "coverage_plug_in": plug_in.mean(),
                "coverage_plug_in_min": plug_in.min(),
                "coverage_plug_in_max": plug_in.max(),
            }
        )
    return pd.DataFrame(rows)
