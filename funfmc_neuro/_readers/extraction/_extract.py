"""Extracting the runs of a plan that are missing or stale, side by side."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import multimode
from typing import Literal

from ..._atlas import Atlas
from ..._cohort import listed
from ..._errors import InputError, warn
from ..._parallel import map_tasks
from ..denoise import check_band
from ..images import Parcellation
from ..runs import Plan, Run, require_readable
from ._cache import CachedRun, read_cached_run, read_if_fresh, write_cached_run
from ._recipe import Recipe, make_recipe, table_path
from ._settings import Settings
from ._steps import ShortRunError, denoise_run

_log = logging.getLogger(__name__)

_SHORTEST_SHARE = 0.9
_FAILURES_SHOWN = 10


@dataclass(frozen=True)
class Outcome:
    """What became of a run. It is ``excluded`` if the cohort would have left it out anyway."""

    run: Run
    status: Literal["cached", "extracted", "excluded", "failed"]
    cached: CachedRun | None = None
    message: str = ""
    too_short: tuple[int, int] | None = None  # volumes acquired and kept, if those were too few


def extract_runs(
    plan: Plan,
    atlas: Atlas,
    settings: Settings,
    output_dir: Path,
    label: str | None,
    min_retained: float,
    n_jobs: int | None,
    expect_cached: bool = False,
) -> list[Outcome]:
    """Bring every run's cached series up to date. One bad run does not stop the others.

    With `expect_cached`, replacing series that were made with other settings gets a warning.
    """
    output_dir = output_dir.absolute()
    if output_dir.resolve() == plan.root.resolve():
        raise InputError(f"{output_dir} is the input, which is never written to. Choose another.")
    entities = atlas.entities | ({"desc": label} if label else {})
    parcellation = Parcellation.from_atlas(atlas.pinned(output_dir), plan.space)

    def look_up(run: Run) -> Outcome | Recipe:
        table = table_path(run, output_dir, entities)
        try:
            require_readable([run])
            check_band(settings.low_pass or settings.high_pass, run.t_r)
            recipe = make_recipe(run, table, plan.root, parcellation, settings)
            return Outcome(run, "cached", cached) if (cached := read_if_fresh(recipe)) else recipe
        except InputError as error:
            return Outcome(run, "failed", message=str(error))

    found = list(map(look_up, plan.runs))
    by_name = {own.run.name: own for own in found if isinstance(own, Outcome)}
    tasks = [own for own in found if isinstance(own, Recipe)]
    if expect_cached:
        _warn_of_other_settings(tasks, settings, output_dir)

    _log.info("%d of %d runs need extracting.", len(tasks), len(plan.runs))
    extract = partial(_extract_run, parcellation=parcellation, settings=settings)
    # Inflation, nearly all of a gzipped run's cost, releases the GIL, and threads start at once.
    gzipped = all(run.entities["extension"] == ".nii.gz" for run in plan.runs)
    pool: Literal["threads", "processes"] = "threads" if gzipped else "processes"
    results = map_tasks(extract, tasks, n_jobs=n_jobs, prefer=pool, progress="Extracting")
    by_name |= {outcome.run.name: outcome for outcome in results}

    outcomes = _excuse_short_runs([by_name[run.name] for run in plan.runs], min_retained)
    _raise_warnings(outcomes, plan)
    return outcomes


def _warn_of_other_settings(stale: list[Recipe], settings: Settings, output_dir: Path) -> None:
    """Name each setting by which the series that are about to be replaced were made otherwise."""
    now = settings.as_json()
    changes: dict[str, None] = {}
    n_runs = 0
    for recipe in stale:
        with suppress(InputError):  # Extraction mends or reports a damaged sidecar.
            if cached := read_cached_run(recipe.table):
                own = [
                    f"--{key.replace('_', '-')} was {_spelt(value)}, and is now {_spelt(now[key])}"
                    for key, value in cached.sidecar["Settings"].items()
                    if now.get(key, value) != value
                ]
                changes |= dict.fromkeys(own)
                n_runs += bool(own)
    if changes:
        warn(
            f"The series of {n_runs} runs in {output_dir.name} were made with other settings, and "
            f"are replaced: {'; '.join(changes)}. If that was not meant, run again with the "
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
        lines.append(f"  Also: {listed((outcome.run.name for outcome in rest), limit=100)}.")
    lines.append("Mend them and run again, or fit without them with --skip-failed.")
    raise InputError("\n".join(lines))


def _extract_run(recipe: Recipe, parcellation: Parcellation, settings: Settings) -> Outcome:
    run = recipe.run
    try:
        extracted = denoise_run(run, recipe.parcel_means(parcellation), settings)
        cached = write_cached_run(recipe, extracted, parcellation.names)
    except ShortRunError as error:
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
        warn(f"{listed(names, limit=3)}: {message}")
