"""The two kinds of input, images and parcel series, and how each becomes a cohort."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from .._atlas import Atlas, load_atlas
from .._cohort import Cohort
from .._errors import InputError
from .._readers import bids, series
from .._readers.series._find import find_files, is_derivative
from ._analysis import Analysis
from ._derivative import describe_dataset

logger = logging.getLogger(__name__)

Options = dict[str, Any]


@dataclass(frozen=True)
class AtlasChoice:
    """The atlas options as given, any of which may be absent."""

    atlas: str | None = None
    atlas_file: Path | None = None
    atlas_labels: Path | None = None
    atlas_source: Any = None

    def __post_init__(self) -> None:
        if self.atlas and self.atlas_file:
            raise InputError("--atlas and --atlas-file each name an atlas. Give only one.")
        if self.atlas_labels and not self.atlas_file:
            raise InputError("--atlas-labels describes an --atlas-file. Give that too.")

    def load(self) -> Atlas:
        """Load the atlas, or the default one."""
        named = self.atlas_file or self.atlas
        return load_atlas(
            *([] if named is None else [named]),
            labels=self.atlas_labels,
            source=self.atlas_source or "auto",
        )


@dataclass(frozen=True)
class Images:
    """A folder of preprocessed images. The options are those of `load_bids`."""

    folder: Path
    atlas: AtlasChoice
    selection: Options = field(default_factory=dict)
    settings: Options = field(default_factory=dict)
    rules: Options = field(default_factory=dict)
    skip_failed: bool = False

    @property
    def dataset(self) -> Path:
        """The derivatives folder."""
        return self._plan.root

    @property
    def paths(self) -> list[Path]:
        """What must not be written to."""
        return [self.folder, self.dataset]

    def list_runs(self) -> pd.DataFrame:
        """Say which files would be used, and why the rest would not."""
        return self._plan.table

    def extract(self, analysis: Analysis) -> list[bids.Outcome]:
        """Bring the cached series up to date."""
        if not self.skip_failed:
            self._plan.require_inputs()
        outcomes = bids.extract_runs(
            self._plan,
            self._extraction,
            analysis.output_dir,
            label=analysis.label,
            n_jobs=analysis.n_jobs,
            **{name: value for name, value in self.rules.items() if name == "min_retained"},
        )
        describe_dataset(analysis, self._extraction.atlas)
        return outcomes

    def load(self, analysis: Analysis) -> tuple[Cohort, Atlas | None]:
        """Give the cohort, and the atlas to draw its maps with."""
        cohort = bids.cohort_from_outcomes(
            self.extract(analysis),
            self._plan,
            self._extraction,
            skip_failed=self.skip_failed,
            scratch_dir=analysis.output_dir,
            **self.rules,
        )
        return cohort, self._extraction.atlas.pinned(analysis.output_dir)

    @cached_property
    def _extraction(self) -> bids.Extraction:
        return bids.Extraction(self.atlas.load(), **self.settings)

    @cached_property
    def _plan(self) -> bids.Plan:
        return bids.plan_runs(self.folder, bids.Selection(**self.selection), self._extraction)


@dataclass(frozen=True)
class Series:
    """Parcel series, as files or a folder. The options are those of `load_timeseries`."""

    paths: Sequence[Path]
    atlas: AtlasChoice
    selection: Options = field(default_factory=dict)
    settings: Options = field(default_factory=dict)

    @property
    def dataset(self) -> Path | None:
        """The folder, if that is what was given."""
        return self.paths[0] if len(self.paths) == 1 and self.paths[0].is_dir() else None

    def list_runs(self) -> pd.DataFrame:
        """Say which files would be used, and why the rest would not."""
        return series.list_series(self.paths[0], atlas=self._named_atlas(), **self.selection)

    def load(self, analysis: Analysis) -> tuple[Cohort, Atlas | None]:
        """Give the cohort, and the atlas to draw its maps with."""
        cohort = series.load_timeseries(
            self.paths[0] if len(self.paths) == 1 else list(self.paths),
            atlas=self._named_atlas(),
            **self.selection,
            **self.settings,
        )
        if cohort.atlas is None or not cohort.atlas.is_bundled:
            return cohort, cohort.atlas
        source = self.atlas.atlas_source
        if source is None and cohort.provenance.get("atlas_source") == "bundled":
            source = "bundled"
        return cohort, load_atlas(cohort.atlas.name, source=source or "auto")

    def _named_atlas(self) -> Atlas | None:
        return self.atlas.load() if self.atlas.atlas or self.atlas.atlas_file else None


def holds_series(folder: Path, *, prefer_images: bool) -> bool:
    """Tell whether a folder is to be read as parcel series. XCP-D's has images too."""
    if not folder.is_dir() or not series.holds_parcel_series(folder):
        return False
    if not bids.holds_bold_images(folder):
        return True
    if prefer_images or not any(map(is_derivative, find_files(folder))):
        return False
    logger.info("Using the parcel series in %s. To use its images, give --space.", folder)
    return True
