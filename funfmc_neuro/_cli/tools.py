"""``funfmc``, for everything that a BIDS App's fixed arguments have no room for."""

import argparse
from collections.abc import Callable, Sequence

from .. import _defaults
from .._files import format_tsv
from . import _options as options
from ._options import add_options, add_run_options, add_version, given
from ._parser import Parser, path
from ._session import run_command

_APPLIED_TIMING = "locked if the new people all saw the same film or task (default: free)"
_BIDS_APP = "To start from fMRIPrep's output, see `funfmc-neuro --help`."


def build_parser() -> argparse.ArgumentParser:
    """Describe the command and its subcommands."""
    parser = Parser(
        prog="funfmc", description="Find overlapping clusters of brain parcels.", epilog=_BIDS_APP
    )
    add_version(parser)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def add_command(name: str, run: Callable[..., None], summary: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description, epilog=_BIDS_APP)
        command.set_defaults(run=run)
        return command

    def add_output_dir(command: argparse.ArgumentParser) -> None:
        command.add_argument(
            "-o", "--output-dir", type=path, required=True, metavar="DIR", help="where results go"
        )

    demo = add_command("demo", _demo, "simulate a small fMRIPrep dataset, and run both levels")
    demo.add_argument("output_dir", type=path, metavar="OUTPUT_DIR", help="where results go")
    add_options(demo, "Things to try", "--denoise-strategy", *options.ESTIMATOR)
    add_run_options(demo, "--nprocs")

    fit = add_command("fit", _fit, "run the group level on parcel series")
    fit.add_argument(
        "files",
        type=path,
        nargs="+",
        metavar="FILE",
        help="npz, npy, mat, ptseries or text, a folder, or a table of runs",
    )
    add_output_dir(fit)
    add_options(fit, "Select", *options.SELECT)
    add_options(fit, "Timing", *options.TIMING)
    add_options(fit, "Atlas", *options.ATLAS)
    add_options(fit, "Series", *options.LAYOUT, "--standardize", "--min-retained", "--max-missing")
    add_options(fit, "Model", *options.ESTIMATOR, *options.RESULTS)
    add_run_options(fit, "--nprocs", "--dask-scheduler", "--dry-run", "--analysis-label")

    apply = add_command("apply", _apply, "give a saved model's results for new people")
    apply.epilog = (
        "The atlas, the scaling and the denoising default to those of the model. Timing is free "
        "unless you ask for locked, which adds the shared response."
    )
    apply.add_argument("model_file", type=path, metavar="MODEL", help="a fit's *_model.npz")
    apply.add_argument(
        "files", type=path, nargs="+", metavar="INPUT", help="fMRIPrep's output, or parcel series"
    )
    add_output_dir(apply)
    add_options(apply, "Select", *options.SELECT, *options.SELECT_IMAGES)
    add_options(apply, "Timing", "--split-sessions").add_argument(
        "--timing", **options.OPTIONS["--timing"] | {"default": "free", "help": _APPLIED_TIMING}
    )
    add_options(apply, "Atlas", *options.ATLAS, "--min-coverage", "--max-missing")
    add_options(apply, "Series", *options.LAYOUT)
    add_options(apply, "Denoise", *options.DENOISE, "--min-retained", "--standardize")
    add_options(apply, "Tests", "--formula", "--family-column", "--participants-file")
    add_run_options(apply, "--nprocs", "--dask-scheduler", "--skip-failed", "--analysis-label")

    fetch = add_command("fetch-atlas", _fetch, "fill the TemplateFlow cache before going offline")
    fetch.add_argument(
        "--atlas", nargs="+", metavar="NAME", help=f"one or more (default: {_defaults.ATLAS})"
    )
    add_run_options(fetch)

    reproduce = add_command("reproduce", _reproduce, "make the paper's tables and figures")
    reproduce.add_argument("output_dir", type=path, metavar="OUTPUT_DIR", help="where results go")
    reproduce.add_argument("--quick", action="store_true", help="use only a few replicates")
    add_run_options(reproduce, "--random-seed", "--nprocs", "--dask-scheduler")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return its exit status."""
    return run_command(lambda args: args.run(args), build_parser(), argv)


def _demo(args: argparse.Namespace) -> None:
    from .._workflow.demo import run_demo
    from ._settings import read_analysis, read_settings

    print(run_demo(read_analysis(args), read_settings(args)))


def _fit(args: argparse.Namespace) -> None:
    from .._workflow import run_group
    from ._settings import read_analysis, read_series

    source = read_series(args, args.files)
    if args.dry_run:
        print(format_tsv(source.preview().table()), end="", flush=True)
    else:
        run_group(source, read_analysis(args))


def _apply(args: argparse.Namespace) -> None:
    from .._estimator import FunFMC
    from .._workflow.apply import run_apply
    from ._settings import read_analysis, read_input_like

    model = FunFMC.load(args.model_file)
    score = run_apply(model, args.model_file, read_input_like(args, model), read_analysis(args))
    print(f"Score: {score:.3f} of the covariance between parcels is explained by the clusters.")


def _fetch(args: argparse.Namespace) -> None:
    from .._atlas import fetch_atlas

    for volumes in map(fetch_atlas, args.atlas or [_defaults.ATLAS]):
        print(*volumes, sep="\n")


def _reproduce(args: argparse.Namespace) -> None:
    from .._reproduce import reproduce

    print(reproduce(args.output_dir, quick=args.quick, **given(args, "--random-seed", "--nprocs")))
