"""Fits to many halves at each number of clusters, with more of them where the verdict is close."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._parallel import map_tasks
from .._clusters import Clusters
from .._replication import split_cosines
from ._halves import MAX_BLOCKS, Halves
from ._pure_search import search
from ._subspace import Subspace

# A weak cluster's cosines fall in two heaps, between which a median would jump. So it is the mean.
REPLICATES = 0.85
CONSENSUS_SPLITS = 40
MOST_SPLITS = MAX_BLOCKS - 1

_FEWEST_SPLITS = 4
_CLEAR = 3  # standard errors from the line
_LEAST_SPREAD = 0.03  # which a few splits may understate
_BATCH_BYTES = 2**23


@dataclass(eq=False)
class Candidate:
    """One number of clusters: the whole sample's fit, and the halves' fits so far, in pairs."""

    whole: Clusters
    halves: list[Clusters] = field(default_factory=list)
    cosines: list[np.ndarray] = field(default_factory=list)  # (K,) for each split
    explained: list[float] = field(default_factory=list)  # of the other half, for each half
    null_variances: list[float] = field(default_factory=list)  # for each split

    @property
    def reproducibility(self) -> np.ndarray:
        """Each cluster's mean cosine between the halves of a split."""
        return np.mean(self.cosines, axis=0)

    @property
    def error(self) -> float:
        """How far the weakest cluster's reproducibility might be from that over all splits."""
        weakest = np.array(self.cosines)[:, self.reproducibility.argmin()]
        return max(float(weakest.std(ddof=1)), _LEAST_SPREAD) / np.sqrt(len(weakest))

    @property
    def margin(self) -> float:
        """How far that is above the line, in those errors."""
        return float(self.reproducibility.min() - REPLICATES) / self.error


def fit_candidates(
    halves: Halves, ranks: Sequence[int], n_splits: int, tolerance: float, n_jobs: int | None
) -> list[Candidate]:
    """Give every rank `n_splits` splits, and a consensus's worth unless it clearly fails."""
    whole = Subspace.of(halves.whole()[None], max(ranks))
    candidates = {k: Candidate(search(whole.principal_axes(k), tolerance)[0]) for k in ranks}
    enough = max(n_splits, CONSENSUS_SPLITS)
    first = enough if len(ranks) == 1 else max(n_splits, _FEWEST_SPLITS)
    stages = {first, max(first, enough // 2), enough, max(enough, MOST_SPLITS)}
    step = max(1, _BATCH_BYTES // (2 * whole.shared.nbytes))
    undecided, done = list(ranks), 0
    for stage in sorted(stages) if len(halves.design) else []:
        n_batches = max(2, -(-(stage - done) // step))
        parts = np.array_split(np.arange(done, stage), min(n_batches, stage - done))
        batches = [range(part[0], part[-1] + 1) for part in parts]
        fit = partial(_fit_batch, halves, {k: candidates[k].whole for k in undecided}, tolerance)
        for batch in map_tasks(fit, batches, n_jobs=n_jobs, progress="Half-samples"):
            for k, more in batch.items():
                for name in ("halves", "cosines", "explained", "null_variances"):
                    getattr(candidates[k], name).extend(getattr(more, name))
        highest = _CLEAR if stage >= enough else np.inf
        undecided, done = [k for k in undecided if -_CLEAR < candidates[k].margin < highest], stage
        if not undecided:
            break
    return list(candidates.values())


def _fit_batch(
    halves: Halves, wholes: dict[int, Clusters], tolerance: float, splits: range
) -> dict[int, Candidate]:
    subspace = Subspace.of(halves.traces(splits), max(wholes))
    null_variances = subspace.null_variances()
    found = {}
    for rank, whole in wholes.items():
        axes = subspace.principal_axes(rank)
        stack = search(axes, tolerance)
        fits = [stack[sample] for sample in range(len(axes))]
        cosines = split_cosines(whole, list(zip(fits[::2], fits[1::2], strict=True)))
        explained = subspace.explained_in_partner(axes)
        found[rank] = Candidate(whole, fits, list(cosines), list(explained), list(null_variances))
    return found
