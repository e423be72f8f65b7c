"""Small pieces of English, and numbers as they are read."""

from typing import Any

import pandas as pd

from .._engine import REPLICATES, REPRODUCIBLE


def round_score(score: float) -> float:
    """Round a reproducibility to two places, but never up to a mark that it missed."""
    rounded = round(score, 2)
    is_lifted = any(score < mark <= rounded for mark in (REPRODUCIBLE, REPLICATES))
    return rounded - 0.01 if is_lifted else rounded


def number(value: Any, spec: str = ".2f") -> str:
    """Write a number with a true minus sign."""
    return "n/a" if pd.isna(value) else format(float(value), f"z{spec}").replace("-", "−")


def span(low: Any, high: Any, spec: str = ".2f") -> str:
    """Write "0.10 to 0.30"."""
    return "n/a" if pd.isna(low) else f"{number(low, spec)} to {number(high, spec)}"


def p_value(value: float) -> str:
    """Write p or q to three places."""
    return "< 0.001" if value < 0.001 else number(value, ".3f")


def interval_name(alpha: float | None) -> str:
    """Write "95% interval", or only "interval" where the level is not recorded."""
    return "interval" if alpha is None else f"{100 * (1 - alpha):g}% interval"


def out_of(part: int, whole: int, noun: str) -> str:
    """Write "3 of the 12 tests", "none of the 12 tests" or "all 12 tests"."""
    if whole == 1:
        return f"the one {noun}" if part else f"no {noun}"
    return f"all {whole:,} {noun}s" if part == whole else f"{_count(part)} of the {whole:,} {noun}s"


def _count(part: int) -> str:
    return f"{part:,}" if part else "none"
