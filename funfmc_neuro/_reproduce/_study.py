"""Running the whole study and writing what it finds."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from .._canvas import save_figure
from .._errors import InputError
from .._files import write_text, write_tsv
from ._batches import run_replicates
from ._clustering import CELLS
from ._figures import plot_covariances, plot_coverage, plot_quantiles
from ._limit_law import SAMPLE_SIZES, SCALAR_SCENARIOS, SamplingDistribution, ScalarExperiment
from ._summary import summary_page
from ._tables import clustering_table, limit_table

_N_BATCHES = 10  # The paper's 50 and 2,000 replicates.
_PLOTS = {"covariances": plot_covariances, "qq": plot_quantiles, "coverage": plot_coverage}


def reproduce(
    output_dir: str | os.PathLike[str],
    *,
    quick: bool = False,
    n_jobs: int | None = -1,
    random_state: int = 0,
) -> Path:
    """Run the paper's simulations, and return the path of the page that sums them up.

    `quick` runs the first tenth of the replicates. Whatever an earlier run finished in
    `output_dir` is used again, and the results do not depend on that or on `n_jobs`.
    """
    if random_state < 0:
        raise InputError(f"The seed is {random_state}. Give a whole number, 0 or more.")
    output_dir = Path(output_dir)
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
    limit = limit_table(distributions)

    write_tsv(output_dir / "clustering.tsv", clustering)
    write_tsv(output_dir / "coverage.tsv", limit)
    figures = _write_figures(output_dir, distributions)
    page = output_dir / "summary.md"
    write_text(page, summary_page(clustering, limit, figures, random_state))
    return page


def _write_figures(output_dir: Path, distributions: Sequence[SamplingDistribution]) -> list[str]:
    names = []
    for scenario in SCALAR_SCENARIOS:
        chosen = [each for each in distributions if each.experiment.scenario == scenario]
        for subject, plot in _PLOTS.items():
            names.append(f"figures/scenario-{scenario}_{subject}.png")
            save_figure(plot(chosen), output_dir / names[-1])
    return names
