"""What the user asks of a job, whatever its input."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import _defaults


@dataclass(frozen=True)
class Analysis:
    """The model, the results wanted from it, and where they go. See the commands' help."""

    output_dir: Path
    command: str  # as typed, for the record
    model: dict[str, Any] = field(default_factory=dict)  # options of `FunFMC`
    threshold: float = _defaults.THRESHOLD
    cluster_names: Sequence[tuple[int, str]] = ()  # by number, in place of those from the loadings
    family_column: str | None = None
    compare_column: str | None = None
    formulas: Sequence[str] = ()
    participants_file: Path | None = None
    n_resamples: int | None = None
    label: str | None = None
    n_jobs: int = -1
