"""The stable method: a consensus of searches in many halves, with K by replication."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Literal

import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment

from .._support.errors import NoClustersError
from .._support.parallel import map_tasks
from .._support.wording import join_words
from .checks import (
    BEYOND_CHANCE,
    FEWER_CLUSTERS,
    REPLICATES,
    REPRODUCIBLE,
    Check,
    Tested,
    check_factor_model,
    check_reproducibility,
    replicating,
    round_score,
)
from .clusters import (
    Clusters,
    Estimate,
    Fit,
    averaging_matrix,
    condition_number,
    factor_covariance,
    factor_traces,
    match_columns,
    separation,
    split_cosines,
    with_pure_rows,
)
from .covariance import (
    choose_basis,
    choose_whitening,
    resampled_traces,
    shared_covariance_kept,
    trace_covariance,
)
from .curves import Basis, Curves
from .halves import MAX_BLOCKS, Halves, shuffle_families
from .method import Account, Method
from .subspace import Subspace, varimax_start, vertex_start

# The search for pure parcels
_MAX_PASSES = 10

# The choice of K
_CONSENSUS_SPLITS = 40
_MOST_SPLITS = MAX_BLOCKS - 1
_FEWEST_SPLITS = 4
_CLEAR, _CLOSE = 3, 2  # standard errors from the mark
_LEAST_SPREAD = 0.03  # which a few splits may understate

# The consensus
_ALIGNMENTS = 4
_USUALLY_PURE = 0.9
_LARGEST_MOVE = 0.2
_PINNING_LEVEL = 1e-4  # for each loading, so that hardly a pure parcel is missed by chance
_LEAST_VARIANCE_KEPT = 0.5

_BATCH_BYTES = 2**23
_RESAMPLE_BYTES = 2**26


@dataclass(frozen=True)
class Stable(Method):
    """See `FunFMC` for the options."""

    n_clusters: int | Literal["auto"]
    max_clusters: int
    purity_tolerance: float

    searched_option = "n_clusters"
    memory_remedy = "Lower n_splits or max_clusters, or use fewer parcels."

    def count_values(self, curves: Curves) -> int:
        n_subjects, n_times, n_parcels = curves.shape
        size = n_times if self.n_basis == "auto" else self.n_basis * len(curves.run_lengths)
        blocks = (min(n_subjects, MAX_BLOCKS) + 32) * n_parcels * (n_parcels // 2 + size)
        return blocks + 3 * max(self.n_splits, _MOST_SPLITS) * n_parcels * sum(
            self._ranks(n_parcels)
        )

    def fit(self, curves: Curves, families: np.ndarray) -> Fit:
        families = shuffle_families(curves, families)
        if self.n_basis == "auto":
            curves = replace(curves, whitening=choose_whitening(curves, families))
        basis, unsmoothed = self._basis(curves)
        halves = Halves.of(curves, basis, families, max(self.n_splits, _MOST_SPLITS))
        traces, ranks = halves.whole(), self._ranks(curves.shape[2])
        tried = _fit_candidates(halves, ranks, self.n_splits, self.purity_tolerance, curves.n_jobs)

        selection = _select(tried, traces) if self.n_clusters == "auto" else {}
        *coarser, chosen = compress(tried, selection.get("replicates", [True]))
        estimate = _reach_consensus(chosen, halves)
        assert estimate.factors is not None
        kept = 1.0 if unsmoothed is None else shared_covariance_kept(traces, unsmoothed)
        return Fit(
            **vars(estimate),
            bias=np.zeros_like(estimate.loadings),
            n_basis=basis.n_basis,
            selection=selection,
            diagnostics={
                "prewhitening": curves.whitening,
                "basis_share": kept,
                "separation": separation(np.abs(estimate.factors)),
                "condition_number": condition_number(estimate.factors),
                "pure_covariance_z": _pure_covariance_z(chosen, traces),
                "heldout_explained": float(np.median(chosen.explained or np.nan)),
                **estimate.row_sums(),
            },
            errors_include_search=True,
            resolutions={c.whole.n_clusters: _reach_consensus(c, halves).loadings for c in coarser},
        )

    def refit(self, curves: Curves, fit: Fit, samples: Sequence[np.ndarray]) -> Iterator[Clusters]:
        curves = replace(curves, whitening=fit.whitening)
        basis = Basis.for_runs(curves.run_lengths, fit.n_basis)
        n_parcels, rank = fit.loadings.shape
        # One pass over the subjects serves a batch of samples.
        step = max(1, _RESAMPLE_BYTES // (8 * n_parcels * (n_parcels + basis.size)))
        fit_one = partial(_fit_resample, rank, self.purity_tolerance)
        for start in range(0, len(samples), step):
            traces = resampled_traces(curves, basis, samples[start : start + step])
            yield from map_tasks(fit_one, list(traces), n_jobs=curves.n_jobs, progress="Bootstrap")

    def describe(self, fit: Fit) -> Account:
        steps = []
        if fit.whitening > 0:
            steps.append(
                "Series were prewhitened with a first-order filter (coefficient "
                f"{fit.whitening:.2f}, half the autocorrelation of the noise)."
            )
        steps.append(self.describe_search())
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
            "pure_covariance_z": _check_pure_covariance(fit),
            **check_factor_model(fit),
        }
        if fit.selection:
            checks["n_clusters"] = _check_room_for_more(fit, self.max_clusters)
            checks["close_calls"] = _check_close_calls(fit)
        if fit.whitening:
            checks["prewhitening"] = Check(
                title="Whitening of the noise",
                value=fit.whitening,
                shown=f"{fit.whitening:.2f}",
                meaning="The share of each volume taken from the next, since noise lingers.",
            )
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

    def _basis(self, curves: Curves) -> tuple[Basis, np.ndarray | None]:
        """Give the basis, and T without it unless the series are left as they are."""
        if curves.whitening or not curves.is_locked:  # smoothing would undo the whitening
            return Basis.for_runs(curves.run_lengths), None
        unsmoothed = trace_covariance(curves)
        if self.n_basis == "auto":
            return choose_basis(curves, unsmoothed), unsmoothed
        return Basis.for_runs(curves.run_lengths, self.n_basis), unsmoothed

    def _ranks(self, n_parcels: int) -> list[int]:
        if self.n_clusters != "auto":
            return [self.n_clusters]
        return list(range(1, min(self.max_clusters, n_parcels // 2) + 1))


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
    pure, loadings = _pick_sets(start, tolerance), np.empty(axes.shape)
    moving = np.arange(len(axes))
    for _ in range(_MAX_PASSES):
        previous = pure[moving]
        loadings[moving] = expressed = _express_in_means(axes[moving], previous)
        leeway = np.where(previous != 0, tolerance * inertia, tolerance / inertia)
        pure[moving] = picked = _pick_sets(expressed, leeway)
        if not len(moving := moving[(picked != previous).any(axis=(1, 2))]):
            break
    return pure, np.abs(loadings).sum(axis=2).max(axis=1) - 1


def _express_in_means(axes: np.ndarray, pure: np.ndarray) -> np.ndarray:
    means = averaging_matrix(pure).mT @ axes
    try:
        return axes @ np.linalg.inv(means)
    except np.linalg.LinAlgError:
        return axes @ np.linalg.pinv(means)


def _pick_sets(loadings: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """Keep each cluster's two purest parcels, and those within `tolerance` of their mean purity."""
    clusters = np.arange(loadings.shape[2])
    squares = np.square(loadings)
    others = (np.vecdot(loadings, loadings)[:, :, None] - squares).clip(min=0)
    purity = np.abs(loadings) - np.sqrt(others)
    leads = squares.argmax(axis=2)[:, :, None] == clusters
    for sample in np.flatnonzero(leads.sum(axis=1).min(axis=1) < 2):
        # Some cluster leads too few parcels, so deal two to each before the rest follow their lead.
        parcels, seats = linear_sum_assignment(np.repeat(purity[sample], 2, axis=1), maximize=True)
        leads[sample, parcels] = (seats // 2)[:, None] == clusters
    purity = np.where(leads, purity, -np.inf)
    second, best = np.split(np.partition(purity, -2, axis=1)[:, -2:], 2, axis=1)
    members = purity >= np.minimum(second, (best + second) / 2 - tolerance)
    return np.copysign(members, loadings) + 0.0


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


def _fit_candidates(
    halves: Halves, ranks: Sequence[int], n_splits: int, tolerance: float, n_jobs: int | None
) -> list[_Candidate]:
    """Give every rank `n_splits` splits, and a consensus's worth unless it clearly fails."""
    whole = Subspace.of(halves.whole()[None], max(ranks))
    candidates = {k: _Candidate(search(whole.principal_axes(k), tolerance)[0]) for k in ranks}
    enough = max(n_splits, _CONSENSUS_SPLITS)
    first = enough if len(ranks) == 1 else max(n_splits, _FEWEST_SPLITS)
    stages = {first, max(first, enough // 2), enough, max(enough, _MOST_SPLITS)}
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
) -> dict[int, _Candidate]:
    subspace = Subspace.of(halves.traces(splits), max(wholes))
    null_variances = subspace.null_variances()
    found = {}
    for rank, whole in wholes.items():
        axes = subspace.principal_axes(rank)
        stack = search(axes, tolerance)
        fits = [stack[sample] for sample in range(len(axes))]
        cosines = split_cosines(whole, list(zip(fits[::2], fits[1::2], strict=True)))
        explained = subspace.explained_in_partner(axes)
        found[rank] = _Candidate(whole, fits, list(cosines), list(explained), list(null_variances))
    return found


# The choice of K: the most clusters that all replicate.


def _pure_covariance_z(candidate: _Candidate, traces: np.ndarray) -> float:
    """Give the weakest pure set's covariance, in standard deviations of independent parcels.

    Cosines alone can pass in noise when there are few parcels or a few loud ones: both halves then
    pick the same pair, and its two loadings of ±1 outweigh the rest.
    """
    if not candidate.halves:
        return np.nan
    null_variance = np.mean(candidate.null_variances)
    pure, variances = candidate.whole.pure.astype(float), np.diag(traces)
    members = np.abs(pure)
    sizes = members.sum(axis=0)
    pair_products = (variances @ members) ** 2 - np.square(variances) @ members
    null_sd = np.sqrt(2 * null_variance * pair_products) / (sizes * (sizes - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float((np.diag(factor_traces(traces, pure)) / null_sd).min())


def _select(candidates: Sequence[_Candidate], traces: np.ndarray) -> dict[str, np.ndarray]:
    """Give the selection curve of `candidates`, which count up from K = 1."""
    weakest = np.array([candidate.reproducibility.min() for candidate in candidates])
    evidence = np.array([_pure_covariance_z(candidate, traces) for candidate in candidates])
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


def _reach_consensus(candidate: _Candidate, halves: Halves) -> Estimate:
    """Average the halves' fits. With too few subjects to split, the whole sample's fit stands."""
    n_splits = len(candidate.cosines)
    fits = _aligned(candidate.halves or [candidate.whole], candidate.whole.loadings)
    mean = fits.loadings.mean(axis=0)
    errors, degrees = np.zeros((1, *mean.shape)), 1.0
    if n_splits:
        errors, degrees = _errors(fits.loadings, halves.shares(n_splits)), halves.degrees(n_splits)
    leeway = stats.t.isf(_PINNING_LEVEL / 2, degrees) * np.linalg.norm(errors, axis=0)
    pure = _pin(mean, np.abs(fits.pure).mean(axis=0), leeway if n_splits else np.inf)
    loadings = with_pure_rows(mean, pure)
    factors = factor_covariance(halves.whole(), loadings)
    turn = _standard_order(pure, loadings, factors)
    # Against the reference that chose K, so that these are the figures of the selection curve.
    partners, _ = match_columns(mean @ turn, candidate.whole.loadings)
    return Estimate(
        pure=pure @ turn + 0.0,
        loadings=loadings @ turn + 0.0,
        unpinned=mean @ turn,
        anchors=averaging_matrix(fits.pure).mean(axis=0) @ turn,
        errors=errors @ turn,
        degrees=degrees,
        factors=turn.T @ factors @ turn,
        reproducibility=candidate.reproducibility[partners] if n_splits else partners * np.nan,
        pure_frequency=fits.pure.any(axis=2).mean(axis=0) * (1 if n_splits else np.nan),
    )


def _aligned(fits: list[Clusters], reference: np.ndarray) -> Clusters:
    """Stack the fits in the order and signs of `reference`, and then of their own mean."""
    pure, loadings = np.array([f.pure for f in fits]), np.array([f.loadings for f in fits])
    for _ in range(_ALIGNMENTS):
        has_changed = False
        for sample in range(len(fits)):
            order, cosines = match_columns(reference, loadings[sample])
            if (cosines < 0).any() or (np.diff(order) < 0).any():
                signs, has_changed = np.where(cosines < 0, -1, 1), True
                pure[sample] = pure[sample][:, order] * signs
                loadings[sample] = loadings[sample][:, order] * signs
        reference = loadings.mean(axis=0)
        if not has_changed:
            break
    return Clusters(pure, loadings)


def _errors(fits: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Give one row for each split, whose Gram matrix is the covariance of the fits' mean.

    Half the difference within a split has the error of one search of the whole sample: this is
    balanced repeated replication. Averaging many searches removes part of that error, as much as
    the splits' own means vary (Wang and Lindsay, 2014). That part is noisy, so it is pooled over
    each cluster, and may take at most half.
    """
    first, second = fits[::2], fits[1::2]
    errors = (first - second) * np.sqrt(shares * (1 - shares) / len(shares))[:, None, None]
    variance = np.square(errors).sum(axis=(0, 1))
    averaged_out = ((first + second) / 2).var(axis=0).sum(axis=0)
    kept = 1 - averaged_out / np.where(variance > 0, variance, np.inf)
    return errors * np.sqrt(kept.clip(min=_LEAST_VARIANCE_KEPT))


def _pin(mean: np.ndarray, times_pure: np.ndarray, leeway: np.ndarray | float) -> np.ndarray:
    """Give the pure matrix: each cluster's two nearest rows, and any that may well be as pure."""
    signs = np.where(mean < 0, -1.0, 1.0)
    leads = np.abs(mean).argmax(axis=1)[:, None] == np.arange(mean.shape[1])
    moves = np.abs(mean - leads * signs)
    is_near = (moves < np.minimum(leeway, _LARGEST_MOVE)).all(axis=1, keepdims=True)
    pure = leads & is_near & (times_pure >= _USUALLY_PURE)
    distances = np.vecdot(mean, mean)[:, None] - 2 * np.abs(mean)  # squared, less 1
    parcels, seats = linear_sum_assignment(np.repeat(distances, 2, axis=1))
    pure[parcels] = (seats // 2)[:, None] == np.arange(mean.shape[1])
    return pure * signs


def _standard_order(pure: np.ndarray, loadings: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Sort by the covariance explained, and sign each cluster as most of its pure parcels."""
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


def _check_pure_covariance(fit: Fit) -> Check:
    evidence = fit.diagnostics["pure_covariance_z"]
    return Check(
        title="Pure parcels move together",
        value=evidence,
        shown=f"{evidence:z.1f}",
        mark=BEYOND_CHANCE,
        passed=evidence >= BEYOND_CHANCE,
        meaning="How far the weakest cluster's pure parcels covary beyond chance, in standard "
        f"deviations. It should reach {BEYOND_CHANCE}.",
        finding="One cluster's pure parcels covary no more than chance allows "
        f"(z = {evidence:.1f}, under {BEYOND_CHANCE}).",
        remedy=f"A cluster may be only noise. {FEWER_CLUSTERS}",
        warns=fit.reproducibility.min() >= REPRODUCIBLE,  # or else that row has said it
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
        finding=f"The choice of K = {fit.n_clusters} was close. The weakest cluster needs a "
        f"reproducibility of {REPLICATES}, and had {', '.join(scores)}.",
        remedy=f"The resolutions that replicate are K = {_resolutions(fit)}: set n_clusters to "
        "check that your conclusions hold at another.",
        warns=True,
    )


def _resolutions(fit: Fit) -> str:
    return join_words([str(k) for k in (*fit.resolutions, fit.n_clusters)])
