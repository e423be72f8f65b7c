"""Two other views of the subjects' series: centred on themselves, and with z-scoring undone.

Z-scoring divides a parcel by a standard deviation that includes its noise, so a noisier subject
seems to have smaller loadings. To compare subjects, each run gets its own standard deviations
back, and is divided by the cohort's typical ones.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._cohort import ScaledRun, scales_of
from .._engine import Curves
from .._errors import InputError, warn
from .._wording import listing
from ._inputs import Data, PaddedSeries, check_data, model_columns, read_data
from ._result import Result

_Z_SCORED_SPREAD = 0.01
_ROWS_TO_INSPECT = 5


class OwnSeries(NamedTuple):
    """Any subjects on a model's parcels, each in a form that depends on no other."""

    data: Data
    curves: Curves  # a subject's Gram matrix, over `curves.shape[1]`, is its covariance
    present: np.ndarray  # which of the model's kept parcels the curves have
    came_z_scored: bool  # so that it could not be undone


def own_series(result: Result, X: Any) -> OwnSeries:
    """Read `X`, centre each run on itself, and undo z-scoring."""
    data = read_data(X, any_lengths=True)
    if data.series.shape[1] < 3:
        raise InputError(
            f"X has {data.series.shape[1]} time point(s), too few for one subject's own results."
        )
    columns = model_columns(data, result.names, len(result.parcels))[result.kept]
    curves = check_data(data, result.n_jobs).curves
    present = np.isin(columns, curves.parcels)
    if not present.all():
        warn(
            f"X has dropped {(~present).sum()} of the model's parcels, such as "
            f"{data.name_parcel(columns[~present][0])}. Results come from the others."
        )
    _warn_of_other_preparation(result, data)
    units = units_for(result, data)
    curves = view(data, curves, units, on_own_time=True, columns=columns[present]).centred()
    return OwnSeries(data, curves, present, came_z_scored(data))


def _warn_of_other_preparation(result: Result, data: Data) -> None:
    differences = [
        f"{name}={value!r} where the model's had {result.preparation[name]!r}"
        for name, value in data.preparation.items()
        if result.preparation.get(name, value) != value
    ]
    if differences:
        warn(
            f"These series have {listing(differences)}, which shifts everyone's results away "
            "from the model's. Load them with the model's settings."
        )


def typical_units(data: Data) -> np.ndarray | None:
    """Give each parcel's geometric mean standard deviation, where the loader z-scored the runs."""
    if data.cohort is None or data.cohort.provenance.standardize != "zscore":
        return None
    return None if came_z_scored(data) else np.exp(np.log(scales_of(data.cohort)).mean(axis=0))


def units_for(result: Result, data: Data) -> np.ndarray | None:
    """Give the units for the columns of z-scored `data`: the model's, or failing that its own."""
    own = typical_units(data)
    if own is None or result.units is None:
        return own
    own[model_columns(data, result.names, len(result.parcels))] = result.units
    return own


def came_z_scored(data: Data) -> bool:
    """Tell whether all parcels had one standard deviation already when we got them."""

    def spread(run: ScaledRun) -> float:
        usable = ~np.isnan(run.values).all(axis=0)
        sizes = np.nanstd(run.values[:, usable], axis=0) * run.scale[usable]
        return sizes.std() / sizes.mean() if sizes.any() else np.inf

    rows = range(min(len(data), _ROWS_TO_INSPECT))
    return all(spread(data.runs(row)[0]) < _Z_SCORED_SPREAD for row in rows)


def view(
    data: Data,
    curves: Curves,
    units: np.ndarray | None = None,
    *,
    on_own_time: bool,
    columns: np.ndarray | None = None,
) -> Curves:
    """Show the subjects of uncentred `curves` in `units`, and each on its own time if asked."""
    if units is None and not on_own_time:
        return curves
    columns = curves.parcels if columns is None else columns
    read = partial(_read_subject, data, columns, units, on_own_time)
    series = PaddedSeries(read, (*data.series.shape[:2], len(columns)))
    run_lengths = (series.shape[1],) if on_own_time else curves.run_lengths
    return replace(
        curves,
        series=series,
        parcels=np.arange(len(columns)),
        run_lengths=run_lengths,
        is_locked=not on_own_time,
    )


def _read_subject(
    data: Data, columns: np.ndarray, units: np.ndarray | None, on_own_time: bool, row: int
) -> np.ndarray:
    parts = []
    for run in data.runs(row):
        values = run.values.take(columns, axis=1).astype(float, copy=False)
        if units is not None:
            ratios = run.scale[columns] / units[columns]
            values *= ratios / np.exp(np.log(ratios).mean())  # a run's overall gain means nothing
        if on_own_time and (observed := ~np.isnan(values[:, 0])).any():
            values -= (values if observed.all() else values[observed]).mean(axis=0)
        parts.append(values)
    joined = np.concatenate(parts) if len(parts) > 1 else parts[0]
    if on_own_time:  # so that each subject counts once, however long it was scanned
        joined *= np.sqrt(data.series.shape[1] / np.count_nonzero(~np.isnan(joined[:, 0])))
    return joined
