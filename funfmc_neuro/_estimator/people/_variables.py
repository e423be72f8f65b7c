"""What is known about the rows of some data: their variables, and who is related to whom."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._cohort import join_participants, listed, person_and_session
from ..._errors import InputError, warn
from ..._wording import listing
from .._inputs import Data, family_codes
from .._result import Result
from .._training import training_data
from ._design import Design
from ._measures import NOISE_SHARE, row_index

MEASURED = ("mean_fd", "n_censored")
_NUISANCES = {"mean_fd": "head motion", NOISE_SHARE: "the share of noise"}
RELATED = 0.01  # the p-value below which a possible confound is warned of


def variables_of(data: Data, given: pd.DataFrame | None) -> pd.DataFrame:
    """Join the `given` table to the rows, and add what the loader measured."""
    cohort = data.cohort
    if cohort is not None and given is None:
        return cohort.participants.rename(columns=str)
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"data is {'missing' if given is None else 'a ' + type(given).__name__}. Pass a data "
            "frame with one row for each subject, or a Cohort with a participants table."
        )
    table = given.rename(columns=str)
    if table.columns.has_duplicates:
        repeated = listed(table.columns[table.columns.duplicated()])
        raise InputError(f"data has more than one column called {repeated}. Keep one.")
    if cohort is None:
        if len(table) != len(data):
            raise InputError(
                f"data has {len(table)} rows, and X has {len(data)} subjects with no IDs to join "
                "them by. Give one row for each, in their order, or pass a Cohort."
            )
        return table.set_axis(pd.Index([data.name_subject(row) for row in range(len(data))]))
    table = join_participants(table, cohort.subjects, by_session=cohort.split_sessions)
    measured = [name for name in MEASURED if name in cohort.participants and name not in table]
    return table.join(cohort.participants[measured]).set_axis(row_index(data))


def families_of(result: Result, X: Any, data: Data, groups: Any) -> np.ndarray:
    """Code the families from 0: the `groups`, or else the fit's. A person's sessions are one."""
    codes = _family_labels(result, X, data, groups)
    if not data.subjects:
        return np.unique(codes, return_inverse=True)[1]
    # In the order of the IDs, so that the same signs are flipped however the rows are ordered.
    first_ids = pd.Series(data.subjects).groupby(codes).transform("min")
    return pd.factorize(first_ids, sort=True)[0]


def _family_labels(result: Result, X: Any, data: Data, groups: Any) -> np.ndarray:
    people = family_codes(groups, data)
    fitted = [person_and_session(row)[0] for row in result.subjects or ()]
    had_relatives = result.n_families < (len(set(fitted)) or len(result.families))
    if groups is not None or result.n_families == len(result.families):
        return people
    if data.subjects and data.people and result.subjects:
        known = dict(zip(fitted + result.subjects, np.tile(result.families, 2), strict=True))
        families = np.array([known.get(person, -1) for person in data.people])
    else:
        families = _families_by_position(result, X, len(data))
    if (families < 0).any() and (had_relatives or not data.subjects):
        warn(
            f"The model was fitted with families, and {(families < 0).sum()} rows of X were not "
            "in that fit, so they are taken to be unrelated. Name any relatives with groups= or "
            "--family-column."
        )
    return np.where(families < 0, result.n_families + people, families)


def _families_by_position(result: Result, X: Any, n_rows: int) -> np.ndarray:
    try:
        training_data(result, X)
    except InputError:
        return np.full(n_rows, -1)
    return result.families


def confounds_left_out(design: Design, table: pd.DataFrame, came_z_scored: bool) -> Iterator[str]:
    """Say which terms relate to motion or noise, given the others, if the formula lacks those."""
    for name, meaning in _NUISANCES.items():
        if name not in table or name in design.formula.columns:
            continue
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)[design.rows]
        if np.isnan(values).all():
            continue
        values = np.where(np.isnan(values), np.nanmean(values), values)  # only for this check
        related = [
            f"{term} (p = {p:.1g})"
            for term, columns in design.terms.items()
            if not set(design.columns_of(term)) <= {*MEASURED, *_NUISANCES}
            and (p := len(columns) * min(_p_value(design, c, values) for c in columns)) < RELATED
        ]
        if related:
            verb = "relates" if len(related) == 1 else "relate"
            is_worse = came_z_scored and name == NOISE_SHARE
            reason = "The series came z-scored, which turns noise into smaller loadings. "
            yield (
                f"In {design.formula.text!r}, {listing(related)} {verb} to {meaning}, which the "
                f"formula leaves out. {reason * is_worse}Add {name} to see whether the results "
                "hold."
            )


def _p_value(design: Design, column: int, values: np.ndarray) -> float:
    model = design.model
    se = np.linalg.norm(model.errors(column, model.residuals(values[:, None])))
    if not se:  # The design fits it exactly.
        return 0.0 if abs(model.weights[column] @ values) > 1e-9 * np.abs(values).max() else 1.0
    return 2 * stats.t.sf(abs(model.weights[column] @ values) / se, model.degrees(column))
