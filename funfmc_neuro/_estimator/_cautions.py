"""Reasons to trust a fit less, each in numbers and with its remedy."""

from collections.abc import Iterator

import numpy as np

from .._engine._rank import BEYOND_CHANCE
from .._engine._replication import REPRODUCIBLE
from .._engine._samples import MIN_GROUPS_TO_SPLIT
from .._engine._traces import TARGET_SHARE
from ._inputs import Data
from ._state import Learned

_FEW_GROUPS = 10
_SCALE_RATIO = 5
_UNIFORM_COSINE = 0.9
_ILL_CONDITIONED = 100
_LARGE_SELF_SHARE = 0.1
# A bias of 0.3 standard errors takes a 95% interval's coverage to 94%.
_HARMFUL_BIAS = 0.3
_MAX_LISTED = 5


def about_data(data: Data, scales: np.ndarray, n_groups: int) -> Iterator[str]:
    """Warn of what shows before the fit."""
    units = "subjects" if n_groups == len(scales) else "groups of subjects"
    if n_groups < MIN_GROUPS_TO_SPLIT:
        yield (
            f"{n_groups} {units} are too few to split, so reproducibility is unknown. "
            f"It needs {MIN_GROUPS_TO_SPLIT} or more."
        )
    elif n_groups < _FEW_GROUPS:
        yield (
            f"{n_groups} {units} are too few to split well: a half holds about {n_groups // 2}, so "
            f"reproducibility is a rough guide. Use {_FEW_GROUPS} or more."
        )
    typical = np.median(scales)
    unusual = np.flatnonzero((scales > _SCALE_RATIO * typical) | (scales < typical / _SCALE_RATIO))
    # Over a few time points, a subject's standard deviation varies this much by chance.
    if len(unusual) and data.series.shape[1] >= 10:
        yield (
            f"Subjects are on very different scales: standard deviations run from "
            f"{scales.min():.3g} to {scales.max():.3g}, and {len(unusual)} of {len(scales)} are "
            f"over {_SCALE_RATIO} times from the median "
            f"({_listed([data.name_subject(i) for i in unusual.tolist()])}). The largest dominate "
            "the fit. Z-score each run, as the loaders do with standardize='zscore'."
        )


def about_fit(fit: Learned) -> Iterator[str]:
    """Warn of what shows in the fit."""
    diagnostics, loadings, method = fit.diagnostics, fit.loadings, fit.method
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
        remedy = "Lower n_clusters" if method == "stable" else "Use method='stable'"
        yield (
            f"{len(weak)} of {len(reproducibility)} clusters do not replicate between halves of "
            f"the subjects, with a reproducibility under {REPRODUCIBLE}: "
            f"{_listed([f'cluster {k + 1} ({reproducibility[k]:.2f})' for k in weak])}. "
            f"{remedy}, or add subjects."
        )
    elif diagnostics.get("pure_covariance_z", np.inf) < BEYOND_CHANCE:
        yield (
            "One cluster's pure parcels covary no more than chance allows "
            f"(z = {diagnostics['pure_covariance_z']:.1f}, under {BEYOND_CHANCE}). "
            "Lower n_clusters, or add subjects."
        )
    n_parcels, n_clusters = loadings.shape
    if n_clusters == len(fit.selection.get("selected", ())) and n_clusters < n_parcels // 2:
        yield (
            f"K = {n_clusters} is the most that was tried, and more clusters may replicate. "
            "Raise max_clusters."
        )
    uniformity = abs(loadings[:, 0].sum()) / np.linalg.norm(loadings[:, 0]) / np.sqrt(n_parcels)
    if n_clusters == 1 and uniformity > _UNIFORM_COSINE:
        yield (
            f"The one cluster loads on all parcels alike (cosine {uniformity:.2f} with a "
            "constant), so it may be only the global signal. Check the denoising, or try the "
            "'simple+gsr' strategy."
        )
    if diagnostics["condition_number"] > _ILL_CONDITIONED:
        matrix = "trace C" if method == "stable" else "V"
        yield (
            f"The factors are nearly dependent: {matrix} is ill-conditioned, with a condition "
            f"number of {diagnostics['condition_number']:.3g}, so the loadings are unsteady. "
            "Use fewer clusters, and avoid global signal regression."
        )
    if method == "published":
        yield from about_self_products(diagnostics)


def about_self_products(
    diagnostics: dict[str, float], estimates: str = "loadings"
) -> Iterator[str]:
    """Warn when Algorithm 2 is biased by more than its intervals allow for."""
    share, bias = diagnostics["self_product_share"], diagnostics["self_product_bias"]
    if share > _LARGE_SELF_SHARE or bias > _HARMFUL_BIAS:
        yield (
            f"Self-products, each subject's product with itself, are {share:.0%} of trace V. They "
            f"bias Algorithm 2's {estimates} by about {bias:.1f} standard errors, so intervals are "
            "unreliable. Use method='stable', which has no such term, or lower n_basis."
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MAX_LISTED]) + (", …" if len(names) > _MAX_LISTED else "")
