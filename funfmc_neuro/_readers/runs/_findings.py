"""What a plan establishes before any series is opened, for the account of what was read."""

from collections import Counter
from collections.abc import Sequence

from ..._atlas import Atlas
from ..._cohort import Basis, Finding, listed
from ..._wording import count
from ._folders import VOLUME_EXTENSIONS
from ._names import atlas_space, run_label
from ._run import Run
from ._series_files import is_our_own
from ._versions import mixed_versions


def count_runs(runs: Sequence[tuple[str, str]]) -> str:
    """Say how many of these pairs of subject and label each person has, and their labels."""
    counts = Counter(subject for subject, _ in runs).values()
    each = count(max(counts), "run") if len(set(counts)) == 1 else f"up to {max(counts)} runs"
    labels = {label for _, label in runs if label}
    return f"{each} for each person" + (f" ({listed(labels, 6)})" if labels else "")


def run_findings(runs: Sequence[Run], is_listed: bool = False) -> list[Finding]:
    """Say how many runs each person has, and what tells them apart."""
    decision = count_runs([(run.subject, run.label) for run in runs])
    if is_listed:
        return [Finding("run", decision, "option", "the table of runs")]
    evidence = "the files' names" if any(run.label for run in runs) else "each having one file"
    doubts = [*mixed_versions([run.entities for run in runs]), *_possibly_joined(runs)]
    return [Finding("run", decision, "name", evidence), *doubts]


def _possibly_joined(runs: Sequence[Run]) -> list[Finding]:
    """Notice a run with no number beside several numbered ones, which it may repeat.

    Neither fMRIPrep nor funfmc-neuro ever joins runs.
    """
    parts = Counter(
        (run.subject, run_label({k: v for k, v in run.entities.items() if k not in left_out}))
        for run in runs
        for left_out in ({"run"}, {"dir"}, {"run", "dir"})
        if left_out <= run.entities.keys()
    )
    for run in runs:
        is_fmripreps = run.entities.get("suffix") == "bold" and (
            run.entities.get("desc", "preproc") == "preproc" or "AROMA" in run.entities["desc"]
        )
        if parts[run.subject, run.label] > 1 and not is_fmripreps and not is_our_own(run.files[0]):
            decision = f"{run.files[0].name} is taken to be a run of its own, beside labelled ones"
            remedy = "If it joins those, choose them with --run-id or --bids-filter-file."
            return [Finding("run", decision, "assumed", remedy)]
    return []


def image_findings(run: Run, atlas: Atlas, basis: Basis, evidence: str) -> list[Finding]:
    """Say where an image has its time, and how its space, and so its parcels, came to be known."""
    is_volume, space = run.entities["extension"] in VOLUME_EXTENSIONS, atlas_space(run.entities)
    axis, kind = ("the fourth dimension", "NIfTI") if is_volume else ("the series of maps", "")
    kind = kind or ("GIFTI" if run.entities["extension"] == ".func.gii" else "CIFTI")
    decision = (
        f"means within those of {atlas.name}, in {'its space' if space == 'unknown' else space}"
    )
    if basis == "assumed":
        decision = f"The images are taken to be in {space}, where {atlas.name} is laid over them"
    return [
        Finding("axis", axis, "format", f"the {kind} format"),
        Finding("parcels", decision, basis, evidence),
    ]
