"""Running the paper's simulation study, and writing its tables and figures."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

from .._drawing.canvas import save_figure
from .._support.files import write_text, write_tsv
from .._version import __version__
from .replicates import (
    CELLS,
    LEVEL,
    MEASURES,
    SAMPLE_SIZES,
    SCALAR_SCENARIOS,
    SCORES,
    Cell,
    SamplingDistribution,
    ScalarExperiment,
    run_replicates,
)

# (table, p, n, method): the paper's (mean, standard error) of each of `SCORES`.
REPORTED = {
    row[:4]: np.reshape(row[4:], (len(SCORES), 2))
    for row in pd.read_table(Path(__file__).with_name("reported_scores.tsv")).itertuples(False)
}

_ROUNDING = 5e-5  # The paper prints four decimals.

_TITLES = {1: "Scenario I", 2: "Scenario II", 3: "overlapping clusters"}

_LEGEND = (
    "Scores are means over {n_replicates} replicates, with standard errors in brackets. SP is "
    "specificity, SN sensitivity and RI the Rand index. A score in **bold** is more than two "
    "standard errors of the difference away from the paper's. The baselines are told K, and "
    "funHDDC is a reimplementation. The `stable` method is not in the paper. "
    "Fits that found no clusters, and were scored as such: {n_failed}."
)

_BLUE, _ORANGE = "#0072B2", "#E69F00"
_GUIDE = {"color": "black", "linewidth": 0.8, "linestyle": "--"}
_N_QQ_LOADINGS = 3

_N_BATCHES = 10  # The paper's 50 and 2,000 replicates.


def reproduce(
    output_dir: Path, *, quick: bool = False, n_jobs: int | None = -1, random_state: int = 0
) -> Path:
    """Run the paper's simulations, and return the path of the page that sums them up.

    `quick` runs the first tenth of the replicates. Whatever an earlier run finished in
    `output_dir` is used again, and the results do not depend on that or on `n_jobs`.
    """
    run = partial(
        run_replicates,
        n_batches=1 if quick else _N_BATCHES,
        folder=output_dir / "replicates",
        seed=random_state,
        n_jobs=n_jobs,
    )
    clustering = clustering_table(CELLS, run(CELLS, progress="Tables 1-3"))

    experiments = [
        ScalarExperiment(scenario, n_subjects, random_state)
        for scenario in SCALAR_SCENARIOS
        for n_subjects in SAMPLE_SIZES
    ]
    replicates = run(experiments, progress="Scenarios III and IV")
    distributions = [
        SamplingDistribution(experiment, *measured.swapaxes(0, 1))
        for experiment, measured in zip(experiments, replicates, strict=True)
    ]
    limit = _limit_table(distributions)

    write_tsv(output_dir / "clustering.tsv", clustering)
    write_tsv(output_dir / "coverage.tsv", limit)
    figures = _write_figures(output_dir, distributions)
    page = output_dir / "summary.md"
    write_text(page, _summary_page(clustering, limit, figures, random_state))
    return page


def _write_figures(output_dir: Path, distributions: Sequence[SamplingDistribution]) -> list[str]:
    plots = {"covariances": _plot_covariances, "qq": _plot_quantiles, "coverage": _plot_coverage}
    names = []
    for scenario in SCALAR_SCENARIOS:
        chosen = [each for each in distributions if each.experiment.scenario == scenario]
        for subject, plot in plots.items():
            names.append(f"figures/scenario-{scenario}_{subject}.png")
            save_figure(plot(chosen), output_dir / names[-1])
    return names


# The study's replicates, summed up as tables.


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


def _limit_table(distributions: Sequence[SamplingDistribution]) -> pd.DataFrame:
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


# The study's tables as one Markdown page.


def _summary_page(
    clustering: pd.DataFrame, limit: pd.DataFrame, figures: Sequence[str], seed: int
) -> str:
    """Lay out the two tables, with links to the `figures`."""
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


# The paper's three checks of Theorem 5. Each figure has a column for each sample size.


def _plot_covariances(distributions: Sequence[SamplingDistribution]) -> Figure:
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


def _plot_quantiles(distributions: Sequence[SamplingDistribution]) -> Figure:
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


def _plot_coverage(distributions: Sequence[SamplingDistribution]) -> Figure:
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
