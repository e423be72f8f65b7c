"""A saved model's results for new people."""

import logging
from functools import partial
from pathlib import Path

import pandas as pd

from .._model.estimator import FunFMC, result_of
from .._support.errors import InputError, noted_warnings
from .._support.files import write_json, write_tsv
from .._support.parallel import one_blas_thread
from .analysis import Analysis
from .derivative import SOFTWARE, Writer, check_output_dir, describe_dataset, publish
from .inputs import ImageInput, SeriesInput
from .output_names import TABLES, Names, sidecar
from .participants import Participants, check_before_extraction, formulas_for
from .writers import study_people

logger = logging.getLogger(__name__)


def run_apply(
    model: FunFMC, model_file: Path, source: ImageInput | SeriesInput, analysis: Analysis
) -> float:
    """Write all of the people's results or none, and give the model's score on them."""
    check_output_dir(analysis.output_dir, source.paths)
    if isinstance(source, ImageInput):
        _check_atlas(model, model_file, source)
    participants = Participants(analysis, source.dataset, source.rules.split_sessions)
    check_before_extraction(source, analysis, participants)
    model.set_params(n_jobs=analysis.n_jobs)
    with noted_warnings() as noted, one_blas_thread():
        cohort, atlas = source.load(analysis)
        # Its own label keeps it from replacing the fit, should they share a folder.
        names = Names.of(cohort, f"{analysis.label}Applied" if analysis.label else "applied")
        families = participants.families(cohort.subjects)
        formulas = formulas_for(cohort, analysis, families)
        score = model.score(cohort)
        people = study_people(model, cohort, families, formulas, required=True)
        assert people is not None
        tables = {
            "score": pd.DataFrame({"score": [score], "n_subjects": len(cohort)}),
            **people.tables(),
            "exclusions": cohort.exclusions,
            "quality": cohort.quality,
        }
        origin = {"Method": model.method, "ModelFile": str(model_file), "GeneratedBy": [SOFTWARE]}
        record = {
            "FamilyColumn": analysis.family_column,
            "Formulas": list(analysis.formulas),
            "SeriesInput": cohort.provenance,
            "Warnings": noted,
            "Subjects": cohort.subjects,
        }
        writers: dict[Path, Writer] = {}
        for kind, table in tables.items():
            content = {"Description": TABLES[kind], **origin, **(record if kind == "score" else {})}
            writers[names.table(kind)] = partial(write_tsv, table=table)
            writers[sidecar(names.table(kind))] = partial(write_json, content=content)
        describe_dataset(analysis, atlas)
        publish(
            analysis.output_dir,
            writers | people.writers(names, origin),
            names.possible(analysis.output_dir),
        )
    logger.info("The results are in %s", analysis.output_dir)
    return score


def _check_atlas(model: FunFMC, model_file: Path, source: ImageInput) -> None:
    result, names = result_of(model), list(source.atlas.parcels["name"])
    if len(names) != len(result.parcels) or set(result.names or names) != set(names):
        raise InputError(
            f"{model_file} was not fitted on the parcels of {source.atlas.name}. Give the atlas "
            "of its fit with --atlas or --atlas-file."
        )
