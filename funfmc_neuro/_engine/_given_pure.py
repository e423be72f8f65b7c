"""Either method's loadings and influence when the pure sets are known."""

from typing import Literal

import numpy as np

from . import _algorithm2, _stable
from ._basis import PAPER_N_BASIS, Basis
from ._clusters import Clusters, factor_traces
from ._curves import Curves
from ._published import parcel_coefficients
from ._traces import trace_covariance

Method = Literal["stable", "published"]


def solve_given_pure(
    curves: Curves | np.ndarray, pure: np.ndarray, method: Method, n_basis: int = PAPER_N_BASIS
) -> tuple[np.ndarray, np.ndarray]:
    """Return the loadings (p, K) and each subject's influence on them (n, p, K).

    `curves` are centred already, or are an array (n, m, p) to centre.
    """
    if isinstance(curves, np.ndarray):
        curves = Curves.of(curves).centred()
    basis = Basis.for_runs(curves.run_lengths, n_basis)
    if method == "published":
        coefficients = parcel_coefficients(curves, basis)
        factors = _algorithm2.Factors.estimate(coefficients, pure)
        loadings = _algorithm2.solve_loadings(coefficients, factors)
        return loadings, _algorithm2.measure_influence(coefficients, factors, loadings).values
    traces = trace_covariance(curves, basis)
    clusters = Clusters(pure, _stable.solve_loadings(traces, pure))
    influence = _stable.measure_influence(curves, basis, clusters, factor_traces(traces, pure))
    return clusters.loadings, influence
