"""What else may explain a term: motion, site, scanner, protocol, TR or the scan's length."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from .._cohort.columns import categories, folded, is_factor
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._engine.least_squares import LeastSquares, flip_p_values, flip_test
from .design import SPARE_FAMILIES, Design

_RELATED = 0.01  # the p-value at which a term is taken to go with a column
_COLLINEAR = 1e-7
_NUISANCE = re.compile(
    r"(^|_)(site|cent(er|re)|scanner|manufacturers?|vendor|coil|field_strength|protocol|sequence"
    r"|t_?r|repetition_?time|n_?(volumes|vols|censored)|(scan|run)_?(length|duration)"
    r"|motion|(mean)?fd|framewise_displacement)(id|\d*)($|_)"
)


class Question(NamedTuple):
    """A term or a contrast: some sums of a design's coefficients, which are tested together."""

    weights: np.ndarray  # (q, d)
    levels: list[tuple[str, str]]  # each sum's level and reference, which a slope lacks
    columns: list[str]  # of the table, which it is about


class Confounder(NamedTuple):
    """A column that goes with a term, and the design with that column added."""

    term: str
    column: str
    p: float
    rows: np.ndarray  # those of the design that have a value
    adjusted: tuple[LeastSquares, np.ndarray] | None  # with the term's weights, if it is separable


def find_confounders(
    design: Design, questions: Mapping[str, Question], table: pd.DataFrame, seed: int
) -> Iterator[Confounder]:
    """Find the nuisances that the formula lacks, and that go with a term given the other terms."""
    nuisances = [name for name in map(str, table) if _NUISANCE.search(folded(name))]
    for name in nuisances:
        column = table[name].iloc[design.rows]
        rows = np.flatnonzero(column.notna() & ~column.astype(object).isin(["", "n/a"]))
        families = np.unique(design.model.families[rows], return_inverse=True)[1]
        if name in design.formula.columns or (column := column.iloc[rows]).nunique() < 2:
            continue
        coded = pd.get_dummies(categories(column)) if is_factor(column) else column.to_frame()
        values, matrix = coded.to_numpy(float), design.model.design[rows]
        for term, question in questions.items():
            if set(question.columns) <= set(nuisances):
                continue
            others = matrix @ linalg.null_space(question.weights)
            tested = matrix @ np.linalg.pinv(question.weights)
            if not (alone := _model_of(others, tested, families)):
                continue
            p = float(flip_p_values(flip_test(*alone, [values], seed)[:, 0]))
            if p <= _RELATED:
                adjusted = _model_of(np.c_[others, values], tested, families)
                yield Confounder(term, name, p, rows, adjusted)


def _model_of(
    others: np.ndarray, tested: np.ndarray, families: np.ndarray
) -> tuple[LeastSquares, np.ndarray] | None:
    """Give a design and the weights of its `tested` columns, unless those cannot be tested."""
    others = _span(others)
    matrix = np.c_[others, tested]
    needed = max(matrix.shape[1] + SPARE_FAMILIES, MIN_FAMILIES_TO_TEST)
    if _span(matrix).shape != matrix.shape or families.max() + 1 < needed:
        return None
    model, own = LeastSquares(matrix, families), slice(others.shape[1], None)
    return None if model.rests_on_one_family()[own].any() else (model, np.eye(len(matrix.T))[own])


def _span(matrix: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(matrix, axis=0)
    return linalg.orth(matrix / np.where(sizes > 0, sizes, 1), _COLLINEAR)
