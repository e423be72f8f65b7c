"""The errors and the warning that users can catch, and the checks that they can overrule."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Accept = str | Iterable[str] | None

#: What each check that a user can overrule objects to.
CHECKS = {
    "assumed": "the files do not settle whose they are, or how they are laid out",
    "swapped_axes": "the axis taken for time behaves like parcels or subjects",
    "parcel_order": "the series fit another order of the atlas's parcels",
    "flipped_atlas": "the atlas's left parcels lie on the right",
    "atlas_template": "the atlas and the images seem to be in different templates",
    "copies": "some runs or parcels are copies of others",
    "spikes": "a few wild values in an array would sway the fit",
    "scales": "a few subjects are on so large a scale that they would make the fit",
    "out_of_step": "a time point is not the same moment for everyone, under locked timing",
    "poor_fit": "new data fit a model far worse than its own did",
    "values": "a column of the participants' table holds a suspect value",
}

_accepted: ContextVar[frozenset[str]] = ContextVar("accepted", default=frozenset())
_overruled: ContextVar[dict[str, str] | None] = ContextVar("overruled", default=None)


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


# Checks that stop a run on evidence short of proof, unless the user knows better.


@contextmanager
def accepting(accept: Accept) -> Iterator[None]:
    """Let the named `CHECKS` pass within a block, besides those that an outer block accepts."""
    given = accept if isinstance(accept, Iterable) and not isinstance(accept, str) else [accept]
    names = {str(name).replace("-", "_") for name in given if name is not None}
    if unknown := sorted(names - set(CHECKS)):
        raise InputError(
            f"accept holds {unknown[0]!r}, which is no check. Use any of: {', '.join(CHECKS)}."
        )
    record = {} if (outer := _overruled.get()) is None else outer
    with holding(_accepted, _accepted.get() | names), holding(_overruled, record):
        yield


def object_to(check: str, message: str, private: str = "") -> str:
    """Stop with the evidence and the likely mend, or warn of them if the check was accepted.

    Give the warning back for the record, which never holds the `private` sentence. Worker
    processes know nothing of what was accepted.
    """
    assert check in CHECKS
    record = _overruled.get()
    if record is None or check not in _accepted.get():
        raise InputError(
            f"{f'{message} {private}'.strip()} If all is as it should be, go on with "
            f"--accept {check} (accept={check!r} in Python)."
        )
    if message not in (known := record.get(check, "")):
        record[check] = f"{known} {message}".strip()
    return warn(f"Going on under --accept {check}, despite this: {message}")


def accepted() -> list[str]:
    """Name the checks that may pass here, whether or not they have objected."""
    return sorted(_accepted.get())


def overruled() -> dict[str, str]:
    """Give the evidence of each check that has objected in vain, in the outermost `accepting`."""
    return dict(_overruled.get() or {})
