"""The two kinds of input, images and parcel series, as the levels use them."""

from dataclasses import dataclass
from pathlib import Path

from .._atlas.atlas import Atlas
from .._atlas.load import for_maps
from .._atlas.schaefer import Source
from .._cohort.cohort import Cohort
from .._extraction.load_bids import ImageDataset, Outcome
from .._timeseries.load_timeseries import SeriesFiles
from .analysis import Analysis
from .derivative import describe_dataset


class ImageInput(ImageDataset):
    """Preprocessed images, whose series are cached in the analysis's output folder."""

    @property
    def dataset(self) -> Path:
        """The derivatives folder."""
        return self.plan.root

    @property
    def paths(self) -> list[Path]:
        """What must not be written to."""
        return [self.folder, self.dataset]

    def extract(self, analysis: Analysis, *, expect_cached: bool = False) -> list[Outcome]:
        """Bring the cached series up to date."""
        outcomes = self.update_cache(
            analysis.output_dir, analysis.n_jobs, analysis.label, expect_cached
        )
        describe_dataset(analysis, self.used_atlas)
        return outcomes

    def load(self, analysis: Analysis) -> tuple[Cohort, Atlas | None]:
        """Give the cohort, and the atlas to draw its maps with."""
        cohort = self.cohort(self.extract(analysis, expect_cached=True), analysis.output_dir)
        atlas = self.used_atlas.pinned(analysis.output_dir)
        # Surface runs need no volume, so the lack of one must not stop their analysis.
        may_lack_volume = self.plan.space.startswith("fs") and atlas.offline_space is None
        return cohort, for_maps(atlas) if may_lack_volume else atlas


@dataclass(frozen=True)
class SeriesInput(SeriesFiles):
    """Parcel series, with the source of the volume for an atlas that their names may reveal."""

    atlas_source: Source | None = None

    def load(self, analysis: Analysis) -> tuple[Cohort, Atlas | None]:
        """Give the cohort, and the atlas to draw its maps with."""
        cohort = self.cohort()
        used: Source = "bundled" if cohort.provenance.atlas_source == "bundled" else "auto"
        return cohort, cohort.atlas and for_maps(cohort.atlas, self.atlas_source or used)
