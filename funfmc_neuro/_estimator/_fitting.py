"""The steps of a fit: check the data, run the method, and label what it learned."""

from typing import Any

import pandas as pd

from .._engine import METHODS
from .._errors import InputError, NoClustersError, warn
from .._limits import check_memory
from .._parallel import one_blas_thread
from ._cautions import about_data, about_fit
from ._inputs import CheckedData, Data, check_data, family_codes
from ._options import check_free_timing, check_sizes
from ._result import Result
from ._views import typical_units, view


@one_blas_thread()
def learn(data: Data, groups: Any, options: dict[str, Any], n_jobs: int | None) -> Result:
    """Fit `data` with the estimator's checked `options`, and warn of what deserves less trust."""
    families = family_codes(groups, data)
    n_families = int(families.max()) + 1
    method = METHODS[options["method"]].from_options(options)
    if not data.is_locked:
        check_free_timing(options)
    checked = check_data(data, n_jobs)
    curves = view(data, checked.curves, on_own_time=not data.is_locked)
    check_sizes(options, len(families), n_families, max(curves.run_lengths), len(curves.parcels))
    _refuse_constant_parcels(data, checked)
    task = f"A fit to series of shape {curves.shape}"
    check_memory(8 * method.count_values(curves), task, method.memory_remedy)

    curves = curves.centred()
    # A step between two runs' baselines is no part of a scale, where each is centred on itself.
    scales = checked.scales if data.is_locked else curves.stack(lambda x, _: x.std(axis=(1, 2)))
    # These come first, since they may explain why the fit fails.
    cautions = [warn(caution) for caution in about_data(data, scales, n_families)]
    try:
        fit = method.fit(curves, families)
    except NoClustersError as error:
        error.selection_curve = pd.DataFrame(error.selection_curve)
        raise
    cautions += [warn(caution) for caution in about_fit(fit, method)]
    return Result(
        fit=fit,
        options=options,
        parcels=data.parcel_table(),
        named=data.labels is not None,
        atlas=data.atlas,
        kept=checked.curves.parcels,
        subjects=data.subjects,
        families=families,
        fingerprints=checked.fingerprints,
        preparation=data.preparation,
        run_lengths=curves.run_lengths,
        is_locked=data.is_locked,
        units=typical_units(data),
        warnings=cautions,
    )


def _refuse_constant_parcels(data: Data, checked: CheckedData) -> None:
    if len(constant := checked.unvarying):
        raise InputError(
            f"{len(constant)} parcel(s), such as {data.name_parcel(constant[0])}, are constant "
            "across subjects, so they have no covariance to cluster. Remove them, or read the "
            "series with load_timeseries."
        )
