"""The paper's method: Algorithms 1 and 2, with δ chosen by split-half cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._errors import NoClustersError
from .._parallel import map_tasks
from ._algorithm1 import Merge, find_pure_sets, sign_pure_sets
from ._algorithm2 import Factors, measure_influence, solve_loadings
from ._basis import Basis
from ._clusters import Clusters, Fit, condition_number, separation
from ._curves import Curves
from ._norms import near_maximal_norms, operator_norms
from ._replication import Halves, replicate
from ._samples import Split
from ._traces import gram, shared_covariance_kept, trace_covariance

# δ = c · median_i(M_i) · √(log p / n) for these c. A floor of 0.2 merges clusters at n = 50.
_GRID_CONSTANTS = np.linspace(0.1, 0.6, 11)


@dataclass(frozen=True, eq=False)
class _Validation:
    """One split's losses over the grid, and what its halves need to be fitted at the chosen δ."""

    split: Split
    traces: tuple[np.ndarray, np.ndarray]
    norms: tuple[np.ndarray, np.ndarray]
    losses: np.ndarray
    n_clusters: np.ndarray


def fit_published(
    curves: Curves, splits: Sequence[Split], basis: Basis, *, delta: float | None, merge: Merge
) -> Fit:
    """Fit centred `curves`, choosing δ if it is None."""
    coefficients = parcel_coefficients(curves, basis)
    traces = _traces(coefficients)
    grid = _delta_grid(coefficients, traces) if delta is None else np.array([delta])
    validate = partial(_validate, coefficients, grid, merge)
    validations = list(map_tasks(validate, splits, n_jobs=curves.n_jobs, progress="Splits"))
    selection: dict[str, np.ndarray] = {}
    if delta is None:
        delta, selection = _choose_delta(grid, validations, merge)

    sets = find_pure_sets(near_maximal_norms(coefficients, traces, 2 * delta), delta, merge)
    if not sets:
        raise _no_pure_parcels(f"δ = {delta:.3g}", merge, selection)
    factors = Factors.estimate(coefficients, sign_pure_sets(coefficients, sets))
    clusters = Clusters(factors.pure, solve_loadings(coefficients, factors))
    fit_halves = partial(_fit_halves, coefficients, delta, merge)
    halves = list(map_tasks(fit_halves, validations, n_jobs=curves.n_jobs))
    influence = measure_influence(coefficients, factors, clusters.loadings)
    return Fit(
        clusters=clusters,
        replication=replicate(clusters, halves, [split.traces for split in validations]),
        influence=influence.values,
        bias=influence.self_product_bias,
        n_basis=basis.n_basis,
        diagnostics={
            "basis_share": shared_covariance_kept(traces, trace_covariance(curves)),
            "separation": separation(operator_norms(factors.blocks)),
            "condition_number": condition_number(factors.v_matrix),
            "self_product_share": influence.self_product_share,
        },
        selection=selection,
        delta=delta,
    )


def parcel_coefficients(curves: Curves, basis: Basis) -> np.ndarray:
    """Project every subject, giving (n, p, r)."""
    return curves.stack(lambda chunk, _: basis.project(chunk).mT)


def fit_sample(
    coefficients: np.ndarray,
    delta: float,
    merge: Merge,
    rows: np.ndarray,
    norms: np.ndarray | None = None,
) -> Clusters | None:
    """Run both algorithms on the subjects in `rows`, whose block norms may be known already."""
    sample = _centred(coefficients, rows)
    if norms is None:
        norms = near_maximal_norms(sample, _traces(sample), 2 * delta)
    sets = find_pure_sets(norms, delta, merge)
    if not sets:
        return None
    factors = Factors.estimate(sample, sign_pure_sets(sample, sets))
    return Clusters(factors.pure, solve_loadings(sample, factors))


def _centred(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    sample = coefficients[rows]
    sample -= sample.mean(axis=0)
    return sample


def _traces(coefficients: np.ndarray) -> np.ndarray:
    return gram(coefficients.mT) / len(coefficients)


def _delta_grid(coefficients: np.ndarray, traces: np.ndarray) -> np.ndarray:
    n_subjects, n_parcels, _ = coefficients.shape
    maxima = near_maximal_norms(coefficients, traces, slack=0).max(axis=1)
    return _GRID_CONSTANTS * np.median(maxima) * np.sqrt(np.log(n_parcels) / n_subjects)


def _validate(
    coefficients: np.ndarray, grid: np.ndarray, merge: Merge, split: Split
) -> _Validation:
    """Find pure sets and Ĉ in the second half, and score them on the first half's norms."""
    held_out, training = (_centred(coefficients, rows) for rows in split)
    traces = _traces(held_out), _traces(training)
    slack = 2 * grid[-1]
    training_norms = near_maximal_norms(training, traces[1], slack)
    partitions = [find_pure_sets(training_norms, delta, merge) for delta in grid]
    n_clusters = np.array([len(sets) for sets in partitions])

    # Neighbouring δ often give the same sets, which are then scored once.
    keys = [tuple(members.tobytes() for members in sets) for sets in partitions]
    scored = {
        key: sets for key, sets in zip(keys, partitions, strict=True) if sets and len(grid) > 1
    }
    required = np.zeros(training_norms.shape, dtype=bool)
    for sets in scored.values():
        required[np.ix_(*[np.concatenate(sets)] * 2)] = True
    held_out_norms = near_maximal_norms(held_out, traces[0], slack, required)
    loss = {key: _loss(training, sets, held_out_norms) for key, sets in scored.items()}
    losses = np.array([loss.get(key, np.nan) for key in keys])
    return _Validation(split, traces, (held_out_norms, training_norms), losses, n_clusters)


def _loss(training: np.ndarray, sets: list[np.ndarray], held_out_norms: np.ndarray) -> float:
    factors = Factors.estimate(training, sign_pure_sets(training, sets))
    parcels, clusters = np.nonzero(factors.pure)
    predicted = operator_norms(factors.blocks)[np.ix_(clusters, clusters)]
    errors = held_out_norms[np.ix_(parcels, parcels)] - predicted
    return float(np.sqrt(np.square(errors[~np.eye(len(parcels), dtype=bool)]).mean()))


def _choose_delta(
    grid: np.ndarray, validations: Sequence[_Validation], merge: Merge
) -> tuple[float, dict[str, np.ndarray]]:
    """Take the median of the splits' best δ, and tabulate the curve."""
    losses = np.ma.masked_invalid([split.losses for split in validations])
    votes = losses.argmin(axis=1)[losses.count(axis=1) > 0]
    selection = {
        "delta": grid,
        "loss": np.ma.median(losses, axis=0).filled(np.nan),
        "n_clusters": np.median([split.n_clusters for split in validations], axis=0),
        "n_votes": np.bincount(votes, minlength=len(grid)),
    }
    if not len(votes):
        raise _no_pure_parcels(f"any δ from {grid[0]:.3g} to {grid[-1]:.3g}", merge, selection)
    return float(np.median(grid[votes])), selection


def _fit_halves(coefficients: np.ndarray, delta: float, merge: Merge, split: _Validation) -> Halves:
    fit_half = partial(fit_sample, coefficients, delta, merge)
    return fit_half(split.split[0], split.norms[0]), fit_half(split.split[1], split.norms[1])


def _no_pure_parcels(where: str, merge: Merge, selection: dict[str, np.ndarray]) -> NoClustersError:
    remedy = (
        "Try a smaller delta, or merge='union'."
        if merge == "intersection"
        else "Check that the parcels covary across subjects."
    )
    return NoClustersError(f"No set of two or more pure parcels at {where}. {remedy}", selection)
