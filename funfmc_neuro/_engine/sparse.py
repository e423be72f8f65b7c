"""The sparse method: loadings that are never negative and mostly zero, as a consensus of halves.

Each half's principal axes L are factorised as A D, by minimising

    ½ ‖L − A D‖² + Σ_j λ ‖L_j‖ Σ_k A_jk,    with A ≥ 0 and unit rows in D.

That is non-negative dictionary learning, with the parcels in units of their standard deviations.
Within the search, arrays are stacks with one entry for each sample of subjects, and A is held as
its transpose, (samples, K, p).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.cluster.hierarchy import leaves_list
from scipy.optimize import nnls

from .._support.errors import NoClustersError
from .._support.parallel import map_tasks
from .._support.wording import count, join_words
from .checks import BEYOND_CHANCE, REPRODUCIBLE, Check, Tested, check_reproducibility
from .clusters import Clusters, Estimate, Fit, dendrogram, match_columns, split_cosines
from .consensus import (
    ConsensusMethod,
    Filtered,
    aligned,
    check_consensus,
    conclude,
    pick_pure_sets,
    pure_covariance_z,
    split_errors,
)
from .covariance import off_diagonal
from .halves import Halves
from .method import Account
from .remainder import Probe
from .subspace import Subspace, varimax_start, vertex_start

# The search
_PENALTY = 0.08  # while the directions are sought
_FINAL_PENALTY = 0.025  # on the loadings, given those
_CONCAVE_PENALTY = 0.05  # in place of both, where the clusters account for every axis
_AXES_PER_CLUSTER = 2
_SWEEPS = 50
_WARM_SWEEPS = 15
_COARSE_SWEEPS = 3  # with over three axes for each cluster
_FINAL_SWEEPS = 10
_NOISE_PENALTY = 2.5  # standard deviations of a loading's sampling error
_PURITY_TOLERANCE = 0.125

# The consensus
_CONSENSUS_SPLITS = 24
_SAME_CLUSTER = 0.7  # as a cosine
_LEAST_SUPPORT = 0.25  # the share of the halves in which a loading must be above zero

# The choice of K
_LEAST_SHARE = 0.1  # of the splits, in both of whose halves a cluster must be found
_LEAST_OWN = 0.1  # of a cluster's variance, which no mixture of the others may explain
_LADDER = (5, 8, 12, 18, 27, 40, 60)
_COARSER = 0.8  # a rung is kept where it has at most this share of the clusters


@dataclass(frozen=True)
class Sparse(ConsensusMethod):
    """See `FunFMC` for the options."""

    mark_for_k = REPRODUCIBLE
    keeps_tentative = True

    def probe(self, halves: Halves) -> Probe:
        """Prepare to try any rank that a fit might use."""
        n_parcels = len(halves.whole())
        return Probe.of(halves, _axes_for(self.most_clusters(n_parcels), n_parcels))

    def fit_halves(self, data: Filtered, probe: Probe | None = None) -> Fit:
        if not len(data.halves.design):
            assert self.n_clusters != "auto"
            n_axes = _axes_for(self.n_clusters, len(data.halves.whole()))
            return _Samples.of(data, None, n_axes, 0).fit(self.n_clusters).fit

        probe = probe or self.probe(data.halves)
        n_axes, n_splits = self._count_axes(probe), max(self.n_splits, _CONSENSUS_SPLITS)
        if self.n_clusters != "auto":
            n_axes = max(n_axes, self.n_clusters - 1, 1)
            return _Samples.of(data, probe, n_axes, n_splits).fit(self.n_clusters).fit
        if not n_axes:
            raise _no_clusters("a fit to one half predicts none of the other's covariance", [])
        return self._choose(_Samples.of(data, probe, n_axes, n_splits))

    def search_like(self, fit: Fit) -> Callable[[np.ndarray], Clusters]:
        return partial(_fit_resample, int(fit.diagnostics["n_axes"]), fit.n_clusters)

    def describe(self, fit: Fit) -> Account:
        n_axes, n_splits = int(fit.diagnostics["n_axes"]), len(fit.errors)
        penalty = f"lasso penalty (λ = {_PENALTY}, and then {_FINAL_PENALTY} with the atoms fixed)"
        if n_axes <= fit.n_clusters:
            penalty = f"penalty on small loadings alone (λ = {_CONCAVE_PENALTY} at most)"
        steps = [
            *self.describe_input(fit),
            f"A model of rank {n_axes} was fitted to the traces of the cross-covariances between "
            "parcels, and factorised by non-negative dictionary learning {DICTIONARY}, with a "
            f"{penalty}, starting from a varimax rotation {{VARIMAX}}.",
        ]
        if np.isfinite(fit.reproducibility).all():
            steps.append(
                f"That search was repeated in both halves of {n_splits} splits of the subjects. "
                f"The loadings are the mean of those fits, zero where under {_LEAST_SUPPORT:.0%} "
                "of them are positive, and scaled so that pure parcels load 1."
            )
        steps.append(self._describe_choice(fit))
        if n_tentative := int(fit.is_tentative.sum()):
            steps.append(
                f"{count(n_tentative, 'cluster')} with a reproducibility under {REPRODUCIBLE} "
                f"{'is' if n_tentative == 1 else 'are'} marked as tentative."
            )
        return Account(
            name="the “sparse” method, which is funfmc-neuro's own estimator of that model with "
            "non-negative loadings and is not part of the paper",
            steps=steps,
            errors="the differences between the halves of each split (balanced repeated "
            "replication), before the penalty",
            reproducibility=f"a mean over {n_splits} splits",
        )

    def checks(self, fit: Fit, tested: Tested) -> dict[str, Check]:
        reproducibility = replace(
            check_reproducibility(fit, ""),
            remedy="They are marked as tentative: other subjects may split or join them otherwise. "
            "Rest no conclusion on one alone, and check it at a coarser resolution.",
            warns=bool(fit.is_tentative.mean() > 1 / 2),
        )
        shared = check_consensus(fit)
        # Without the global signal the factors are dependent, and this method does not mind.
        del shared["condition_number"], shared["separation"]
        return {"reproducibility": reproducibility, **shared}

    def _count_axes(self, probe: Probe) -> int:
        """Take no more axes than replicate, or parcels with loud noise become clusters."""
        n_parcels = len(probe.deviations)
        most = self.most_clusters(n_parcels)
        if probe.remainder(most) > probe.mark(most):
            return _axes_for(most, n_parcels)
        return probe.best_rank(most)

    def _choose(self, samples: "_Samples") -> Fit:
        """Fit as many clusters as independent halves vouch for, and some coarser resolutions."""
        _, n_parcels, n_axes = samples.axes.shape
        # Without the global signal, K clusters span only K − 1 axes.
        finest = samples.fit(samples.count_distinct(min(self.most_clusters(n_parcels), n_axes + 1)))
        n_clusters = int(finest.is_vouched_for.sum())
        if not n_clusters:
            raise _no_clusters("none is found in both halves of enough splits", [finest.fit])
        ranks = [*(k for k in _LADDER if k <= _COARSER * n_clusters), n_clusters]
        fits = {finest.fit.n_clusters: finest.fit}
        others = [k for k in ranks if k not in fits]
        for found in map_tasks(
            samples.fit, others, n_jobs=samples.data.n_jobs, progress="Resolutions"
        ):
            fits[found.fit.n_clusters] = found.fit
        return replace(
            fits[n_clusters],
            selection=_selection_curve([fits[k] for k in sorted(fits)], ranks),
            resolutions={k: fits[k] for k in ranks[:-1]},
        )

    def _describe_choice(self, fit: Fit) -> str:
        if not fit.selection:
            return f"The number of clusters, {fit.n_clusters}, was fixed in advance."
        choice = (
            f"The number of clusters, {fit.n_clusters}, was that of the clusters, out of at most "
            f"{self.most_clusters(len(fit.loadings))}, that were no mixture of others, had pure "
            f"parcels that covaried beyond chance (z ≥ {BEYOND_CHANCE}), and were found in both "
            f"halves (cosine above {_SAME_CLUSTER}) of at least {_LEAST_SHARE:.0%} of the splits."
        )
        if fit.resolutions:
            coarser = join_words([str(k) for k in fit.resolutions])
            choice += f" Coarser fits were made with {coarser} clusters."
        return choice


def _axes_for(n_clusters: int, n_parcels: int) -> int:
    return min(_AXES_PER_CLUSTER * n_clusters, n_parcels // 2)


def _selection_curve(fits: list[Fit], kept: list[int]) -> dict[str, np.ndarray]:
    """Tabulate the `fits` that were made. The last of the `kept` numbers was chosen."""
    ranks = np.array([fit.n_clusters for fit in fits], dtype=int)
    return {
        "n_clusters": ranks,
        "reproducibility": np.array([fit.reproducibility.min() for fit in fits]),
        "mean_reproducibility": np.array([fit.reproducibility.mean() for fit in fits]),
        "pure_covariance_z": np.array([fit.diagnostics["pure_covariance_z"] for fit in fits]),
        "selected": np.isin(ranks, kept[-1:]),
        "n_tentative": np.array([fit.is_tentative.sum() for fit in fits], dtype=int),
        "n_splits": np.array([len(fit.errors) for fit in fits], dtype=int),
    }


def _no_clusters(cause: str, tried: list[Fit]) -> NoClustersError:
    return NoClustersError(
        f"No cluster replicates between halves of the subjects: {cause}. Add subjects or check "
        "the denoising. To look at a fit anyway, set n_clusters.",
        _selection_curve(tried, []),
    )


# The consensus at one number of clusters.


class _Found(NamedTuple):
    fit: Fit
    is_vouched_for: np.ndarray  # for each cluster, though not in the order of the fit


@dataclass(frozen=True, eq=False)
class _Samples:
    """The principal axes of the whole sample, and then of both halves of each split."""

    data: Filtered
    probe: Probe | None  # None where there are too few subjects to split
    axes: np.ndarray  # (1 + 2 × splits, p, r), in units of `deviations`
    deviations: np.ndarray  # (p,)
    null_variance: float  # of a correlation between independent parcels, in the whole sample

    @classmethod
    def of(cls, data: Filtered, probe: Probe | None, n_axes: int, n_splits: int) -> Self:
        """Find `n_axes` axes in each."""
        whole = data.halves.whole()
        deviations = np.sqrt(np.diag(whole))
        axes = [_principal_axes(whole[None], deviations, n_axes)]
        if probe is None:
            return cls(data, None, axes[0], deviations, np.nan)
        find = partial(_axes_of_splits, data.halves, deviations, n_axes)
        batches = data.batches(0, n_splits)
        axes += map_tasks(find, batches, n_jobs=data.n_jobs, progress="Half-samples")
        null_variance = float(probe.subspace.null_variances().mean())
        return cls(data, probe, np.concatenate(axes), deviations, null_variance)

    @property
    def noise(self) -> float:
        """About the sampling error of a loading in one half."""
        return np.sqrt(2 * self.null_variance)

    def count_distinct(self, most: int) -> int:
        """Fit `most` clusters to the whole sample, and drop mixtures until there are none.

        A common mixture of two clusters would otherwise become a third, which the paper's
        Assumption 3 rules out.
        """
        whole = self.axes[:1]
        found = _search(whole, self.deviations, most, self.noise)
        while len(directions := found.directions[0]) > 1:
            own = [
                nnls(np.delete(directions, k, axis=0).T, direction)[1] ** 2
                for k, direction in enumerate(directions)
            ]
            if min(own) > _LEAST_OWN:
                break
            others = np.delete(found.loadings, np.argmin(own), axis=1)
            found = _refine(whole, others, self.noise, _WARM_SWEEPS)
        return len(directions)

    def fit(self, n_clusters: int) -> _Found:
        """Search every sample from its own start, and average the halves."""
        found = _search(self.axes, self.deviations, n_clusters, self.noise)
        fits, _ = _scaled(found.loadings * self.deviations)
        whole, *each = fits
        if not each:  # too few subjects to split, so the whole sample's fit stands
            unclipped, cosines = found.unclipped.mT, np.full((1, n_clusters), np.nan)
        else:
            reference = aligned(each, whole.loadings).loadings.mean(axis=0)
            fits, unclipped = self._line_up(found, reference)
            pairs = list(zip(each[::2], each[1::2], strict=True))
            cosines = split_cosines(Clusters(whole.pure, reference), pairs)

        # A mean alone would leave a haze wherever any half has a loading.
        is_usual = (fits.loadings > 0).mean(axis=0) >= _LEAST_SUPPORT
        mean, (scales,) = _scaled((fits.loadings.mean(axis=0) * is_usual).T[None])
        halves = self.data.halves
        # Errors come from before the penalty and the clipping, so that a zero has one too.
        errors = split_errors(unclipped / scales, halves)
        estimate = conclude(mean.loadings[0], fits.pure, errors, cosines.mean(axis=0), halves)
        evidence = pure_covariance_z(estimate.pure, halves.whole(), self.null_variance)
        fit = self.data.as_fit(
            estimate.turned(_related_together(estimate)),
            "sparse",
            n_axes=self.axes.shape[2],
            pure_covariance_z=float(evidence.min()),
            heldout_explained=self._explained_in_partner(found),
        )
        is_common = (cosines > _SAME_CLUSTER).mean(axis=0) >= _LEAST_SHARE
        return _Found(fit, is_common & (evidence >= BEYOND_CHANCE))

    def _line_up(self, found: "_Factors", reference: np.ndarray) -> tuple[Clusters, np.ndarray]:
        """Give the halves' fits in the order of `reference`, and their unclipped loadings.

        A half that lacks a cluster takes it from a search that starts at the reference. Only then,
        since such searches agree too well, and intervals from them would be too narrow.
        """
        loadings, unclipped = found.loadings[1:].copy(), found.unclipped[1:].copy()
        is_lacking = np.empty(loadings.shape[:2], dtype=bool)
        for half, own in enumerate(loadings * self.deviations):
            order, cosines = match_columns(reference, own.T)
            loadings[half], unclipped[half] = loadings[half, order], unclipped[half, order]
            is_lacking[half] = cosines < _SAME_CLUSTER
        if (again := is_lacking.any(axis=1)).any():
            start = np.tile(reference.T / self.deviations, (again.sum(), 1, 1))
            warm = _refine(self.axes[1:][again], start, self.noise, _WARM_SWEEPS)
            loadings[is_lacking] = warm.loadings[is_lacking[again]]
            unclipped[is_lacking] = warm.unclipped[is_lacking[again]]
        fits, scales = _scaled(loadings * self.deviations)
        return fits, (unclipped * self.deviations).mT / scales

    def _explained_in_partner(self, found: "_Factors") -> float:
        if self.probe is None:
            return np.nan
        probed = slice(1, 1 + len(self.probe.subspace.shared))
        loadings = found.loadings[probed].mT
        fitted = loadings @ np.linalg.pinv(loadings) @ self.axes[probed]
        return float(np.median(self.probe.subspace.explained_in_partner(fitted)))


def _principal_axes(traces: np.ndarray, deviations: np.ndarray, n_axes: int) -> np.ndarray:
    return Subspace.of(traces / np.outer(deviations, deviations), n_axes).principal_axes(n_axes)


def _axes_of_splits(
    halves: Halves, deviations: np.ndarray, n_axes: int, splits: range
) -> np.ndarray:
    return _principal_axes(halves.traces(splits), deviations, n_axes)


def _fit_resample(n_axes: int, n_clusters: int, traces: np.ndarray) -> Clusters:
    deviations = np.sqrt(np.diag(traces))
    axes = _principal_axes(traces[None], deviations, n_axes)
    found = _search(axes, deviations, n_clusters, np.nan)
    return _scaled(found.loadings * deviations)[0][0]


def _scaled(loadings: np.ndarray) -> tuple[Clusters, np.ndarray]:
    """Find the pure parcels, and divide each cluster by their mean loading, which is also given."""
    peaks = loadings.max(axis=2, keepdims=True)
    pure = pick_pure_sets((loadings / np.where(peaks > 0, peaks, 1)).mT, _PURITY_TOLERANCE)
    scales = (loadings.mT * pure).sum(axis=1, keepdims=True) / pure.sum(axis=1, keepdims=True)
    scales = np.where(scales > 0, scales, 1)
    return Clusters(pure, loadings.mT / scales), scales


def _related_together(estimate: Estimate) -> np.ndarray:
    """Order the clusters by the tree of their correlations, from the end that explains more."""
    assert estimate.factors is not None
    if estimate.n_clusters == 1:
        return np.eye(1)
    # Sorted first, so that the tree does not depend on the order in which they were found.
    sizes = np.square(estimate.loadings).sum(axis=0) * np.diag(estimate.factors)
    by_size = np.argsort(-sizes, kind="stable")
    leaves = leaves_list(dendrogram(estimate.correlations[np.ix_(by_size, by_size)]))
    return np.eye(len(leaves))[:, by_size[leaves]]


# The search in a stack of samples.


class _Factors(NamedTuple):
    loadings: np.ndarray  # Aᵀ (samples, K, p)
    directions: np.ndarray  # D (samples, K, r)
    unclipped: np.ndarray  # what each loading would be with no penalty or bound, given the others


def _search(axes: np.ndarray, deviations: np.ndarray, n_clusters: int, noise: float) -> _Factors:
    """Factorise each sample from a start of its own.

    Varimax settles on mixed parcels when those far outnumber the pure ones. So where the clusters
    can account for all the axes, the corners are tried too. Unless one start ends in a clearly
    closer fit, the one whose rows sum to less is kept, as the paper's model has it.
    """
    leading = axes[:, :, :n_clusters]
    start = varimax_start(leading)
    start *= np.where((start**3).sum(axis=1, keepdims=True) < 0, -1, 1)
    simple = _refine(axes, _non_negative(start, n_clusters), noise, _SWEEPS)
    if n_clusters < axes.shape[2]:
        return simple
    start = _non_negative(vertex_start(leading * deviations[:, None]), n_clusters) / deviations
    corners = _refine(axes, start, noise, _SWEEPS)
    misfits, row_sums = [], []
    for found in (simple, corners):
        left = np.square(axes - found.loadings.mT @ found.directions)
        misfits.append((left + np.square(_CONCAVE_PENALTY * axes)).sum(axis=(1, 2)))
        row_sums.append(_scaled(found.loadings * deviations)[0].loadings.sum(axis=2).max(axis=1))
    is_clear = np.max(misfits, axis=0) > 2 * np.min(misfits, axis=0)
    is_simple = np.where(is_clear, np.less(*misfits), np.less(*row_sums))
    parts = zip(simple, corners, strict=True)
    return _Factors(*(np.where(is_simple[:, None, None], *part) for part in parts))


def _non_negative(signed: np.ndarray, n_clusters: int) -> np.ndarray:
    """Clip signed loadings at zero. A cluster beyond the axes starts opposite to all others."""
    rows = signed.mT
    if n_clusters > rows.shape[1]:
        rows = np.concatenate([rows, -rows.sum(axis=1, keepdims=True)], axis=1)
    return rows.clip(min=0)


def _refine(axes: np.ndarray, start: np.ndarray, noise: float, n_sweeps: int) -> _Factors:
    """Descend from some loadings, whose scale does not matter.

    Real cohorts have more axes than clusters. There a strong penalty keeps the directions steady,
    and a weak one then gives back the loadings that it shrank. Where the clusters account for every
    axis, a lasso would only bias them. The penalty then spares the clear loadings, and at last
    comes down to the level of the `noise`, if that is known.
    """
    lengths = np.linalg.norm(axes, axis=2)
    if 3 * start.shape[1] < axes.shape[2]:
        # So few clusters fit in many ways about equally well, among which a long descent wanders.
        n_sweeps = _COARSE_SWEEPS
    if start.shape[1] < axes.shape[2]:
        found = _descend(axes, start, _PENALTY * lengths, n_sweeps, spares_clear=False)
        for _ in range(_FINAL_SWEEPS):
            _update_loadings(found, axes, _FINAL_PENALTY * lengths, spares_clear=False)
        return found
    penalties = _CONCAVE_PENALTY * lengths
    rough = _descend(axes, start, penalties, n_sweeps, spares_clear=True)
    penalties = np.fmin(penalties, _NOISE_PENALTY * noise)
    return _descend(axes, rough.loadings, penalties, n_sweeps, spares_clear=True)


def _descend(
    axes: np.ndarray, start: np.ndarray, penalties: np.ndarray, n_sweeps: int, *, spares_clear: bool
) -> _Factors:
    """Update each cluster's loadings in turn, and then each one's direction."""
    directions = np.linalg.pinv(start.mT) @ axes
    loadings = start * np.linalg.norm(directions, axis=2, keepdims=True)
    found = _Factors(loadings, _unit(directions), np.empty_like(loadings))
    for _ in range(n_sweeps):
        _update_loadings(found, axes, penalties, spares_clear=spares_clear)
        _update_directions(found, axes)
    return found


def _update_loadings(
    found: _Factors, axes: np.ndarray, penalties: np.ndarray, *, spares_clear: bool
) -> None:
    loadings, directions, unclipped = found
    overlaps, targets = off_diagonal(directions @ directions.mT), directions @ axes.mT
    for k in range(loadings.shape[1]):
        unclipped[:, k] = free = targets[:, k] - (overlaps[:, k, None] @ loadings)[:, 0]
        shrunk = free - penalties
        # The minimax concave penalty, under which twice the threshold is left as it is.
        loadings[:, k] = np.maximum(np.minimum(2 * shrunk, free) if spares_clear else shrunk, 0)


def _update_directions(found: _Factors, axes: np.ndarray) -> None:
    loadings, directions, _ = found
    overlaps, targets = off_diagonal(loadings @ loadings.mT), loadings @ axes
    for k in range(loadings.shape[1]):
        directions[:, k] = _unit(targets[:, k] - (overlaps[:, k, None] @ directions)[:, 0])


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.sqrt(np.vecdot(rows, rows)), np.finfo(float).tiny)[..., None]
