"""The cached series of a run: a TSV file, its values in binary, and a sidecar.

The sidecar is removed first and written last, and holds the table's checksum. So after a kill, or
a race between jobs, a table is either vouched for or extracted again.
"""

import contextlib
import csv
import hashlib
import io
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._cohort import Provenance, RunSeries
from ..._errors import InputError, warn
from ..._files import protect_text, restore_text, write_json, write_text
from ..._version import __version__
from .._json import read_json
from ..denoise import MATRIX_COLUMN
from ..runs import SERIES_VERSION_KEY, Run, is_denoised, parse_name, shared_entities
from ._binary import binary_path, read_arrays, write_arrays
from ._recipe import RECIPE, Recipe
from ._steps import Extracted

FORMAT_VERSION = 2

_REQUIRED_KEYS = (
    *("Recipe", "Settings", "Atlas", "Inputs", "SeriesChecksum", "NumberOfVolumes"),
    *("MeanFramewiseDisplacement", "Confounds", "Warnings", "Coverage", "Scale"),
)
_IMPLIED_BY_FORMAT_1 = {"Recipe": {"Averaging": 1, "Denoising": 1}, "Scale": None}


def _has(*keys: str) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, dict) and value.keys() >= set(keys)


def _lists(*kinds: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and set(map(type, value)) <= set(kinds)


# The first format has no checksum of its own, so its values are checked one by one.
_FORMS: dict[str, Callable[[Any], bool]] = {
    "Settings": _has("denoise_strategy", "confounds", "standardize"),
    "Atlas": _has("Space", "Source", "Checksum"),
    "Inputs": lambda value: (
        _has("Files", "SidecarRepetitionTime")(value)
        and _has()(value["Files"])
        and bool(value["Files"])
    ),
    "Confounds": _lists(str),
    "Warnings": _lists(str),
    "Coverage": lambda value: _lists(int, float)(value) and bool(value),
    "MeanFramewiseDisplacement": lambda value: value is None or type(value) in (int, float),
    "RepetitionTime": lambda value: value is None or (type(value) in (int, float) and value > 0),
}


class NewerFormatError(InputError):
    """A later release wrote the file, so it is neither read nor overwritten."""


@dataclass(frozen=True)
class CachedRun:
    """A cached table and its sidecar. The values stay on disk until they are asked for."""

    path: Path
    sidecar: dict[str, Any]
    is_verified: bool = False  # whether this job has seen that the table is the sidecar's

    @property
    def labels(self) -> list[str]:
        """The parcels' names."""
        header = next(csv.reader(io.StringIO(self.text()), delimiter="\t"))
        return [restore_text(name) for name in header]

    def text(self) -> str:
        """Read the table, provided that it is the one which the sidecar describes."""
        with contextlib.suppress(OSError):
            content = self.path.read_bytes()
            if b"\r" in content:  # as git on Windows leaves it
                content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if hashlib.sha256(content).hexdigest() == self.sidecar["SeriesChecksum"]:
                return content.decode()
        raise InputError(
            f"{self.path} has changed since it was extracted. Run the participant level again. "
            "Jobs that share a folder with different settings each need an --analysis-label."
        )

    def binary(self) -> dict[str, np.ndarray] | None:
        """Read the table's binary copy, which spares parsing it."""
        return read_arrays(binary_path(self.path, self.path.stem), self.sidecar["SeriesChecksum"])

    def values(self) -> np.ndarray:
        """Read the series, of shape (n_times, n_parcels), with NaN for ``n/a``."""
        if not self.is_verified:
            self.text()
        if binary := self.binary():
            return binary["values"]
        text = self.text()
        n_volumes = sum(1 for _ in csv.reader(io.StringIO(text), delimiter="\t")) - 1
        return _parse(text, n_volumes)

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
        )


def read_cached_run(path: Path) -> CachedRun | None:
    """Open a table of ours by its sidecar, or give None for any other file."""
    try:
        sidecar = read_json(path.with_suffix(".json"))
    except InputError:
        return None
    version = sidecar.get(SERIES_VERSION_KEY)
    if version is None:
        return None
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} is in format {version}, and funfmc-neuro {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade funfmc-neuro, or extract into another folder."
        )
    try:
        return CachedRun(path, _checked(sidecar))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{path.with_suffix('.json')} is damaged: {error}. Run the participant level again."
        ) from error


def _checked(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Check a sidecar, and give it in today's format, with arrays in place of long lists."""
    if sidecar[SERIES_VERSION_KEY] == 1:
        sidecar = sidecar | _IMPLIED_BY_FORMAT_1
    elif sidecar.get("SidecarChecksum") != _sidecar_checksum(sidecar):
        raise ValueError("it has changed since it was written")
    if missing := [key for key in _REQUIRED_KEYS if key not in sidecar]:
        raise ValueError(f"it lacks {missing[0]}")
    if wrong := [key for key, is_right in _FORMS.items() if not is_right(sidecar.get(key))]:
        raise ValueError(f"its {wrong[0]} is not as it was written")
    return sidecar | {k: np.array(sidecar[k], float) for k in ("Coverage", "Scale") if sidecar[k]}


def read_if_fresh(recipe: Recipe) -> CachedRun | None:
    """Give the cached run if it is complete and was made by this recipe."""
    try:
        cached = read_cached_run(recipe.table)
        if cached and all(cached.sidecar[key] == value for key, value in recipe.table_key.items()):
            return replace(cached, is_verified=True) if cached.text() and cached.binary() else None
    except NewerFormatError:
        raise
    except InputError:
        pass
    return None


def write_cached_run(recipe: Recipe, extracted: Extracted, names: Sequence[str]) -> CachedRun:
    """Write a run's table and its binary copy, and then its sidecar."""
    header = io.StringIO()
    csv.writer(header, delimiter="\t", lineterminator="\n").writerow(map(protect_text, names))
    row = "\t".join(["%.9g"] * len(names)) + "\n"
    body = "".join(row % tuple(values) for values in extracted.values.tolist())
    text = header.getvalue() + body.replace("nan", "n/a")

    sidecar = {
        SERIES_VERSION_KEY: FORMAT_VERSION,
        **({"RepetitionTime": extracted.t_r} if extracted.t_r else {}),
        **({"Subject": recipe.run.subject} if recipe.run.is_listed else {}),
        "NumberOfVolumes": len(extracted.values),
        "CensoredVolumes": np.flatnonzero(extracted.censored).tolist(),
        "MeanFramewiseDisplacement": extracted.mean_fd,
        "Confounds": extracted.regressors,
        "NumberOfConfounds": len(extracted.regressors),
        "Warnings": extracted.warnings,
        **recipe.table_key,
        "SeriesChecksum": _checksum(text),
        "Coverage": extracted.coverage.round(4).tolist(),
        "Scale": [None if np.isnan(scale) else scale for scale in extracted.scale.tolist()],
    }
    sidecar["SidecarChecksum"] = _sidecar_checksum(sidecar)
    path, values = recipe.table, _parse(text, len(extracted.values))  # as the table rounds them
    with contextlib.suppress(OSError):  # the write below reports a folder that cannot be changed
        path.with_suffix(".json").unlink()
    write_text(path, text)
    write_arrays(binary_path(path, path.stem), sidecar["SeriesChecksum"], values=values)
    write_json(path.with_suffix(".json"), sidecar)
    return CachedRun(path, _checked(sidecar), is_verified=True)


def cached_provenance(runs: Sequence[CachedRun]) -> Provenance:
    """Describe how these runs were made, for `Cohort.provenance`. They must be made alike."""
    first = runs[0].sidecar
    for run in runs:
        if differing := [k for k in ("Settings", "Atlas", "Recipe") if run.sidecar[k] != first[k]]:
            raise InputError(
                f"{runs[0].path} and {run.path} differ in their {differing[0]}. "
                "Run the participant level again, with the same options for all subjects."
            )
    if any(_is_outdated(run.sidecar) for run in runs):
        warn(
            f"Another release of funfmc-neuro made {runs[0].path.parent}'s series, and this one "
            "would give other values. Run the participant level again."
        )
    confounds = list(dict.fromkeys(name for run in runs for name in run.sidecar["Confounds"]))
    notes = sorted({message for run in runs for message in run.sidecar["Warnings"]})
    if first.get("RepetitionTime") and first["Inputs"]["SidecarRepetitionTime"] is None:
        notes.append("The repetition time was read from the images' headers.")
    counts = {len(run.sidecar["Confounds"]) for run in runs}
    if len(counts) > 1:
        notes.append(f"Each run had from {min(counts)} to {max(counts)} confound regressors.")

    is_custom = first["Settings"]["confounds"] or f"{MATRIX_COLUMN}1" in confounds
    strategy = "custom" if is_custom else first["Settings"]["denoise_strategy"]
    source = parse_name(Path(next(iter(first["Inputs"]["Files"]))).name)
    if is_denoised(source):
        is_regressed = any(not name.startswith("event:") for name in confounds)
        strategy = "custom" if is_regressed else "none"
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
    )


def _is_outdated(sidecar: dict[str, Any]) -> bool:
    """Tell series that today's recipe would change. Most of the first denoising's still hold."""
    if sidecar["Recipe"] == RECIPE | {"Denoising": 1} and RECIPE["Denoising"] == 2:
        return "t_comp_cor_" in sidecar["Confounds"]  # A mask's mean, taken for a component.
    return bool(sidecar["Recipe"] != RECIPE)


def _parse(text: str, n_volumes: int) -> np.ndarray:
    return np.loadtxt(text.replace("n/a", "nan").splitlines()[-n_volumes:], delimiter="\t", ndmin=2)


def _sidecar_checksum(sidecar: dict[str, Any]) -> str:
    """Cover the keys that are read back, so that users may add their own."""
    read = [sidecar.get(key) for key in (*_REQUIRED_KEYS, "RepetitionTime")]
    return _checksum(json.dumps(read, sort_keys=True))


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
