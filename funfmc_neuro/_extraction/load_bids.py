"""Listing a dataset's runs, extracting those that are missing or stale, and loading them."""

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from statistics import multimode
from tempfile import TemporaryDirectory
from typing import Literal

import pandas as pd

from .. import _defaults
from .._atlas.atlas import Atlas, template_of, warn_of_cortex_alone
from .._atlas.load import AtlasLike, load_atlas, pinned
from .._cohort.cohort import Cohort, Exclusion
from .._cohort.provenance import Provenance, as_records
from .._discovery.bids_folders import describe_pipeline
from .._discovery.bids_names import is_surface_space
from .._discovery.companions import Run
from .._discovery.runs import Plan, plan_images, require_readable
from .._discovery.selection import Filters, Labels, Selection
from .._discovery.series_files import repeated_person
from .._support.errors import Accept, InputError, accepting, object_to, warn
from .._support.parallel import map_tasks
from .._support.wording import distinct
from .assembly import CohortRules
from .cache import (
    CachedRun,
    Recipe,
    cached_provenance,
    read_cached_run,
    read_if_fresh,
    table_path,
    write_cached_run,
)
from .denoise import TooFewVolumesError, check_band
from .events import check_seconds
from .images import holds_only_cortex
from .parcel_means import Parcellation
from .steps import Settings, denoise_run

_log = logging.getLogger(__name__)

_SHORTEST_SHARE = 0.9
_FAILURES_SHOWN = 10


def find_runs(
    root: str | os.PathLike[str],
    *,
    task: str | None = None,
    participants: Labels = None,
    sessions: Labels = None,
    runs: Labels = None,
    space: str | None = None,
    filters: Filters = None,
    atlas: AtlasLike = _defaults.ATLAS,
    denoise_strategy: str = _defaults.DENOISE_STRATEGY,
) -> pd.DataFrame:
    """List the images that `load_bids` would use, and why it would not use the rest.

    No image is opened.

    Parameters
    ----------
    root : path
        fMRIPrep's output folder, or a BIDS folder that has it under ``derivatives/``. Or a table
        with one row for each run: ``subject`` and ``path``, and optionally ``session``, ``run``,
        ``t_r``, ``space``, ``confounds``, ``mask`` and ``events``.
    task : str, optional
        Needed if there are several tasks.
    participants, sessions, runs : label or list of labels, optional
        With or without ``sub-``, ``ses-`` and ``run-``. `sessions` is needed if there are several.
    space : str, optional
        A space, or a space and a resolution, as in ``"MNI152NLin6Asym:res-2"``. By default the
        first of MNI152NLin2009cAsym, MNI152NLin6Asym, fsLR and fsaverage that most runs have.
    filters : dict or path, optional
        Further entities, as in ``{"acquisition": "mb3"}``, or a filter file in fMRIPrep's form.
        ``None`` as a value asks for names without that entity, and ``"*"`` for names with it.
    atlas : str, path or Atlas, default="Schaefer200-17"
        Decides which spaces can be used.
    denoise_strategy : str, default="simple"
        Decides whether a run needs a confounds file.

    Returns
    -------
    pandas.DataFrame
        One row for each BOLD image of the selected subjects: ``subject``, ``session``, ``task``,
        ``run``, ``space``, ``path``, ``confounds``, ``mask``, ``used`` and ``reason``.
    """
    selection = Selection(task, participants, sessions, runs, space, filters)
    return plan_images(root, selection, load_atlas(atlas), Settings(denoise_strategy).needs).table()


def load_bids(
    root: str | os.PathLike[str],
    *,
    task: str | None = None,
    participants: Labels = None,
    sessions: Labels = None,
    runs: Labels = None,
    space: str | None = None,
    filters: Filters = None,
    atlas: AtlasLike = _defaults.ATLAS,
    denoise_strategy: str = _defaults.DENOISE_STRATEGY,
    confounds: Sequence[str] | None = None,
    dummy_scans: int | None = None,
    fd_thresh: float | None = None,
    high_pass: float | None = None,
    low_pass: float | None = None,
    regress_events: bool = False,
    standardize: _defaults.Standardize = _defaults.STANDARDIZE,
    min_coverage: float = _defaults.MIN_COVERAGE,
    min_retained: float = _defaults.MIN_RETAINED,
    max_missing: float = _defaults.MAX_MISSING,
    timing: _defaults.Timing = _defaults.TIMING,
    split_sessions: bool = False,
    participants_file: str | os.PathLike[str] | None = None,
    where: str | None = None,
    skip_failed: bool = False,
    accept: Accept = None,
    cache_dir: str | os.PathLike[str] | None = None,
    n_jobs: int | None = 1,
) -> Cohort:
    """Load fMRIPrep's output as denoised parcel series.

    Each run is averaged within parcels, censored, filtered, cleared of confounds and standardized.
    A subject's runs are then joined in time.

    Parameters
    ----------
    root, task, participants, sessions, runs, space, filters
        The runs to load, as in `find_runs`.
    atlas : str, path or Atlas, default="Schaefer200-17"
        Anything that `load_atlas` takes or returns.
    denoise_strategy : {"simple", "simple+gsr", "scrubbing", "compcor", "compcor12", "none"}
        The confounds to regress out. ``simple``, ``scrubbing`` and ``compcor`` are nilearn's.
    confounds : list of str, optional
        Columns to regress out in place of the strategy's. Patterns such as ``"cosine*"`` work.
    dummy_scans : int, optional
        Volumes to censor at the start of each run. Those that fMRIPrep flags always are.
    fd_thresh : float, optional
        Censor volumes with a larger framewise displacement, in mm. ``scrubbing`` defaults to 0.5.
    high_pass, low_pass : float, optional
        Cut-offs of a zero-phase Butterworth filter, in Hz.
    regress_events : bool, default=False
        Also regress out the response to each trial type in the run's ``events.tsv``.
    standardize : {"zscore", "psc", "none"}, default="zscore"
        How each parcel of each run is scaled. ``psc`` is per cent of its mean before denoising.
    min_coverage : float, default=0.5
        A parcel with a smaller share of usable voxels is missing in that run.
    min_retained : float, default=0.5
        A subject with a smaller share of uncensored volumes is excluded.
    max_missing : float, default=0.05
        A parcel that is missing in a larger share of the subjects is dropped.
    timing : {"auto", "locked", "free"}, default="auto"
        ``locked`` takes a time point to be the same moment for everyone, as in a film, and crops
        runs to one length. ``free`` keeps runs of any length, number and repetition time. ``auto``
        is free if the task's name holds "rest", and otherwise locked, unless that would lose much.
    split_sessions : bool, default=False
        Give each person one row for each session, with ``session`` in ``Cohort.participants``.
    participants_file : path, optional
        A table for ``Cohort.participants``, whose columns stand over those of the dataset's own.
    where : str, optional
        Keep only people who meet this condition on those columns, ``mean_fd`` or ``n_censored``,
        such as ``"mean_fd < 0.2 and site != 'B'"``. The others are in ``Cohort.exclusions``.
    skip_failed : bool, default=False
        Go on without the runs that cannot be read, and list them in ``Cohort.exclusions``.
    accept : str or list of str, optional
        Checks to overrule, by the names that their errors give. ``Cohort.provenance`` records them.
    cache_dir : path, optional
        Where to keep each run's parcel means and series, so that another call opens only the images
        that have changed. The command line's output folder serves.
    n_jobs : int, default=1
        Runs to extract at once. -1 uses every core.

    Returns
    -------
    Cohort
        With ``timeseries`` of shape (n_subjects, n_times, n_parcels).
    """
    settings = Settings(
        denoise_strategy=denoise_strategy,
        confounds=confounds,
        dummy_scans=dummy_scans,
        fd_thresh=fd_thresh,
        high_pass=high_pass,
        low_pass=low_pass,
        regress_events=regress_events,
        standardize=standardize,
        min_coverage=min_coverage,
    )
    selection = Selection(task, participants, sessions, runs, space, filters)
    rules = CohortRules(
        min_retained, max_missing, timing=timing, split_sessions=split_sessions, where=where
    )
    # Going through the cache even without one makes the result the same to the last bit.
    scratch = nullcontext(cache_dir) if cache_dir else TemporaryDirectory(prefix="funfmc-")
    with accepting(accept), scratch as folder:
        rules = rules.with_table(participants_file)
        images = ImageDataset(
            Path(root), load_atlas(atlas), selection, settings, rules, skip_failed
        )
        outcomes = images.update_cache(Path(folder), n_jobs)
        return images.cohort(outcomes, Path(cache_dir) if cache_dir else None)


@dataclass(frozen=True)
class Outcome:
    """What became of a run. It is ``excluded`` if the cohort would have left it out anyway."""

    run: Run
    status: Literal["cached", "extracted", "excluded", "failed"]
    cached: CachedRun | None = None
    message: str = ""
    too_short: tuple[int, int] | None = None  # volumes acquired and kept, if those were too few


@dataclass(frozen=True)
class ImageDataset:
    """A folder of preprocessed images, and the steps from it to a cohort."""

    folder: Path
    atlas: Atlas
    selection: Selection = field(default_factory=Selection)
    settings: Settings = field(default_factory=Settings)
    rules: CohortRules = field(default_factory=CohortRules)
    skip_failed: bool = False

    @cached_property
    def plan(self) -> Plan:
        """The runs, found without opening an image."""
        selection = self.rules.widened(self.selection)
        return plan_images(self.folder, selection, self.atlas, self.settings.needs)

    @cached_property
    def used_atlas(self) -> Atlas:
        """The atlas, or only the cortex of a dlabel if any run has no more."""
        return (self._cortex_notes and self.atlas.cortex_alone) or self.atlas

    @cached_property
    def _cortex_notes(self) -> list[str]:
        runs = self.plan.runs if self.atlas.cortex_alone else []
        names = [run.name for run in runs if holds_only_cortex(run.files[0])]
        cause = f"The images of {distinct(names, most=3)} hold no subcortex"
        return [warn_of_cortex_alone(self.atlas, cause)] if names else []

    def preview(self) -> Plan:
        """Give the plan, whose account is told as it is made."""
        return self.plan

    def update_cache(
        self,
        folder: Path,
        n_jobs: int | None = 1,
        label: str | None = None,
        expect_cached: bool = False,
    ) -> list[Outcome]:
        """Extract the runs whose series in `folder` are missing or stale.

        One bad run does not stop the others. With `expect_cached`, replacing series that were made
        with other settings gets a warning.
        """
        if not self.skip_failed:
            require_readable(self.plan.runs)
        plan, atlas, settings = self.plan, self.used_atlas, self.settings
        output_dir = folder.absolute()
        if output_dir.resolve() == plan.root.resolve():
            raise InputError(
                f"{output_dir} is the input, which is never written to. Choose another."
            )
        _check_template(atlas, plan.space)
        if doubt := repeated_person(run.subject for run in plan.runs if not run.is_listed):
            remedy = "If so, list the images in a table of runs, as one subject's sessions."
            object_to("assumed", f"{doubt}. {remedy}")
        entities = atlas.entities | ({"desc": label} if label else {})
        parcellation = Parcellation.from_atlas(pinned(atlas, output_dir), plan.space)

        def look_up(run: Run) -> Outcome | Recipe:
            table = table_path(run, output_dir, entities)
            try:
                require_readable([run])
                check_band(settings.low_pass or settings.high_pass, run.t_r)
                recipe = Recipe(run, table, plan.root, parcellation, settings)
                cached = read_if_fresh(recipe)
                return Outcome(run, "cached", cached) if cached else recipe
            except InputError as error:
                return Outcome(run, "failed", message=str(error))

        found = list(map(look_up, plan.runs))
        tasks = [own for own in found if isinstance(own, Recipe)]
        if expect_cached:
            _warn_of_other_settings(tasks, settings, output_dir)

        _log.info("%d of %d runs need extracting.", len(tasks), len(plan.runs))
        # Inflation, nearly all of a gzipped run's cost, releases the GIL. Threads start at once.
        gzipped = all(run.entities["extension"] == ".nii.gz" for run in plan.runs)
        pool: Literal["threads", "processes"] = "threads" if gzipped else "processes"
        results = map_tasks(_extract_run, tasks, n_jobs=n_jobs, prefer=pool, progress="Extracting")
        extracted = {  # with this process's recipes, which share one copy of the atlas
            recipe: replace(own, cached=own.cached and replace(own.cached, recipe=recipe))
            for recipe, own in zip(tasks, results, strict=True)
        }
        outcomes = [extracted[own] if isinstance(own, Recipe) else own for own in found]
        outcomes = _excuse_short_runs(outcomes, self.rules.min_retained)
        _raise_warnings(outcomes, plan)
        return outcomes

    def cohort(self, outcomes: Sequence[Outcome], scratch_dir: Path | None = None) -> Cohort:
        """Build the cohort from the cached series, recording every run that has none."""
        cached = [outcome.cached for outcome in outcomes if outcome.cached]
        if not self.skip_failed or not cached:
            raise_failures(outcomes)
        if not cached:
            raise InputError(
                f"Every run is excluded: {outcomes[0].run.name} because {outcomes[0].message}. "
                "Censor less, with a larger --fd-thresh or fewer --dummy-scans."
            )
        if failed := [outcome.run.name for outcome in outcomes if outcome.status == "failed"]:
            warn(f"Going on without the runs that failed: {distinct(failed)}.")
        if self.settings.regress_events:
            described = [(own.run.events, own.cached.sidecar) for own in outcomes if own.cached]
            check_seconds(
                [(path, s["NumberOfVolumes"], s["RepetitionTime"]) for path, s in described if path]
            )

        provenance = Provenance(describe_pipeline(self.plan.root) | cached_provenance(cached))
        provenance["account"] = as_records(self.plan.account)
        provenance["notes"] = [*provenance.notes, *self._cortex_notes]
        if "global_signal" in provenance.confounds:
            warn(
                "Global signal regression makes the clusters' factors nearly dependent, which can "
                "unsettle the loadings. Compare with a fit without it."
            )
        return self.rules.build(
            [own.cached.series(own.run) for own in outcomes if own.cached],
            list(self.used_atlas.parcels["name"]),
            self.used_atlas,
            self.settings.standardize,
            provenance,
            [*self.plan.exclusions, *_lost_runs(outcomes, self.plan.root)],
            self.plan.root,
            scratch_dir,
        )


def _check_template(atlas: Atlas, space: str) -> None:
    """Object to a user's volume whose name or grid is that of another template than the images'."""
    if atlas.is_bundled or is_surface_space(space):
        return
    own = template_of(atlas)
    if own.space is None:
        _log.info("%s names no space, and is taken to be in %s", atlas.name, space)
    elif space.partition("+")[0] not in (own.space, "unknown"):
        object_to(
            "atlas_template",
            f"Going by {own.evidence}, the atlas {atlas.name} is in {own.space}. The images are in "
            f"{space}, where borders can lie millimetres away. Use --space {own.space}, or if the "
            f"atlas is in {space}, put space-{space} in its file's name.",
        )


def _warn_of_other_settings(stale: list[Recipe], settings: Settings, output_dir: Path) -> None:
    """Name each setting by which the series that are about to be replaced were made otherwise."""
    now = settings.as_json()
    stored = filter(None, (read_cached_run(recipe.table, unless_damaged=True) for recipe in stale))
    other = [cached.sidecar["Settings"] for cached in stored]
    other = [old for old in other if any(now.get(key, old[key]) != old[key] for key in old)]
    if changes := dict.fromkeys(
        f"--{key.replace('_', '-')} was {_spelt(value)}, and is now {_spelt(now[key])}"
        for old in other
        for key, value in old.items()
        if now.get(key, value) != value
    ):
        warn(
            f"The series of {len(other)} runs in {output_dir.name} were made with other settings, "
            f"and are replaced: {'; '.join(changes)}. If that was not meant, run again with the "
            "participant level's options. --analysis-label keeps both."
        )


def _spelt(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        return " ".join(map(str, value))
    return "not set" if value is None else str(value)


def raise_failures(outcomes: Sequence[Outcome]) -> None:
    """Raise one error that names the failed runs, if there are any."""
    failed = [outcome for outcome in outcomes if outcome.status == "failed"]
    if not failed:
        return
    lines = [f"{len(failed)} of {len(outcomes)} runs failed."]
    lines += [f"  {outcome.run.name}: {outcome.message}" for outcome in failed[:_FAILURES_SHOWN]]
    if rest := failed[_FAILURES_SHOWN:]:
        lines.append(f"  Also: {distinct((outcome.run.name for outcome in rest), most=100)}.")
    lines.append("Mend them and run again, or fit without them with --skip-failed.")
    raise InputError("\n".join(lines))


def _extract_run(recipe: Recipe) -> Outcome:
    run = recipe.run
    try:
        series, description = denoise_run(run, recipe.parcel_means(), recipe.settings)
        cached = write_cached_run(recipe, series, description)
    except TooFewVolumesError as error:
        return Outcome(run, "failed", None, str(error), (error.n_volumes, error.n_kept))
    except InputError as error:
        return Outcome(run, "failed", message=str(error))
    return Outcome(run, "extracted", cached)


def _excuse_short_runs(outcomes: list[Outcome], min_retained: float) -> list[Outcome]:
    """Exclude, rather than fail, an aborted or mostly censored run that could not be denoised."""
    lengths = defaultdict(list)
    for outcome in outcomes:
        if outcome.cached:
            lengths[outcome.run.label].append(outcome.cached.sidecar["NumberOfVolumes"])
    every_length = [length for own in lengths.values() for length in own]

    def excuse(outcome: Outcome) -> Outcome:
        if outcome.too_short is None:
            return outcome
        n_volumes, n_kept = outcome.too_short
        usual = max(multimode(lengths.get(outcome.run.label, every_length)), default=0)
        if n_volumes < _SHORTEST_SHARE * usual:
            reason = f"it has {n_volumes} volumes, under {_SHORTEST_SHARE:.0%} of the usual {usual}"
        elif n_kept < min_retained * n_volumes:
            reason = f"it keeps {n_kept} of {n_volumes} volumes, under {min_retained:.0%}"
        else:
            return outcome
        return replace(outcome, status="excluded", message=reason)

    return [excuse(outcome) for outcome in outcomes]


def _raise_warnings(outcomes: Sequence[Outcome], plan: Plan) -> None:
    """Raise each distinct warning once, in this process, whether the runs are new or cached."""
    runs_by_message = defaultdict(list)
    for exclusion in plan.exclusions:
        runs_by_message[f"Left out, as {exclusion.reason}."].append(exclusion.name)
    for outcome in outcomes:
        if outcome.status == "excluded":
            runs_by_message[f"Left out, as {outcome.message}."].append(outcome.run.name)
        for message in outcome.cached.sidecar["Warnings"] if outcome.cached else []:
            runs_by_message[message].append(outcome.run.name)
    for message, names in runs_by_message.items():
        warn(f"{distinct(names, most=3)}: {message}")


def _lost_runs(outcomes: Sequence[Outcome], root: Path) -> list[Exclusion]:
    """Record each run without series, or its subject if that has no other."""
    present = {outcome.run.subject for outcome in outcomes if outcome.cached}
    lost = []
    for outcome in outcomes:
        run, reason = outcome.run, outcome.message.replace(f"{root}{os.sep}", "")
        if run.subject not in present:
            reason = f"{run.label}: {reason}" if run.label else reason
            lost.append(Exclusion("subject", run.subject, reason))
        elif not outcome.cached:
            lost.append(Exclusion("run", run.name, reason))
    return lost
