"""From a fitted model to its tables, maps, figures and report, and each person's own files."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import _defaults, plotting
from .._atlas.atlas import Atlas
from .._cohort.cohort import Cohort, people_of
from .._cohort.subjects import ID_COLUMN
from .._drawing.canvas import save_figure
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._model.design import families_of
from .._model.estimator import FunFMC, result_of
from .._model.formula import Formula
from .._model.inference import check_testable
from .._model.maps import save_map
from .._model.people import People, measure_people
from .._model.regression import Regression, regress_people
from .._model.shared_response import SharedResponse, shared_response_of
from .._report.methods import methods_text
from .._report.report import report_on
from .._report.study import LaterAnalyses, Study, tabulate
from .._support.errors import InputError, warn
from .._support.files import format_tsv, write_json, write_text, write_tsv
from .analysis import Analysis
from .derivative import SOFTWARE, Writer
from .output_names import (
    METHODS_TEXT,
    SUBJECT_TABLES,
    TABLES,
    Names,
    alphanumeric,
    bids_labels,
    sidecar,
)

_NUMBER = "%.7g"
_SLOT = "\ufffe"  # Unicode keeps it out of any text

logger = logging.getLogger(__name__)

_TABLE_OF_FRAME = {
    "omnibus": "omnibus",
    "clusters": "clustereffects",
    "networks": "networkeffects",
    "loadings": "loadingeffects",
    "connections": "connectioneffects",
}
_MOST_LEVELS_DRAWN = 3


# Writing a figure in each of its formats, from one drawing.


def figure_writers(plot: Callable[[], Any], paths: Sequence[Path]) -> dict[Path, Writer]:
    """Pair `paths` with a writer that calls `plot` when the first of them is written."""
    drawn = cache(plot) if len(paths) > 1 else plot

    def write(path: Path) -> None:
        save_figure(figure := drawn(), path)
        figure.set_layout_engine(None)  # It is laid out now.

    return dict.fromkeys(paths, write)


# Each person's own files. There may be thousands, so their text comes from templates.


def subject_writers(
    people: People, cohort: Cohort, names: Names, record: dict[str, Any]
) -> dict[Path, Writer]:
    """Pair the tables and sidecars of everyone who has results with their writers."""
    columns = [f"cluster_{number}" for number in people.result.cluster_numbers["cluster"]]
    template = _loadings_template(people, columns)
    labels, runs = bids_labels(cohort), _runs_by_row(cohort)
    writers: dict[Path, Writer] = {}
    for row in people.usable.tolist():
        subject = cohort.subjects[row]
        paths = {kind: names.subject_table(kind, *labels[row]) for kind in SUBJECT_TABLES}
        timing = runs[subject]
        courses = people.courses[row, : sum(timing["RunLengths"])]
        writers[paths["loadings"]] = partial(_write_loadings, template, people.loadings[row])
        writers[paths["timecourses"]] = partial(_write_courses, columns, courses)
        for kind, more in (("loadings", {}), ("timecourses", timing)):
            content = {"Description": SUBJECT_TABLES[kind], "Subject": subject, **more, **record}
            writers[sidecar(paths[kind])] = partial(write_json, content=content)
    return writers


def _loadings_template(people: People, columns: list[str]) -> str:
    parcels = people.result.parcels
    is_present = np.isin(np.arange(len(parcels)), people.result.kept[people.present])
    slots = pd.Series(_SLOT, parcels.index).where(is_present)
    table = parcels.assign(**dict.fromkeys(columns, slots))
    return format_tsv(table).replace("%", "%%").replace(_SLOT, _NUMBER)


def _runs_by_row(cohort: Cohort) -> dict[str, dict[str, Any]]:
    """Describe the runs that are joined in each row's time courses."""
    rows: dict[str, list[Any]] = {subject: [] for subject in cohort.subjects}
    for run in cohort.runs.itertuples():
        rows[str(run.subject)].append(run)
    described = {}
    for subject, runs in rows.items():
        t_r = [None if np.isnan(run.t_r) else run.t_r for run in runs]
        lengths = [run.length for run in runs]
        if cohort.timing == "locked":
            lengths = list(cohort.run_lengths) or [cohort.shape[1]]
        described[subject] = {
            "Runs": [run.run for run in runs],
            "RunLengths": [int(length) for length in lengths],
            **({"RepetitionTime": t_r[0]} if len(set(t_r)) == 1 else {"RepetitionTimes": t_r}),
        }
    return described


def _write_loadings(template: str, loadings: np.ndarray, path: Path) -> None:
    write_text(path, template % tuple(loadings.ravel().tolist()))


def _write_courses(columns: list[str], courses: np.ndarray, path: Path) -> None:
    template = ("\t".join([_NUMBER] * len(columns)) + "\n") * len(courses)
    rows = (template % tuple(courses.ravel().tolist())).replace("nan", "n/a")
    write_text(path, "\t".join(columns) + "\n" + rows)


# What a job finds about its people, whether it fitted the model or was given one.


@dataclass(frozen=True)
class PeopleResults:
    """Each person's values, the regressions on them, and the response that they share."""

    cohort: Cohort
    people: People
    regressions: list[Regression]
    shared: SharedResponse | None

    def tables(self) -> dict[str, pd.DataFrame]:
        """Give those of `TABLES` that are about people."""
        tables = {"subjects": self.people.table().reset_index()}
        if self.cohort.split_sessions:
            tables["subjects"][ID_COLUMN] = people_of(self.cohort)
            tables["subjects"].insert(1, "session", list(self.cohort.participants["session"]))
        if self.shared:
            tables |= {"isc": self.shared.isc, "sharedresponse": self.shared.time_courses}
        for frame, kind in _TABLE_OF_FRAME.items() if self.regressions else ():
            parts = {own.formula: getattr(own, frame) for own in self.regressions}
            table = pd.concat(parts, names=["formula"]).reset_index(level=0).reset_index(drop=True)
            if len(table):
                tables[kind] = table.replace({"level": {"": None}, "reference": {"": None}})
        return tables

    def writers(self, names: Names, record: dict[str, Any]) -> dict[Path, Writer]:
        """Pair the figures and each person's files with their writers. Sidecars get `record`."""
        writers: dict[Path, Writer] = {}
        if self.shared:
            shared = partial(plotting.plot_shared_response, self.shared)
            writers |= figure_writers(shared, names.figures("sharedresponse"))
        for number, regression in enumerate(self.regressions, 1):
            plots = _term_plots(regression, partial(names.term_figure, formula=number))
            for path, plot in plots.items():
                writers |= figure_writers(plot, [path])
        return writers | subject_writers(self.people, self.cohort, names, record)


def study_people(
    model: FunFMC,
    cohort: Cohort,
    families: list[str] | None,
    formulas: Sequence[Formula],
    *,
    required: bool = False,
) -> PeopleResults | None:
    """Measure and test the people, unless the data allow none of that and nothing asks for it."""
    result = result_of(model)
    try:
        people = measure_people(result, cohort, with_fit=True, with_courses=True)
    except InputError as error:
        if formulas or required:
            raise
        warn(f"There are no results for each person. {error}")
        return None
    codes = families_of(result, cohort, people.data, families)
    regressions = [regress_people(people, own, cohort.participants, codes) for own in formulas]
    for regression in regressions:
        logger.info("%r", regression)
    has_shared = (
        cohort.timing == "locked" and len(set(codes[people.usable])) >= MIN_FAMILIES_TO_TEST
    )
    shared = shared_response_of(people, codes) if has_shared else None
    return PeopleResults(cohort, people, regressions, shared)


def _term_plots(regression: Regression, name: Callable[..., Path]) -> dict[Path, Callable[[], Any]]:
    """Draw each term's effects, and the people behind its strongest loading."""
    levels = regression.loadings.groupby("term", sort=False)["level"].unique()
    effects = {
        f"{term} {level}": (str(term), level)
        for term, own in levels.items()
        for level in own
        if len(own) <= _MOST_LEVELS_DRAWN
    }
    return {
        **{
            name("effect", words=words): partial(plotting.plot_effect, regression, *effects[key])
            for key, words in alphanumeric(list(effects)).items()
        },
        **{
            name("people", words=words): partial(plotting.plot_people, regression, term)
            for term, words in alphanumeric(list(levels.index)).items()
        },
    }


# From a fitted model to its tables, maps, figures and report.


def make_tables(
    model: FunFMC,
    cohort: Cohort,
    analysis: Analysis,
    groups: list[str | None] | None,
) -> dict[str, pd.DataFrame]:
    """Compute those of `TABLES` that this model and analysis have."""
    tables = {**tabulate(model, analysis.threshold), "quality": cohort.quality}
    if "inference" not in tables:
        try:
            check_testable(result_of(model))
        except InputError as error:
            warn(f"The loadings have no tests or intervals. {error}")
    if groups is not None:
        tables["comparison"] = model.compare_groups(cohort, groups)
    if analysis.n_resamples:
        tables["bootstrap"] = model.bootstrap(cohort, n_resamples=analysis.n_resamples)
    # Scripts can count on these three, even with no rows.
    tables["exclusions"] = cohort.exclusions
    always = ("networks", "inference", "exclusions")
    return {kind: table for kind, table in tables.items() if kind in always or not table.empty}


@dataclass(frozen=True)
class Results:
    """All that an analysis found, and how to write it."""

    analysis: Analysis
    names: Names
    cohort: Cohort
    model: FunFMC
    tables: dict[str, pd.DataFrame]
    atlas: Atlas | None
    volume_space: str | None
    warnings: Sequence[str]
    people: PeopleResults | None  # which scalar data have none of

    def writers(self) -> dict[Path, Writer]:
        """Pair each file with the function that writes it, the report first."""
        origin = {"Method": self.model.method, "GeneratedBy": [SOFTWARE]}
        return {
            self.names.report: self._write_report,
            METHODS_TEXT: self._write_methods,
            self.names.model: self.model.save,
            **self._table_writers(),
            **self._map_writers(),
            **self._figure_writers(),
            **(self.people.writers(self.names, origin) if self.people else {}),
        }

    @property
    def _extras(self) -> LaterAnalyses:
        return LaterAnalyses(
            comparison=self.tables.get("comparison"),
            regressions=self.people.regressions if self.people else (),
            bootstrap=self.tables.get("bootstrap"),
            shared_response=self.people.shared if self.people else None,
            subject_table=self.tables.get("subjects"),
        )

    def _write_report(self, path: Path) -> None:
        threshold = self.analysis.threshold
        study = Study(self.model, self.cohort, threshold, self.tables, self._extras, self.warnings)
        report_on(study).save_as_html(path)

    def _write_methods(self, path: Path) -> None:
        text = methods_text(self.model, self.cohort, self.analysis.threshold, self._extras)
        write_text(path, text)

    def _table_writers(self) -> dict[Path, Writer]:
        writers: dict[Path, Writer] = {}
        for kind, table in self.tables.items():
            path = self.names.table(kind)
            writers[path] = partial(write_tsv, table=table)
            writers[sidecar(path)] = self._sidecar_writer(TABLES[kind])
        writers[sidecar(self.names.table("loadings"))] = self._sidecar_writer(
            TABLES["loadings"], **self._record()
        )
        return writers

    def _map_writers(self) -> dict[Path, Writer]:
        if self.atlas is None:
            return {}
        maps: list[tuple[str, Any, dict[str, str]]] = []
        if self.volume_space:
            volume = self.atlas.volume(self.volume_space)
            origin = {"AtlasSource": volume.source, "AtlasChecksum": volume.checksum}
            maps.append((self.volume_space, None, origin))
        if self.atlas.has_surface:
            maps += [("fsaverage5", hemisphere, {}) for hemisphere in "LR"]
        if self.atlas.supports("fsLR"):
            maps.append(("fsLR", None, {}))
        writers: dict[Path, Writer] = {}
        for space, hemisphere, origin in maps:
            path = self.names.map(space, hemisphere)
            writers[path] = partial(
                save_map, self.model, atlas=self.atlas, space=space, hemisphere=hemisphere
            )
            writers[sidecar(path)] = self._sidecar_writer(
                "Unthresholded loadings, with one volume or array for each cluster.", **origin
            )
        return writers

    def _figure_writers(self) -> dict[Path, Writer]:
        threshold = self.analysis.threshold
        plots: dict[str, Callable[[FunFMC], Any]] = {"diagnostics": plotting.plot_diagnostics}
        if "selection" in self.tables:
            plots["selection"] = plotting.plot_selection
        if not self.tables["networks"].empty:
            plots["networks"] = plotting.plot_networks
        plots["surface"] = partial(plotting.plot_surface, threshold=threshold)
        plots["overlap"] = partial(plotting.plot_overlap, threshold=threshold)
        plots["effective"] = partial(plotting.plot_overlap, effective=True)
        if "inference" in self.tables:
            plots["significant"] = partial(plotting.plot_surface, alpha=_defaults.ALPHA)
        writers: dict[Path, Writer] = {}
        for kind, plot in plots.items():
            writers |= figure_writers(partial(plot, self.model), self.names.figures(kind))
        return writers

    def _sidecar_writer(self, description: str, **more: Any) -> Writer:
        content = {
            "Description": description,
            "Method": self.model.method,
            "Threshold": self.analysis.threshold,
            "GeneratedBy": [SOFTWARE],
        }
        return partial(write_json, content=content | more)

    def _record(self) -> dict[str, Any]:
        """Say everything that is needed to repeat the analysis."""
        model, analysis = self.model, self.analysis
        return {
            "Model": {key: value for key, value in model.get_params().items() if key != "n_jobs"},
            "NumberOfClusters": int(model.n_clusters_),
            "ClusterNames": list(model.cluster_names_),
            "NumberOfBasisFunctions": int(model.n_basis_),
            "Delta": model.delta_,
            "FamilyColumn": analysis.family_column,
            "CompareColumn": analysis.compare_column,
            "Formulas": list(analysis.formulas),
            "BootstrapResamples": analysis.n_resamples,
            "Series": self.cohort.provenance,
            "Warnings": list(self.warnings),
            "Subjects": self.cohort.subjects,
        }
