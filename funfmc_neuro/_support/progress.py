"""Progress bars for the terminal, the notebook and the log file."""

import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TypeVar

from .errors import holding

Result = TypeVar("Result")

logger = logging.getLogger(__name__)

_BAR_DELAY, _LOG_INTERVAL = 1, 5  # seconds

_hidden = ContextVar("hidden", default=False)


def hidden_progress() -> AbstractContextManager[None]:
    """Show no bars."""
    return holding(_hidden, True)


def with_progress(results: Iterable[Result], total: int, label: str | None) -> Iterable[Result]:
    """Pass `results` on, showing progress only if they are slow to come."""
    if label is None or _hidden.get():
        return results
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return (_under_bar if is_watched else _logged)(results, total, label)


def _under_bar(results: Iterable[Result], total: int, label: str) -> Iterable[Result]:
    # A notebook without ipywidgets gets text bars, which is no cause for a warning.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm
    return tqdm(results, label, total, delay=_BAR_DELAY, leave=False)


def _logged(results: Iterable[Result], total: int, label: str) -> Iterator[Result]:
    """Log a line now and then, since a bar would fill a file with carriage returns."""
    last_line = time.monotonic()
    for n_done, result in enumerate(results, start=1):
        if time.monotonic() - last_line >= _LOG_INTERVAL:
            logger.info("%s: %d/%d (%d%%)", label, n_done, total, 100 * n_done // total)
            last_line = time.monotonic()
        yield result
