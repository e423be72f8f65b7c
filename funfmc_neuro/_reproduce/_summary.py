"""The study's tables as one Markdown page."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._version import __version__
from ._clustering import SCORES

_TITLES = {1: "Scenario I", 2: "Scenario II", 3: "overlapping clusters"}

_LEGEND = (
    "Scores are means over {n_replicates} replicates, with standard errors in brackets. SP is "
    "specificity, SN sensitivity and RI the Rand index. A score in **bold** is more than two "
    "standard errors of the difference away from the paper's. The baselines are told K, and "
    "funHDDC is a reimplementation. The `stable` method is not in the paper. "
    "Fits that found no clusters, and were scored as such: {n_failed}."
)


def summary_page(
    clustering: pd.DataFrame, limit: pd.DataFrame, figures: Sequence[str], seed: int
) -> str:
    """Lay out the two tables of `_tables`, with links to the `figures`."""
    blocks = [
        "# The funFMC paper's simulations",
        f"Made by funfmc-neuro {__version__} with seed {seed}. The paper is Mishra, Tan and "
        "Hsing, *funFMC: Overlapping Clustering for Functional Data*, arXiv:2607.13197.",
        _LEGEND.format(
            n_replicates=clustering["n_replicates"].min(), n_failed=clustering["n_failed"].sum()
        ),
    ]
    header = ["p", "n", "method", "SP", "SN", "RI", "K right", "paper SP", "paper SN", "paper RI"]
    for number in clustering["table"].unique():
        rows = clustering[clustering["table"] == number].to_dict("records")
        blocks.append(f"## Table {number}: {_TITLES[number]}")
        blocks.append(_markdown(header, map(_clustering_row, rows)))
    header = [
        "scenario",
        "n",
        "empirical / theoretical variance",
        "coverage, true variance",
        "coverage, plug-in variance",
    ]
    blocks += [
        "## Scenarios III and IV",
        f"Over {limit['n_replicates'].min():,} replicates: the median ratio of variances and the "
        "mean coverage of 95% intervals, across loadings. Brackets give the range.",
        _markdown(header, map(_limit_row, limit.to_dict("records"))),
        *(f"![]({figure})" for figure in figures),
    ]
    return "\n\n".join(blocks) + "\n"


def _clustering_row(row: dict[Any, Any]) -> list[object]:
    ours = [_score(row[name], row[f"{name}_se"], row[f"{name}_differs"]) for name in SCORES]
    paper = [_score(row[f"{name}_paper"], row[f"{name}_paper_se"], False) for name in SCORES]
    k_right = "given" if np.isnan(row["k_right"]) else f"{row['k_right']:.0%}"
    return [row["n_parcels"], row["n_subjects"], row["method"], *ours, k_right, *paper]


def _score(mean: float, se: float, is_bold: bool) -> str:
    if np.isnan(mean):
        return ""
    stars = "**" if is_bold else ""
    return f"{stars}{mean:.4f}{stars} ({se:.4f})"


def _limit_row(row: dict[Any, Any]) -> list[object]:
    plug_in = "{coverage_plug_in:.3f} ({coverage_plug_in_min:.3f}–{coverage_plug_in_max:.3f})"
    return [
        row["scenario"],
        row["n_subjects"],
        f"{row['variance_ratio']:.3f}",
        f"{row['coverage_true']:.3f}",
        plug_in.format(**row),
    ]


def _markdown(header: list[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)
