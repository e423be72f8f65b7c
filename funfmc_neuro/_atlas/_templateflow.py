"""Schaefer volumes from TemplateFlow, checked before they are trusted."""

import atexit
import contextlib
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from platformdirs import user_cache_dir

from .._errors import InputError
from .._files import atomic_path
from ._bundled import bundled_image
from ._volumes import parcel_centres, read_label_image

SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
SERVER = "https://templateflow.s3.amazonaws.com"
TIMEOUT = 30  # Seconds, for a file of half a megabyte.

# Between the two templates a parcel moves by a millimetre or two, and in another order by tens.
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


def locate_volume(space: str, scale: int, networks: int) -> Path:
    """Give a checked file from the cache, downloading it if it is absent or damaged."""
    desc = f"{scale}Parcels{networks}Networks"
    name = Path(f"tpl-{space}", f"tpl-{space}_res-01_atlas-Schaefer2018_desc-{desc}_dseg.nii.gz")
    cached = cache_folder() / name
    if _is_intact(cached, scale, networks):
        return cached

    logger.info("Downloading %s from TemplateFlow", name.name)
    scratch = Path(tempfile.mkdtemp(prefix="funfmc-atlas-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    _download(scratch, name, space, desc)
    if not _is_intact(scratch / name, scale, networks):
        raise UnavailableError("the downloaded file is damaged")
    with contextlib.suppress(InputError, OSError):  # A read-only cache only costs a download.
        _store(scratch / name, cached)
        return cached
    return scratch / name


def _is_intact(path: Path, scale: int, networks: int) -> bool:
    """Tell a real volume from a placeholder, half a download, or another scale or order."""
    try:
        image = read_label_image(path)
    except InputError:
        return False
    if np.max(image.dataobj) != scale:
        return False
    shifts = parcel_centres(image) - parcel_centres(bundled_image(scale, networks))
    return bool(np.median(np.linalg.norm(shifts, axis=1)) < _MAX_MEDIAN_SHIFT)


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
