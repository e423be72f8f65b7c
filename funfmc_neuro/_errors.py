"""The errors and the warning that users can catch."""

import warnings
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


def warn(message: str) -> None:
    """Raise a `FunFMCWarning`, which the command line turns into a line of its log."""
    warnings.warn(message, FunFMCWarning, stacklevel=3)
