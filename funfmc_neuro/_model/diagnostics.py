"""Reasons to trust a fit less, each in numbers and with its remedy."""

from collections.abc import Iterator

import numpy as np

from .._engine.clusters import REPRODUCIBLE, Fit
from .._engine.covariance import TARGET_SHARE
from .._engine.halves import MIN_FAMILIES_TO_SPLIT
from .._engine.method import Method
from .._support.wording import some
from .inputs import Data

_FEW_FAMILIES = 10
_SCALE_RATIO = 5
_UNIFORM_COSINE = 0.9
ILL_CONDITIONED = 100
_MAX_LISTED = 5

LEAVES_OUT_SEARCH = (
    "These intervals and tests leave out the search for pure parcels, so on real cohorts they are "
    "too narrow and find too much. For ones that include it, fit again with method='stable'."
)


def about_data(data: Data, scales: np.ndarray, n_families: int) -> Iterator[str]:
    """Warn of what shows before the fit."""
    units = "subjects" if n_families == len(scales) else "groups of subjects"
    if n_families < MIN_FAMILIES_TO_SPLIT:
        yield (
            f"{n_families} {units} are too few to split, so reproducibility is unknown. "
            f"It needs {MIN_FAMILIES_TO_SPLIT} or more."
        )
    elif n_families < _FEW_FAMILIES:
        yield (
            f"{n_families} {units} are too few to split well: a half holds about "
            f"{n_families // 2}, so reproducibility is a rough guide. Use {_FEW_FAMILIES} or more."
        )
    typical = np.median(scales)
    unusual = np.flatnonzero((scales > _SCALE_RATIO * typical) | (scales < typical / _SCALE_RATIO))
    # Over a few time points, a subject's standard deviation varies this much by chance.
    if len(unusual) and data.series.shape[1] >= 10:
        yield (
            f"Subjects are on very different scales: standard deviations run from "
            f"{scales.min():.3g} to {scales.max():.3g}, and {len(unusual)} of {len(scales)} are "
            f"over {_SCALE_RATIO} times from the median "
            f"({some([data.name_subject(i) for i in unusual.tolist()], _MAX_LISTED)}). The largest "
            "dominate the fit. Z-score each run, as the loaders do with standardize='zscore'."
        )


def about_fit(fit: Fit, method: Method) -> Iterator[str]:
    """Warn of what shows in the fit."""
    diagnostics, loadings = fit.diagnostics, fit.loadings
    if diagnostics["basis_share"] < TARGET_SHARE - 1e-9:
        yield (
            f"{fit.n_basis} basis functions keep only {diagnostics['basis_share']:.0%} of the "
            f"covariance between parcels ({TARGET_SHARE:.0%} is wanted), so the clusters describe "
            "only the slowest fluctuations. Raise n_basis, or use method='stable' with "
            "n_basis='auto'."
        )
    reproducibility = fit.reproducibility
    weak = np.flatnonzero(reproducibility < REPRODUCIBLE)
    if len(weak):
        yield (
            f"{len(weak)} of {len(reproducibility)} clusters do not replicate between halves of "
            f"the subjects, with a reproducibility under {REPRODUCIBLE}: "
            f"{some([f'cluster {k + 1} ({reproducibility[k]:.2f})' for k in weak], _MAX_LISTED)}. "
            f"{method.weak_cluster_remedy}, or add subjects."
        )
    n_parcels, n_clusters = loadings.shape
    uniformity = abs(loadings[:, 0].sum()) / np.linalg.norm(loadings[:, 0]) / np.sqrt(n_parcels)
    if n_clusters == 1 and uniformity > _UNIFORM_COSINE:
        yield (
            f"The one cluster loads on all parcels alike (cosine {uniformity:.2f} with a "
            "constant), so it may be only the global signal. Check the denoising, or try the "
            "'simple+gsr' strategy."
        )
    if diagnostics["condition_number"] > ILL_CONDITIONED:
        yield (
            "The factors are nearly dependent: the matrix that gives the loadings is "
            f"ill-conditioned, with a condition number of {diagnostics['condition_number']:.3g}, "
            "so they are unsteady. Use fewer clusters, and avoid global signal regression."
        )
    yield from method.cautions(fit)
