"""The paper's method: Algorithms 1 and 2, with δ chosen by split-half cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._support.errors import NoClustersError
from .._support.parallel import map_tasks
from .._support.wording import count
from .checks import SEARCH_LEFT_OUT, Check, Tested, check_factor_model, check_reproducibility
from .clusters import (
    Clusters,
    Fit,
    HalfFits,
    averaging_matrix,
    condition_number,
    factor_covariance,
    factor_traces,
    separation,
    split_cosines,
    with_pure_rows,
)
from .covariance import gram, off_diagonal, rough_trace_covariance, shared_covariance_kept
from .curves import PAPER_N_BASIS, Basis, Curves
from .halves import Split, draw_splits
from .intervals import family_errors
from .method import Account, Method
from .operator_norms import (
    NearMaximalNorms,
    gram_strips,
    near_maximal_norms,
    operator_norms,
    paired_blocks,
)

Merge = Literal["union", "intersection"]

# δ = c · median_i(M_i) · √(log p / n) for these c. A floor of 0.2 merges clusters at n = 50.
_GRID_CONSTANTS = np.linspace(0.1, 0.6, 11)
MAX_KEPT_GRAM_BYTES = 2**29

_LARGE_SELF_SHARE = 0.1
# A bias of 0.3 standard errors takes a 95% interval's coverage to 94%.
_HARMFUL_BIAS = 0.3


@dataclass(frozen=True)
class Published(Method):
    """See `FunFMC` for the options."""

    delta: float | Literal["auto"]
    merge: Merge

    searched_option = "delta"
    needs_locked_timing = True
    memory_remedy = "Lower n_basis, or use method='stable', which does not hold the subjects."

    def count_values(self, curves: Curves) -> int:
        n_subjects, _, n_parcels = curves.shape
        size = sum(min(self._n_basis, length) for length in curves.run_lengths)
        return (
            5 * n_subjects * n_parcels * size
            + 2 * (2 * self.n_splits + 1) * n_parcels**2
            + 3 * (n_subjects + n_parcels) * size**2
            + min((n_parcels * size) ** 2 // 2, MAX_KEPT_GRAM_BYTES // 8)
        )

    def fit(self, curves: Curves, families: np.ndarray) -> Fit:
        splits = draw_splits(families, self.n_splits, np.random.default_rng(self.random_state))
        basis = Basis.for_runs(curves.run_lengths, self._n_basis)
        coefficients = parcel_coefficients(curves, basis)
        whole = _Sample.of(coefficients).with_strips(curves.n_jobs)
        grid = _delta_grid(whole, curves.n_jobs) if self.delta == "auto" else np.array([self.delta])
        score = partial(_validate, whole, grid, self.merge)
        validations = list(map_tasks(score, splits, n_jobs=curves.n_jobs, progress="Splits"))
        searched = self.delta == "auto"
        delta, selection = _choose_delta(grid, validations) if searched else (grid[0].item(), {})
        if delta is None:
            raise self._no_pure_parcels(f"any δ from {grid[0]:.3g} to {grid[-1]:.3g}", selection)

        sets = _find_pure_sets(whole.norms(2 * delta, curves.n_jobs), delta, self.merge)
        if not sets:
            raise self._no_pure_parcels(f"δ = {delta:.3g}", selection)
        factors = Factors.estimate(coefficients, _sign_pure_sets(coefficients, sets))
        clusters = Clusters(factors.pure, solve_loadings(coefficients, factors))
        fit_halves = partial(self._fit_halves, coefficients, delta)
        halves = list(map_tasks(fit_halves, validations, n_jobs=curves.n_jobs))
        replication = _replicate(clusters, halves, [split.traces for split in validations])
        influence = measure_influence(coefficients, factors, clusters.loadings)
        errors = family_errors(influence.values, families)
        unsmoothed = rough_trace_covariance(curves, None, whole.traces.max())
        return Fit(
            method="published",
            pure=clusters.pure,
            loadings=clusters.loadings,
            anchors=averaging_matrix(clusters.pure),
            unpinned=clusters.loadings,
            errors=errors,
            degrees=len(errors) - 1,
            factors=factor_covariance(unsmoothed, clusters.loadings),
            bias=influence.self_product_bias,
            reproducibility=replication.reproducibility,
            pure_frequency=replication.pure_frequency,
            n_basis=basis.n_basis,
            selection=selection,
            diagnostics={
                "basis_share": shared_covariance_kept(whole.traces, unsmoothed),
                "separation": separation(operator_norms(factors.blocks)),
                "condition_number": condition_number(factors.v_matrix),
                "self_product_share": influence.self_product_share,
                "heldout_explained": replication.heldout_explained,
                **clusters.row_sums(),
                "self_product_bias": _standardised_bias(influence.self_product_bias, errors),
            },
            delta=delta,
        )

    def refit(
        self, curves: Curves, families: np.ndarray, fit: Fit, samples: Sequence[np.ndarray]
    ) -> Iterator[Clusters | None]:
        assert fit.delta is not None
        coefficients = parcel_coefficients(curves, Basis.for_runs(curves.run_lengths, fit.n_basis))
        refit = partial(self._fit_sample, coefficients, fit.delta)
        return map_tasks(refit, samples, n_jobs=curves.n_jobs, progress="Bootstrap")

    def describe(self, fit: Fit) -> Account:
        merged = {
            "union": "by union, where the printed algorithm intersects them",
            "intersection": "by intersection",
        }[self.merge]
        splits = count(self.n_splits, "split-half cross-validation")
        choice = f"chosen as the median over {splits}" if fit.selection else "fixed in advance"
        return Account(
            name="the “published” method, which is Algorithms 1 and 2 of that paper",
            steps=[
                f"Overlapping sets of pure parcels were merged {merged}.",
                f"The tuning parameter δ = {fit.delta:.3g} was {choice}, and gave "
                f"{count(fit.n_clusters, 'cluster')}.",
            ],
            errors="the central limit theorem of the paper (Theorem 5), through each subject's "
            "influence on the loadings",
            reproducibility=f"a median over {count(self.n_splits, 'random split')}",
        )

    def checks(self, fit: Fit, tested: Tested) -> dict[str, Check]:
        assert fit.delta is not None
        return {
            "reproducibility": check_reproducibility(fit, "Use method='stable', or add subjects."),
            "search": SEARCH_LEFT_OUT,
            "self_product_bias": _check_bias(fit.diagnostics["self_product_share"], tested),
            **check_factor_model(fit),
            "delta": Check(
                title="Tolerance",
                value=fit.delta,
                shown=f"{fit.delta:.3g}",
                meaning="How far two parcels' covariances may differ for both to be pure (δ).",
                remedy="Try others with `--delta`, to see whether the clusters hold.",
            ),
        }

    @property
    def _n_basis(self) -> int:
        return PAPER_N_BASIS if self.n_basis == "auto" else self.n_basis

    def _fit_sample(
        self,
        coefficients: np.ndarray,
        delta: float,
        rows: np.ndarray,
        norms: np.ndarray | None = None,
    ) -> Clusters | None:
        """Run both algorithms on the subjects in `rows`, whose block norms may be known already."""
        sample = _centred(coefficients, rows)
        if norms is None:
            norms = _Sample.of(sample).norms(2 * delta)
        sets = _find_pure_sets(norms, delta, self.merge)
        if not sets:
            return None
        factors = Factors.estimate(sample, _sign_pure_sets(sample, sets))
        return Clusters(factors.pure, solve_loadings(sample, factors))

    def _fit_halves(self, coefficients: np.ndarray, delta: float, split: "_Validation") -> HalfFits:
        fit_half = partial(self._fit_sample, coefficients, delta)
        return fit_half(split.split[0], split.norms[0]), fit_half(split.split[1], split.norms[1])

    def _no_pure_parcels(self, where: str, selection: dict[str, np.ndarray]) -> NoClustersError:
        remedy = (
            "Try a smaller delta, or merge='union'."
            if self.merge == "intersection"
            else "Check that the parcels covary across subjects."
        )
        message = f"No set of two or more pure parcels at {where}. {remedy}"
        return NoClustersError(message, selection)


def _check_bias(share: float, tested: Tested) -> Check:
    # Each table is judged by its own bias, which averaging over parcels does not shrink.
    size = _standardised_bias(tested.bias, tested.errors)
    return Check(
        title="Bias of the published method",
        value=size,
        shown=f"{size:.2g}",
        mark=_HARMFUL_BIAS,
        passed=share <= _LARGE_SELF_SHARE and size <= _HARMFUL_BIAS,
        meaning="The loadings' typical bias, in standard errors. It comes from each subject's "
        f"product with itself, which makes up {share:.0%} of what they are solved from.",
        finding=f"Self-products, each subject's product with itself, are {share:.0%} of trace V. "
        f"They bias Algorithm 2's {tested.name} by about {size:.1f} standard errors, so intervals "
        "are unreliable.",
        remedy="Use method='stable', which has no such term, or lower n_basis.",
        warns=True,
        caveat="Self-products bias the loadings, so intervals and tests are unreliable.",
    )


def _standardised_bias(bias: np.ndarray, errors: np.ndarray) -> float:
    """Give the root mean square of bias over standard error, among estimates that have one."""
    variances = np.einsum("g...,g...->...", errors, errors)
    ratios = np.square(bias[variances > 0]) / variances[variances > 0]
    return float(np.sqrt(ratios.mean())) if ratios.size else 0.0


# The paper's Algorithm 1: pure parcels and their signs.


def _find_pure_sets(norms: np.ndarray, delta: float, merge: Merge) -> list[np.ndarray]:
    """Partition the pure parcels, given ‖Σ̂_ij‖ with a zero diagonal. Sets sort by first parcel."""
    maxima = norms.max(axis=1)
    near_maximum = maxima[:, None] - norms <= 2 * delta
    np.fill_diagonal(near_maximum, False)
    # Step 1(d): i is pure when it is near the maximum of every parcel that is near its own.
    is_pure = ~(near_maximum & ~near_maximum.T).any(axis=1) & (maxima > 0)
    candidates = (near_maximum | np.eye(len(norms), dtype=bool)) & is_pure[:, None]
    sets = _unite(candidates) if merge == "union" else _intersect(candidates[is_pure])
    # A set of one has no pair from which to estimate C_aa.
    return sorted((members for members in sets if len(members) > 1), key=lambda set_: set_[0])


def _unite(candidates: np.ndarray) -> list[np.ndarray]:
    members = np.flatnonzero(candidates.any(axis=0))
    links = csr_array(candidates[np.ix_(members, members)], dtype=float)
    n_sets, labels = connected_components(links, directed=False)
    return [members[labels == label] for label in range(n_sets)]


def _intersect(candidates: np.ndarray) -> list[np.ndarray]:
    sets: list[np.ndarray] = []
    for candidate in candidates:
        overlapping = next((members for members in sets if (members & candidate).any()), None)
        if overlapping is None:
            sets.append(candidate.copy())
        else:
            overlapping &= candidate
    return [np.flatnonzero(members) for members in sets]


def _sign_pure_sets(coefficients: np.ndarray, sets: list[np.ndarray]) -> np.ndarray:
    """Build the pure matrix. A set's first parcel s is +1, and so is i if Σ̂_si adds to Σ̂_ss."""
    members = np.concatenate(sets)
    clusters = np.repeat(np.arange(len(sets)), [len(set_) for set_ in sets])
    firsts = np.array([set_[0] for set_ in sets])
    own = paired_blocks(coefficients, firsts, firsts)[clusters]
    cross = paired_blocks(coefficients, firsts[clusters], members)
    pure = np.zeros((coefficients.shape[1], len(sets)))
    agrees = operator_norms(own + cross) > operator_norms(own - cross)
    pure[members, clusters] = np.where(agrees, 1, -1)
    return pure


# The paper's Algorithm 2, and each subject's influence on its answer (Theorem 5).
#
# Coefficients x have shape (n, p, r) and are centred. With z_k the signed mean of pure set k, one
# subject's term in Ĉ_ks is z_k z_sᵀ, less E_k when k = s: the noise that z_k shares with itself.


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors as the pure sets show them."""

    pure: np.ndarray
    means: np.ndarray  # z, (n, K, r)
    covariance: np.ndarray  # Ĉ, (K, r, K, r)

    @classmethod
    def estimate(cls, coefficients: np.ndarray, pure: np.ndarray) -> "Factors":
        """Compute Ĉ, step 1 of Algorithm 2."""
        n_subjects, _, size = coefficients.shape
        n_clusters = pure.shape[1]
        rows = np.flatnonzero(pure.any(axis=1))
        means = averaging_matrix(pure[rows]).T @ coefficients.take(rows, axis=1)
        flat = means.reshape(n_subjects, -1)
        covariance = (flat.T @ flat).reshape(n_clusters, size, n_clusters, size)
        for k in range(n_clusters):
            noise = _pure_noise(coefficients, pure[:, k], means[:, k]).reshape(-1, size)
            covariance[k, :, k] -= noise.T @ noise
        return cls(pure, means, covariance / n_subjects)

    @property
    def blocks(self) -> np.ndarray:
        """Ĉ as (K, K, r, r)."""
        return self.covariance.swapaxes(1, 2)

    @property
    def v_matrix(self) -> np.ndarray:
        """V̂_st = Σ_k ⟨Ĉ_ks, Ĉ_kt⟩."""
        return np.tensordot(self.covariance, self.covariance, axes=([0, 1, 3], [0, 1, 3]))

    @property
    def instruments(self) -> np.ndarray:
        """Σ_k Ĉ_ksᵀ z_k, (n, K, r), whose product with x_j is a subject's term in ⟨Ĉ, Û⟩."""
        return np.tensordot(self.means, self.covariance, axes=2)


@dataclass(frozen=True, eq=False)
class _Influence:
    """Each subject's influence on Algorithm 2, and the part of it that does not average out."""

    values: np.ndarray  # (n, p, K)
    self_product_share: float  # of trace V̂
    self_product_bias: np.ndarray  # (p, K), to first order


def solve_given_pure(
    curves: Curves, basis: Basis, pure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the loadings (p, K) for known pure sets, and the subjects' influence (n, p, K)."""
    coefficients = parcel_coefficients(curves, basis)
    factors = Factors.estimate(coefficients, pure)
    loadings = solve_loadings(coefficients, factors)
    return loadings, measure_influence(coefficients, factors, loadings).values


def parcel_coefficients(curves: Curves, basis: Basis) -> np.ndarray:
    """Project every subject, giving (n, p, r)."""
    return curves.stack(lambda chunk, _: basis.project(chunk).mT)


def solve_loadings(coefficients: np.ndarray, factors: Factors) -> np.ndarray:
    """Compute the loadings (p, K), step 3 of Algorithm 2, without forming Û."""
    products = np.tensordot(coefficients, factors.instruments, axes=([0, 2], [0, 2]))
    inverse = np.linalg.pinv(factors.v_matrix, hermitian=True)
    return with_pure_rows(products @ inverse / len(coefficients), factors.pure)


def measure_influence(
    coefficients: np.ndarray, factors: Factors, loadings: np.ndarray
) -> _Influence:
    """Differentiate the loadings by each subject's weight, with the pure sets held fixed."""
    n_subjects, n_parcels, size = coefficients.shape
    means = factors.means
    residuals = coefficients - loadings @ means
    energy = np.square(means).sum(axis=(1, 2))

    influence = residuals @ factors.instruments.mT
    self_products = np.tensordot(residuals, means * energy[:, None, None], axes=([0, 2], [0, 2]))
    self_trace = np.square(energy).sum()
    misfit_terms = np.zeros((n_subjects, n_parcels * size))
    noise_terms = np.empty((n_subjects, *factors.v_matrix.shape))
    for k, (mean, loading) in enumerate(zip(means.swapaxes(0, 1), loadings.T, strict=True)):
        noise = _pure_noise(coefficients, factors.pure[:, k], mean)
        noise = noise.mT @ noise  # E_k, (n, r, r)
        noise_terms[:, k] = np.tensordot(noise, factors.blocks[k], axes=([1, 2], [1, 2]))

        # Û_kj − Σ_t A_jt Ĉ_kt, (r, p, r), which vanishes only in the population of a true model.
        misfit = np.tensordot(mean, residuals, axes=(0, 0)) / n_subjects
        misfit += noise.mean(axis=0)[:, None, :] * loading[:, None]
        misfit_terms += mean @ misfit.reshape(size, -1)
        influence[:, :, k] -= np.tensordot(noise, misfit, axes=([1, 2], [0, 2]))

        noise_on_mean = noise @ mean[:, :, None]
        overlaps = (means @ noise_on_mean).sum(axis=(0, 2))
        self_products += np.outer(loading, overlaps)
        self_products[:, k] -= (residuals @ noise_on_mean).sum(axis=(0, 2))
        self_products[:, k] -= loading * np.square(noise).sum()
        self_trace += np.square(noise).sum() - 2 * overlaps[k]
    influence += loadings @ noise_terms
    influence += misfit_terms.reshape(residuals.shape) @ means.mT

    v_matrix = factors.v_matrix
    inverse = np.linalg.pinv(v_matrix, hermitian=True)
    estimated = ~factors.pure.any(axis=1, keepdims=True)
    influence *= estimated
    return _Influence(
        values=influence @ inverse,
        self_product_share=float(self_trace / n_subjects**2 / np.trace(v_matrix)),
        self_product_bias=self_products @ inverse * estimated / n_subjects**2,
    )


def _pure_noise(coefficients: np.ndarray, signs: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return one set's deviations from its mean, scaled so that their Gram matrix is E_k."""
    members = np.flatnonzero(signs)
    deviations = coefficients[:, members] * signs[members, None] - mean[:, None]
    return deviations / np.sqrt(len(members) * (len(members) - 1))


# The paper's choice of δ: pure sets from one half of the subjects, scored on the other.


@dataclass(frozen=True, eq=False)
class _Sample:
    """Centred coefficients (n, p, r) with their T, and their Gram strips if those are kept."""

    coefficients: np.ndarray
    traces: np.ndarray
    strips: list[np.ndarray] | None = None

    @classmethod
    def of(cls, coefficients: np.ndarray) -> "_Sample":
        """Compute T, a few subjects at a time, since it needs the last two axes swapped."""
        batches = np.array_split(coefficients, 1 + coefficients.nbytes // 2**20)
        return cls(
            coefficients, reduce(np.add, (gram(batch.mT) for batch in batches)) / len(coefficients)
        )

    def with_strips(self, n_jobs: int | None) -> "_Sample":
        """Keep the Gram matrix unless it is large. A split then needs one half's product only."""
        if 4 * self.coefficients[0].size ** 2 > MAX_KEPT_GRAM_BYTES:
            return self
        return _Sample(self.coefficients, self.traces, list(gram_strips(self.coefficients, n_jobs)))

    def norms(self, slack: float, n_jobs: int | None = 1) -> np.ndarray:
        """Compute the block norms within `slack` of their row's maximum."""
        return near_maximal_norms(self.coefficients, self.traces, slack, self.strips, n_jobs)


@dataclass(frozen=True, eq=False)
class _Validation:
    """One split's losses over the grid, and what its halves need to be fitted at the chosen δ."""

    split: Split
    traces: tuple[np.ndarray, np.ndarray]
    norms: tuple[np.ndarray, np.ndarray]
    losses: np.ndarray
    n_clusters: np.ndarray


def _centred(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Copy some subjects, less their mean."""
    sample = coefficients[rows]
    sample -= sample.mean(axis=0)
    return sample


def _delta_grid(whole: _Sample, n_jobs: int | None) -> np.ndarray:
    """List the δ to try, in the data's own units."""
    n_subjects, n_parcels, _ = whole.coefficients.shape
    maxima = whole.norms(0, n_jobs).max(axis=1)
    return _GRID_CONSTANTS * np.median(maxima) * np.sqrt(np.log(n_parcels) / n_subjects)


def _validate(whole: _Sample, grid: np.ndarray, merge: Merge, split: Split) -> _Validation:
    """Find pure sets and Ĉ in the second half, and score them on the first half's norms."""
    held_out, training, norms = _halves(whole, split, slack=2 * grid[-1])
    partitions = [_find_pure_sets(norms[1], delta, merge) for delta in grid]
    n_clusters = np.array([len(sets) for sets in partitions])
    scored = len(grid) > 1 and n_clusters.any()
    losses = _losses(held_out, training, partitions) if scored else np.full(len(grid), np.nan)
    return _Validation(split, (held_out.traces, training.traces), norms, losses, n_clusters)


def _halves(
    whole: _Sample, split: Split, slack: float
) -> tuple[_Sample, _Sample, tuple[np.ndarray, np.ndarray]]:
    """Give both halves and their norms. The second's products are the whole's less the first's."""
    first = whole.coefficients[split[0]]
    mean = first.mean(axis=0)
    first -= mean
    second = _centred(whole.coefficients, split[1])
    n_first, n_second, n_subjects = len(first), len(second), len(whole.coefficients)
    # The whole's products also hold those between the two halves' means.
    between = mean * np.sqrt(n_first * n_subjects / n_second)
    one = _Sample.of(first)
    rest = n_subjects * whole.traces - n_first * one.traces - gram(between.T)
    other = _Sample(second, rest / n_second)
    if whole.strips is None:
        return one, other, (one.norms(slack), other.norms(slack))

    norms = [NearMaximalNorms(half.coefficients, half.traces, slack) for half in (one, other)]
    for total, strip in zip(whole.strips, gram_strips(first), strict=True):
        norms[0].add(strip)
        remaining = between.ravel()[-strip.shape[1] :]
        strip += np.multiply.outer(remaining[: len(strip)], remaining)
        norms[1].add(np.subtract(total, strip, out=strip))
    return one, other, (norms[0].matrix(), norms[1].matrix())


def _losses(held_out: _Sample, training: _Sample, partitions: list[list[np.ndarray]]) -> np.ndarray:
    # Only the parcels that are pure at some δ take part.
    used = np.unique(np.concatenate([members for sets in partitions for members in sets]))
    test, train = (half.coefficients.take(used, axis=1) for half in (held_out, training))
    test_norms = near_maximal_norms(test, held_out.traces[np.ix_(used, used)], np.inf)
    # Neighbouring δ often give the same sets, which are then scored once.
    keys = [tuple(members.tobytes() for members in sets) for sets in partitions]
    loss = {
        key: _loss(train, [np.searchsorted(used, members) for members in sets], test_norms)
        for key, sets in dict(zip(keys, partitions, strict=True)).items()
        if sets
    }
    return np.array([loss.get(key, np.nan) for key in keys])


def _loss(training: np.ndarray, sets: list[np.ndarray], held_out_norms: np.ndarray) -> float:
    factors = Factors.estimate(training, _sign_pure_sets(training, sets))
    parcels, clusters = np.nonzero(factors.pure)
    predicted = operator_norms(factors.blocks)[np.ix_(clusters, clusters)]
    errors = held_out_norms[np.ix_(parcels, parcels)] - predicted
    return float(np.sqrt(np.square(errors[~np.eye(len(parcels), dtype=bool)]).mean()))


def _choose_delta(
    grid: np.ndarray, validations: Sequence[_Validation]
) -> tuple[float | None, dict[str, np.ndarray]]:
    """Take the median of the splits' best δ, if any has pure sets, and tabulate the curve."""
    losses = np.ma.masked_invalid([split.losses for split in validations])
    votes = losses.argmin(axis=1)[losses.count(axis=1) > 0]
    selection = {
        "delta": grid,
        "loss": np.ma.median(losses, axis=0).filled(np.nan),
        "n_clusters": np.median([split.n_clusters for split in validations], axis=0),
        "n_votes": np.bincount(votes, minlength=len(grid)),
    }
    return float(np.median(grid[votes])) if len(votes) else None, selection


# Scoring the fit against independent fits to halves of the subjects.


class _Replication(NamedTuple):
    """How a fit's clusters come back in random halves of the subjects."""

    reproducibility: np.ndarray  # (K,)
    pure_frequency: np.ndarray  # (p,)
    heldout_explained: float


def _replicate(
    whole: Clusters, halves: Sequence[HalfFits], traces: Sequence[Sequence[np.ndarray]]
) -> _Replication:
    """Summarise the fits to the `halves`, whose matrices T are `traces`."""
    n_parcels, n_clusters = whole.loadings.shape
    if not halves:
        return _Replication(np.full(n_clusters, np.nan), np.full(n_parcels, np.nan), np.nan)
    times_pure = np.zeros(n_parcels)
    explained = []
    for fits, (first, second) in zip(halves, traces, strict=True):
        for fit, own, other in zip(fits, (first, second), (second, first), strict=True):
            times_pure += fit.is_pure if fit else 0
            explained.append(_covariance_explained(fit, own, other) if fit else 0.0)
    return _Replication(
        reproducibility=np.median(split_cosines(whole, halves), axis=0),
        pure_frequency=times_pure / (2 * len(halves)),
        heldout_explained=float(np.median(explained)),
    )


def _covariance_explained(fit: Clusters, own: np.ndarray, other: np.ndarray) -> float:
    """Predict the other half's T off the diagonal, with nothing fitted to it."""
    predicted = fit.loadings @ factor_traces(own, fit.pure) @ fit.loadings.T
    total = np.square(off_diagonal(other)).sum()
    return float(1 - np.square(off_diagonal(other - predicted)).sum() / total) if total else 0.0
