"""The cached series of a run: a TSV file, and a sidecar that says how it was made.

The sidecar is removed first and written last, and holds the table's checksum. So after a kill, or
a race between jobs, a table is either vouched for or extracted again.
"""

import contextlib
import csv
import hashlib
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._cohort import RunSeries
from ..._errors import InputError
from ..._files import protect_text, restore_text, write_json, write_text
from ..._version import __version__
from .._json import read_json
from ..images import Parcellation
from ._names import format_name, parse_name, run_key, shared_entities
from ._plan import Run
from ._preference import is_denoised
from ._run import Extracted
from ._settings import Settings

FORMAT_VERSION = 1

_VERSION_KEY = "FunFMCSeriesVersion"
_RECIPE_KEYS = ("Settings", "Atlas", "Inputs")
_REQUIRED_KEYS = {
    *_RECIPE_KEYS,
    *("NumberOfVolumes", "MeanFramewiseDisplacement", "Confounds", "Warnings"),
    *("SeriesChecksum", "Coverage"),
}
_SAMPLED_BYTES = 2**16


class NewerFormatError(InputError):
    """A later release wrote the file, so it is neither read nor overwritten."""


@dataclass(frozen=True)
class CachedRun:
    """A cached table and its sidecar. The values stay on disk until they are asked for."""

    path: Path
    sidecar: dict[str, Any]

    @property
    def labels(self) -> list[str]:
        """The parcels' names."""
        header = next(csv.reader(io.StringIO(self.text()), delimiter="\t"))
        return [restore_text(name) for name in header]

    def text(self) -> str:
        """Read the table, provided that it is the one which the sidecar describes."""
        with contextlib.suppress(OSError, UnicodeError):
            text = self.path.read_text(encoding="utf-8")
            if _checksum(text.encode()) == self.sidecar["SeriesChecksum"]:
                return text
        raise InputError(
            f"{self.path} has changed since it was extracted. Run the participant level again. "
            "Jobs that share a folder with different settings each need an --analysis-label."
        )

    def values(self) -> np.ndarray:
        """Read the series, of shape (n_times, n_parcels), with NaN for ``n/a``."""
        rows = self.text().replace("n/a", "nan").splitlines()[-self.sidecar["NumberOfVolumes"] :]
        return np.loadtxt(rows, delimiter="\t", ndmin=2)

    def series(self) -> RunSeries:
        """Describe the run for `build_cohort`."""
        entities = parse_name(self.path.name)
        subject, label = run_key(entities) if "sub" in entities else (self.path.stem, "")
        mean_fd = self.sidecar["MeanFramewiseDisplacement"]
        return RunSeries(
            subject=subject,
            run=label,
            source=self.path.name,
            load=self.values,
            t_r=self.sidecar.get("RepetitionTime"),
            mean_fd=np.nan if mean_fd is None else mean_fd,
            min_coverage=float(np.min(self.sidecar["Coverage"])),
        )


def cache_path(run: Run, output_dir: Path, extra_entities: dict[str, str]) -> Path:
    """Name a run's table after its source, with the atlas's entities and the analysis label."""
    entities = {"sub": run.entities["sub"]} | shared_entities([run.entities]) | extra_entities
    folders = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return output_dir.joinpath(*folders, "func", format_name(entities, "timeseries", ".tsv"))


def describe_recipe(
    run: Run, root: Path, parcellation: Parcellation, settings: Settings
) -> dict[str, Any]:
    """Give everything that a run's series depend on. Any change in it makes them stale."""
    files = {path.relative_to(root).as_posix(): _fingerprint(path) for path in run.inputs}
    return {
        "Settings": settings.as_json(),
        "Atlas": {
            "Space": parcellation.space,
            "Source": parcellation.source,
            "Checksum": parcellation.checksum,
            "TableChecksum": parcellation.table_checksum,
        },
        "Inputs": {"Files": files, "SidecarRepetitionTime": run.t_r},
    }


def read_cached_run(path: Path) -> CachedRun | None:
    """Open a table of ours by its sidecar, or give None for any other file."""
    try:
        sidecar = read_json(path.with_suffix(".json"))
    except InputError:
        return None
    version = sidecar.get(_VERSION_KEY)
    if version is None:
        return None
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} is in format {version}, and funfmc-neuro {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade funfmc-neuro, or extract into another folder."
        )
    try:
        if missing := sorted(_REQUIRED_KEYS - sidecar.keys()):
            raise ValueError(f"it lacks {missing[0]}")
        sidecar["Coverage"] = np.array(sidecar["Coverage"], float)  # a quarter of a list's memory
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{path.with_suffix('.json')} is damaged: {error}. Run the participant level again."
        ) from error
    return CachedRun(path, sidecar)


def read_if_fresh(path: Path, recipe: dict[str, Any]) -> CachedRun | None:
    """Give the cached run if it is complete and was made by this recipe."""
    try:
        cached = read_cached_run(path)
        if cached and all(cached.sidecar[key] == recipe[key] for key in _RECIPE_KEYS):
            cached.text()
            return cached
    except NewerFormatError:
        raise
    except InputError:
        pass
    return None


def write_cached_run(
    path: Path, extracted: Extracted, names: Sequence[str], recipe: dict[str, Any]
) -> CachedRun:
    """Write a run's table and then its sidecar."""
    header = io.StringIO()
    csv.writer(header, delimiter="\t", lineterminator="\n").writerow(map(protect_text, names))
    row = "\t".join(["%.9g"] * len(names)) + "\n"
    body = "".join(row % tuple(values) for values in extracted.values.tolist())
    text = header.getvalue() + body.replace("nan", "n/a")

    sidecar = {
        _VERSION_KEY: FORMAT_VERSION,
        **({"RepetitionTime": extracted.t_r} if extracted.t_r else {}),
        "NumberOfVolumes": len(extracted.values),
        "CensoredVolumes": np.flatnonzero(extracted.censored).tolist(),
        "MeanFramewiseDisplacement": extracted.mean_fd,
        "Confounds": extracted.regressors,
        "NumberOfConfounds": len(extracted.regressors),
        "Warnings": extracted.warnings,
        **recipe,
        "SeriesChecksum": _checksum(text.encode()),
        "Coverage": extracted.coverage.round(4).tolist(),
    }
    with contextlib.suppress(OSError):  # the write below reports a folder that cannot be changed
        path.with_suffix(".json").unlink()
    write_text(path, text)
    write_json(path.with_suffix(".json"), sidecar)
    return CachedRun(path, sidecar | {"Coverage": np.array(sidecar["Coverage"])})


def cached_provenance(runs: Sequence[CachedRun]) -> dict[str, Any]:
    """Describe how these runs were made, for `Cohort.provenance`. They must be made alike."""
    first = runs[0].sidecar
    for run in runs:
        if differing := [key for key in ("Settings", "Atlas") if run.sidecar[key] != first[key]]:
            raise InputError(
                f"{runs[0].path} and {run.path} differ in their {differing[0]}. "
                "Run the participant level again, with the same options for all subjects."
            )
    confounds = list(dict.fromkeys(name for run in runs for name in run.sidecar["Confounds"]))
    notes = sorted({message for run in runs for message in run.sidecar["Warnings"]})
    if first.get("RepetitionTime") and first["Inputs"]["SidecarRepetitionTime"] is None:
        notes.append("The repetition time was read from the images' headers.")
    counts = {len(run.sidecar["Confounds"]) for run in runs}
    if len(counts) > 1:
        notes.append(f"Each run had from {min(counts)} to {max(counts)} confound regressors.")

    strategy = "custom" if first["Settings"]["confounds"] else first["Settings"]["denoise_strategy"]
    source = parse_name(Path(next(iter(first["Inputs"]["Files"]))).name)
    if is_denoised(source):
        strategy = "none"
        notes.append(f"The desc-{source['desc']} images were already denoised.")
    entities = shared_entities([parse_name(run.path.name) for run in runs])
    return first["Settings"] | {
        "denoise_strategy": strategy,
        "confounds": confounds,
        "task": entities.get("task"),
        "space": first["Atlas"]["Space"],
        "entities": {k: v for k, v in entities.items() if k not in ("atlas", "seg", "scale")},
        "atlas_source": first["Atlas"]["Source"],
        "atlas_checksum": first["Atlas"]["Checksum"],
        "notes": notes,
    }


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
    return f"{status.st_size}:{status.st_mtime_ns}:{_checksum(ends)[:16]}"


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
