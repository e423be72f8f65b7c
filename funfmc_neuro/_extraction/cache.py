"""The cached series of a run: a TSV file, its values in binary, and a sidecar.

The sidecar is removed first and written last, and holds the table's checksum. So after a kill, or
a race between jobs, a table is either vouched for or extracted again.
"""

import csv
import hashlib
import io
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os.path import relpath
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from .._cohort.provenance import Provenance
from .._cohort.run_store import RunSeries
from .._discovery.bids_names import (
    as_label,
    format_name,
    is_denoised,
    is_surface_space,
    parse_name,
    shared_entities,
)
from .._discovery.companions import Run
from .._discovery.series_files import SERIES_VERSION_KEY
from .._support.errors import InputError, warn
from .._support.files import (
    atomic_path,
    protect_text,
    read_json,
    restore_text,
    write_json,
    write_text,
)
from .._version import __version__
from .confounds import MATRIX_COLUMN
from .denoise import DENOISING_VERSION
from .events import clock_of
from .parcel_means import (
    AVERAGING_VERSION,
    FAINTEST_SHARE,
    Parcellation,
    ParcelMeans,
    read_parcel_means,
)
from .steps import Settings

RECIPE = {"Averaging": AVERAGING_VERSION, "Denoising": DENOISING_VERSION}

FORMAT_VERSION = 2
_BINARY_VERSION = 1

_SAMPLED_BYTES = 2**16
_REQUIRED_KEYS = (
    *("Recipe", "Settings", "Atlas", "Inputs", "SeriesChecksum", "NumberOfVolumes"),
    *("MeanFramewiseDisplacement", "Confounds", "Warnings", "Coverage", "Scale"),
)


# What a run's series depend on, and its raw parcel means, which depend on less.


def table_path(run: Run, output_dir: Path, added_entities: dict[str, str]) -> Path:
    """Name a run's table after its source, with the atlas's entities and the analysis label."""
    own = {"sub": run.entities["sub"]} | shared_entities([run.entities])
    # A table of runs may label them with any text.
    entities = {key: as_label(value) for key, value in own.items()} | added_entities
    folders = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return output_dir.joinpath(*folders, "func", format_name(entities, "timeseries", ".tsv"))


class Recipe:
    """A run's inputs and settings as they are now, and where its table and means are cached.

    Any change in a key makes the table, or the means, stale.
    """

    def __init__(
        self, run: Run, table: Path, root: Path, parcellation: Parcellation, settings: Settings
    ) -> None:
        self.run, self.table, self.parcellation, self.settings = run, table, parcellation, settings
        # Named after the image's desc, so that analyses of any label share its means.
        desc = run.entities.get("desc", "preproc")
        stem = re.sub(r"(_desc-[^_]+)?_timeseries$", f"_desc-{desc}", table.stem)
        self.means = _binary_path(table, f"{stem}_means")
        stamps = _binary_path(table, f"{stem}_stamps")

        images = _image_fingerprints(list(filter(None, [*run.files, run.mask])), stamps)
        tables = [run.confounds, run.confounds_sidecar, run.outliers]
        tables += [run.events, run.quality] if settings.regress_events else []
        self.marks = images | {path: _fingerprint(path) for path in tables if path}
        files = {Path(relpath(path, root)).as_posix(): mark for path, mark in self.marks.items()}
        atlas = {
            "Space": parcellation.space,
            "Source": parcellation.source,
            "Checksum": parcellation.checksum,
            "TableChecksum": parcellation.table_checksum,
        }
        self.table_key = {
            "Recipe": RECIPE,
            "Settings": settings.as_json(),
            "Atlas": atlas,
            "Inputs": {"Files": files, "SidecarRepetitionTime": run.t_r}
            | ({"StartTime": run.start_time} if settings.regress_events else {}),
        }
        marks = list(images.values())
        self.means_key = {"Averaging": RECIPE["Averaging"], "Atlas": atlas, "Images": marks}
        if is_surface_space(parcellation.space):
            self.means_key["Faintest"] = FAINTEST_SHARE

    def check_unchanged(self) -> None:
        """Refuse inputs that are no longer those which the series were made from."""
        for path, mark in self.marks.items():
            if _fingerprint(path) != mark:
                raise InputError(f"{path} has changed since it was read. Load the cohort again.")

    def binary_path(self, kind: str, spare_folder: Path) -> Path:
        """Name a file for more arrays of this run, in `spare_folder` if its cache was temporary."""
        table = self.table if self.table.exists() else spare_folder / self.table.name
        return _binary_path(table, table.stem.replace("_timeseries", f"_{kind}"))

    def parcel_means(self) -> ParcelMeans:
        """Give the means from the cache, or else from the image, and cache them."""
        if stored := read_arrays(self.means, self.means_key, *ParcelMeans._fields):
            return ParcelMeans(stored["values"], stored["coverage"], float(stored["t_r"]) or None)
        means = read_parcel_means(self.run.files, self.parcellation, self.run.mask)
        write_arrays(self.means, self.means_key, **means._asdict() | {"t_r": means.t_r or 0})
        return means


def _image_fingerprints(images: list[Path], stamps: Path) -> dict[Path, str]:
    """Recall the fingerprints, so as to open no image, while the file system shows no change."""
    key = None
    with suppress(OSError):  # taking the fingerprint names the file
        key = [[s.st_size, s.st_mtime_ns, s.st_ctime_ns] for s in map(Path.stat, images)]
    if stored := read_arrays(stamps, key, "fingerprints"):
        return dict(zip(images, stored["fingerprints"].tolist(), strict=True))
    fingerprints = {path: _fingerprint(path) for path in images}
    with suppress(InputError):  # a cache that is up to date may be read-only
        write_arrays(stamps, key, fingerprints=list(fingerprints.values()))
    return fingerprints


def _fingerprint(path: Path) -> str:
    """Take the size, the time and both ends of a file. A gzip file ends in a checksum of it all."""
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            ends = file.read(_SAMPLED_BYTES)
            file.seek(max(0, status.st_size - _SAMPLED_BYTES))
            ends += file.read(_SAMPLED_BYTES)
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check that file.") from error
    return f"{status.st_size}:{status.st_mtime_ns}:{hashlib.sha256(ends).hexdigest()[:16]}"


# Writing a run, and reading it back in any format so far.


@dataclass(frozen=True)
class CachedRun:
    """A cached table and its sidecar. The values stay on disk until they are asked for."""

    path: Path
    sidecar: dict[str, Any]
    is_verified: bool = False  # whether this job has seen that the table is the sidecar's
    recipe: Recipe | None = None  # if this job has its image too

    @property
    def labels(self) -> list[str]:
        """The parcels' names."""
        header = next(csv.reader(io.StringIO(self.text()), delimiter="\t"))
        return [restore_text(name) for name in header]

    def text(self) -> str:
        """Read the table, provided that it is the one which the sidecar describes."""
        with suppress(OSError, UnicodeError):
            text = self.path.read_text("utf-8")  # which undoes the line ends of git on Windows
            if _checksum(text) == self.sidecar["SeriesChecksum"]:
                return text
        raise InputError(
            f"{self.path} has changed since it was extracted. Run the participant level again. "
            "Jobs that share a folder with different settings each need an --analysis-label."
        )

    def binary(self, *names: str) -> dict[str, np.ndarray] | None:
        """Open the table's binary copy, which spares parsing it, and read these arrays."""
        path = _binary_path(self.path, self.path.stem)
        return read_arrays(path, self.sidecar["SeriesChecksum"], *names)

    def values(self) -> np.ndarray:
        """Read the series, of shape (n_times, n_parcels), with NaN for ``n/a``."""
        if not self.is_verified:
            self.text()
        return binary["values"] if (binary := self.binary("values")) else _parse(self.text())

    def series(self, run: Run) -> RunSeries:
        """Describe the run for `build_cohort`."""
        mean_fd = self.sidecar["MeanFramewiseDisplacement"]
        return RunSeries(
            subject=run.subject if run.is_listed else str(self.sidecar.get("Subject", run.subject)),
            run=run.label,
            source=self.path.name,
            load=self.values,
            t_r=self.sidecar.get("RepetitionTime"),
            mean_fd=np.nan if mean_fd is None else mean_fd,
            min_coverage=float(np.min(self.sidecar["Coverage"])),
            session=run.entities.get("ses"),
            scale=self.sidecar["Scale"],
            image=self if self.recipe else None,
            **clock_of(run, self.sidecar.get("RepetitionTime")),
        )


def write_cached_run(recipe: Recipe, series: np.ndarray, description: dict[str, Any]) -> CachedRun:
    """Write a run's table and its binary copy, and then its sidecar."""
    header, names = io.StringIO(), recipe.parcellation.names
    csv.writer(header, delimiter="\t", lineterminator="\n").writerow(map(protect_text, names))
    row = "\t".join(["%.9g"] * len(names)) + "\n"
    body = "".join(row % tuple(values) for values in series.tolist())
    text = header.getvalue() + body.replace("nan", "n/a")

    sidecar = {
        SERIES_VERSION_KEY: FORMAT_VERSION,
        **({"Subject": recipe.run.subject} if recipe.run.is_listed else {}),
        **description,
        **recipe.table_key,
        "SeriesChecksum": _checksum(text),
    }
    sidecar["SidecarChecksum"] = _sidecar_checksum(sidecar)
    path, values = recipe.table, _parse(text)  # as the table rounds them
    with suppress(OSError):  # the write below reports a folder that cannot be changed
        path.with_suffix(".json").unlink()
    write_text(path, text)
    write_arrays(_binary_path(path, path.stem), sidecar["SeriesChecksum"], values=values)
    write_json(path.with_suffix(".json"), sidecar)
    return CachedRun(path, _with_arrays(sidecar), is_verified=True)


def read_if_fresh(recipe: Recipe) -> CachedRun | None:
    """Give the cached run if it is complete and was made by this recipe."""
    cached = read_cached_run(recipe.table, unless_damaged=True)
    if cached and all(cached.sidecar[key] == value for key, value in recipe.table_key.items()):
        with suppress(InputError):
            if cached.text() and cached.binary():
                return replace(cached, is_verified=True, recipe=recipe)
    return None


def read_cached_run(path: Path, unless_damaged: bool = False) -> CachedRun | None:
    """Open a table of ours by its sidecar, or give None for any other file."""
    try:
        sidecar = read_json(path.with_suffix(".json"))
    except InputError:
        return None
    version = sidecar.get(SERIES_VERSION_KEY)
    if version is None:
        return None
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {version}, and funfmc-neuro {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade funfmc-neuro, or extract into another folder."
        )
    try:
        return CachedRun(path, _with_arrays(_upgraded(sidecar)))
    except (TypeError, ValueError) as error:
        if unless_damaged:
            return None
        raise InputError(
            f"{path.with_suffix('.json')} is damaged: {error}. Run the participant level again."
        ) from error


def _upgraded(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Check a sidecar, and give it in today's format. Nothing else asks which release wrote it."""
    if sidecar[SERIES_VERSION_KEY] == 1:
        _check_first_format(sidecar)
        sidecar = sidecar | {"Recipe": {"Averaging": 1, "Denoising": 1}, "Scale": None}
    elif sidecar.get("SidecarChecksum") != _sidecar_checksum(sidecar):
        raise ValueError("it has changed since it was written")
    if missing := [key for key in _REQUIRED_KEYS if key not in sidecar]:
        raise ValueError(f"it lacks {missing[0]}")
    # The first denoising's series still hold, unless it took a mask's mean for a component.
    if sidecar["Recipe"]["Denoising"] == 1 and "t_comp_cor_" not in sidecar["Confounds"]:
        return sidecar | {"Recipe": sidecar["Recipe"] | {"Denoising": 2}}
    return sidecar


def _check_first_format(sidecar: dict[str, Any]) -> None:
    """Check the values one by one, as the first format has no checksum of its own."""

    def has(key: str, *keys: str) -> bool:
        return isinstance(sidecar.get(key), dict) and sidecar[key].keys() >= set(keys)

    def lists(key: str, *kinds: type) -> bool:
        return isinstance(sidecar.get(key), list) and set(map(type, sidecar[key])) <= set(kinds)

    files = has("Inputs", "Files", "SidecarRepetitionTime") and sidecar["Inputs"]["Files"]
    mean_fd, t_r = sidecar.get("MeanFramewiseDisplacement"), sidecar.get("RepetitionTime")
    is_right = {
        "Settings": has("Settings", "denoise_strategy", "confounds", "standardize"),
        "Atlas": has("Atlas", "Space", "Source", "Checksum"),
        "Inputs": isinstance(files, dict) and files,
        "Confounds": lists("Confounds", str),
        "Warnings": lists("Warnings", str),
        "Coverage": lists("Coverage", int, float) and sidecar["Coverage"],
        "MeanFramewiseDisplacement": mean_fd is None or type(mean_fd) in (int, float),
        "RepetitionTime": t_r is None or (type(t_r) in (int, float) and t_r > 0),
    }
    if wrong := [key for key in is_right if not is_right[key]]:
        raise ValueError(f"its {wrong[0]} is not as it was written")


def _with_arrays(sidecar: dict[str, Any]) -> dict[str, Any]:
    return sidecar | {k: np.array(sidecar[k], float) for k in ("Coverage", "Scale") if sidecar[k]}


def _parse(text: str) -> np.ndarray:
    lines = io.StringIO(text.replace("n/a", "nan"))
    next(csv.reader(lines, delimiter="\t"))  # the header, in which a name may span lines
    return np.loadtxt(lines, delimiter="\t", ndmin=2)


def _sidecar_checksum(sidecar: dict[str, Any]) -> str:
    """Cover the keys that are read back, so that users may add their own."""
    read = [sidecar.get(key) for key in (*_REQUIRED_KEYS, "RepetitionTime")]
    return _checksum(json.dumps(read, sort_keys=True))


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


# What the sidecars say of a whole cohort.


def cached_provenance(runs: Sequence[CachedRun]) -> Provenance:
    """Describe how these runs were made, for `Cohort.provenance`. They must be made alike."""
    first = runs[0].sidecar
    for run in runs:
        if differing := [k for k in ("Settings", "Atlas", "Recipe") if run.sidecar[k] != first[k]]:
            raise InputError(
                f"{runs[0].path} and {run.path} differ in their {differing[0]}. "
                "Run the participant level again, with the same options for all subjects."
            )
    if any(map(_is_outdated, runs)):
        warn(
            f"Another release of funfmc-neuro made {runs[0].path.parent}'s series, and this one "
            "may give other values. Run the participant level again."
        )
    confounds = list(dict.fromkeys(name for run in runs for name in run.sidecar["Confounds"]))
    notes = sorted({message for run in runs for message in run.sidecar["Warnings"]})
    if first.get("RepetitionTime") and first["Inputs"]["SidecarRepetitionTime"] is None:
        notes.append("The repetition time was read from the images' headers.")
    if len(counts := {len(run.sidecar["Confounds"]) for run in runs}) > 1:
        notes.append(f"Each run had from {min(counts)} to {max(counts)} confound regressors.")

    is_custom = first["Settings"]["confounds"] or f"{MATRIX_COLUMN}1" in confounds
    strategy = "custom" if is_custom else first["Settings"]["denoise_strategy"]
    source = parse_name(Path(next(iter(first["Inputs"]["Files"]))).name)
    if is_denoised(source):
        is_regressed = any(not name.startswith("event:") for name in confounds)
        strategy = strategy if is_regressed else "none"
        notes.append(f"The desc-{source['desc']} images were already denoised.")
    entities = shared_entities([parse_name(run.path.name) for run in runs])
    return Provenance(
        first["Settings"],
        denoise_strategy=strategy,
        confounds=confounds,
        task=entities.get("task"),
        space=first["Atlas"]["Space"],
        entities={k: v for k, v in entities.items() if k not in ("atlas", "seg", "scale")},
        atlas_source=first["Atlas"]["Source"],
        atlas_checksum=first["Atlas"]["Checksum"],
        notes=notes,
        settings=first["Settings"],
        **({"denoised_images": source["desc"]} if is_denoised(source) else {}),
    )


def _is_outdated(run: CachedRun) -> bool:
    """Tell another release's series. Those of a plain strategy on volumes are still today's."""
    sidecar = run.sidecar
    if sidecar["Recipe"] != RECIPE | {"Denoising": 2}:
        return sidecar["Recipe"] != RECIPE
    settings, source = sidecar["Settings"], next(iter(sidecar["Inputs"]["Files"]))
    return not (
        "_desc-preproc_bold.nii" in source
        and "trans_x" in sidecar["Confounds"]
        and not (sidecar["Warnings"] or settings["confounds"] or settings.get("regress_events"))
        and settings.get("dummy_scans") is None
    )


# Arrays under a key that says what they were made from.
#
# They only save time. A file that is missing, damaged, in another format or under another key is
# as good as none.


def _binary_path(table: Path, name: str) -> Path:
    """Place a file in a hidden folder beside a table, where BIDS tools and patterns pass it by."""
    return table.parent / ".cache" / f"{name}.npz"


def write_arrays(path: Path, key: Any, **arrays: Any) -> None:
    """Write arrays under a key of plain JSON values."""
    with atomic_path(path) as temporary:
        np.savez(temporary, version=_BINARY_VERSION, key=json.dumps(key), **arrays)


def read_arrays(path: Path, key: Any, *names: str) -> dict[str, np.ndarray] | None:
    """Give the named arrays, if the file was written under this key."""
    # The failures of zipfile and numpy share no base class.
    with suppress(Exception), ZipFile(path) as archive:
        # Unlike np.load, reading each member whole checks it against its CRC.
        wanted = ("version", "key", *names)
        stored = {name: np.load(io.BytesIO(archive.read(f"{name}.npy"))) for name in wanted}
        if stored["version"] == _BINARY_VERSION and json.loads(stored["key"].item()) == key:
            return stored
    return None
