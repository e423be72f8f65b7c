"""One run, as an image or as parcel series, with the files that go with it."""

from dataclasses import dataclass
from pathlib import Path

from ..._cohort import run_name
from ._names import run_label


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
