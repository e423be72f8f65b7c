"""The participant and group levels."""

import logging
from typing import TYPE_CHECKING

from .._atlas.atlas import Atlas
from .._cohort.cohort import Cohort
from .._extraction.load_bids import raise_failures
from .._support.errors import noted_warnings
from .._support.parallel import one_blas_thread
from .analysis import Analysis
from .derivative import check_output_dir, describe_dataset, publish
from .inputs import ImageInput, SeriesInput
from .output_names import Names

# The participant level starts without these, which bring scikit-learn and matplotlib.
if TYPE_CHECKING:
    from .._model.estimator import FunFMC
    from .writers import Results

logger = logging.getLogger(__name__)


def run_participant(source: ImageInput | SeriesInput, analysis: Analysis) -> None:
    """Extract the parcel series that are missing or stale."""
    if isinstance(source, SeriesInput):
        logger.info("The input holds parcel series already, so only the group level has work.")
        return
    if analysis.model:
        _make_model(analysis, source)
    check_output_dir(analysis.output_dir, source.paths)
    if analysis.formulas:
        from .participants import check_before_extraction

        check_before_extraction(source, analysis, participants=None)
    raise_failures(source.extract(analysis))
    logger.info("The parcel series are in %s", analysis.output_dir)


def run_group(source: ImageInput | SeriesInput, analysis: Analysis) -> "Results":
    """Build the cohort, fit the model, and write all of its results or none."""
    from .participants import Participants, check_before_extraction, formulas_for
    from .writers import Results, make_tables, study_people

    model = _make_model(analysis, source)
    check_output_dir(analysis.output_dir, source.paths)
    participants = Participants(analysis, source.dataset, source.rules.split_sessions)
    check_before_extraction(source, analysis, participants)
    with noted_warnings() as noted, one_blas_thread():
        cohort, atlas = source.load(analysis)
        names = Names.of(cohort, analysis.label)
        families = participants.families(cohort.subjects)
        groups = participants.groups(cohort.subjects)
        formulas = formulas_for(cohort, analysis, families)
        volume_space = _choose_volume_space(atlas, cohort) if atlas else None

        logger.info("Fitting %d subjects × %d volumes × %d parcels.", *cohort.shape)
        model.fit(cohort, groups=families).rename_clusters(dict(analysis.cluster_names))
        tables = make_tables(model, cohort, analysis, groups)
        people = study_people(model, cohort, families, formulas)
        tables |= people.tables() if people else {}

        results = Results(
            analysis, names, cohort, model, tables, atlas, volume_space, noted, people
        )
        describe_dataset(analysis, atlas)
        publish(analysis.output_dir, results.writers(), names.possible(analysis.output_dir))
    logger.info("The report is %s", analysis.output_dir / names.report)
    return results


def _make_model(analysis: Analysis, source: ImageInput | SeriesInput) -> "FunFMC":
    """Refuse the model's options now, rather than after hours of extraction."""
    from .._model.estimator import FunFMC, check_model
    from .._model.options import check_free_timing, check_n_clusters

    model = FunFMC(**analysis.model, n_jobs=analysis.n_jobs)
    check_model(model)
    if source.rules.timing == "free":
        check_free_timing(model.get_params())
    if source.atlas:
        check_n_clusters(model.n_clusters, len(source.atlas.parcels))
    return model


def _choose_volume_space(atlas: Atlas, cohort: Cohort) -> str | None:
    """Prefer the volume that the series came from. An atlas that names no space gets no name."""
    spaces = ["unknown", "MNI152NLin2009cAsym", "MNI152NLin6Asym"]
    if cohort.provenance.is_extracted and not cohort.provenance.space.startswith("fs"):
        spaces.insert(0, cohort.provenance.space)
    for space in filter(atlas.supports, spaces):
        atlas.volume(space)  # if it cannot be had, say so before the fit
        return space
    return None
