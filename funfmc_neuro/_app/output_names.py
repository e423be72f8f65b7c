"""The name of every output but the cached series, which the reader names."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .._atlas.atlas import Atlas
from .._cohort.cohort import Cohort
from .._cohort.subjects import person_and_session
from .._discovery.bids_names import format_name, parse_name

TABLES = {
    "loadings": "Each parcel's unthresholded loadings, and the cluster that it is pure for, or 0.",
    "networks": "Signed, unthresholded loadings, summarised in each network and hemisphere.",
    "clusters": "Each cluster's reproducibility, pure parcels, leading networks and laterality.",
    "memberships": "The clusters that each parcel belongs to, and its effective number of them.",
    "resolutions": "Which cluster at one K becomes which at the next, with their cosine.",
    "selection": "The numbers of clusters, or the values of delta, that were tried.",
    "diagnostics": "How well the model fits, and how far its assumptions hold.",
    "inference": "Tests and 95% intervals for the loadings that are not pure.",
    "networkmeans": "Tests and 95% intervals for each network's mean loading.",
    "laterality": "Tests and 95% intervals for left minus right in each network.",
    "comparison": "Tests and 95% intervals for the difference in loadings between two groups.",
    "bootstrap": "Intervals from resampling subjects and searching for pure parcels again.",
    "exclusions": "The subjects, runs, files, parcels and volumes left out, each with its reason.",
    "quality": "Motion, censoring and coverage in each run used.",
    "subjects": "Each person's amplitudes, correlations between clusters, share of noise and fit.",
    "score": "The share of these people's covariance between parcels that the clusters explain.",
    "isc": "Each cluster's mean correlation between unrelated people, with a 95% interval.",
    "sharedresponse": "Each cluster's mean time course, in one person's standard deviations.",
    "parcelisc": "Each parcel's mean correlation between unrelated people, with a 95% interval.",
    "isfc": "The mean correlation between two clusters in unrelated people, with a 95% interval.",
    "subjectisc": "Each person's mean correlation with unrelated people, in each cluster.",
    "eventresponses": "Each cluster's response to each event, tested against its circular shifts.",
    "omnibus": "Whether each term of each formula relates to the loadings at all.",
    "clustereffects": "Whether each term relates to each cluster's loadings.",
    "networkeffects": "Each term's effect on each network's mean loading, with a 95% interval.",
    "loadingeffects": "Each term's effect on each loading, with a 95% interval.",
    "connectioneffects": "Each term's effect on correlations between clusters, with an interval.",
    "synchronyeffects": "Each term's effect on how closely a person follows the others.",
    "robustness": "Each term's omnibus test at each of the model's resolutions.",
    "confounders": "Each term's test, adjusted for a column that goes with it and is not modelled.",
}

# What each person gets, in a folder of their own.
SUBJECT_TABLES = {
    "loadings": "This person's loadings, on the scale of the group's.",
    "bestloadings": "This person's loadings, drawn toward the group's as far as they are noisy.",
    "timecourses": "This person's cluster time courses, with one row for each volume.",
}

DENSE_MAPS = {
    "denseloadings": "Loadings at every voxel or vertex, with one map for each cluster.",
    "densez": "The dense loadings' z against 0, from the spread between people.",
}

# Brains and matrices are pictures in any format, so only the charts have a vector version.
PICTURES = ("surface", "significant", "overlap", "effective", "connectivity", "eventresponses")
CHARTS = ("networks", "selection", "diagnostics", "sharedresponse")

# What BIDS has no suffix for yet.
BIDS_IGNORE = [
    "*_timeseries.*",
    "*loadings.*",
    "*_densez.*",
    "*_timecourses.*",
    "*report.html",
    "figures",
    "group",
    "logs",
    "superseded",
]

METHODS_TEXT = Path("logs", "CITATION.md")
SUBJECT_FOLDERS = ("sub-*/func", "sub-*/ses-*/func")
SUPERSEDED = Path("superseded")

_LONGEST_LABEL = 40

# Parcel results belong to no space, and each map names its own.
_LEFT_OUT = {"sub", "hemi", "space", "cohort", "res", "den", "desc", "stat"}
_OF_ONE_FILE = {"sub", "tpl", "hemi", "space", "batch", "suffix", "extension"}
_KINDS = [*TABLES, *SUBJECT_TABLES, *DENSE_MAPS, *PICTURES, *CHARTS, "report", "model"]
_SUFFIX = re.compile("|".join([*_KINDS, "(effect|connectivity|people)[0-9].*"]))


@dataclass(frozen=True)
class Names:
    """The paths of one analysis, relative to the output folder."""

    entities: dict[str, str]

    @classmethod
    def of(cls, cohort: Cohort, label: str | None, signal: str = "individual") -> "Names":
        """Name an analysis after its source, its atlas, and its label or else its kind."""
        source = cohort.provenance.entities
        entities = {key: value for key, value in source.items() if key not in _LEFT_OUT}
        entities |= cohort.atlas.entities if cohort.atlas else {}
        kind = "shared" if signal == "shared" else "free" if cohort.timing == "free" else ""
        if cohort.split_sessions:
            kind += "Sessions" if kind else "sessions"
        label = label or kind
        entities |= {"desc": label} if label else {}
        return cls(entities or {"atlas": "unknown"})

    def of_batch(self, subjects: Sequence[str]) -> "Names":
        """Set the names of some people's tables apart from other people's."""
        return Names(self.entities | {"batch": _digest("\n".join(sorted(subjects)))})

    @property
    def model(self) -> Path:
        """The saved model."""
        return Path("group", self._name("model", ".npz"))

    @property
    def report(self) -> Path:
        """The HTML report."""
        return Path(self._name("report", ".html"))

    def table(self, kind: str) -> Path:
        """Name one of `TABLES`, or of a person's `SUBJECT_TABLES`."""
        return self._folder / self._name(kind, ".tsv")

    def figures(self, kind: str) -> tuple[Path, ...]:
        """Name one of `PICTURES`, `CHARTS` or `DENSE_MAPS` in each of its formats."""
        extensions = (".png", ".svg") if kind in CHARTS else (".png",)
        return tuple(Path("figures", self._name(kind, extension)) for extension in extensions)

    def term_figure(self, kind: str, formula: int, words: str) -> Path:
        """Name the effect, connectivity or people figure of a term in that formula."""
        return Path("figures", self._name(f"{kind}{formula}{words}", ".png"))

    def of_subject(self, subject: str, session: str | None) -> "Names":
        """Give the names in one person's folder, from the labels of `bids_labels`."""
        return Names(self.entities | {"sub": subject} | ({"ses": session} if session else {}))

    def map(self, kind: str, space: str, extension: str, hemisphere: str | None = None) -> Path:
        """Name the loadings, or one of `DENSE_MAPS`, in a space."""
        side = {"hemi": hemisphere} if hemisphere else {}
        if "sub" in self.entities:
            return self._folder / self._name(kind, extension, space=space, **side)
        return Path(f"tpl-{space}", self._name(kind, extension, tpl=space, **side))

    def existing(self, output_dir: Path) -> Iterator[Path]:
        """Yield whatever an earlier run has written under these names."""
        for folder in (".", "group", "figures", "tpl-*", *SUBJECT_FOLDERS):
            for path in output_dir.glob(f"{folder}/*"):
                if self._has(parse_name(path.name), output_dir):
                    yield path.relative_to(output_dir)

    def _has(self, file: dict[str, str], output_dir: Path) -> bool:
        if not _SUFFIX.fullmatch(file.get("suffix", "")):
            return False
        entities = {key: value for key, value in file.items() if key not in _OF_ONE_FILE}
        if "sub" in file and "ses" in file and "ses" not in self.entities:
            # Split sessions, unless an analysis of that session alone gave the same names.
            if (output_dir / Names(entities).table("subjects")).exists():
                return False
            del entities["ses"]
        return entities == self.entities

    @cached_property
    def _folder(self) -> Path:
        own = [f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities]
        return Path(*own, "func") if "sub" in self.entities else Path("group")

    def _name(self, suffix: str, extension: str, **entities: str) -> str:
        return format_name(self.entities | entities, suffix, extension)


def bids_labels(cohort: Cohort) -> list[tuple[str, str | None]]:
    """Give each row's labels for ``sub-`` and ``ses-``, whatever characters its ID has."""
    rows = [
        person_and_session(row) if cohort.split_sessions else (row, None) for row in cohort.subjects
    ]
    people = alphanumeric([person for person, _ in rows], prefix="sub-")
    sessions = alphanumeric([session for _, session in rows if session])
    return [(people[person], session and sessions[session]) for person, session in rows]


def alphanumeric(names: Sequence[str], prefix: str = "") -> dict[str, str]:
    """Keep each name's letters and digits, with a digest where those would not tell it apart."""
    plain = {
        name: re.sub("[^A-Za-z0-9]", "", name.removeprefix(prefix))[:_LONGEST_LABEL]
        for name in names
    }
    counts = Counter(label.lower() for label in plain.values())  # as some file systems compare
    return {
        name: label if label and counts[label.lower()] == 1 else label + _digest(name)
        for name, label in plain.items()
    }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]


def atlas_description(atlas: Atlas) -> Path:
    """Name the JSON that all scales of an atlas share."""
    return Path(format_name({"atlas": atlas.entities["atlas"]}, "description", ".json"))


def parcel_table(atlas: Atlas) -> Path:
    """Name the table of an atlas's parcels."""
    return Path(format_name(atlas.entities, "dseg", ".tsv"))


def sidecar(path: Path) -> Path:
    """Name the JSON that describes a table or a map."""
    return path.with_name(f"{path.name.partition('.')[0]}.json")
