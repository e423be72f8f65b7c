"""The output folder: what makes it a BIDS derivative, and how results enter it."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from .._atlas.atlas import Atlas
from .._atlas.description import describe, describe_parcels
from .._support.errors import InputError
from .._support.files import atomic_path, read_json, write_json, write_text, write_tsv
from .._support.progress import with_progress
from .._version import __version__
from .options import Analysis
from .output_names import BIDS_IGNORE, Names, atlas_description, parcel_table, sidecar

logger = logging.getLogger(__name__)

Writer = Callable[[Path], object]

SOFTWARE = {"Name": "funfmc-neuro", "Version": __version__}
_DESCRIPTION = "dataset_description.json"
_LOCK = ".publishing.lock"
_README = """\
Overlapping clusters of brain parcels, found with funfmc-neuro.

Start with the report, *_report.html. The tables and the saved model are in group/, the figures
in figures/, the brain maps in tpl-*/ and the methods paragraph in logs/. Each table and map has
a JSON file beside it that says what it holds.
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
    description = {
        "Name": "Overlapping clusters of brain parcels",
        **_our_description(folder),
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [SOFTWARE | {"Description": f"Last command: {analysis.command}"}],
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


def publish(
    analysis: Analysis, atlas: Atlas | None, names: Names, writers: Mapping[Path, Writer]
) -> None:
    """Replace the files under these `names` by the new ones, once every one of those is written.

    They appear in reverse order, so the first writer's file vouches for the rest.
    """
    describe_dataset(analysis, atlas)
    folder, emptied = analysis.output_dir, set[Path]()
    with _one_job_at_a_time(folder), ExitStack() as renames:
        for path, write in with_progress(writers.items(), len(writers), "Writing"):
            logger.debug("Writing %s", path)
            write(renames.enter_context(atomic_path(folder / path)))
        for path in list(names.existing(folder)):
            (folder / path).unlink(missing_ok=True)
            if path not in writers and path.parts[0].startswith("sub-"):
                emptied.update(path.parents[:-1])
        for path in sorted(emptied, reverse=True):  # of people who are no longer in the analysis
            with suppress(OSError):
                (folder / path).rmdir()


@contextmanager
def _one_job_at_a_time(folder: Path) -> Iterator[None]:
    """Wait for other jobs that are publishing here, and leave no lock among the results."""
    with FileLock(lock := folder / _LOCK):
        try:
            yield
        finally:
            with suppress(PermissionError):  # Windows removes it only on release.
                lock.unlink(missing_ok=True)


def _our_description(folder: Path) -> dict[str, Any]:
    with suppress(InputError, LookupError, TypeError):
        description = read_json(folder / _DESCRIPTION)
        if description["GeneratedBy"][0]["Name"] == SOFTWARE["Name"]:
            return description
    return {}
