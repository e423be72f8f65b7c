"""The whole job on simulated data, where the right answer is known."""

import logging

import pandas as pd

from .._atlas.load import load_atlas
from .._defaults import RANDOM_STATE
from .._extraction.steps import Settings
from .._support.files import write_tsv
from ..metrics import match_clusters
from ..simulation import make_fmriprep_dataset
from .analysis import Analysis
from .derivative import check_output_dir
from .inputs import ImageInput
from .jobs import run_group, run_participant

logger = logging.getLogger(__name__)


def run_demo(analysis: Analysis, settings: Settings) -> str:
    """Simulate a dataset, run both levels on it, and say how that went."""
    check_output_dir(analysis.output_dir)
    folder = analysis.output_dir / "sourcedata" / "simulated"
    logger.info("Simulating fMRIPrep's output in %s", folder)
    planted = make_fmriprep_dataset(
        folder, random_state=analysis.model.get("random_state", RANDOM_STATE)
    )
    clusters = [f"cluster_{number + 1}" for number in range(planted.shape[1])]
    write_tsv(folder / "planted_loadings.tsv", pd.DataFrame(planted, columns=clusters))

    images = ImageInput(folder, load_atlas(source="bundled"), settings=settings)
    run_participant(images, analysis)
    results = run_group(images, analysis)

    agreement = match_clusters(planted, results.model).agreement
    return (
        f"Found {results.model.n_clusters_} clusters, where {len(clusters)} were planted.\n"
        f"Agreement with the planted loadings: {agreement:.3f} (1 is perfect)\n"
        f"Figures: {analysis.output_dir / 'figures'}\n"
        f"Report:  {analysis.output_dir / results.names.report}"
    )
