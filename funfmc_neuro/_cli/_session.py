"""What surrounds every command: the log, and errors as one message and an exit status."""

import argparse
import gc
import logging
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from .._errors import InputError, divert_warnings
from .._parallel import dask_scheduler, hidden_progress

logger = logging.getLogger("funfmc_neuro")


def run_command(
    command: Callable[[argparse.Namespace], None],
    parser: argparse.ArgumentParser,
    argv: Sequence[str] | None,
) -> int:
    """Parse the arguments, run `command` on them, and return the exit status."""
    argv = sys.argv[1:] if argv is None else argv
    args = parser.parse_args(argv)
    args.command = shlex.join([parser.prog, *argv])
    level = logging.DEBUG if args.verbose else logging.WARNING if args.quiet else logging.INFO
    with _log_to_terminal(level), _fewer_collections():
        try:
            progress = hidden_progress() if args.quiet else nullcontext()
            with progress, dask_scheduler(getattr(args, "dask_scheduler", None)):
                command(args)
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            return 141
        except (InputError, OSError, MemoryError) as error:
            logger.error("%s", _explain(error))
            return 1
        except KeyboardInterrupt:
            logger.error("Interrupted. The same command goes on from what is complete.")
            return 130
    return 0


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """Look for garbage less often. Imports and figures make many objects, and nearly all stay."""
    thresholds = gc.get_threshold()
    gc.set_threshold(20_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Ran out of memory. Run again with more of it, or with a smaller --nprocs."
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space, then run again."
    return str(error)


class _TerminalHandler(logging.Handler):
    """Writes each line above the progress bar, and each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        line = record.getMessage()
        if record.levelno >= logging.WARNING:
            if line in self._warned:
                return
            self._warned.add(line)
            line = f"{record.levelname.capitalize()}: {line}"
        try:
            tqdm.write(line, file=sys.stderr)
        except OSError:  # a log on a full disk must not hide the exit status
            self.handleError(record)


@contextmanager
def _log_to_terminal(level: int) -> Iterator[None]:
    def log_warning(message: Warning) -> bool:
        logger.warning("%s", message)
        return True

    handler, previous_level = _TerminalHandler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(level)
    try:
        with warnings.catch_warnings():
            divert_warnings(log_warning)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
