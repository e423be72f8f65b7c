"""The runs that a selection leads to, found from names and sidecars alone."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..._cohort import Exclusion, natural_key
from ..._errors import InputError
from ..._limits import check_size
from ._companions import Sidecars, find_mask, find_table, is_companion
from ._folders import IMAGE_EXTENSIONS, File, find_derivatives, walk
from ._names import listed, run_key, shared_entities
from ._preference import atlas_space, choose_images, is_denoised
from ._selection import Selection
from ._settings import Extraction, Settings

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """One run's image, or its two hemispheres, with the files that its extraction reads."""

    entities: dict[str, str]
    images: tuple[Path, ...]
    mask: Path | None = None
    confounds: Path | None = None
    confounds_sidecar: Path | None = None
    outliers: Path | None = None
    t_r: float | None = None
    unfetched: tuple[Path, ...] = ()
    defect: str = ""

    @property
    def name(self) -> str:
        """The subject and the run's label, as in ``sub-01_run-2``."""
        return "_".join(filter(None, run_key(self.entities)))

    @property
    def inputs(self) -> list[Path]:
        """Every file that the series depend on, apart from the sidecar that gave `t_r`."""
        companions = [self.mask, self.confounds, self.confounds_sidecar, self.outliers]
        return [*self.images, *filter(None, companions)]

    @property
    def problem(self) -> str:
        """Why the run cannot be extracted as things stand, if so."""
        return _unfetched_message(self.unfetched) if self.unfetched else self.defect


@dataclass(frozen=True, eq=False)
class Plan:
    """The runs to extract, in order, and a table that accounts for every image found."""

    root: Path
    runs: list[Run]
    table: pd.DataFrame
    exclusions: list[Exclusion]

    @property
    def space(self) -> str:
        """The space of all runs."""
        return atlas_space(self.runs[0].entities)

    @property
    def entities(self) -> dict[str, str]:
        """The entities that all runs share, for the names of group outputs."""
        return shared_entities([run.entities for run in self.runs])

    def require_inputs(self) -> None:
        """Refuse to start when files are known to be missing."""
        if unfetched := [path for run in self.runs for path in run.unfetched]:
            raise InputError(_unfetched_message(unfetched))
        if defective := [run for run in self.runs if run.defect]:
            others = listed(run.name for run in defective[1:])
            more = f" These runs cannot be read either: {others}." if defective[1:] else ""
            raise InputError(defective[0].defect + more)


def plan_runs(root: str | os.PathLike[str], selection: Selection, extraction: Extraction) -> Plan:
    """Choose one image of each selected run and find its companions, without opening an image."""
    root = find_derivatives(Path(root).absolute())
    found: list[File] = []
    companions: dict[Path, list[File]] = {}
    for files in filter(None, walk(root, selection.wants_subject)):
        found += filter(_looks_like_bold, files)
        companions[files[0].path.parent] = list(filter(is_companion, files))
    misnamed = {file.path: why for file in found if (why := _misnamed(file, root))}
    named = [file for file in found if file.path not in misnamed]
    selection.check([file.entities for file in named], root)

    reasons = {file.path: why for file in named if (why := selection.rejects(file.entities))}
    selected = [file for file in named if file.path not in reasons]
    chosen, passed_over = choose_images(selected, extraction.atlas, selection, root)
    check_size(root, n_subjects=len({images[0].entities["sub"] for images in chosen}))

    sidecars = Sidecars(root)
    runs = [
        _assemble(images, companions[images[0].path.parent], sidecars, extraction.settings)
        for images in chosen
    ]
    _log.info("Found %d runs in %s, like %s.", len(runs), root, runs[0].images[0].name)
    lost = _lost_runs(selected, runs, passed_over)
    lost += _unmatched_subjects(named, selected, selection)
    lost += [Exclusion("run", path.name, why) for path, why in misnamed.items()]
    return Plan(root, runs, _tabulate(found, runs, misnamed | reasons | passed_over), lost)


def _looks_like_bold(file: File) -> bool:
    if file.entities:
        return file.is_bold
    name = file.path.name
    return name.startswith("sub-") and name.endswith(tuple(f"_bold{e}" for e in IMAGE_EXTENSIONS))


def _misnamed(file: File, root: Path) -> str:
    if not file.entities:
        return "its name is not BIDS: labels may hold only letters and digits"
    for folder in file.path.parent.relative_to(root).parts:
        key, _, label = folder.partition("-")
        if label and file.entities.get(key) != label:
            return f"its name does not match its folder, {folder}"
    return ""


def _assemble(
    images: list[File], siblings: list[File], sidecars: Sidecars, settings: Settings
) -> Run:
    image, defect = images[0], ""
    extension, denoised = image.entities["extension"], is_denoised(image.entities)
    if extension != ".func.gii":
        images = [image]
    elif [file.entities.get("hemi") for file in images] != ["L", "R"]:
        defect = f"{image.path} needs one hemi-L and one hemi-R file. Restore the missing one."

    confounds = sidecar = None
    if (settings.regresses and not denoised) or settings.fd_thresh:
        confounds = find_table(image, siblings)
        if confounds is None:
            defect = (
                f"{image.path} has no confounds file (*_desc-confounds_timeseries.tsv) beside it. "
                "Restore that file, or use --denoise-strategy none without --fd-thresh."
            )
        elif "compcor" in settings.denoise_strategy:
            sidecar = confounds.with_suffix(".json")
            sidecar = sidecar if os.path.lexists(sidecar) else None
    mask = find_mask(image, siblings) if extension in (".nii", ".nii.gz") else None
    outliers = find_table(image, siblings, outliers=True) if denoised else None
    try:
        t_r, timing = sidecars.repetition_time(image)
    except InputError as error:
        t_r, timing, defect = None, None, str(error)

    paths = tuple(file.path for file in images)
    needed = filter(None, [*paths, mask, confounds, sidecar, outliers, timing])
    unfetched = tuple(path for path in needed if not path.exists())
    return Run(image.entities, paths, mask, confounds, sidecar, outliers, t_r, unfetched, defect)


def _lost_runs(selected: list[File], runs: list[Run], reasons: dict[Path, str]) -> list[Exclusion]:
    """Record the selected runs of which no image is used."""
    planned = {run_key(run.entities) for run in runs}
    lost = {
        key: reasons[file.path]
        for file in selected
        if (key := run_key(file.entities)) not in planned
    }
    subjects = {subject for subject, _ in planned}
    return [
        Exclusion("run", f"{subject}_{label}", f"it has no usable image: {why}")
        if subject in subjects
        else Exclusion("subject", subject, f"it has no usable image: {why}")
        for (subject, label), why in lost.items()
    ]


def _unmatched_subjects(
    named: list[File], selected: list[File], selection: Selection
) -> list[Exclusion]:
    """Record the subjects who were asked for by name, and have no run of the selected kind."""
    labels = {file.entities["sub"] for file in named} - {file.entities["sub"] for file in selected}
    subjects = [f"sub-{label}" for label in sorted(labels) if selection.wants_subject(label)]
    reason = "it has no run that meets the selection"
    if selection.chooses("sub"):
        return [Exclusion("subject", subject, reason) for subject in subjects]
    if subjects:
        _log.info("%d subjects have no run that is selected: %s.", len(subjects), listed(subjects))
    return []


def _tabulate(found: list[File], runs: list[Run], reasons: dict[Path, str]) -> pd.DataFrame:
    run_of = {path: run for run in runs for path in run.images}
    rows = []
    for path, entities in sorted(found, key=lambda file: natural_key(file.path.name)):
        run = run_of.get(path)
        reason = run.problem if run else reasons.get(path, "it repeats another file")
        rows.append(
            {
                "subject": f"sub-{entities['sub']}" if entities else None,
                "session": entities.get("ses"),
                **{key: entities.get(key) for key in ("task", "run", "space")},
                "path": path,
                "confounds": run.confounds if run else None,
                "mask": run.mask if run else None,
                "used": not reason,
                "reason": reason,
            }
        )
    return pd.DataFrame(rows)


def _unfetched_message(links: Sequence[Path]) -> str:
    return (
        f"These links have no content: {listed(map(str, links), limit=20)}. "
        "Fetch them with `datalad get`."
    )
