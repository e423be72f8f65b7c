"""``funfmc-neuro``, the BIDS App."""

import argparse
from collections.abc import Sequence

from .._files import format_tsv
from . import _options as options
from ._options import add_options, add_run_options, add_version
from ._parser import Parser, path
from ._session import run_command


def build_parser() -> argparse.ArgumentParser:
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
    parser.add_argument("output_dir", type=path, metavar="OUTPUT_DIR", help="where results go")
    parser.add_argument(
        "analysis_level",
        choices=["participant", "group"],
        help="participant extracts parcel series; group extracts what is missing, then fits",
    )
    add_version(parser)
    add_options(parser, "Select", *options.SELECT, *options.SELECT_IMAGES)
    add_options(parser, "Timing", *options.TIMING)
    add_options(parser, "Atlas", *options.ATLAS, "--min-coverage")
    add_options(parser, "Parcel series", *options.LAYOUT)
    add_options(parser, "Denoise", *options.DENOISE, "--min-retained", "--standardize")
    add_options(parser, "Model", *options.ESTIMATOR, "--max-missing", *options.RESULTS)
    add_run_options(
        parser, "--nprocs", "--dask-scheduler", "--dry-run", "--skip-failed", "--analysis-label"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS App, and return its exit status."""
    return run_command(_run, build_parser(), argv)


def _run(args: argparse.Namespace) -> None:
    from .._workflow import run_group, run_participant
    from ._settings import read_analysis, read_input_dir

    source = read_input_dir(args)
    if args.dry_run:
        print(format_tsv(source.preview().table()), end="", flush=True)
    elif args.analysis_level == "participant":
        run_participant(source, read_analysis(args))
    else:
        run_group(source, read_analysis(args))
