"""The paper's method: Algorithms 1 and 2, with δ chosen by split-half cross-validation."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._errors import NoClustersError
from .._parallel import map_tasks
from ._algorithm1 import Merge, find_pure_sets, sign_pure_sets
from ._algorithm2 import Factors, measure_influence, solve_loadings
from ._basis import Basis
from ._clusters import Clusters, Fit, condition_number, separation
from ._cross_validation import Sample, Validation, centred, choose_delta, delta_grid, validate
from ._curves import Curves
from ._norms import operator_norms
from ._replication import Halves, replicate
from ._samples import Split
from ._traces import rough_trace_covariance, shared_covariance_kept


def fit_published(
    curves: Curves, splits: Sequence[Split], basis: Basis, *, delta: float | None, merge: Merge
) -> Fit:
    """Fit centred `curves`, choosing δ if it is None."""
    coefficients = parcel_coefficients(curves, basis)
    whole = Sample.of(coefficients).with_strips(curves.n_jobs)
    grid = delta_grid(whole, curves.n_jobs) if delta is None else np.array([delta])
    score = partial(validate, whole, grid, merge)
    validations = list(map_tasks(score, splits, n_jobs=curves.n_jobs, progress="Splits"))
    selection: dict[str, np.ndarray] = {}
    if delta is None:
        delta, selection = choose_delta(grid, validations)
    if delta is None:
        raise _no_pure_parcels(f"any δ from {grid[0]:.3g} to {grid[-1]:.3g}", merge, selection)

    sets = find_pure_sets(whole.norms(2 * delta, curves.n_jobs), delta, merge)
    if not sets:
        raise _no_pure_parcels(f"δ = {delta:.3g}", merge, selection)
    factors = Factors.estimate(coefficients, sign_pure_sets(coefficients, sets))
    clusters = Clusters(factors.pure, solve_loadings(coefficients, factors))
    fit_halves = partial(_fit_halves, coefficients, delta, merge)
    halves = list(map_tasks(fit_halves, validations, n_jobs=curves.n_jobs))
    influence = measure_influence(coefficients, factors, clusters.loadings)
    unsmoothed = rough_trace_covariance(curves, None, whole.traces.max())
    return Fit(
        clusters=clusters,
        replication=replicate(clusters, halves, [split.traces for split in validations]),
        influence=influence.values,
        bias=influence.self_product_bias,
        n_basis=basis.n_basis,
        diagnostics={
            "basis_share": shared_covariance_kept(whole.traces, unsmoothed),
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
    sample = centred(coefficients, rows)
    if norms is None:
        norms = Sample.of(sample).norms(2 * delta)
    sets = find_pure_sets(norms, delta, merge)
    if not sets:
        return None
    factors = Factors.estimate(sample, sign_pure_sets(sample, sets))
    return Clusters(factors.pure, solve_loadings(sample, factors))


def _fit_halves(coefficients: np.ndarray, delta: float, merge: Merge, split: Validation) -> Halves:
    fit_half = partial(fit_sample, coefficients, delta, merge)
    return fit_half(split.split[0], split.norms[0]), fit_half(split.split[1], split.norms[1])


def _no_pure_parcels(where: str, merge: Merge, selection: dict[str, np.ndarray]) -> NoClustersError:
    remedy = (
        "Try a smaller delta, or merge='union'."
        if merge == "intersection"
        else "Check that the parcels covary across subjects."
    )
    return NoClustersError(f"No set of two or more pure parcels at {where}. {remedy}", selection)
