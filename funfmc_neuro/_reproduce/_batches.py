"""Replicates in batches that are kept on disk, so that a stopped study goes on where it was."""

import logging
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from .._errors import InputError
from .._files import atomic_path
from .._parallel import map_tasks
from .._version import __version__

FORMAT_VERSION = 1

_logger = logging.getLogger(__name__)


class Experiment(Protocol):
    """A simulation at one sample size."""

    batch_size: ClassVar[int]

    @property
    def name(self) -> str:
        """Name the experiment's files, and set its random numbers apart from all others."""

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one sample, and give what was measured on it."""


class Batch(NamedTuple):
    """Some of an experiment's replicates."""

    experiment: Experiment
    seed: int
    number: int

    @property
    def file_name(self) -> str:
        """Tell the batch from any other in the same folder."""
        return f"{self.experiment.name}_seed-{self.seed}_batch-{self.number}.npz"


def run_replicates(
    experiments: Sequence[Experiment],
    n_batches: int,
    folder: Path,
    *,
    seed: int,
    n_jobs: int | None,
    progress: str,
) -> list[np.ndarray]:
    """Stack each experiment's replicates, computing only the batches that `folder` lacks."""
    batches = [[Batch(each, seed, number) for number in range(n_batches)] for each in experiments]
    # Interleaved, so that the progress bar's estimate holds from the start.
    interleaved = [batch for row in zip(*batches, strict=True) for batch in row]
    results = {batch: _read(folder / batch.file_name) for batch in interleaved}
    missing = [batch for batch, result in results.items() if result is None]
    if n_kept := len(results) - len(missing):
        _logger.info("%s: %d of %d batches are already done.", progress, n_kept, len(results))
    computed = map_tasks(_compute, missing, n_jobs=n_jobs, prefer="processes", progress=progress)
    for result, batch in zip(computed, missing, strict=True):
        _write(folder / batch.file_name, result)
        results[batch] = result
    return [np.concatenate([results[batch] for batch in row]) for row in batches]


def _compute(batch: Batch) -> np.ndarray:
    experiment = batch.experiment
    rng = np.random.default_rng([batch.seed, zlib.crc32(experiment.name.encode()), batch.number])
    return np.array([experiment.replicate(child) for child in rng.spawn(experiment.batch_size)])


def _write(path: Path, replicates: np.ndarray) -> None:
    with atomic_path(path) as temporary:
        np.savez(
            temporary, format_version=FORMAT_VERSION, software=__version__, replicates=replicates
        )


def _read(path: Path) -> np.ndarray | None:
    """Give a batch's replicates, or None if it is absent, damaged or from another release."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                return stored["replicates"] if stored["software"] == __version__ else None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        return None
    raise InputError(
        f"{path} has format version {version}, and funfmc-neuro {__version__} reads up to "
        f"{FORMAT_VERSION}. Upgrade funfmc-neuro, or choose another output folder."
    )
