"""Checking the estimator's options, alone and against the data's size."""

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from .._defaults import Signal
from .._engine.curves import SPLINE_ORDER
from .._engine.halves import MIN_FAMILIES_TO_SPLIT
from .._engine.methods import METHODS
from .._engine.published import Merge
from .._support.errors import InputError

_MIN_SUBJECTS = 3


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
    "method": (lambda v: is_one_of(v, *METHODS), " or ".join(map(repr, METHODS))),
    "n_clusters": (lambda v: is_one_of(v, "auto") or is_count(v), "'auto' or a positive integer"),
    "n_basis": (lambda v: is_one_of(v, "auto") or is_count(v), "'auto' or a positive integer"),
    "delta": (lambda v: is_one_of(v, "auto") or is_between(v, 0, np.inf), "'auto' or a number ≥ 0"),
    "merge": (lambda v: is_one_of(v, *get_args(Merge)), "'union' or 'intersection'"),
    "signal": (lambda v: is_one_of(v, *get_args(Signal)), "'individual' or 'shared'"),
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
    heeded = METHODS[options["method"]].option_names()
    for other, method in reversed(METHODS.items()):
        for name in method.option_names():
            if name not in heeded and options[name] != defaults[name]:
                raise InputError(
                    f"{name}={options[name]!r} has no effect with method={options['method']!r}. "
                    f"Leave it out, or set method={other!r}."
                )
    if options["n_clusters"] != "auto" and options["max_clusters"] != defaults["max_clusters"]:
        raise InputError("max_clusters has no effect when n_clusters is given. Leave one out.")
    if options["signal"] == "shared" and options["n_basis"] != "auto":
        raise InputError("n_basis has no effect with signal='shared'. Leave one out.")


def check_free_timing(options: Mapping[str, Any]) -> None:
    """Refuse options that need a time point to be the same moment for everyone."""
    if METHODS[options["method"]].needs_locked_timing:
        raise InputError(
            f"method={options['method']!r} compares subjects moment by moment, so it needs locked "
            "timing. Use --timing locked, or --method stable."
        )
    if options["signal"] == "shared":
        raise InputError(
            "signal='shared' compares people moment by moment, so it needs locked timing. Use "
            "--timing locked if all saw the same film, and otherwise --signal individual."
        )
    if options["n_basis"] != "auto":
        raise InputError("n_basis needs one time axis. Leave it out, or use --timing locked.")


def check_sizes(
    options: Mapping[str, Any], n_subjects: int, n_families: int, run_length: int, n_parcels: int
) -> None:
    """Refuse data too small for the options. `run_length` is that of the longest run."""
    searched = METHODS[options["method"]].searched_option
    if n_subjects < _MIN_SUBJECTS:
        raise InputError(
            f"Too few subjects: X has {n_subjects}. Clusters come from the covariance across "
            f"subjects, which needs {MIN_FAMILIES_TO_SPLIT} to be checked on halves, and dozens to "
            "be trusted."
        )
    if options[searched] == "auto" and n_families < MIN_FAMILIES_TO_SPLIT:
        units = "subjects" if n_families == n_subjects else "groups of subjects"
        raise InputError(
            f"Too few {units}: choosing {searched} on two halves needs {MIN_FAMILIES_TO_SPLIT}, "
            f"and there are {n_families}. Add {units}, or set {searched}."
        )
    if options["signal"] == "shared" and min(n_families, run_length) < 2:
        raise InputError(
            "signal='shared' needs series over time, from people of two or more families. Use "
            "signal='individual'."
        )
    n_basis = options["n_basis"]
    if n_basis != "auto" and not min(SPLINE_ORDER, run_length) <= n_basis <= run_length:
        raise InputError(
            f"n_basis={n_basis} does not suit runs of {run_length} time points. "
            f"Use {min(SPLINE_ORDER, run_length)} to {run_length}, or 'auto'."
        )
    check_n_clusters(options["n_clusters"], n_parcels)


def check_n_clusters(n_clusters: Any, n_parcels: int) -> None:
    """Refuse more clusters than the parcels can anchor."""
    if n_clusters != "auto" and 2 * n_clusters > n_parcels:
        raise InputError(
            f"n_clusters={n_clusters} needs two pure parcels each, and X has {n_parcels} parcels. "
            f"Use {n_parcels // 2} or fewer."
        )


def resolve_seed(random_state: Any) -> int:
    """Reduce any `random_state` to one integer, which a saved model can keep."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if is_count(random_state, 0):
        return int(random_state)
    return int(np.random.default_rng(random_state).integers(2**31))
