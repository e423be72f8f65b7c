"""What a run's series depend on, and its raw parcel means, which depend on less."""

import hashlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._errors import InputError
from ..denoise import DENOISING_VERSION
from ..images import AVERAGING_VERSION, Parcellation, ParcelMeans, read_parcel_means
from ..runs import Run, as_label, format_name, shared_entities
from ._binary import binary_path, read_arrays, write_arrays
from ._settings import Settings

RECIPE = {"Averaging": AVERAGING_VERSION, "Denoising": DENOISING_VERSION}

_SAMPLED_BYTES = 2**16


@dataclass(frozen=True)
class Recipe:
    """Where a run's table and means are cached. Any change in a key makes that one stale."""

    run: Run
    table: Path
    table_key: dict[str, Any]
    means: Path
    means_key: dict[str, Any]

    def parcel_means(self, parcellation: Parcellation) -> ParcelMeans:
        """Give the means from the cache, or else from the image, and cache them."""
        if stored := read_arrays(self.means, self.means_key):
            return ParcelMeans(stored["values"], stored["coverage"], float(stored["t_r"]) or None)
        means = read_parcel_means(self.run.files, parcellation, self.run.mask)
        write_arrays(self.means, self.means_key, **means._asdict() | {"t_r": means.t_r or 0})
        return means


def table_path(run: Run, output_dir: Path, added_entities: dict[str, str]) -> Path:
    """Name a run's table after its source, with the atlas's entities and the analysis label."""
    own = {"sub": run.entities["sub"]} | shared_entities([run.entities])
    # A table of runs may label them with any text.
    entities = {key: as_label(value) for key, value in own.items()} | added_entities
    folders = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return output_dir.joinpath(*folders, "func", format_name(entities, "timeseries", ".tsv"))


def make_recipe(
    run: Run, table: Path, root: Path, parcellation: Parcellation, settings: Settings
) -> Recipe:
    """Describe a run's inputs and settings as they are now."""
    # Named after the image's desc, so that analyses of any label share its means.
    desc = run.entities.get("desc", "preproc")
    stem = re.sub(r"(_desc-[^_]+)?_timeseries$", f"_desc-{desc}", table.stem)
    means, stamps = binary_path(table, f"{stem}_means"), binary_path(table, f"{stem}_stamps")

    images = _image_fingerprints(list(filter(None, [*run.files, run.mask])), stamps)
    tables = filter(None, [run.confounds, run.confounds_sidecar, run.outliers, run.events])
    fingerprints = images | {path: _fingerprint(path) for path in tables}
    files = {
        Path(os.path.relpath(path, root)).as_posix(): mark for path, mark in fingerprints.items()
    }
    atlas = {
        "Space": parcellation.space,
        "Source": parcellation.source,
        "Checksum": parcellation.checksum,
        "TableChecksum": parcellation.table_checksum,
    }
    table_key = {
        "Recipe": RECIPE,
        "Settings": settings.as_json(),
        "Atlas": atlas,
        "Inputs": {"Files": files, "SidecarRepetitionTime": run.t_r}
        | ({"StartTime": run.start_time} if run.events else {}),
    }
    means_key = {"Averaging": RECIPE["Averaging"], "Atlas": atlas, "Images": list(images.values())}
    return Recipe(run, table, table_key, means, means_key)


def _image_fingerprints(images: list[Path], stamps: Path) -> dict[Path, str]:
    """Recall the fingerprints, so as to open no image, while the file system shows no change."""
    key = None
    with suppress(OSError):  # taking the fingerprint names the file
        key = [[s.st_size, s.st_mtime_ns, s.st_ctime_ns] for s in map(Path.stat, images)]
    if stored := read_arrays(stamps, key):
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
