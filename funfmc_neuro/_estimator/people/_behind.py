"""The people behind one row of a regression."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._cohort import listed
from ..._errors import InputError
from ._regression import Regression


class Behind(NamedTuple):
    """One value for each row that was used, with the other terms held at their means."""

    frame: str
    test: pd.Series  # the row of that frame
    n_candidates: int  # the tests among which it is the strongest
    variables: pd.DataFrame  # the term's own
    others: list[str]  # the terms that are adjusted for
    adjusted: np.ndarray
    fitted: np.ndarray
    people: list[str]


def people_behind(regression: Regression, row: Any) -> Behind:
    """Find the strongest single test that agrees with `row`, and the values that it rests on."""
    wanted = _as_mapping(row)
    term = check_term(regression, wanted.get("term"))
    frame = "loadings"
    if wanted.keys() & {"measure", "cluster_a", "cluster_b"}:
        frame = "connections"
    elif "network" in wanted:
        frame = "networks"
    labels, values = regression._outcomes[frame]
    tests = getattr(regression, frame)
    tests = tests[tests["term"] == term].reset_index(drop=True)
    keys = {key: wanted[key] for key in ("level", *labels) if not pd.isna(wanted.get(key))}
    for key, value in keys.items():
        tests = tests[tests[key] == value]
    if tests["p"].isna().all():
        raise InputError(
            f"regression.{frame} has no test of {term} with {keys}. Pass one of its rows."
        )
    position = tests["p"].idxmin()

    design = regression._design
    own = values[:, position % len(labels)]
    columns = design.columns_of(term)
    others = [name for name in design.terms if not set(design.columns_of(name)) <= set(columns)]
    held = [column for name in others for column in design.terms[name]]
    matrix, coefficients = design.model.design, design.model.weights @ own
    nuisance = (matrix[:, held] - matrix[:, held].mean(axis=0)) @ coefficients[held]
    return Behind(
        frame,
        tests.loc[position],
        len(tests),
        design.variables[columns],
        others,
        own - nuisance,
        matrix @ coefficients - nuisance,
        regression._people,
    )


def check_term(regression: Regression, term: Any) -> str:
    """Accept one of the formula's terms, or the only column of one."""
    design = regression._design
    if isinstance(term, str) and term in design.terms:
        return term
    by_column = [name for name in design.terms if design.columns_of(name) == [term]]
    if len(by_column) != 1:
        raise InputError(
            f"The regression has no term {term!r}. Choose from {listed(design.terms)}."
        )
    return by_column[0]


def _as_mapping(row: Any) -> dict[str, Any]:
    if isinstance(row, pd.DataFrame):
        if len(row) != 1:
            raise InputError(f"Got {len(row)} rows of results. Pass one, such as frame.iloc[0].")
        row = row.iloc[0]
    return {"term": row} if isinstance(row, str) else dict(row)
