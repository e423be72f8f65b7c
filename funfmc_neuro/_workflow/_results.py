"""From a fitted model to its tables, maps, figures and report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .. import _defaults, plotting
from .._atlas import Atlas
from .._cohort import Cohort
from .._errors import InputError, warn
from .._estimator import FunFMC, check_testable, result_of
from .._files import write_json, write_text, write_tsv
from .._maps import save_map
from .._report import Extras, Study, methods_text, report_on, tabulate
from ._analysis import Analysis
from ._derivative import SOFTWARE, Writer
from ._figure_files import figure_writers
from ._names import METHODS_TEXT, TABLES, Names, sidecar
from ._people import PeopleResults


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
    def _extras(self) -> Extras:
        return Extras(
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
