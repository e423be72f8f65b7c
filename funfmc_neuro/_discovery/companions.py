"""One run, and the files that go with it: confounds, brain mask, XCP-D's tables and sidecars."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from .._cohort.run_store import run_name
from .._extraction.confounds import Denoising
from .._support.errors import InputError
from .._support.files import read_json
from .bids_folders import VOLUME_EXTENSIONS, File, list_folder
from .bids_names import acquisition, is_denoised, run_label, unknown_entities

# One run, as an image or as parcel series, with the files that go with it.


@dataclass(frozen=True)
class Run:
    """Whose run it is, and what to read. `files` holds one path, or two hemispheres."""

    subject: str
    entities: dict[str, str]
    files: tuple[Path, ...]
    mask: Path | None = None
    confounds: Path | None = None
    confounds_sidecar: Path | None = None
    outliers: Path | None = None  # the volumes that XCP-D censored
    events: Path | None = None
    start_time: float = 0  # of the first volume on the events' clock, in seconds
    motion: Path | None = None
    sidecars: tuple[Path, ...] = ()  # of a table of series, the most specific first
    t_r: float | None = None
    unfetched: tuple[Path, ...] = ()
    is_listed: bool = False  # in a table of runs, whose subject holds whatever the file says
    defect: str = ""  # why it cannot be read, if so

    @property
    def label(self) -> str:
        """Its name among its subject's runs, as in ``ses-1_run-2``."""
        return run_label(self.entities)

    @property
    def name(self) -> str:
        """The subject and the label, as in ``sub-01_run-2``."""
        return run_name(self.subject, self.label)


# The files that go with a run: confounds, brain mask, XCP-D's tables and sidecars.


class Companions:
    """Finds them in one derivative dataset, and in the raw dataset that holds it."""

    def __init__(self, root: Path) -> None:
        self._root = root
        above = [root.resolve(), *root.resolve().parents][:3]
        self._raw_roots = [path.parent for path in above if path.name == "derivatives"]
        self._by_kind = cache(_list_by_kind)

    def image_run(self, images: Sequence[File], denoising: Denoising) -> Run:
        """Make a run of an image, or of two hemispheres, with what its denoising reads."""
        image, defect = images[0], ""
        extension, denoised = image.entities["extension"], is_denoised(image.entities)
        if extension != ".func.gii":
            images = [image]
        elif [file.entities.get("hemi") for file in images] != ["L", "R"]:
            defect = f"{image.path} needs one hemi-L and one hemi-R file. Restore the missing one."

        confounds = sidecar = None
        if (denoising.regresses and not denoised) or denoising.fd_thresh:
            confounds = self._table(image, "timeseries", "regressors", desc="confounds")
            if confounds is None:
                defect = (
                    f"{image.path} has no confounds file (*_desc-confounds_timeseries.tsv) beside "
                    "it. Restore that file, or use --denoise-strategy none without --fd-thresh."
                )
            elif "compcor" in denoising.denoise_strategy:
                sidecar = confounds.with_suffix(".json")
        elif denoising.confounds:  # An image that is denoised already can do without.
            confounds = self._table(image, "timeseries", "regressors", desc="confounds")
        events = self._events(image) if denoising.regress_events else None
        if denoising.regress_events and events is None:
            defect = (
                f"{image.path} has no events file (*_events.tsv), here or in a BIDS dataset above. "
                "Copy that file beside it, or leave out --regress-events."
            )
        run = self._run(
            images,
            mask=self._mask(image) if extension in VOLUME_EXTENSIONS else None,
            confounds=confounds,
            confounds_sidecar=sidecar if sidecar and os.path.lexists(sidecar) else None,
            outliers=self._table(image, "outliers") if denoised else None,
            events=events,
            defect=defect,
        )
        return self._with_start_time(run, image) if events and not run.defect else run

    def series_run(self, file: File) -> Run:
        """Make a run of a pipeline's table. Only the report uses its motion, so that may lack."""
        run = self._run([file], outliers=self._table(file, "outliers"))
        # Only the repetition time is inherited. Counts of volumes hold for one run alone.
        own = {json.path.name for json in self._of_same_acquisition(file, "timeseries", ".json")}
        sidecars = [p for p in self._inherited(file, "timeseries", self._root) if p.name in own]
        return replace(run, motion=self._table(file, "motion"), sidecars=tuple(sidecars))

    def _run(self, files: Sequence[File], defect: str = "", **companions: Any) -> Run:
        first, paths = files[0], tuple(file.path for file in files)
        sidecars = self._inherited(first, first.entities["suffix"], self._root)
        try:
            t_r, timing = repetition_time([*sidecars, *self._borrowed_sidecars(first)])
        except InputError as error:
            t_r, timing, defect = None, None, str(error)
        needed = filter(None, [*paths, *companions.values(), timing])
        return Run(
            f"sub-{first.entities['sub']}",
            first.entities,
            paths,
            **companions,
            t_r=t_r,
            unfetched=tuple(path for path in needed if not path.exists()),
            defect=defect,
        )

    def _table(self, own: File, *suffixes: str, desc: str | None = None) -> Path | None:
        tables = (file for s in suffixes for file in self._of_same_acquisition(own, s, ".tsv"))
        return next((f.path for f in tables if desc in (None, f.entities.get("desc"))), None)

    def _events(self, image: File) -> Path | None:
        roots = [self._root, *self._raw_roots]
        return next((p for r in roots for p in self._inherited(image, "events", r, ".tsv")), None)

    def _with_start_time(self, run: Run, image: File) -> Run:
        """Read the time to which fMRIPrep's slice-timing correction moved the first volume."""
        own = self._inherited(image, "bold", self._root)
        try:
            for path in filter(Path.exists, [*own, *self._borrowed_sidecars(image)]):
                value = read_json(path).get("StartTime") if path.stat().st_size else None
                if isinstance(value, int | float) and abs(value) < 100:
                    return replace(run, start_time=float(value))
                if value is not None:
                    raise InputError(f"{path} gives the StartTime {value!r}. Give it in seconds.")
        except InputError as error:
            return replace(run, defect=str(error))
        return run

    def _mask(self, image: File) -> Path | None:
        """Find the brain mask in the image's space, at its resolution if there is one."""
        masks = [
            file
            for file in self._of_same_acquisition(image, "mask", *VOLUME_EXTENSIONS)
            if file.entities.get("desc") == "brain"
            and all(file.entities.get(k) == image.entities.get(k) for k in ("space", "cohort"))
        ]
        masks.sort(key=lambda file: file.entities.get("res") != image.entities.get("res"))
        return masks[0].path if masks else None

    def _of_same_acquisition(self, own: File, suffix: str, *extensions: str) -> Iterator[File]:
        """Yield exact matches, then the files that all its echoes, parts or versions share."""
        siblings = self._by_kind(own.path.parent)[suffix]
        acquired = acquisition(own.entities)
        sharings: list[tuple[str, ...]] = [(), ("echo",), ("part",), ("echo", "part")]
        if versions := unknown_entities(own.entities):
            sharings += [(*shared, *versions) for shared in sharings]
        for shared in sharings:
            if all(key in acquired for key in shared):
                wanted = {key: value for key, value in acquired.items() if key not in shared}
                matches = (file for file, theirs in siblings if theirs == wanted)
                yield from (file for file in matches if file.entities["extension"] in extensions)

    def _inherited(
        self, own: File, suffix: str, root: Path, extension: str = ".json"
    ) -> Iterator[Path]:
        """Follow BIDS inheritance: the nearest folder first, and the most specific name in it."""
        wanted = (
            own.entities | acquisition(own.entities) | {"suffix": suffix, "extension": extension}
        )
        below_root = own.path.absolute().parent.relative_to(self._root)
        for folder in [below_root, *below_root.parents]:
            sidecars = [
                file
                for file, acquired in self._by_kind(root / folder)[suffix]
                if (file.entities | acquired).items() <= wanted.items()
            ]
            yield from (file.path for file in sorted(sidecars, key=lambda f: -len(f.entities)))

    def _borrowed_sidecars(self, own: File) -> Iterator[Path]:
        """Look to the run's other images: older fMRIPrep's surfaces and XCP-D's series need to."""
        siblings = self._of_same_acquisition(own, "bold", ".json")
        others = [file.path for file in sorted(siblings, key=lambda file: -len(file.entities))]
        for raw_root in self._raw_roots:
            others += self._inherited(own, "bold", raw_root)
        return filter(Path.exists, others)  # not the run's own, so they need not be fetched


def _list_by_kind(folder: Path) -> dict[str, list[tuple[File, dict[str, str]]]]:
    """Group a folder's files by their suffix, each with the entities of its acquisition."""
    kinds = defaultdict(list)
    for file in list_folder(folder)[0] if os.access(folder, os.R_OK) else []:
        kinds[file.entities.get("suffix", "")].append((file, acquisition(file.entities)))
    return kinds


def repetition_time(sidecars: Sequence[Path]) -> tuple[float | None, Path | None]:
    """Give the time in seconds and its sidecar, or no time and the link that is unfetched."""
    for path in sidecars:
        if not path.exists():
            return None, path
        content = read_json(path) if path.stat().st_size else {}
        value, frequency = content.get("RepetitionTime"), content.get("SamplingFrequency")
        if value is None and isinstance(frequency, int | float) and frequency > 0:
            value = 1 / frequency
        if value is None:
            continue
        if type(value) not in (int, float) or not 0 < value < 100:
            raise InputError(
                f"{path} gives the RepetitionTime {value!r}. Give it as a number of seconds."
            )
        return float(value), path
    return None, None
