"""Schaefer volumes from TemplateFlow, checked before they are trusted, and pinned for a job."""

import atexit
import contextlib
import hashlib
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from typing import get_args

import nibabel as nib
import numpy as np
from platformdirs import user_cache_dir

from .._support.errors import InputError, warn
from .._support.files import atomic_path
from .bundled import bundled_centres, bundled_table, read_toml
from .label_images import (
    AtlasVolume,
    VolumeSource,
    as_volume,
    parcel_centres,
    read_label_image,
    relabel_image,
)

PUBLISHED = read_toml("checksums.toml")
SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
SCALES = (100, 200, 300, 400, 500, 600, 800, 1000)
SERVER = "https://templateflow.s3.amazonaws.com"
TIMEOUT = 30  # Seconds, for a file of half a megabyte.

# Between surface and volume a parcel moves by a few millimetres, and in another order by tens.
_MAX_MEDIAN_SHIFT = 10

_CLIENT = """
import sys
from templateflow import TemplateFlowClient
server, space, desc = sys.argv[1:]
client = TemplateFlowClient(s3_root=server, timeout=5, use_datalad=False)
client.get(space, atlas="Schaefer2018", desc=desc, resolution=1, raise_empty=True)
"""

logger = logging.getLogger(__name__)


class UnavailableError(Exception):
    """TemplateFlow has no usable copy to give, for the reason in the message."""


def cache_folder() -> Path:
    """Find TemplateFlow's cache without importing it, which would write there."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


def cached_volume(space: str, scale: int, networks: int) -> Path | None:
    """Give a checked file from the cache, if it has one."""
    networks = _order_taken(scale, networks)
    path = cache_folder() / _file_name(space, scale, networks)
    return path if _is_intact(path, space, scale, networks) else None


def locate_volume(space: str, scale: int, networks: int) -> Path:
    """Give a checked file from the cache, downloading it if it is absent or damaged."""
    if found := cached_volume(space, scale, networks):
        return found

    networks = _order_taken(scale, networks)
    name = _file_name(space, scale, networks)
    cached = cache_folder() / name
    logger.info("Downloading %s from TemplateFlow", name.name)
    scratch = Path(tempfile.mkdtemp(prefix="funfmc-atlas-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    _download(scratch, name, space, _description(scale, networks))
    if not _is_intact(scratch / name, space, scale, networks):
        raise UnavailableError("the downloaded file is damaged")
    with contextlib.suppress(InputError, OSError):  # A read-only cache only costs a download.
        _store(scratch / name, cached)
        return cached
    return scratch / name


def read_volume(path: Path, scale: int, networks: int) -> nib.Nifti1Image:
    """Read the file that was located for an atlas, in that atlas's order."""
    image = read_label_image(path)
    if _order_taken(scale, networks) == networks:
        return image
    table = bundled_table(scale, 7)
    return relabel_image(image, table["index"], table["index_17"])


def _order_taken(scale: int, networks: int) -> int:
    # From 500 parcels up, TemplateFlow's 17-network tables number the parcels otherwise than the
    # makers now do. Its 7-network ones agree with theirs.
    return 7 if scale >= 500 else networks


def _description(scale: int, networks: int) -> str:
    return f"{scale}Parcels{networks}Networks"


def _file_name(space: str, scale: int, networks: int) -> Path:
    desc = _description(scale, networks)
    return Path(f"tpl-{space}", f"tpl-{space}_res-01_atlas-Schaefer2018_desc-{desc}_dseg.nii.gz")


def _is_intact(path: Path, space: str, scale: int, networks: int) -> bool:
    """Tell a real volume from a placeholder, half a download, or another scale or order."""
    try:
        checksum = hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest()
        if checksum == PUBLISHED[space][_description(scale, networks)]:
            return True
        image = read_label_image(path)
    except (InputError, OSError):
        return False
    if np.max(image.dataobj) != scale:
        return False
    shifts = parcel_centres(image) - bundled_centres(scale, networks)
    if not np.median(np.linalg.norm(shifts, axis=1)) < _MAX_MEDIAN_SHIFT:
        return False
    warn(
        f"{path.name} has another checksum than TemplateFlow published. It is used, as it is "
        "whole and has its parcels in about their places. If you did not change it on purpose, "
        f"delete it from {cache_folder()} to download it again."
    )
    return True


def _download(scratch: Path, name: Path, space: str, desc: str) -> None:
    """Fetch into a private cache, since the client writes in place while other jobs may read.

    It runs in its own process, which needs no writable home and can be stopped if it hangs.
    """
    (scratch / name).parent.mkdir()
    (scratch / name).touch()
    try:
        client = _run_python(_CLIENT, SERVER, space, desc, cache=scratch)
    except subprocess.TimeoutExpired:
        raise UnavailableError(f"no answer came within {TIMEOUT} s") from None
    if client.returncode:
        logger.debug("TemplateFlow's client said: %s", client.stderr)
        last_line = client.stderr.strip().rpartition("\n")[2]
        offline = last_line.startswith("requests.")
        raise UnavailableError("its server can't be reached" if offline else last_line)


def _store(download: Path, cached: Path) -> None:
    if cached.is_symlink():
        raise FileExistsError("DataLad manages this cache")
    root = cached.parents[1]
    root.mkdir(parents=True, exist_ok=True)
    if not any(root.iterdir()):
        # TemplateFlow lays out only an empty folder, so a lone file would break it for other tools.
        with contextlib.suppress(subprocess.TimeoutExpired):
            _run_python("import templateflow", cache=root)
    with atomic_path(cached) as temporary:
        shutil.copyfile(download, temporary)


def _run_python(code: str, *arguments: str, cache: Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [sys.executable, "-P", "-W", "ignore", "-c", code, *arguments],
        env={**os.environ, "TEMPLATEFLOW_HOME": str(cache)},
        capture_output=True,
        text=True,
        errors="replace",
        timeout=TIMEOUT,
    )


# Keeping one volume for all the jobs that share an output folder.


def pin_path(output_dir: Path, atlas_name: str, space: str) -> Path:
    """Name the folder that holds one pinned volume, in a file named for its source."""
    return output_dir / "sourcedata" / "atlases" / f"{atlas_name}_{space}"


def read_pin(pin: Path, space: str) -> AtlasVolume | None:
    """Give the pinned volume, if there is one yet."""
    for source in get_args(VolumeSource):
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
