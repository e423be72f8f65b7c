"""What a plan establishes before any series is opened, for the account of what was read."""

from collections import Counter
from collections.abc import Sequence

from ..._atlas import Atlas
from ..._cohort import Basis, Finding, listed
from ..._wording import count
from ._folders import VOLUME_EXTENSIONS
from ._names import atlas_space
from ._run import Run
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
    return [Finding("run", decision, "name", evidence), *mixed_versions([r.entities for r in runs])]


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
