"""Finding the raw BIDS dataset that a derivative was made from."""

from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from .._support.errors import InputError
from .._support.files import read_json


def raw_datasets(derivative: Path, n_steps: int = 2) -> list[Path]:
    """List the folders that may hold its people and events, the most trusted first.

    They are those of its ``DatasetLinks``, the one that it holds, and the folder above
    ``derivatives/`` with the one that this holds as a study. A linked derivative leads to its own.
    """
    derivative, found = derivative.absolute(), []
    with suppress(InputError, AttributeError, KeyError, OSError):
        links = read_json(derivative / "dataset_description.json")["DatasetLinks"]
        for name in sorted(links, key="raw".__ne__):
            target = derivative / unquote(links[name].removeprefix("file://"))
            if target.parent == target.parent.parent:  # /data meant something only in a container
                continue
            if _is_raw(target) or (name == "raw" and target.is_dir()):
                found.append(target.resolve())
            elif n_steps > 1 and target.is_dir():
                found += raw_datasets(target.resolve(), n_steps - 1)
    lineage = (derivative, *derivative.parents, *derivative.resolve().parents)
    above = [folder.parent for folder in lineage if folder.name == "derivatives"][:1]
    found += [*_held(derivative), *above, *(raw for study in above for raw in _held(study))]
    return list(dict.fromkeys(found))


def _held(folder: Path) -> list[Path]:
    """Give the raw dataset under a usual name, or else the only one in ``sourcedata/``."""
    named = [folder / name for name in ("rawbids", "sourcedata/raw", "rawdata")]
    others = list(filter(_is_raw, [folder / "sourcedata", *folder.glob("sourcedata/*")]))
    return list(filter(Path.is_dir, named)) or (others if len(others) == 1 else [])


def _is_raw(folder: Path) -> bool:
    with suppress(InputError):
        return read_json(folder / "dataset_description.json").get("DatasetType", "raw") == "raw"
    return False
