"""The steps of a fit: check the data, run the method, and label what it learned."""

from typing import Any

import numpy as np
import pandas as pd

from .._engine import METHODS
from .._errors import InputError, NoClustersError, warn
from .._limits import check_memory
from .._parallel import one_blas_thread
from ._cautions import about_data, about_fit
from ._inputs import CheckedData, Data, check_data, encode_labels
from ._options import check_sizes
from ._result import Result


@one_blas_thread()
def learn(data: Data, groups: Any, options: dict[str, Any], n_jobs: int | None) -> Result:
    """Fit `data` with the estimator's checked `options`, and warn of what deserves less trust."""
    families = np.arange(len(data.series))
    if groups is not None:
        families, _ = encode_labels(groups, data, "groups")
    n_families = int(families.max()) + 1
    method = METHODS[options["method"]].from_options(options)
    checked = check_data(data, n_jobs)
    curves = checked.curves
    check_sizes(options, len(families), n_families, max(curves.run_lengths), len(curves.parcels))
    _refuse_constant_parcels(data, checked)
    task = f"A fit to series of shape {curves.shape}"
    check_memory(8 * method.count_values(curves), task, method.memory_remedy)

    # These come first, since they may explain why the fit fails.
    cautions = [warn(caution) for caution in about_data(data, checked.scales, n_families)]
    try:
        fit = method.fit(curves.centred(), families)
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
        kept=curves.parcels,
        subjects=data.subjects,
        families=families,
        fingerprints=checked.fingerprints,
        run_lengths=curves.run_lengths,
        warnings=cautions,
    )


def _refuse_constant_parcels(data: Data, checked: CheckedData) -> None:
    if len(constant := checked.unvarying):
        raise InputError(
            f"{len(constant)} parcel(s), such as {data.name_parcel(constant[0])}, are constant "
            "across subjects, so they have no covariance to cluster. Remove them, or read the "
            "series with load_timeseries."
        )
