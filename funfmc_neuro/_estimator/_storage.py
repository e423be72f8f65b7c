"""The saved model: a NumPy archive of plain arrays with one JSON header, and no pickle."""

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from .._atlas import atlas_from_table
from .._errors import InputError
from .._files import atomic_path
from .._limits import check_memory
from .._version import __version__
from ._state import Learned

FORMAT = "funfmc-neuro model"
FORMAT_VERSION = 1

_ARRAYS = (
    "kept",
    "groups",
    "pure",
    "loadings",
    "errors",
    "bias",
    "reproducibility",
    "pure_frequency",
)
_PLAIN = ("options", "named", "run_lengths", "n_basis", "delta", "diagnostics", "warnings")
_SELECTION = "selection/"


def save(learned: Learned, path: str | os.PathLike[str]) -> None:
    """Write the fit. The same fit gives the same bytes."""
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "atlas": learned.atlas and learned.atlas.name,
        "parcels": learned.parcels.astype(object)
        .where(learned.parcels.notna(), None)
        .to_dict("list"),
        **{name: getattr(learned, name) for name in _PLAIN},
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header, default=np.generic.item).encode(), np.uint8),
        **{name: getattr(learned, name) for name in _ARRAYS},
        **{_SELECTION + name: column for name, column in learned.selection.items()},
    }
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def load(path: str | os.PathLike[str]) -> Learned:
    """Read a fit, or say why the file is not one."""
    try:
        with zipfile.ZipFile(path) as archive:
            expanded = sum(member.file_size for member in archive.infolist())
            check_memory(2 * expanded, f"Opening {path}", "Check that it is a saved model.")
            header = json.loads(_read_array(archive, "header").tobytes())
            _check_version(header, path)
            return _assemble(header, archive)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except _DAMAGE as error:
        raise InputError(
            f"{path} is not a saved model, or is damaged ({error}). Give a file that FunFMC.save "
            "wrote. Parcel series are read by load_timeseries."
        ) from error


_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, MemoryError)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _check_version(header: dict[str, Any], path: object) -> None:
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has model format version {header['format_version']}, from funfmc-neuro "
            f"{header.get('written_by')}, and this release ({__version__}) reads up to "
            f"{FORMAT_VERSION}. Upgrade funfmc-neuro."
        )


def _assemble(header: dict[str, Any], archive: zipfile.ZipFile) -> Learned:
    members = [name.removesuffix(".npy") for name in archive.namelist()]
    parcels = pd.DataFrame(
        {
            name: [np.nan if cell is None else cell for cell in cells]
            for name, cells in header["parcels"].items()
        }
    )
    fields: dict[str, Any] = {name: header[name] for name in _PLAIN} | {
        name: _read_array(archive, name) for name in _ARRAYS
    }
    fields["run_lengths"] = tuple(fields["run_lengths"])
    learned = Learned(
        parcels=parcels,
        atlas=header["atlas"] and atlas_from_table(header["atlas"], parcels),
        selection={
            name.removeprefix(_SELECTION): _read_array(archive, name)
            for name in members
            if name.startswith(_SELECTION)
        },
        **fields,
    )
    shapes = {fields[name].shape[-2:] for name in ("pure", "loadings", "errors", "bias")}
    expected = len(learned.kept), len(learned.reproducibility)
    if shapes != {expected} or learned.kept.max() >= len(parcels):
        raise ValueError("its arrays disagree in shape")
    return learned
