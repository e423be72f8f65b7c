"""Keeping one volume for all the jobs that share an output folder."""

import shutil
import uuid
from pathlib import Path

from .._errors import InputError
from ._base import AtlasVolume, VolumeSource
from ._volumes import as_volume, read_label_image

_SOURCES: tuple[VolumeSource, ...] = ("templateflow", "bundled")


def pin_path(output_dir: Path, atlas_name: str, space: str) -> Path:
    """Name the folder that holds one pinned volume, in a file named for its source."""
    return output_dir / "sourcedata" / "atlases" / f"{atlas_name}_{space}"


def read_pin(pin: Path, space: str) -> AtlasVolume | None:
    """Give the pinned volume, if there is one yet."""
    for source in _SOURCES:
        path = pin / f"{source}.nii.gz"
        if path.exists():
            try:
                return as_volume(read_label_image(path), space, source)
            except InputError as error:
                raise InputError(
                    f"The pinned atlas {path} is damaged. Delete {pin} and run again."
                ) from error
    return None


def claim_pin(pin: Path, volume: AtlasVolume) -> AtlasVolume:
    """Pin `volume` unless another job was first, and give whichever is pinned.

    Renaming a folder is atomic and never replaces one that holds a file, so it needs no lock.
    """
    family = f".tmp-{pin.name}-"
    draft = pin.with_name(family + uuid.uuid4().hex[:12])
    try:
        draft.mkdir(parents=True)
        volume.image.to_filename(draft / f"{volume.source}.nii.gz")
        draft.rename(pin)
    except OSError as error:
        if winner := read_pin(pin, volume.space):
            return winner
        raise InputError(
            f"Could not write {pin}: {error.strerror or error}. "
            "Check the folder's free space and permissions, then run again."
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    for leftover in pin.parent.glob(f"{family}*"):  # Of jobs that were killed, or have just lost.
        shutil.rmtree(leftover, ignore_errors=True)
    return volume
