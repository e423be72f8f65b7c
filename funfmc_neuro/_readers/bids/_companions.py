"""The files that go with a run's image: confounds, brain mask and sidecars."""

from collections.abc import Iterator, Sequence
from functools import cache
from numbers import Real
from pathlib import Path

from ..._errors import InputError
from .._json import read_json
from ._folders import File, list_folder
from ._names import acquisition

_COMPANION_SUFFIXES = ("timeseries", "regressors", "outliers", "mask")


def is_companion(file: File) -> bool:
    """Tell whether `find_table` or `find_mask` could choose a file."""
    is_sidecar = file.entities.get("extension") == ".json"
    return file.entities.get("suffix") in _COMPANION_SUFFIXES and not is_sidecar


def find_table(image: File, siblings: Sequence[File], *, outliers: bool = False) -> Path | None:
    """Find fMRIPrep's confounds, or XCP-D's list of the volumes that it censored."""
    for suffix in ["outliers"] if outliers else ["timeseries", "regressors"]:
        for file in _of_same_acquisition(image, siblings, suffix, (".tsv",)):
            if outliers or file.entities.get("desc") == "confounds":
                return file.path
    return None


def find_mask(image: File, siblings: Sequence[File]) -> Path | None:
    """Find the brain mask in the image's space, at its resolution if there is one."""
    masks = [
        file
        for file in _of_same_acquisition(image, siblings, "mask", (".nii", ".nii.gz"))
        if file.entities.get("desc") == "brain"
        and all(file.entities.get(key) == image.entities.get(key) for key in ("space", "cohort"))
    ]
    masks.sort(key=lambda file: file.entities.get("res") != image.entities.get("res"))
    return masks[0].path if masks else None


def _of_same_acquisition(
    image: File, siblings: Sequence[File], suffix: str, extensions: tuple[str, ...]
) -> Iterator[File]:
    """Yield exact matches, then the files that all echoes or parts of the acquisition share."""
    candidates = [
        (file, acquisition(file.entities))
        for file in siblings
        if file.entities.get("suffix") == suffix and file.entities["extension"] in extensions
    ]
    own = acquisition(image.entities)
    for shared in [(), ("echo",), ("part",), ("echo", "part")]:
        if all(key in own for key in shared):
            wanted = {key: value for key, value in own.items() if key not in shared}
            yield from (file for file, entities in candidates if entities == wanted)


class Sidecars:
    """The JSON sidecars of one derivative dataset, and of the raw dataset that holds it."""

    def __init__(self, root: Path) -> None:
        self._root = root
        above = [root.resolve(), *root.resolve().parents][:3]
        self._raw_roots = [path.parent for path in above if path.name == "derivatives"]
        self._in_folder = cache(_bold_sidecars)

    def repetition_time(self, image: File) -> tuple[float | None, Path | None]:
        """Give the time in seconds and its sidecar, or no time and the link that is unfetched."""
        for path in self._in_order(image):
            if not path.exists():
                return None, path
            value = read_json(path).get("RepetitionTime") if path.stat().st_size else None
            if value is None:
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 100:
                raise InputError(
                    f"{path} gives the RepetitionTime {value!r}. Give it as a number of seconds."
                )
            return float(value), path
        return None, None

    def _in_order(self, image: File) -> Iterator[Path]:
        below_root = image.path.parent.relative_to(self._root)
        yield from self._inherited(image, self._root, below_root)
        # Older versions of fMRIPrep wrote sidecars for a run's volumes, but not for its surfaces.
        siblings = self._in_folder(image.path.parent)
        others = [file.path for file in _of_same_acquisition(image, siblings, "bold", (".json",))]
        for raw_root in self._raw_roots:
            others += self._inherited(image, raw_root, below_root)
        yield from filter(Path.exists, others)  # not the image's own, so they need not be fetched

    def _inherited(self, image: File, root: Path, below_root: Path) -> Iterator[Path]:
        """Follow BIDS inheritance: the nearest folder first, and the most specific name in it."""
        own = image.entities | acquisition(image.entities)
        for folder in [below_root, *below_root.parents]:
            for file in self._in_folder(root / folder):
                stated = file.entities | acquisition(file.entities)
                if all(own.get(key) == stated[key] for key in stated if key != "extension"):
                    yield file.path


def _bold_sidecars(folder: Path) -> list[File]:
    files = list_folder(folder)[0] if folder.is_dir() else []
    sidecars = [
        file
        for file in files
        if file.entities.get("suffix") == "bold" and file.path.suffix == ".json"
    ]
    return sorted(sidecars, key=lambda file: -len(file.entities))
