"""The name of every output but the cached series, which the reader names."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .._atlas import Atlas
from .._cohort import Cohort
from .._readers import format_name

TABLES = {
    "loadings": "Each parcel's unthresholded loadings, and the cluster that it is pure for, or 0.",
    "networks": "Signed, unthresholded loadings, summarised in each network and hemisphere.",
    "clusters": "Each cluster's reproducibility, pure parcels, leading networks and laterality.",
    "memberships": "The clusters that each parcel belongs to, and its effective number of them.",
    "selection": "The numbers of clusters, or the values of delta, that were tried.",
    "diagnostics": "How well the model fits, and how far its assumptions hold.",
    "inference": "Tests and 95% intervals for the loadings that are not pure.",
    "networkmeans": "Tests and 95% intervals for each network's mean loading.",
    "laterality": "Tests and 95% intervals for left minus right in each network.",
    "comparison": "Tests and 95% intervals for the difference in loadings between two groups.",
    "bootstrap": "Intervals from resampling subjects and searching for pure parcels again.",
    "exclusions": "The subjects, runs, files, parcels and volumes left out, each with its reason.",
    "quality": "Motion, censoring and coverage in each run used.",
}

# Surfaces are pictures in any format, so only the charts have a vector version.
FIGURES = {
    "surface": [".png"],
    "significant": [".png"],
    "overlap": [".png"],
    "effective": [".png"],
    "networks": [".png", ".svg"],
    "selection": [".png", ".svg"],
    "diagnostics": [".png", ".svg"],
}

# What BIDS has no suffix for yet.
BIDS_IGNORE = ["*_timeseries.*", "*_loadings.*", "*report.html", "figures", "group", "logs"]

METHODS_TEXT = Path("logs", "CITATION.md")

# Parcel results belong to no space, and each map names its own.
_LEFT_OUT = {"sub", "hemi", "space", "cohort", "res", "den", "desc", "stat"}
_TIMING_LABELS = {
    ("free", False): "free",
    ("free", True): "freeSessions",
    ("locked", True): "sessions",
}


@dataclass(frozen=True)
class Names:
    """The paths of one analysis, relative to the output folder."""

    entities: dict[str, str]

    @classmethod
    def of(cls, cohort: Cohort, label: str | None) -> "Names":
        """Name an analysis after its source, its atlas, and its label or else its timing."""
        source = cohort.provenance.entities
        entities = {key: value for key, value in source.items() if key not in _LEFT_OUT}
        entities |= cohort.atlas.entities if cohort.atlas else {}
        label = label or _TIMING_LABELS.get((cohort.timing, cohort.split_sessions))
        entities |= {"desc": label} if label else {}
        return cls(entities or {"atlas": "unknown"})

    @property
    def model(self) -> Path:
        """The saved model."""
        return Path("group", self._name("model", ".npz"))

    @property
    def report(self) -> Path:
        """The HTML report."""
        return Path(self._name("report", ".html"))

    def table(self, kind: str) -> Path:
        """Name one of `TABLES`."""
        return Path("group", self._name(kind, ".tsv"))

    def figures(self, kind: str) -> list[Path]:
        """Name one of `FIGURES` in each of its formats."""
        return [Path("figures", self._name(kind, extension)) for extension in FIGURES[kind]]

    def map(self, space: str, hemisphere: str | None = None) -> Path:
        """Name the loadings in a volume, on fsLR, or on one hemisphere of fsaverage5."""
        if hemisphere:
            name = self._name("loadings", ".func.gii", tpl=space, hemi=hemisphere)
        else:
            name = self._name(
                "loadings", ".dscalar.nii" if space == "fsLR" else ".nii.gz", tpl=space
            )
        return Path(f"tpl-{space}", name)

    def possible(self, output_dir: Path) -> Iterator[Path]:
        """Yield whatever an earlier run of this analysis may have written, the report first."""
        yield from (self.report, self.model)
        for kind in FIGURES:
            yield from self.figures(kind)
        spaces = [folder.name.removeprefix("tpl-") for folder in output_dir.glob("tpl-*")]
        maps = [
            self.map(s, h) for s in spaces if s.isascii() and s.isalnum() for h in (None, *"LR")
        ]
        for path in (*map(self.table, TABLES), *maps):
            yield from (path, sidecar(path))

    def _name(self, suffix: str, extension: str, **entities: str) -> str:
        return format_name(self.entities | entities, suffix, extension)


def atlas_description(atlas: Atlas) -> Path:
    """Name the JSON that all scales of an atlas share."""
    return Path(format_name({"atlas": atlas.entities["atlas"]}, "description", ".json"))


def parcel_table(atlas: Atlas) -> Path:
    """Name the table of an atlas's parcels."""
    return Path(format_name(atlas.entities, "dseg", ".tsv"))


def sidecar(path: Path) -> Path:
    """Name the JSON that describes a table or a map."""
    return path.with_name(f"{path.name.partition('.')[0]}.json")
