"""The output folder: what makes it a BIDS derivative, and how results enter it."""

import errno
import filecmp
import hashlib
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock

from .._atlas.atlas import Atlas
from .._atlas.description import describe, describe_parcels
from .._support.errors import InputError
from .._support.files import (
    atomic_path,
    read_json,
    without_folders,
    write_json,
    write_text,
    write_tsv,
)
from .._support.progress import with_progress
from .._version import __version__
from .options import Analysis
from .output_names import BIDS_IGNORE, SUPERSEDED, atlas_description, parcel_table, sidecar

logger = logging.getLogger(__name__)

Writer = Callable[[Path], object]

SOFTWARE = {"Name": "funfmc-neuro", "Version": __version__}
_DESCRIPTION = "dataset_description.json"
_LOCK = ".publishing.lock"
_STAGE = ".tmp-publishing"
_UNFINISHED = SUPERSEDED / "unfinished"
_ADDED = ".added"
_README = """\
Overlapping clusters of brain parcels, found with funfmc-neuro.

Start with the report, *_report.html. The tables and the saved model are in group/, the figures
in figures/, the brain maps in tpl-*/ and the methods paragraph in logs/. Each table and map has
a JSON file beside it that says what it holds. Results that a later run replaced are in superseded/.
"""


def check_output_dir(output_dir: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder that is an input or another dataset, or that cannot be written to."""
    remedy = "Choose another output folder, such as derivatives/funfmc."
    place = output_dir.resolve()
    for source in map(Path.resolve, inputs):
        within = place.relative_to(source).parts if place.is_relative_to(source) else None
        if within is not None and (not within or within[0].startswith("sub-")):
            raise InputError(
                f"{output_dir} is part of the input, which is never written to. {remedy}"
            )
    nearest = next(folder for folder in (place, *place.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that you can write to. {remedy}")
    if os.path.lexists(output_dir / _DESCRIPTION) and not _our_description(output_dir):
        raise InputError(
            f"{output_dir} holds another dataset: funfmc-neuro did not write its {_DESCRIPTION}. "
            + remedy
        )


def describe_dataset(analysis: Analysis, atlas: Atlas | None) -> None:
    """Write the files at the top of a derivative, keeping what the user has added to them."""
    folder = analysis.output_dir
    folder.mkdir(parents=True, exist_ok=True)
    command = without_folders(analysis.command)
    description = {
        "Name": "Overlapping clusters of brain parcels",
        **_our_description(folder),
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [SOFTWARE | {"Description": f"Last command: {command}"}],
    }
    write_json(folder / _DESCRIPTION, description)
    ignore = folder / ".bidsignore"
    ignored = ignore.read_text("utf-8", "replace").splitlines() if ignore.exists() else []
    write_text(ignore, "\n".join(dict.fromkeys(ignored + BIDS_IGNORE)) + "\n")
    if not any(folder.glob("README*")):
        write_text(folder / "README", _README)
    if atlas:
        write_tsv(folder / parcel_table(atlas), atlas.parcels)
        write_json(folder / sidecar(parcel_table(atlas)), describe_parcels(atlas))
        write_json(folder / atlas_description(atlas), describe(atlas))


def _our_description(folder: Path) -> dict[str, Any]:
    with suppress(InputError, LookupError, TypeError):
        description = read_json(folder / _DESCRIPTION)
        if description["GeneratedBy"][0]["Name"] == SOFTWARE["Name"]:
            return description
    return {}


# Publishing. No file system swaps many files at once, so the earlier ones are first linked into a
# folder of their own. Whenever a job dies, they are whole there, and the next job puts them back.


@contextmanager
def publishing(analysis: Analysis, atlas: Atlas | None) -> Iterator[Path]:
    """Give the output folder to one job at a time, and undo any `publish` that does not finish."""
    describe_dataset(analysis, atlas)
    folder = analysis.output_dir
    with FileLock(lock := folder / _LOCK):
        try:
            _roll_back(folder)
            yield folder
        finally:
            try:
                _roll_back(folder)
            finally:
                with suppress(PermissionError):  # Windows removes it only on release.
                    lock.unlink(missing_ok=True)


def publish(folder: Path, writers: Mapping[Path, Writer], earlier: Iterable[Path]) -> None:
    """Put the new files in place of the `earlier` ones, and keep those if any result would be lost.

    They appear in reverse order, so the first writer's file is the last.
    """
    stage = folder / _STAGE
    stage.mkdir()
    staged = {path: stage / _hidden_name(path) for path in writers}
    for path, write in with_progress(writers.items(), len(writers), "Writing"):
        logger.debug("Writing %s", path)
        write(staged[path])

    replaced = {path for path in writers if (folder / path).exists()}
    dropped = {path for path in earlier if path not in writers}
    is_loss = bool(dropped) or any(
        path.suffix == ".tsv" and not filecmp.cmp(folder / path, staged[path], shallow=False)
        for path in replaced
    )
    for path in replaced | dropped:
        _link(folder / path, stage / "earlier" / path)
    write_text(stage / "earlier" / _ADDED, "\n".join(map(str, writers.keys() - replaced)))
    _move(stage / "earlier", folder / _UNFINISHED)

    for path in list(writers)[::-1]:
        _move(staged[path], folder / path)
    _remove(folder, dropped)
    if not is_loss:
        _move(folder / _UNFINISHED, stage / "earlier")
        return
    kept = next(path for n in count(1) if not (path := folder / SUPERSEDED / str(n)).exists())
    _move(folder / _UNFINISHED, kept)
    (kept / _ADDED).unlink()
    logger.warning("Other results had the same names, and are now in %s", kept)


def _hidden_name(path: Path) -> str:
    """Keep only the extension, so that no search for results finds a file that is half written."""
    stem, dot, extension = path.name.partition(".")
    return f".tmp-{hashlib.sha256(stem.encode()).hexdigest()[:16]}{dot}{extension}"


def _roll_back(folder: Path) -> None:
    """Put back what an unfinished `publish` replaced, and clear away its files."""
    if (unfinished := folder / _UNFINISHED).exists():
        logger.warning("Putting the earlier results back from %s", unfinished)
        with suppress(FileNotFoundError):
            added = map(Path, (unfinished / _ADDED).read_text("utf-8").splitlines())
            _remove(folder, [path for path in added if not path.anchor and ".." not in path.parts])
        for path in [path for path in unfinished.rglob("[!.]*") if path.is_file()]:
            _move(path, folder / path.relative_to(unfinished))
        shutil.rmtree(unfinished)
    shutil.rmtree(folder / _STAGE, ignore_errors=True)
    with suppress(OSError):  # unless it is empty
        (folder / SUPERSEDED).rmdir()


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source.resolve() if source.is_symlink() else source, target)
    except OSError:  # Some file systems have no hard links.
        shutil.copy2(source, target)


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with atomic_path(target) as temporary:  # Its folder is a link to another disk.
            shutil.copyfile(source, temporary)


def _remove(folder: Path, paths: Iterable[Path]) -> None:
    """Remove files, and the folders that this leaves empty."""
    for path in paths:
        (folder / path).unlink(missing_ok=True)
        with suppress(OSError):
            for parent in path.parents[:-1]:
                (folder / parent).rmdir()
