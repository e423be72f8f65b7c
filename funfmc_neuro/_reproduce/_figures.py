"""The paper's three checks of Theorem 5. Each figure has a column for each sample size."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from ._limit_law import LEVEL, SamplingDistribution

_BLUE, _ORANGE = "#0072B2", "#E69F00"
_GUIDE = {"color": "black", "linewidth": 0.8, "linestyle": "--"}
_N_QQ_LOADINGS = 3


def plot_covariances(distributions: Sequence[SamplingDistribution]) -> Figure:
    """Plot the empirical against the theoretical variances and covariances."""
    figure, (row,) = _grid(distributions, 1, "covariance of √n (Â − A)")
    for axes, each in zip(row, distributions, strict=True):
        pair = each.theoretical_covariance, each.empirical_covariance
        above = np.triu_indices(len(pair[0]), 1)
        axes.plot(*(matrix[above] for matrix in pair), ".", ms=2, c=_ORANGE, label="covariances")
        axes.plot(*(np.diag(matrix) for matrix in pair), ".", ms=3, c=_BLUE, label="variances")
        axes.axline((0, 0), slope=1, **_GUIDE)
        axes.set_xlabel("Theoretical")
    row[0].set_ylabel("Empirical")
    row[-1].legend(frameon=False, markerscale=3, loc="upper left")
    return figure


def plot_quantiles(distributions: Sequence[SamplingDistribution]) -> Figure:
    """Draw Q-Q plots of the studentised errors, for loadings evenly spaced through A_J."""
    figure, grid = _grid(distributions, _N_QQ_LOADINGS, "√n (Â − A) / σ̂ against the normal")
    n_replicates, n_loadings = distributions[0].errors.shape
    expected = norm.ppf((np.arange(n_replicates) + 0.5) / n_replicates)
    for row, entry in zip(grid, np.linspace(0, n_loadings - 1, len(grid), dtype=int), strict=True):
        for axes, each in zip(row, distributions, strict=True):
            studentised = each.errors[:, entry] / each.plug_in_deviations[:, entry]
            axes.plot(expected, np.sort(studentised), ".", ms=3, c=_BLUE)
            axes.axline((0, 0), slope=1, **_GUIDE)
        row[0].set_ylabel(f"Loading {entry + 1} of {n_loadings}")
    figure.supxlabel("Normal quantiles", fontsize="medium")
    return figure


def plot_coverage(distributions: Sequence[SamplingDistribution]) -> Figure:
    """Draw histograms of each loading's coverage, with the true and the plug-in variance."""
    variances: tuple[Literal["true", "plug-in"], ...] = ("true", "plug-in")
    figure, grid = _grid(distributions, len(variances), f"coverage of {LEVEL:.0%} intervals")
    coverages = [[each.coverage(variance) for each in distributions] for variance in variances]
    # Edges fall between the values that a share of the replicates can take.
    step = 1 / len(distributions[0].errors)
    edges = np.arange(1 + step / 2, np.min(coverages) - 0.01, -max(step, 0.005))[::-1]
    for row, variance, shares in zip(grid, variances, coverages, strict=True):
        for axes, share in zip(row, shares, strict=True):
            axes.hist(share, bins=edges, color=_BLUE)
            axes.axvline(LEVEL, **_GUIDE)
        row[0].set_ylabel(f"Loadings, {variance} variance")
    figure.supxlabel("Coverage", fontsize="medium")
    return figure


def _grid(
    distributions: Sequence[SamplingDistribution], n_rows: int, subject: str
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3 * len(distributions), 2.2 * n_rows + 1), layout="constrained")
    figure.suptitle(f"Scenario {distributions[0].experiment.scenario}: {subject}")
    grid = figure.subplots(n_rows, len(distributions), sharex=True, sharey=True, squeeze=False)
    for axes, each in zip(grid[0], distributions, strict=True):
        axes.set_title(f"n = {each.experiment.n_subjects:,}", fontsize="medium")
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid
