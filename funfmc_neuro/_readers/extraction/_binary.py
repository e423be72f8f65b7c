"""The binary side of the cache: arrays kept under a key that says what they were made from.

They only save time. A file that is missing, damaged, in another format or under another key is
as good as none.
"""

import json
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from ..._files import atomic_path

BINARY_VERSION = 1


def binary_path(table: Path, name: str) -> Path:
    """Place a file in a hidden folder beside a table, where BIDS tools and patterns pass it by."""
    return table.parent / ".cache" / f"{name}.npz"


def read_arrays(path: Path, key: Any) -> dict[str, np.ndarray] | None:
    """Give the arrays that were written under this key."""
    # The failures of zipfile and numpy share no base class.
    with suppress(Exception), ZipFile(path) as archive:
        # Unlike np.load, reading each member whole checks it against its CRC.
        stored = {Path(n).stem: np.load(BytesIO(archive.read(n))) for n in archive.namelist()}
        if stored["version"] == BINARY_VERSION and json.loads(stored["key"].item()) == key:
            return stored
    return None


def write_arrays(path: Path, key: Any, **arrays: Any) -> None:
    """Write arrays under a key of plain JSON values."""
    with atomic_path(path) as temporary:
        np.savez(temporary, version=BINARY_VERSION, key=json.dumps(key), **arrays)
