"""The errors and the warning that users can catch, and the one place that redirects warnings."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """Something the user can mend. The message names the file, the cause and the next step."""


class NoClustersError(InputError):
    """The data hold no cluster that the chosen method accepts.

    Attributes
    ----------
    selection_curve : pandas.DataFrame or None
        What was tried, in the form of ``FunFMC.selection_curve_``.
    """

    def __init__(self, message: str, selection_curve: Any = None) -> None:
        super().__init__(message)
        self.selection_curve = selection_curve


class FunFMCWarning(UserWarning):
    """A result stands, but something was dropped or assumed, or it deserves less trust."""


def warn(message: str) -> str:
    """Raise a `FunFMCWarning`, and give its message back for the record."""
    warnings.warn(message, FunFMCWarning, stacklevel=3)
    return message


def divert_warnings(take: Callable[[Warning], object]) -> None:
    """Offer every warning to `take`, and show it as before unless that returns true.

    It lasts until an enclosing `warnings.catch_warnings` ends.
    """
    show = warnings.showwarning

    def offer(message: Any, *details: Any, **more: Any) -> None:
        if not take(message):
            show(message, *details, **more)

    warnings.showwarning = offer
    warnings.simplefilter("always", FunFMCWarning)


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Keep each of our warnings once, and still show them as they come."""
    noted: list[str] = []

    def note(message: Warning) -> None:
        if isinstance(message, FunFMCWarning) and str(message) not in noted:
            noted.append(str(message))

    with warnings.catch_warnings():
        divert_warnings(note)
        yield noted


@contextmanager
def holding(variable: ContextVar[Any], value: object) -> Iterator[None]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
