"""The jobs: the participant and group levels, a saved model on new people, and the demo.

The participant level starts without scikit-learn and matplotlib, so what brings those is imported
where it is used.
"""

import logging
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from .._atlas.atlas import Atlas
from .._atlas.load import load_atlas
from .._cohort.cohort import Cohort, is_locked
from .._defaults import RANDOM_STATE
from .._extraction.load_bids import raise_failures
from .._extraction.steps import Settings
from .._support.errors import FunFMCWarning, InputError, noted_warnings
from .._support.files import write_tsv
from .._support.limits import check_memory
from .._support.parallel import Start, one_blas_thread, second_process
from .._support.text_tables import read_text_table
from .derivative import check_output_dir
from .inputs import ImageInput, SeriesInput
from .options import Analysis
from .output_names import Names

if TYPE_CHECKING:
    from .._model.estimator import FunFMC
    from .questions import Questions

logger = logging.getLogger(__name__)


def run_participant(source: ImageInput | SeriesInput, analysis: Analysis) -> None:
    """Extract the parcel series that are missing or stale."""
    if isinstance(source, SeriesInput):
        logger.info("The input holds parcel series already, so only the group level has work.")
        return
    if analysis.model:
        _make_model(analysis, source)
    check_output_dir(analysis.output_dir, source.paths)
    if analysis.formulas or source.rules.where:
        from .questions import check_before_extraction

        check_before_extraction(source, analysis, designs=None)
    raise_failures(source.extract(analysis))
    logger.info("The parcel series are in %s", analysis.output_dir)


def run_group(source: ImageInput | SeriesInput, analysis: Analysis) -> tuple["FunFMC", Path]:
    """Fit the model and write all of its results or none. Give the model and its report."""
    # Matplotlib would take a third of the time, and threads can't share that.
    with second_process(analysis.n_jobs, needs="funfmc_neuro._app.writers") as start:
        return _fit_and_write(source, analysis, start)


def _fit_and_write(
    source: ImageInput | SeriesInput, analysis: Analysis, start: Start
) -> tuple["FunFMC", Path]:
    from .._drawing.brain import brain_of
    from .results import Results
    from .writers import start_drawings, write_fit

    if source.atlas:  # Its views are cached, and the second core is idle until the fit.
        start(partial(brain_of, source.atlas))
    model = _make_model(analysis, source)
    with noted_warnings() as noted, one_blas_thread():
        cohort, atlas, questions = _load(source, analysis)
        results = Results(analysis, model, noted, cohort, atlas, questions)
        volume_space = _choose_volume_space(atlas, cohort) if atlas else None

        _check_bootstrap(model, analysis, cohort.shape[2])
        logger.info("Fitting %d subjects × %d volumes × %d parcels.", *cohort.shape)
        model.fit(cohort, groups=questions.families).rename_clusters(dict(analysis.cluster_names))
        results.study_fit()
        names = Names.of(cohort, analysis.label, model.signal)
        drawings = start_drawings(results, names, start)
        results.study_people()
        write_fit(results, names, volume_space, drawings)
    logger.info("The report is %s", report := analysis.output_dir / names.report)
    return model, report


def run_apply(
    model: "FunFMC", model_file: Path, source: ImageInput | SeriesInput, analysis: Analysis
) -> float:
    """Write all of the people's results or none, and give the model's score on them."""
    from .._model.families import NO_FAMILIES
    from .results import Results
    from .writers import write_applied

    if isinstance(source, ImageInput):
        _check_atlas(model, model_file, source)
    model.set_params(n_jobs=analysis.n_jobs)
    with noted_warnings() as noted, one_blas_thread():
        cohort, atlas, questions = _load(source, analysis)
        # The fit's families are not these people's, even where the IDs are the same.
        questions = replace(questions, families=questions.families or NO_FAMILIES)
        results = Results(analysis, model, noted, cohort, atlas, questions)
        results.study_people(required=True)
        score = model.score(cohort)
        results.tables["score"] = pd.DataFrame({"score": [score], "n_subjects": len(cohort)})
        # Its own label keeps it from replacing the fit, should they share a folder.
        label = f"{analysis.label}Applied" if analysis.label else "applied"
        write_applied(results, Names.of(cohort, label), model_file)
    logger.info("The results are in %s", analysis.output_dir)
    return score


def run_demo(analysis: Analysis, settings: Settings) -> str:
    """Simulate a dataset, run both levels on it, and say how that went."""
    from ..metrics import match_clusters
    from ..simulation import make_fmriprep_dataset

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
    model, report = run_group(images, analysis)

    agreement = match_clusters(planted, model).agreement
    return (
        f"Found {model.n_clusters_} clusters, where {len(clusters)} were planted.\n"
        f"Agreement with the planted loadings: {agreement:.3f} (1 is perfect)\n"
        "The simulated people share no response to their film, so the report should find none.\n"
        f"Figures: {analysis.output_dir / 'figures'}\n"
        f"Report:  {report}"
    )


def _load(
    source: ImageInput | SeriesInput, analysis: Analysis
) -> tuple[Cohort, Atlas | None, "Questions"]:
    """Find what faults can be found first, and then extract or read the series."""
    from .._model.design import Designs
    from .questions import check_before_extraction, read_questions

    check_output_dir(analysis.output_dir, source.paths)
    participants = source.rules.participants
    is_asked_for = analysis.participants_file or source.rules.questions
    if is_asked_for and (path := participants.find(source.dataset)):
        participants.read(path)
    if analysis.dense_maps and isinstance(source, SeriesInput):
        raise InputError(
            "--dense-maps needs the images, and the input is parcel series. Leave it out, or give "
            "funfmc-neuro the output of fMRIPrep or a table of images."
        )
    if analysis.events and not _is_locked(source):
        raise InputError("--events needs everyone on one clock. Add --timing locked if they were.")
    for events in analysis.events:
        read_text_table(events)
    designs = Designs()
    # What is missing for some people is said once it is known who stays.
    with warnings.catch_warnings(action="ignore", category=FunFMCWarning):
        check_before_extraction(source, analysis, designs)
    cohort, atlas = source.load(analysis)
    return cohort, atlas, read_questions(source, analysis, cohort.participants, designs)


def _make_model(analysis: Analysis, source: ImageInput | SeriesInput) -> "FunFMC":
    """Refuse the model's options now, rather than after hours of extraction."""
    from .._engine.methods import METHODS
    from .._model.estimator import FunFMC, check_model
    from .._model.options import check_free_timing, check_n_clusters

    model = FunFMC(**analysis.model, n_jobs=analysis.n_jobs)
    check_model(model)
    if not _is_locked(source):
        check_free_timing(model.get_params())
    if source.atlas:
        check_n_clusters(model.n_clusters, len(source.atlas.parcels))
        _check_bootstrap(model, analysis, len(source.atlas.parcels))
    names = dict(analysis.cluster_names)
    if len(set(names.values())) < len(analysis.cluster_names):
        raise InputError("--cluster-names repeats a number or a name. Give each once.")
    is_bounded = "max_clusters" in METHODS[model.method].option_names()
    if is_bounded and max(names, default=0) > (most := _most_clusters(model)):
        raise InputError(
            f"--cluster-names names cluster {max(names)}, and there will be at most {most}. "
            "Run without it first, to see the clusters."
        )
    return model


def _is_locked(source: ImageInput | SeriesInput) -> bool:
    return is_locked(source.rules.timing, source.plan.runs[0].entities.get("task"))


def _most_clusters(model: "FunFMC") -> int:
    return model.max_clusters if model.n_clusters == "auto" else model.n_clusters


def _check_bootstrap(model: "FunFMC", analysis: Analysis, n_parcels: int) -> None:
    n_values = (analysis.n_resamples or 0) * n_parcels * _most_clusters(model)
    check_memory(24 * n_values, f"--bootstrap {analysis.n_resamples}", "Ask for fewer.")


def _choose_volume_space(atlas: Atlas, cohort: Cohort) -> str | None:
    """Prefer the volume that the series came from. An atlas that names no space gets no name."""
    spaces = ["unknown", "MNI152NLin2009cAsym", "MNI152NLin6Asym"]
    if cohort.provenance.is_extracted and not cohort.provenance.space.startswith("fs"):
        spaces.insert(0, cohort.provenance.space)
    for space in filter(atlas.supports, spaces):
        atlas.volume(space)  # if it cannot be had, say so before the fit
        return space
    return None


def _check_atlas(model: "FunFMC", model_file: Path, source: ImageInput) -> None:
    from .._model.estimator import result_of

    result, names = result_of(model), list(source.atlas.parcels["name"])
    if len(names) != len(result.parcels) or set(result.names or names) != set(names):
        raise InputError(
            f"{model_file} was not fitted on the parcels of {source.atlas.name}. Give the atlas "
            "of its fit with --atlas or --atlas-file."
        )
