"""Recognising the data of a fit, in whatever order its subjects come."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine import Curves, family_errors
from .._errors import InputError
from ._inputs import Data, check_data, read_data
from ._result import Result
from ._views import units_for, view

# Of a subject's size. It forgives single precision, and a detour through a text file.
_TOLERANCE = 1e-5


class TrainingData(NamedTuple):
    """The data as they were given, and their uncentred curves in the order of the fit."""

    data: Data
    curves: Curves


def training_data(result: Result, X: Any, undo_z_scoring: bool = False) -> TrainingData:
    """Read the data of the fit again, realign its subjects by ID, and refuse any other data."""
    data = read_data(X)
    checked = check_data(data, result.n_jobs)
    expected = (len(result.families), sum(result.run_lengths), len(result.parcels))
    if data.series.shape != expected or not np.array_equal(checked.curves.parcels, result.kept):
        raise InputError(
            f"X has shape {data.series.shape} with {len(checked.curves.parcels)} usable parcels, "
            f"and the model was fitted to {expected} with {len(result.kept)}. Pass the same data."
        )
    if result.named and data.labels and data.labels != list(result.parcels["name"]):
        raise InputError("X has other parcel names than the model. Pass the data of the fit.")

    order = np.arange(len(result.families))
    if data.subjects and result.subjects and set(data.subjects) == set(result.subjects):
        order = pd.Index(data.subjects).get_indexer(pd.Index(result.subjects))
    curves = replace(checked.curves, subjects=order, run_lengths=result.run_lengths)
    if not (same := _same_subjects(result, curves, checked.fingerprints[order])).all():
        raise InputError(
            f"X is not the data that the model was fitted to: {data.name_subject(order[~same][0])} "
            "differs. Pass the same data, and in the same order unless a Cohort names its subjects."
        )
    units = units_for(result, data) if undo_z_scoring else None
    return TrainingData(data, view(data, curves, units, on_own_time=not result.is_locked))


def _same_subjects(result: Result, curves: Curves, fingerprints: np.ndarray) -> np.ndarray:
    if result.fingerprints is not None:
        gaps = np.abs(fingerprints - result.fingerprints).max(axis=1)
        return gaps <= _TOLERANCE * result.fingerprints[:, 0]
    # Format 1 has no fingerprints, but only the same data in the same order give its errors.
    _, influence = result.method.solve(curves.centred(), result.basis, result.fit)
    gaps = np.abs(family_errors(influence, result.families) - result.fit.errors).max(axis=(1, 2))
    return (gaps <= 1e-3 * np.abs(result.fit.errors).max())[result.families]
