"""Holding BLAS to one thread, since its rounding changes with the number of threads."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_n_holders = 0
_original_limits = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread until the last caller leaves, as its setting is the process's."""
    global _n_holders
    with _lock:
        limits = _find_libraries(len(sys.modules)).limit(limits=1, user_api="blas")
        if _n_holders == 0:
            _original_limits.enter_context(limits)
        _n_holders += 1
    try:
        yield
    finally:
        with _lock:
            _n_holders -= 1
            if _n_holders == 0:
                _original_limits.close()


@functools.lru_cache(maxsize=1)
def _find_libraries(n_modules: int) -> ThreadpoolController:
    """Search again only after an import, as a search takes longer than a small fit."""
    return ThreadpoolController()
