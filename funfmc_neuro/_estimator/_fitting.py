"""The steps of a fit: check the data, run the engine, and collect what it learned."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._engine._basis import PAPER_N_BASIS, Basis
from .._engine._clusters import Fit
from .._engine._curves import Curves
from .._engine._intervals import group_errors, standardised_bias
from .._engine._published import fit_published
from .._engine._samples import draw_splits
from .._engine._stable import fit_stable
from .._errors import InputError, NoClustersError, warn
from .._parallel import one_blas_thread
from ._cautions import about_data, about_fit
from ._inputs import Data, encode_labels, survey
from ._options import check_fit_memory, check_sizes
from ._state import Learned


def learn(data: Data, groups: Any, options: dict[str, Any]) -> Learned:
    """Fit `data` with the estimator's checked `options`, and warn of what deserves less trust."""
    n_subjects = len(data.series)
    groups, _ = encode_labels(range(n_subjects) if groups is None else groups, n_subjects, "groups")
    with one_blas_thread():
        curves, data_cautions = _check_data(data, groups, options)
        try:
            fit = _run_engine(curves.centred(), groups, options)
        except NoClustersError as error:
            error.selection_curve = pd.DataFrame(error.selection_curve)
            raise
    learned = _collect(fit, data, curves, groups, options)
    fit_cautions = list(about_fit(learned))
    for caution in fit_cautions:
        warn(caution)
    return replace(learned, warnings=data_cautions + fit_cautions)


def _run_engine(curves: Curves, groups: np.ndarray, options: dict[str, Any]) -> Fit:
    n_basis, n_clusters, delta = (
        None if options[name] == "auto" else options[name]
        for name in ("n_basis", "n_clusters", "delta")
    )
    rng = np.random.default_rng(options["random_state"])
    splits = draw_splits(groups, options["n_splits"], rng)
    if options["method"] == "published":
        basis = Basis.for_runs(curves.run_lengths, n_basis or PAPER_N_BASIS)
        return fit_published(curves, splits, basis, delta=delta, merge=options["merge"])
    return fit_stable(
        curves,
        splits,
        Basis.for_runs(curves.run_lengths, n_basis) if n_basis else None,
        n_clusters=n_clusters,
        max_clusters=options["max_clusters"],
        purity_tolerance=options["purity_tolerance"],
    )


def _check_data(
    data: Data, groups: np.ndarray, options: dict[str, Any]
) -> tuple[Curves, list[str]]:
    """Refuse data that cannot be fitted, and warn now of what might make the fit fail."""
    seen = survey(data, options["n_jobs"])
    curves, n_groups = seen.curves, int(groups.max()) + 1
    check_sizes(options, len(groups), n_groups, max(curves.run_lengths), len(curves.parcels))
    if len(seen.unvarying):
        raise InputError(
            f"{len(seen.unvarying)} parcel(s), such as {data.name_parcel(seen.unvarying[0])}, "
            "are constant across subjects, so they have no covariance to cluster. Remove them, or "
            "read the series with load_timeseries."
        )
    n_basis = options["n_basis"]
    if n_basis == "auto":
        n_basis = PAPER_N_BASIS if options["method"] == "published" else max(curves.run_lengths)
    check_fit_memory(options, curves.shape, sum(min(n_basis, m) for m in curves.run_lengths))
    cautions = list(about_data(data, seen.scales, n_groups))
    for caution in cautions:
        warn(caution)
    return curves, cautions


def _collect(
    fit: Fit,
    data: Data,
    curves: Curves,
    groups: np.ndarray,
    options: dict[str, Any],
) -> Learned:
    row_sums = np.abs(fit.clusters.loadings).sum(axis=1)
    errors = group_errors(fit.influence, groups)
    diagnostics = fit.diagnostics | {
        "heldout_explained": fit.replication.heldout_explained,
        "n_rows_above_one": int((row_sums > 1).sum()),
        "max_row_sum": float(row_sums.max()),
    }
    if options["method"] == "published":
        diagnostics["self_product_bias"] = standardised_bias(fit.bias, errors)
    return Learned(
        options={name: value for name, value in options.items() if name != "n_jobs"},
        parcels=data.parcel_table(),
        named=data.labels is not None,
        atlas=data.atlas,
        kept=curves.parcels,
        groups=groups,
        run_lengths=curves.run_lengths,
        pure=fit.clusters.pure,
        loadings=fit.clusters.loadings,
        errors=errors,
        bias=fit.bias,
        reproducibility=fit.replication.reproducibility,
        pure_frequency=fit.replication.pure_frequency,
        n_basis=fit.n_basis,
        delta=fit.delta,
        selection=fit.selection,
        diagnostics=diagnostics,
        warnings=[],
    )
