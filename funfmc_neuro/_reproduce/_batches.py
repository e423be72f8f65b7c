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

# Raise it when a method's results change. In format 1, `stable` was a single search.
FORMAT_VERSION = 2

_logger = logging.getLogger(__name__)


class Experiment(Protocol):
    """A simulation at one sample size."""

    batch_size: ClassVar[int]

    @property
    def name(self) -> str:
        """Name the experiment's files, and set its random numbers apart from all others."""

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one sample, and give what was measured on it."""

    def upgrade(self, rng: np.random.Generator, stored: np.ndarray) -> np.ndarray:
        """Measure again, on the same sample, whatever is out of date in a replicate of format 1."""


class Batch(NamedTuple):
    """Some of an experiment's replicates."""

    experiment: Experiment
    seed: int
    number: int

    @property
    def file_name(self) -> str:
        """Tell the batch from any other in the same folder."""
        return f"{self.experiment.name}_seed-{self.seed}_batch-{self.number}.npz"

    def generators(self) -> list[np.random.Generator]:
        """Give each replicate its own random numbers."""
        key = [self.seed, zlib.crc32(self.experiment.name.encode()), self.number]
        return np.random.default_rng(key).spawn(self.experiment.batch_size)


class _Stored(NamedTuple):
    replicates: np.ndarray
    is_current: bool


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
    stored = {batch: _read(folder / batch.file_name) for batch in interleaved}
    results = {b: kept.replicates for b, kept in stored.items() if kept and kept.is_current}
    if results:
        _logger.info("%s: %d of %d batches are already done.", progress, len(results), len(stored))
    if n_old := sum(map(bool, stored.values())) - len(results):
        _logger.info("%s: bringing %d batches of an earlier release up to date.", progress, n_old)
    work = [(batch, kept) for batch, kept in stored.items() if batch not in results]
    computed = map_tasks(_complete, work, n_jobs=n_jobs, prefer="processes", progress=progress)
    for result, (batch, _) in zip(computed, work, strict=True):
        _write(folder / batch.file_name, result)
        results[batch] = result
    return [np.concatenate([results[batch] for batch in row]) for row in batches]


def _complete(work: tuple[Batch, _Stored | None]) -> np.ndarray:
    batch, old = work
    if old is None:
        return _compute(batch)
    pairs = zip(batch.generators(), old.replicates, strict=False)
    return np.array([batch.experiment.upgrade(*pair) for pair in pairs])


def _compute(batch: Batch) -> np.ndarray:
    return np.array([batch.experiment.replicate(rng) for rng in batch.generators()])


def _write(path: Path, replicates: np.ndarray) -> None:
    with atomic_path(path) as temporary:
        np.savez(
            temporary, format_version=FORMAT_VERSION, software=__version__, replicates=replicates
        )


def _read(path: Path) -> _Stored | None:
    """Give a batch's replicates, or None if it is absent or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                return _Stored(stored["replicates"], version == FORMAT_VERSION)
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        return None
    raise InputError(
        f"{path} has format version {version}, and funfmc-neuro {__version__} reads up to "
        f"{FORMAT_VERSION}. Upgrade funfmc-neuro, or choose another output folder."
    )
