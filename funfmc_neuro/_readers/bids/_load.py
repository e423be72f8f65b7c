"""The public doors: list a dataset's runs, and load them as a cohort."""

import contextlib
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..._atlas import Atlas, load_atlas
from ..._cohort import Cohort, Exclusion, Standardize, build_cohort
from ..._errors import InputError, warn
from ._cache import cached_provenance
from ._extract import Outcome, extract_runs, raise_failures
from ._folders import describe_pipeline
from ._names import listed, run_key
from ._plan import Plan, plan_runs
from ._selection import Filters, Labels, Selection
from ._settings import Extraction


def find_runs(
    root: str | os.PathLike[str],
    *,
    task: str | None = None,
    participants: Labels = None,
    sessions: Labels = None,
    runs: Labels = None,
    space: str | None = None,
    filters: Filters = None,
    atlas: str | os.PathLike[str] | Atlas = "Schaefer200-17",
    denoise_strategy: str = "simple",
) -> pd.DataFrame:
    """List the images that `load_bids` would use, and why it would not use the rest.

    No image is opened.

    Parameters
    ----------
    root : path
        fMRIPrep's output folder, or a BIDS folder that has it under ``derivatives/``.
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
    extraction = Extraction(load_atlas(atlas), denoise_strategy=denoise_strategy)
    return plan_runs(root, selection, extraction).table


def load_bids(
    root: str | os.PathLike[str],
    *,
    task: str | None = None,
    participants: Labels = None,
    sessions: Labels = None,
    runs: Labels = None,
    space: str | None = None,
    filters: Filters = None,
    atlas: str | os.PathLike[str] | Atlas = "Schaefer200-17",
    denoise_strategy: str = "simple",
    confounds: Sequence[str] | None = None,
    dummy_scans: int | None = None,
    fd_thresh: float | None = None,
    high_pass: float | None = None,
    low_pass: float | None = None,
    standardize: Standardize = "zscore",
    min_coverage: float = 0.5,
    min_retained: float = 0.5,
    max_missing: float = 0.05,
    skip_failed: bool = False,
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
        Volumes to censor at the start of each run. By default, those that fMRIPrep flagged.
    fd_thresh : float, optional
        Censor volumes with a larger framewise displacement, in mm. ``scrubbing`` defaults to 0.5.
    high_pass, low_pass : float, optional
        Cut-offs of a zero-phase Butterworth filter, in Hz.
    standardize : {"zscore", "psc", "none"}, default="zscore"
        How each parcel of each run is scaled. ``psc`` is per cent of its mean before denoising.
    min_coverage : float, default=0.5
        A parcel with a smaller share of usable voxels is missing in that run.
    min_retained : float, default=0.5
        A subject with a smaller share of uncensored volumes is excluded.
    max_missing : float, default=0.05
        A parcel that is missing in a larger share of the subjects is dropped.
    skip_failed : bool, default=False
        Go on without the runs that cannot be read, and list them in ``Cohort.exclusions``.
    cache_dir : path, optional
        Where to keep each run's series, so that another call reads only what has changed. The
        command line's output folder serves.
    n_jobs : int, default=1
        Runs to extract at once. -1 uses every core.

    Returns
    -------
    Cohort
        With ``timeseries`` of shape (n_subjects, n_times, n_parcels).
    """
    extraction = Extraction(
        load_atlas(atlas),
        denoise_strategy=denoise_strategy,
        confounds=confounds,
        dummy_scans=dummy_scans,
        fd_thresh=fd_thresh,
        high_pass=high_pass,
        low_pass=low_pass,
        standardize=standardize,
        min_coverage=min_coverage,
    )
    plan = plan_runs(
        root, Selection(task, participants, sessions, runs, space, filters), extraction
    )
    if not skip_failed:
        plan.require_inputs()
    # Going through the cache even without one makes the result the same to the last bit.
    with contextlib.ExitStack() as stack:
        folder = cache_dir or stack.enter_context(tempfile.TemporaryDirectory(prefix="funfmc-"))
        outcomes = extract_runs(plan, extraction, folder, min_retained=min_retained, n_jobs=n_jobs)
        return cohort_from_outcomes(
            outcomes,
            plan,
            extraction,
            skip_failed=skip_failed,
            min_retained=min_retained,
            max_missing=max_missing,
            scratch_dir=Path(cache_dir) if cache_dir else None,
        )


def cohort_from_outcomes(
    outcomes: Sequence[Outcome],
    plan: Plan,
    extraction: Extraction,
    *,
    skip_failed: bool = False,
    min_retained: float = 0.5,
    max_missing: float = 0.05,
    scratch_dir: Path | None = None,
) -> Cohort:
    """Build the cohort from the cached series, recording every run that has none."""
    cached = [outcome.cached for outcome in outcomes if outcome.cached]
    if not skip_failed or not cached:
        raise_failures(outcomes)
    if not cached:
        raise InputError(
            f"Every run is excluded: {outcomes[0].run.name} because {outcomes[0].message}. "
            "Censor less, with a larger --fd-thresh or fewer --dummy-scans."
        )
    if failed := [outcome.run.name for outcome in outcomes if outcome.status == "failed"]:
        warn(f"Going on without the runs that failed: {listed(failed)}.")

    provenance = describe_pipeline(plan.root) | cached_provenance(cached)
    if "global_signal" in provenance["confounds"]:
        warn(
            "Global signal regression makes the clusters' factors nearly dependent, which can "
            "unsettle the loadings. Compare with a fit without it."
        )
    return build_cohort(
        [run.series() for run in cached],
        labels=list(extraction.atlas.parcels["name"]),
        atlas=extraction.atlas,
        # The series are already scaled. Only z-scores need renewing, once runs are cropped.
        standardize="zscore" if extraction.settings.standardize == "zscore" else "none",
        min_retained=min_retained,
        max_missing=max_missing,
        exclusions=[*plan.exclusions, *_lost_runs(outcomes, plan.root)],
        provenance=provenance,
        scratch_dir=scratch_dir,
    )


def _lost_runs(outcomes: Sequence[Outcome], root: Path) -> list[Exclusion]:
    """Record each run without series, or its subject if that has no other."""
    present = {outcome.run.entities["sub"] for outcome in outcomes if outcome.cached}
    lost = []
    for outcome in outcomes:
        if not outcome.cached:
            reason = outcome.message.replace(f"{root}{os.sep}", "")
            subject, label = run_key(outcome.run.entities)
            if outcome.run.entities["sub"] in present:
                lost.append(Exclusion("run", outcome.run.name, reason))
            else:
                lost.append(
                    Exclusion("subject", subject, f"{label}: {reason}" if label else reason)
                )
    return lost
