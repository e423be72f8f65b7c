"""Small pieces of English."""

from .._engine import REPRODUCIBLE


def round_score(score: float) -> float:
    """Round a reproducibility to two places, but never up to the mark that it missed."""
    rounded = round(score, 2)
    return rounded - 0.01 if score < REPRODUCIBLE <= rounded else rounded
