"""The stable method: a consensus of searches in many halves, with K by replication."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np

from .._support.errors import NoClustersError
from .._support.parallel import map_tasks
from .._support.wording import join_words
from .checks import (
    BEYOND_CHANCE,
    FEWER_CLUSTERS,
    REPLICATES,
    Check,
    Tested,
    check_reproducibility,
    replicating,
    round_score,
)
from .clusters import (
    Clusters,
    Estimate,
    Fit,
    averaging_matrix,
    match_columns,
    split_cosines,
)
from .consensus import (
    MOST_SPLITS,
    ConsensusMethod,
    Filtered,
    aligned,
    check_consensus,
    conclude,
    pick_pure_sets,
    pure_covariance_z,
    split_errors,
)
from .halves import Halves
from .method import Account
from .subspace import Subspace, varimax_start, vertex_start

# The search for pure parcels
_MAX_PASSES = 10

# The choice of K
_CONSENSUS_SPLITS = 40
_FEWEST_SPLITS = 4
_CLEAR, _CLOSE = 3, 2  # standard errors from the mark
_LEAST_SPREAD = 0.03  # which a few splits may understate

# The consensus
_LEAST_VARIANCE_KEPT = 0.5


@dataclass(frozen=True)
class Stable(ConsensusMethod):
    """See `FunFMC` for the options."""

    purity_tolerance: float

    def fit_halves(self, data: Filtered) -> Fit:
        traces = data.halves.whole()
        ranks = list(range(1, self.most_clusters(len(traces)) + 1))
        if self.n_clusters != "auto":
            ranks = [self.n_clusters]
        tried = _fit_candidates(data, ranks, self.n_splits, self.purity_tolerance)
        selection = _select(tried, traces) if self.n_clusters == "auto" else {}
        passed = compress(tried, selection.get("replicates", [True]))
        *coarser, fit = [_reach_consensus(candidate, data) for candidate in passed]
        return replace(fit, selection=selection, resolutions={c.n_clusters: c for c in coarser})

    def search_like(self, fit: Fit) -> Callable[[np.ndarray], Clusters]:
        return partial(_fit_resample, fit.n_clusters, self.purity_tolerance)

    def describe(self, fit: Fit) -> Account:
        steps = [*self.describe_input(fit), self.describe_search()]
        n_splits = len(fit.errors)
        if np.isfinite(fit.reproducibility).all():
            steps.append(
                f"That search was repeated in both halves of {n_splits} splits of the subjects, "
                "and the loadings are the mean of those fits, with pure parcels set to ±1 and 0."
            )
        return Account(
            name="the “stable” method, which is funfmc-neuro's own estimator of that model and is "
            "not part of the paper",
            steps=[*steps, self.describe_choice(fit, "mean")],
            errors="the differences between the halves of each split (balanced repeated "
            "replication), less the part that averaging removes {WANG_LINDSAY}",
            reproducibility=f"a mean over {n_splits} splits",
        )

    def checks(self, fit: Fit, tested: Tested) -> dict[str, Check]:
        checks = {
            "reproducibility": check_reproducibility(fit, FEWER_CLUSTERS),
            "replicates": _check_replication(fit),
            **check_consensus(fit),
        }
        if fit.selection:
            checks["n_clusters"] = _check_room_for_more(fit, self.max_clusters)
            checks["close_calls"] = _check_close_calls(fit)
        return checks

    def describe_search(self) -> str:
        """Say how pure parcels were sought in one sample."""
        return (
            "A low-rank model was fitted to the traces of the cross-covariances between parcels, "
            "and pure parcels were sought in its subspace from two starts, one of them a varimax "
            f"rotation {{VARIMAX}}, with a purity tolerance of {self.purity_tolerance:g}."
        )

    def describe_choice(self, fit: Fit, average: str) -> str:
        """Say how K was chosen, by an `average` of cosines between halves."""
        if not fit.selection:
            return f"The number of clusters, {fit.n_clusters}, was fixed in advance."
        others = f" Those that passed were {_resolutions(fit)}." if fit.resolutions else ""
        return (
            f"The number of clusters, {fit.n_clusters}, was the largest of those tried (1 to "
            f"{fit.selection['n_clusters'].max()}) at which the weakest cluster had a "
            f"{average} split-half reproducibility of at least {self.mark_for_k} and every set of "
            f"pure parcels covaried beyond chance (z ≥ {BEYOND_CHANCE}).{others}"
        )


# The search for pure parcels in the factor subspace, for a stack of samples at once.


def search(axes: np.ndarray, tolerance: float) -> Clusters:
    """Find the pure sets in principal axes L, and the loadings L (Wᵀ L)⁻¹ with no row pinned.

    The varimax start replicates best on real cohorts, which have no sharp corners. But it settles
    on mixed parcels when those far outnumber the pure ones, and true pure parcels then show
    absolute loadings that sum well above 1. The corner start wins if it halves that excess.
    """
    # Slow to admit and slow to expel, so that the sets do not wander along a gradient.
    simple, simple_excess = _settle(axes, varimax_start(axes), tolerance, inertia=2)
    corners, corner_excess = _settle(axes, vertex_start(axes), tolerance, inertia=1)
    pure = np.where((corner_excess < simple_excess / 2)[:, None, None], corners, simple)
    return Clusters(pure.astype(np.int8), _express_in_means(axes, pure))


def _settle(
    axes: np.ndarray, start: np.ndarray, tolerance: float, inertia: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pick sets and re-express L in their means, in turn. Also give the largest row sum less 1."""
    pure, loadings = pick_pure_sets(start, tolerance), np.empty(axes.shape)
    moving = np.arange(len(axes))
    for _ in range(_MAX_PASSES):
        previous = pure[moving]
        loadings[moving] = expressed = _express_in_means(axes[moving], previous)
        leeway = np.where(previous != 0, tolerance * inertia, tolerance / inertia)
        pure[moving] = picked = pick_pure_sets(expressed, leeway)
        if not len(moving := moving[(picked != previous).any(axis=(1, 2))]):
            break
    return pure, np.abs(loadings).sum(axis=2).max(axis=1) - 1


def _express_in_means(axes: np.ndarray, pure: np.ndarray) -> np.ndarray:
    means = averaging_matrix(pure).mT @ axes
    try:
        return axes @ np.linalg.inv(means)
    except np.linalg.LinAlgError:
        return axes @ np.linalg.pinv(means)


def _fit_resample(rank: int, tolerance: float, traces: np.ndarray) -> Clusters:
    return search(Subspace.of(traces[None], rank).principal_axes(rank), tolerance)[0]


# Fits to many halves at each number of clusters, with more of them where the verdict is close.


@dataclass(eq=False)
class _Candidate:
    """One number of clusters: the whole sample's fit, and the halves' fits so far, in pairs."""

    whole: Clusters
    halves: list[Clusters] = field(default_factory=list)
    cosines: list[np.ndarray] = field(default_factory=list)  # (K,) for each split
    explained: list[float] = field(default_factory=list)  # of the other half, for each half
    null_variances: list[float] = field(default_factory=list)  # for each split

    @property
    def reproducibility(self) -> np.ndarray:
        """Each cluster's mean cosine between the halves of a split."""
        # A weak cluster's cosines fall in two heaps, between which a median would jump.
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

    def evidence(self, traces: np.ndarray) -> float:
        """Give the weakest pure set's covariance, in standard deviations of chance."""
        null_variance = float(np.mean(self.null_variances or np.nan))
        return float(pure_covariance_z(self.whole.pure, traces, null_variance).min())


def _fit_candidates(
    data: Filtered, ranks: Sequence[int], n_splits: int, tolerance: float
) -> list[_Candidate]:
    """Give every rank `n_splits` splits, and a consensus's worth unless it clearly fails."""
    halves = data.halves
    whole = Subspace.of(halves.whole()[None], max(ranks))
    candidates = {k: _Candidate(search(whole.principal_axes(k), tolerance)[0]) for k in ranks}
    enough = max(n_splits, _CONSENSUS_SPLITS)
    first = enough if len(ranks) == 1 else max(n_splits, _FEWEST_SPLITS)
    stages = {first, max(first, enough // 2), enough, max(enough, MOST_SPLITS)}
    undecided, done = list(ranks), 0
    for stage in sorted(stages) if len(halves.design) else []:
        fit = partial(_fit_batch, halves, {k: candidates[k].whole for k in undecided}, tolerance)
        batches = data.batches(done, stage)
        for batch in map_tasks(fit, batches, n_jobs=data.n_jobs, progress="Half-samples"):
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
) -> dict[int, _Candidate]:
    subspace = Subspace.of(halves.traces(splits), max(wholes))
    null_variances = subspace.null_variances()
    found = {}
    for rank, whole in wholes.items():
        axes = subspace.principal_axes(rank)
        fits = list(search(axes, tolerance))
        cosines = split_cosines(whole, list(zip(fits[::2], fits[1::2], strict=True)))
        explained = subspace.explained_in_partner(axes)
        found[rank] = _Candidate(whole, fits, list(cosines), list(explained), list(null_variances))
    return found


# The choice of K: the most clusters that all replicate.


def _select(candidates: Sequence[_Candidate], traces: np.ndarray) -> dict[str, np.ndarray]:
    """Give the selection curve of `candidates`, which count up from K = 1."""
    weakest = np.array([candidate.reproducibility.min() for candidate in candidates])
    evidence = np.array([candidate.evidence(traces) for candidate in candidates])
    replicates = replicating(weakest, evidence, REPLICATES)
    selection = {
        "n_clusters": np.arange(1, len(candidates) + 1),
        "reproducibility": weakest,
        "mean_reproducibility": np.array([each.reproducibility.mean() for each in candidates]),
        "pure_covariance_z": evidence,
        "selected": np.isin(np.arange(len(candidates)), np.flatnonzero(replicates)[-1:]),
        "replicates": replicates,
        "se": np.array([candidate.error for candidate in candidates]),
        "n_splits": np.array([len(candidate.cosines) for candidate in candidates]),
    }
    if replicates.any():
        return selection
    best = weakest.argmax()
    shortfall = (
        f"and {REPLICATES} is needed"
        if weakest[best] < REPLICATES
        else f"but its pure parcels covary no more than chance allows (z = {evidence[best]:.1f})"
    )
    raise NoClustersError(
        "No cluster replicates between halves of the subjects: the best reproducibility was "
        f"{weakest[best]:.2f}, at K = {best + 1}, {shortfall}. Add subjects or check the "
        "denoising. To look at a fit anyway, set n_clusters.",
        selection,
    )


def close_calls(selection: dict[str, np.ndarray]) -> np.ndarray:
    """Find the rows so near the line that other splits might have led to another K."""
    is_near = np.abs(selection["reproducibility"] - REPLICATES) < _CLOSE * selection["se"]
    could_decide = np.logical_or.accumulate(selection["selected"])
    return np.flatnonzero(
        is_near & could_decide & (selection["pure_covariance_z"] >= BEYOND_CHANCE)
    )


# The mean of the halves' fits, with errors from their spread, and its pure rows.


def _reach_consensus(candidate: _Candidate, data: Filtered) -> Fit:
    """Average the halves' fits. With too few subjects to split, the whole sample's fit stands."""
    fits = aligned(candidate.halves or [candidate.whole], candidate.whole.loadings)
    mean, errors = fits.loadings.mean(axis=0), split_errors(fits.loadings, data.halves)
    reproducibility = np.full(mean.shape[1], np.nan)
    if candidate.halves:
        errors *= np.sqrt(_share_left_by_averaging(fits.loadings, errors))
        # Against the reference that chose K, so that these are the figures of the selection curve.
        partners, _ = match_columns(mean, candidate.whole.loadings)
        reproducibility = candidate.reproducibility[partners]
    estimate = conclude(mean, fits.pure, errors, reproducibility, data.halves)
    return data.as_fit(
        estimate.turned(_standard_order(estimate)),
        "stable",
        pure_covariance_z=candidate.evidence(data.halves.whole()),
        heldout_explained=float(np.median(candidate.explained or np.nan)),
    )


def _share_left_by_averaging(fits: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Give the share of one search's variance that each cluster of the fits' mean still has.

    Averaging many searches removes as much as the splits' own means vary (Wang and Lindsay, 2014).
    That part is noisy, so it is pooled over each cluster, and may take at most half.
    """
    variance = np.square(errors).sum(axis=(0, 1))
    averaged_out = ((fits[::2] + fits[1::2]) / 2).var(axis=0).sum(axis=0)
    kept = 1 - averaged_out / np.where(variance > 0, variance, np.inf)
    return kept.clip(min=_LEAST_VARIANCE_KEPT)


def _standard_order(estimate: Estimate) -> np.ndarray:
    """Sort by the covariance explained, and sign each cluster as most of its pure parcels."""
    pure, loadings, factors = estimate.pure, estimate.loadings, estimate.factors
    assert factors is not None
    order = np.argsort(-np.square(loadings).sum(axis=0) * np.diag(factors), kind="stable")
    signs = np.ones(len(order))
    # A tie goes to the sum of the loadings, and then to the first pure parcel.
    first = pure[np.abs(pure).argmax(axis=0), np.arange(len(order))]
    for vote in (first, loadings.sum(axis=0), pure.sum(axis=0)):
        signs = np.where(vote == 0, signs, np.sign(vote))
    return np.diag(signs)[:, order]


# The method's own rows of the table of checks.


def _check_replication(fit: Fit) -> Check:
    weakest = fit.reproducibility.min()
    return Check(
        title="The number of clusters replicates",
        value=weakest,
        shown=f"{round_score(weakest):.2f}",
        mark=REPLICATES,
        passed=weakest >= REPLICATES,
        meaning=f"Intervals need the weakest cluster to reach the stricter mark of {REPLICATES}.",
        finding=f"At K = {fit.n_clusters} the weakest cluster's reproducibility is {weakest:.3f}, "
        f"under {REPLICATES}. Other subjects may give other clusters, so intervals can be too "
        "narrow.",
        remedy="Use a K that replicates.",
        caveat="This number of clusters does not replicate, so intervals can be too narrow.",
    )


def _check_room_for_more(fit: Fit, max_clusters: int) -> Check:
    return Check(
        title="Number of clusters",
        value=fit.n_clusters,
        shown=str(fit.n_clusters),
        mark=max_clusters,
        passed=fit.n_clusters < max_clusters or max_clusters >= len(fit.loadings) // 2,
        meaning="The largest number that replicates, which should not be the most that was tried.",
        finding=f"K = {fit.n_clusters} is the most that was tried, and a larger K may replicate.",
        remedy="Raise max_clusters (`--max-clusters`).",
        warns=True,
    )


def _check_close_calls(fit: Fit) -> Check:
    close = close_calls(fit.selection)
    scores = [f"{fit.selection['reproducibility'][k]:.3f} at K = {k + 1}" for k in close]
    return Check(
        title="The choice was clear",
        value=len(close),
        shown=f"{len(close)} close",
        mark=0,
        passed=not scores,
        meaning="How many numbers of clusters lay so near the mark that other splits of the "
        "subjects might have led to another choice.",
        finding=f"The clusters are reproducible, but the choice of K = {fit.n_clusters} was close: "
        f"another number might have been chosen. Its weakest cluster must reach {REPLICATES}, and "
        f"that was {', '.join(scores)}.",
        remedy=f"The resolutions that replicate are K = {_resolutions(fit)}: set n_clusters to "
        "check that your conclusions hold at another.",
        warns=True,
    )


def _resolutions(fit: Fit) -> str:
    return join_words([str(k) for k in (*fit.resolutions, fit.n_clusters)])
