"""From a job's results to their files. Each is paired with its writer, and all appear together."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _defaults, plotting
from .._atlas.atlas import MESH_SIZES
from .._discovery.bids_names import as_label, parse_name
from .._drawing.canvas import figure_bytes
from .._model.estimator import FunFMC, result_of
from .._model.maps import save_map
from .._model.regression import Regression
from .._model.storage import people_file
from .._report.explorer import describe_brain
from .._report.methods import methods_text
from .._report.report import report_on
from .._report.study import LaterAnalyses, Study
from .._support.errors import InputError, overruled
from .._support.files import read_json, without_folders, write_json, write_text, write_tsv
from .._support.parallel import Start
from .derivative import SOFTWARE, Writer, publish, publishing
from .output_names import (
    DENSE_MAPS,
    METHODS_TEXT,
    TABLES,
    Names,
    alphanumeric,
    bids_labels,
    sidecar,
)
from .person_files import person_writers
from .results import Results

logger = logging.getLogger(__name__)

_MOST_LEVELS_DRAWN = 3

_Plots = dict[tuple[Path, ...], Callable[[], Any]]  # by the files that each figure is saved as


class Drawings(NamedTuple):
    """What needs only the fit, and so may be drawn while the people are studied."""

    brain: Callable[[], dict[str, Any]]  # the report's
    charts: dict[Path, Writer]


def write_fit(results: Results, names: Names, volume_space: str | None, drawings: Drawings) -> None:
    """Publish a fit: its report, model, tables, maps and figures, and each person's files."""
    analysis, cohort, model = results.analysis, results.cohort, results.model
    tables, threshold = results.tables, analysis.threshold
    later = LaterAnalyses(
        comparison=tables.get("comparison"),
        regressions=results.regressions,
        bootstrap=tables.get("bootstrap"),
        shared_response=results.shared,
        subject_table=tables.get("subjects"),
        best_loadings=partial(results.people.all_loadings, shrink=True) if results.people else None,
        event_responses=tables.get("eventresponses"),
        regressors=results.regressors,
        dense_maps=results.dense,
        columns=results.questions.descriptions,
    )
    study = Study(
        model, cohort, threshold, tables, later, _shareable(results.warnings), drawings.brain
    )
    described = _describe_model(model)
    origin = described | {"Threshold": threshold}
    record = {
        "Model": {key: value for key, value in model.get_params().items() if key != "n_jobs"},
        "NumberOfClusters": int(model.n_clusters_),
        "NumberOfBasisFunctions": int(model.n_basis_),
        "Delta": model.delta_,
        "BootstrapResamples": analysis.n_resamples,
        "Series": cohort.provenance,
    }
    writers: dict[Path, Writer] = {
        names.report: lambda path: report_on(study).save_as_html(path),
        METHODS_TEXT: lambda path: write_text(path, methods_text(model, cohort, threshold, later)),
        names.model: model.save,
        people_file(names.model): lambda _: None,  # That saved it too.
        **_table_writers(results, names, origin, "loadings", record),
        **_map_writers(results, names, origin, volume_space),
        **_dense_writers(results, names, names, described),
        **_people_figures(results, names),
        **person_writers(results, names, described),
        **drawings.charts,  # last, as they may still be being drawn
    }
    with publishing(analysis, results.atlas) as folder:
        publish(folder, writers, names.existing(folder))


def write_applied(results: Results, names: Names, model_file: Path) -> None:
    """Publish a saved model's tables for new people, and each person's files.

    What the same model gave for other people stays, so that each job of an array adds its own.
    """
    assert results.people is not None
    of_job, subjects = names, set(results.cohort.subjects)
    origin = _describe_model(results.model) | {"ModelFile": model_file.name}
    settings = {
        "ModelChecksum": hashlib.sha256(model_file.read_bytes()).hexdigest(),
        "Preparation": _shareable(results.people.data.preparation),
    }
    with publishing(results.analysis, results.atlas) as folder:
        earlier = list(names.existing(folder))
        jobs = _applied_before(folder, earlier)
        if jobs and all(settings.items() <= job.items() for job in jobs.values()):
            others = [batch for batch, job in jobs.items() if set(job["Subjects"]) - subjects]
            earlier = [
                path
                for path in earlier
                if not path.name.startswith("sub-") and _batch(path) not in others
            ]
            if None in others:
                of_job = names.of_batch(results.cohort.subjects)
                logger.info("Other people's tables stay. These are like %s", of_job.table("score"))
        record = settings | {"SeriesInput": results.cohort.provenance}
        writers = _table_writers(results, of_job, origin, "score", record)
        writers |= _people_figures(results, of_job) | person_writers(results, names, origin)
        publish(folder, writers | _dense_writers(results, of_job, names, origin), earlier)


def _describe_model(model: FunFMC) -> dict[str, Any]:
    """Give what every sidecar says: the method that ran, why, and what its clusters are."""
    result = result_of(model)
    reason = result.method.explain_choice(result.fit)
    return {
        "Method": model.method_,
        **({"MethodReason": reason} if reason else {}),
        "Signal": model.signal,
        "ClusterNames": list(model.cluster_names_),
        "TentativeClusters": (np.flatnonzero(model.tentative_) + 1).tolist(),
    }


def _applied_before(folder: Path, files: Sequence[Path]) -> dict[str | None, dict[str, Any]]:
    """Read each batch's record. One that is damaged is empty."""
    jobs: dict[str | None, dict[str, Any]] = {}
    for path in files:
        if path.name.endswith("_score.json"):
            jobs[_batch(path)] = {}
            with suppress(InputError):
                jobs[_batch(path)] = read_json(folder / path)
    return jobs


def _batch(path: Path) -> str | None:
    return parse_name(path.name).get("batch")


def _shareable(record: Any) -> Any:
    """Copy plain values, with no folder of the user's in their text."""
    return json.loads(without_folders(json.dumps(record, ensure_ascii=False)))


def _with_sidecar(
    path: Path, write: Writer, description: str, facts: dict[str, Any]
) -> dict[Path, Writer]:
    content = {"Description": description, **facts, "GeneratedBy": [SOFTWARE]}
    return {path: write, sidecar(path): partial(write_json, content=content)}


def _table_writers(
    results: Results, names: Names, origin: dict[str, Any], main_table: str, record: dict[str, Any]
) -> dict[Path, Writer]:
    """Give the main table's sidecar the `record` too, and all else that repeats the analysis."""
    record = record | {
        "FamilyColumn": results.questions.family_column,
        "CompareColumn": results.analysis.compare_column,
        "Formulas": list(results.analysis.formulas),
        "Contrasts": dict(results.analysis.contrasts),
        "Events": [path.name for path in results.analysis.events],
        "Accepted": overruled(),
        "Warnings": list(results.warnings),
    }
    record = _shareable(record) | {"Subjects": results.cohort.subjects}
    writers: dict[Path, Writer] = {}
    for kind, table in results.tables.items():
        facts = origin | record if kind == main_table else origin
        write = partial(write_tsv, table=table)
        writers |= _with_sidecar(names.table(kind), write, TABLES[kind], facts)
    return writers


def _map_writers(
    results: Results, names: Names, origin: dict[str, Any], volume_space: str | None
) -> dict[Path, Writer]:
    if (atlas := results.atlas) is None:
        return {}
    maps: list[tuple[str, str, Any, dict[str, str]]] = []
    if volume_space:
        volume = atlas.volume(volume_space)
        source = {"AtlasSource": volume.source, "AtlasChecksum": volume.checksum}
        maps.append((volume_space, ".nii.gz", None, source))
    if atlas.has_surface:
        maps += [("fsaverage5", ".func.gii", hemisphere, {}) for hemisphere in "LR"]
    if atlas.supports("fsLR"):
        maps.append(("fsLR", ".dscalar.nii", None, {}))
    writers: dict[Path, Writer] = {}
    for space, extension, hemisphere, source in maps:
        writers |= _with_sidecar(
            names.map("loadings", space, extension, hemisphere),
            partial(save_map, results.model, atlas=atlas, space=space, hemisphere=hemisphere),
            "Unthresholded loadings, with one volume or array for each cluster.",
            origin | source,
        )
    return writers


def _dense_writers(
    results: Results, of_group: Names, of_people: Names, origin: dict[str, Any]
) -> dict[Path, Writer]:
    if (dense := results.dense) is None:
        return {}
    images = {"denseloadings": dense.loadings, "densez": dense.z}
    of_person = lru_cache(1)(dense.people.__getitem__)  # Both hemispheres come at once.

    def write(kind: str, subject: str | None, side: str | None, path: Path) -> None:
        image: Any = of_person(subject) if subject else images[kind]
        (image["LR".index(side)] if side else image).to_filename(path)

    maps: list[tuple[Names, str, str | None]] = []
    maps += [(of_group, kind, None) for kind, image in images.items() if image is not None]
    if results.analysis.dense_maps == "people":
        rows = zip(results.cohort.subjects, bids_labels(results.cohort), strict=True)
        maps += [(of_people.of_subject(*labels), "denseloadings", row) for row, labels in rows]
    writers: dict[Path, Writer] = {}
    if (cortex := dense.cortex()) is None or cortex.shape[1] in MESH_SIZES.values():
        plot = partial(plotting.plot_dense, dense, threshold=results.analysis.threshold)
        writers |= _figure_writers({of_group.figures("denseloadings"): plot})
    sides = "LR" if isinstance(dense.loadings, tuple) else [None]
    for (names, kind, subject), side in product(maps, sides):
        path = names.map(kind, as_label(dense.space), dense.extension, side)
        facts = {"Subject": subject} if subject else {"NumberOfFamilies": dense.n_families}
        description = DENSE_MAPS[kind] + (" They are drawn toward the group's." if subject else "")
        writers |= _with_sidecar(
            path, partial(write, kind, subject, side), description, facts | origin
        )
    return writers


def start_drawings(results: Results, names: Names, start: Start) -> Drawings:
    """Start to draw all that needs only the fit."""
    brain = start(partial(describe_brain, results.model))
    threshold = results.analysis.threshold
    plots: dict[str, Callable[[FunFMC], Any]] = {"diagnostics": plotting.plot_diagnostics}
    if "selection" in results.tables:
        plots["selection"] = plotting.plot_selection
    if not results.tables["networks"].empty:
        plots["networks"] = plotting.plot_networks
    plots["surface"] = partial(plotting.plot_surface, threshold=threshold)
    plots["overlap"] = partial(plotting.plot_overlap, threshold=threshold)
    plots["effective"] = partial(plotting.plot_overlap, effective=True)
    if results.model.n_clusters_ > 1:
        plots["connectivity"] = plotting.plot_connectivity
    if "inference" in results.tables:
        plots["significant"] = partial(plotting.plot_surface, alpha=_defaults.ALPHA)
    charts: _Plots = {
        names.figures(kind): partial(plot, results.model) for kind, plot in plots.items()
    }
    return Drawings(brain, _figure_writers(charts, start))


def _people_figures(results: Results, names: Names) -> dict[Path, Writer]:
    plots: _Plots = {}
    if shared := results.shared:
        plots[names.figures("sharedresponse")] = partial(plotting.plot_shared_response, shared)
    if (responses := results.tables.get("eventresponses")) is not None:
        plots[names.figures("eventresponses")] = partial(plotting.plot_event_responses, responses)
    for number, regression in enumerate(results.regressions, 1):
        for kind, words, plot in _term_plots(regression):
            plots[(names.term_figure(kind, number, words),)] = plot
    return _figure_writers(plots)


def _term_plots(regression: Regression) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Draw each term's effects, and the people behind its strongest loading."""
    levels = regression.loadings.groupby("term", sort=False)["level"].unique()
    effects = {
        f"{term} {level}": (str(term), level)
        for term, own in levels.items()
        for level in own
        if len(own) <= _MOST_LEVELS_DRAWN
    }
    for key, words in alphanumeric(list(effects)).items():
        yield "effect", words, partial(plotting.plot_effect, regression, *effects[key])
        if len(regression.connections):
            yield (
                "connectivity",
                words,
                partial(plotting.plot_connectivity, regression, *effects[key]),
            )
    for term, words in alphanumeric(list(levels.index)).items():
        yield "people", words, partial(plotting.plot_people, regression, term)


def _figure_writers(plots: _Plots, start: Start = cache) -> dict[Path, Writer]:
    drawn = start(partial(_draw, plots))

    def write(path: Path, staged: Path) -> None:
        staged.write_bytes(drawn()[path])

    return {path: partial(write, path) for paths in plots for path in paths}


def _draw(plots: _Plots) -> dict[Path, bytes]:
    files = {}
    for paths, plot in plots.items():
        figure = plot()
        for path in paths:
            files[path] = figure_bytes(figure, path.suffix)
            figure.set_layout_engine(None)  # It is laid out now.
    return files
