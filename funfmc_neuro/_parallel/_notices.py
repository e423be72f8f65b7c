"""Carrying a task's warnings and log lines from a worker process to the user."""

import functools
import logging
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from .._errors import divert_warnings

Notice = Warning | logging.LogRecord

# A Dask worker runs tasks in several threads, where `warnings.catch_warnings` is not safe.
_notices: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def call_and_collect(function: Callable[[Any], Any], item: Any) -> tuple[Any, list[Notice]]:
    """Return ``function(item)`` with what it warned of and logged. For worker processes only."""
    _start_listening()
    notices: list[Notice] = []
    token = _notices.set(notices)
    try:
        return function(item), notices
    finally:
        _notices.reset(token)


def replay(result: Any, notices: list[Notice]) -> Any:
    """Raise a worker's notices in this process, and pass its result on."""
    for notice in notices:
        if isinstance(notice, Warning):
            warnings.warn(notice, stacklevel=2)
        elif (logger := logging.getLogger(notice.name)).isEnabledFor(notice.levelno):
            logger.handle(notice)
    return result


class _Collector(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args, record.exc_info = self.format(record), None, None
        _collect(record)


def _collect(notice: Notice) -> bool:
    if (notices := _notices.get()) is not None:
        notices.append(notice)
    return notices is not None


@functools.cache
def _start_listening() -> None:
    divert_warnings(_collect)
    logger = logging.getLogger("funfmc_neuro")
    logger.handlers = [_Collector()]
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
