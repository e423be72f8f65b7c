"""Checking the estimator's options, alone and against the data's size."""

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._engine._basis import SPLINE_ORDER
from .._engine._cross_validation import MAX_KEPT_GRAM_BYTES
from .._engine._samples import MIN_GROUPS_TO_SPLIT
from .._errors import InputError
from .._limits import check_memory

_MIN_SUBJECTS = 3
_BELONGS_TO = {
    "n_clusters": "stable",
    "max_clusters": "stable",
    "purity_tolerance": "stable",
    "delta": "published",
    "merge": "published",
}


def is_count(value: Any, least: int = 1) -> bool:
    """Tell whether `value` is a whole number of at least `least`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_between(value: Any, low: float, high: float) -> bool:
    """Tell whether `value` is a number with low ≤ value < high."""
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) < high


def is_one_of(value: Any, *choices: str) -> bool:
    """Tell whether `value` is one of some words."""
    return isinstance(value, str) and value in choices


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "method": (lambda v: is_one_of(v, "stable", "published"), "'stable' or 'published'"),
    "n_clusters": (lambda v: is_one_of(v, "auto") or is_count(v), "'auto' or a positive integer"),
    "n_basis": (lambda v: is_one_of(v, "auto") or is_count(v), "'auto' or a positive integer"),
    "delta": (lambda v: is_one_of(v, "auto") or is_between(v, 0, np.inf), "'auto' or a number ≥ 0"),
    "merge": (lambda v: is_one_of(v, "union", "intersection"), "'union' or 'intersection'"),
    "max_clusters": (is_count, "a positive integer"),
    "purity_tolerance": (lambda v: is_between(v, 0, 1), "at least 0 and under 1"),
    "n_splits": (is_count, "a positive integer"),
    "random_state": (
        lambda v: (
            v is None
            or is_count(v, 0)
            or isinstance(v, np.random.Generator | np.random.RandomState)
        ),
        "an integer ≥ 0, a NumPy generator or None",
    ),
    "n_jobs": (lambda v: v is None or (isinstance(v, Integral) and v != 0), "a non-zero integer"),
}


def check_options(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Refuse an invalid option, or one that would have no effect."""
    for name, (is_valid, expected) in _RULES.items():
        if not is_valid(options[name]):
            raise InputError(f"{name} must be {expected}, got {options[name]!r}.")
    for name, method in _BELONGS_TO.items():
        if options["method"] != method and options[name] != defaults[name]:
            raise InputError(
                f"{name}={options[name]!r} has no effect with method={options['method']!r}. "
                f"Leave it out, or set method={method!r}."
            )
    if options["n_clusters"] != "auto" and options["max_clusters"] != defaults["max_clusters"]:
        raise InputError("max_clusters has no effect when n_clusters is given. Leave one out.")


def check_sizes(
    options: Mapping[str, Any], n_subjects: int, n_groups: int, run_length: int, n_parcels: int
) -> None:
    """Refuse data too small for the options. `run_length` is that of the longest run."""
    searched = "n_clusters" if options["method"] == "stable" else "delta"
    if n_subjects < _MIN_SUBJECTS:
        raise InputError(
            f"Too few subjects: X has {n_subjects}. Clusters come from the covariance across "
            f"subjects, which needs {MIN_GROUPS_TO_SPLIT} to be checked on halves, and dozens to "
            "be trusted."
        )
    if options[searched] == "auto" and n_groups < MIN_GROUPS_TO_SPLIT:
        units = "subjects" if n_groups == n_subjects else "groups of subjects"
        raise InputError(
            f"Too few {units}: choosing {searched} on two halves needs {MIN_GROUPS_TO_SPLIT}, "
            f"and there are {n_groups}. Add {units}, or set {searched}."
        )
    n_basis, n_clusters = options["n_basis"], options["n_clusters"]
    if n_basis != "auto" and not min(SPLINE_ORDER, run_length) <= n_basis <= run_length:
        raise InputError(
            f"n_basis={n_basis} does not suit runs of {run_length} time points. "
            f"Use {min(SPLINE_ORDER, run_length)} to {run_length}, or 'auto'."
        )
    if n_clusters != "auto" and 2 * n_clusters > n_parcels:
        raise InputError(
            f"n_clusters={n_clusters} needs two pure parcels each, and X has {n_parcels} parcels. "
            f"Use {n_parcels // 2} or fewer."
        )


def check_fit_memory(options: Mapping[str, Any], shape: tuple[int, int, int], size: int) -> None:
    """Refuse a fit that cannot fit in memory, where a curve has up to `size` coefficients."""
    n_subjects, _, n_parcels = shape
    n_samples = 2 * options["n_splits"] + 1
    if options["method"] == "stable":
        rank = options["max_clusters"] if options["n_clusters"] == "auto" else options["n_clusters"]
        n_values = 2 * n_subjects * n_parcels * min(rank, n_parcels // 2)
        n_values += 4 * n_samples * n_parcels * (n_parcels + size)
        remedy = "Lower n_splits or max_clusters, or use fewer parcels."
    else:
        n_values = 5 * n_subjects * n_parcels * size + 2 * n_samples * n_parcels**2
        n_values += 3 * (n_subjects + n_parcels) * size**2
        n_values += min((n_parcels * size) ** 2 // 2, MAX_KEPT_GRAM_BYTES // 8)
        remedy = "Lower n_basis, or use method='stable', which does not hold the subjects."
    check_memory(8 * n_values, f"A fit to series of shape {shape}", remedy)


def resolve_seed(random_state: Any) -> int:
    """Reduce any `random_state` to one integer, which a saved model can keep."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if is_count(random_state, 0):
        return int(random_state)
    return int(np.random.default_rng(random_state).integers(2**31))
