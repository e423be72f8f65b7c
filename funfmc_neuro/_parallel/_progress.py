"""Progress bars for the terminal, the notebook and the log file."""

import functools
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

_hidden = ContextVar("hidden", default=False)


@contextmanager
def hidden_progress() -> Iterator[None]:
    """Show no bars."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


def with_progress(results: Iterable[Result], total: int, label: str | None) -> Iterator[Result]:
    """Pass `results` on, under a bar that appears only if they take over a second."""
    if label is None or _hidden.get():
        yield from results
        return
    interval = 0.1 if sys.stderr.isatty() else 2
    with _bar_class()(total=total, desc=label, delay=1, mininterval=interval, leave=False) as bar:
        for result in results:
            bar.update()
            yield result


@functools.cache
def _bar_class() -> Any:
    # A notebook without ipywidgets gets text bars, which is no cause for a warning.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm
    return tqdm
