"""The two commands. They import nothing scientific until their arguments are accepted."""

import argparse
import gc
import logging
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from .. import _defaults
from .._support.errors import InputError, accepting, divert_warnings
from .._support.files import format_tsv
from .._support.parallel import dask_scheduler
from .._support.progress import hidden_progress
from .._version import __version__
from . import options
from .options import Parser, add_options, add_run_options, given, path, read_analysis

_APPLIED_TIMING = "locked if the new people all saw the same film or task (default: free)"
_OUTPUT_DIR: dict[str, Any] = {"type": path, "metavar": "OUTPUT_DIR", "help": "where results go"}
_OF_A_FIT = ("--threshold", "--cluster-names", "--bootstrap")
_VERSION = f"funfmc-neuro {__version__}"
_BIDS_APP = "To start from fMRIPrep's output, see `funfmc-neuro --help`."

logger = logging.getLogger("funfmc_neuro")


# ``funfmc-neuro``, the BIDS App.


def bids_app_parser() -> argparse.ArgumentParser:
    """Describe the command."""
    parser = Parser(
        prog="funfmc-neuro",
        usage="funfmc-neuro INPUT_DIR OUTPUT_DIR {participant,group} [options]",
        description="Find overlapping clusters of brain parcels in fMRIPrep's output.",
        epilog="Options take underscores as well as hyphens. "
        "For a demo, or to fit parcel series in files, see `funfmc --help`.",
    )
    parser.add_argument(
        "input_dir",
        type=path,
        metavar="INPUT_DIR",
        help="fMRIPrep's output, a BIDS folder with that under derivatives/, "
        "a folder of parcel series such as XCP-D's, or a TSV with the subject and path of each run",
    )
    parser.add_argument("output_dir", **_OUTPUT_DIR)
    parser.add_argument(
        "analysis_level",
        choices=["participant", "group"],
        help="participant extracts parcel series; group extracts what is missing, then fits",
    )
    parser.add_argument("--version", action="version", version=_VERSION)
    add_options(parser, "Select", *options.SELECT, "--where", "--space")
    add_options(parser, "Timing", *options.TIMING)
    add_options(parser, "Atlas", *options.ATLAS, "--min-coverage")
    add_options(parser, "Parcel series", *options.LAYOUT, "--t-r")
    add_options(parser, "Denoise", *options.DENOISE, "--min-retained", "--standardize")
    add_options(parser, "Model", *options.ESTIMATOR, "--max-missing", *options.RESULTS)
    add_run_options(parser, *options.JOB, "--dry-run", "--skip-failed")
    parser.set_defaults(run=_level)
    return parser


def run_bids_app(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS App, and return its exit status."""
    return _run_command(bids_app_parser(), argv)


def _level(args: argparse.Namespace) -> None:
    from .analysis import run_group, run_participant
    from .inputs import read_input_dir, read_series

    source = read_series(args, args.files) if "files" in args else read_input_dir(args)
    if args.dry_run:
        print(format_tsv(source.preview().table()), end="", flush=True)
    elif args.analysis_level == "participant":
        run_participant(source, read_analysis(args))
    else:
        run_group(source, read_analysis(args))


# ``funfmc``, for everything that a BIDS App's fixed arguments have no room for.


def tools_parser() -> argparse.ArgumentParser:
    """Describe the command and its subcommands."""
    parser = Parser(
        prog="funfmc", description="Find overlapping clusters of brain parcels.", epilog=_BIDS_APP
    )
    parser.add_argument("--version", action="version", version=_VERSION)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def add_command(name: str, run: Callable[..., None], summary: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description, epilog=_BIDS_APP)
        command.set_defaults(run=run)
        return command

    demo = add_command("demo", _demo, "simulate a small fMRIPrep dataset, and run both levels")
    demo.add_argument("output_dir", **_OUTPUT_DIR)
    add_options(demo, "Things to try", "--denoise-strategy", *options.ESTIMATOR)
    add_run_options(demo, "--nprocs")

    fit = add_command("fit", _level, "run the group level on parcel series")
    fit.set_defaults(analysis_level="group")
    fit.add_argument(
        "files",
        type=path,
        nargs="+",
        metavar="FILE",
        help="npz, npy, mat, ptseries or text, a folder, or a table of runs",
    )
    fit.add_argument("-o", "--output-dir", required=True, **_OUTPUT_DIR)
    add_options(fit, "Select", *options.SELECT, "--where")
    add_options(fit, "Timing", *options.TIMING)
    add_options(fit, "Atlas", *options.ATLAS)
    add_options(fit, "Series", *options.LAYOUT, "--t-r", "--standardize", "--min-retained")
    add_options(fit, "Model", *options.ESTIMATOR, "--max-missing", *options.RESULTS)
    add_run_options(fit, *options.JOB, "--dry-run")

    apply = add_command("apply", _apply, "give a saved model's results for new people")
    apply.epilog = (
        "The atlas, the scaling and the denoising default to those of the model. Timing is free "
        "unless you ask for locked, which adds the shared response."
    )
    apply.add_argument(
        "model_file", type=path, metavar="MODEL", help="the model.npz that a fit saved"
    )
    apply.add_argument(
        "files", type=path, nargs="+", metavar="INPUT", help="fMRIPrep's output, or parcel series"
    )
    apply.add_argument("-o", "--output-dir", required=True, **_OUTPUT_DIR)
    add_options(apply, "Select", *options.SELECT, "--where", "--space")
    add_options(apply, "Timing", "--split-sessions").add_argument(
        "--timing", **options.OPTIONS["--timing"] | {"default": "free", "help": _APPLIED_TIMING}
    )
    add_options(apply, "Atlas", *options.ATLAS, "--min-coverage", "--max-missing")
    add_options(apply, "Series", *options.LAYOUT, "--t-r")
    add_options(apply, "Denoise", *options.DENOISE, "--min-retained", "--standardize")
    add_options(apply, "Results", *(flag for flag in options.RESULTS if flag not in _OF_A_FIT))
    add_run_options(apply, *options.JOB, "--skip-failed")

    fetch = add_command("fetch-atlas", _fetch, "fill the TemplateFlow cache before going offline")
    fetch.add_argument(
        "--atlas", nargs="+", metavar="NAME", help=f"one or more (default: {_defaults.ATLAS})"
    )
    add_run_options(fetch)

    reproduce = add_command("reproduce", _reproduce, "make the paper's tables and figures")
    reproduce.add_argument("output_dir", **_OUTPUT_DIR)
    reproduce.add_argument("--quick", action="store_true", help="use only a few replicates")
    add_run_options(reproduce, "--random-seed", "--nprocs", "--dask-scheduler")
    return parser


def run_tools(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return its exit status."""
    return _run_command(tools_parser(), argv)


def _demo(args: argparse.Namespace) -> None:
    from .analysis import run_demo
    from .inputs import read_settings

    print(run_demo(read_analysis(args), read_settings(args)))


def _apply(args: argparse.Namespace) -> None:
    from .._model.estimator import FunFMC
    from .analysis import run_apply
    from .inputs import read_input_like

    model = FunFMC.load(args.model_file)
    score = run_apply(model, args.model_file, read_input_like(args, model), read_analysis(args))
    print(f"Score: {score:.3f} of the covariance between parcels is explained by the clusters.")


def _fetch(args: argparse.Namespace) -> None:
    from .._atlas.load import fetch_atlas

    for volumes in map(fetch_atlas, args.atlas or [_defaults.ATLAS]):
        print(*volumes, sep="\n")


def _reproduce(args: argparse.Namespace) -> None:
    from .reproduce import reproduce

    print(reproduce(args.output_dir, quick=args.quick, **given(args, "--random-seed", "--nprocs")))


# What surrounds every command: the log, and errors as one message and an exit status.


def _run_command(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Parse the arguments, run what they ask for, and return the exit status."""
    argv = sys.argv[1:] if argv is None else argv
    args = parser.parse_args(argv)
    args.command = shlex.join([parser.prog, *argv])
    level = logging.DEBUG if args.verbose else logging.WARNING if args.quiet else logging.INFO
    with _log_to_terminal(level), _fewer_collections():
        if args.idle:
            logger.info("These options of fMRIPrep's have no effect here: %s", " ".join(args.idle))
        try:
            progress = hidden_progress() if args.quiet else nullcontext()
            cluster = dask_scheduler(getattr(args, "dask_scheduler", None))
            with progress, cluster, accepting(getattr(args, "accept", None)):
                args.run(args)
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            return 141
        except InputError as error:
            logger.error("%s", options.name_options(str(error)))
        except OSError as error:
            remedy = "Check the path, its permissions and the free space, then run again."
            logger.error("%s. %s", error, remedy)
        except MemoryError:
            logger.error(
                "Ran out of memory. Run again with more of it, or with a smaller --nprocs."
            )
        except KeyboardInterrupt:
            logger.error("Interrupted. The same command goes on from what is complete.")
            return 130
        else:
            return 0
    return 1


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """Look for garbage less often. Imports and figures make many objects, and nearly all stay."""
    thresholds = gc.get_threshold()
    gc.set_threshold(20_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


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
