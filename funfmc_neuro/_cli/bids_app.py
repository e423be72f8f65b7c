"""``funfmc-neuro``, the BIDS App."""

import argparse
from collections.abc import Sequence

from .._errors import InputError
from .._files import format_tsv
from ._options import (
    ATLAS,
    DENOISE,
    ESTIMATOR,
    RESULTS,
    SELECT,
    add_options,
    add_run_options,
    add_version,
    given,
    read_analysis,
)
from ._parser import Parser, path
from ._session import run_command

_SELECT_IMAGES = ["--space", "--bids-filter-file"]
_RULES = ["--min-retained", "--max-missing"]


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
        "or a folder of parcel series such as XCP-D's",
    )
    parser.add_argument("output_dir", type=path, metavar="OUTPUT_DIR", help="where results go")
    parser.add_argument(
        "analysis_level",
        choices=["participant", "group"],
        help="participant extracts parcel series; group extracts what is missing, then fits",
    )
    add_version(parser)
    add_options(parser, "Select", *SELECT, *_SELECT_IMAGES)
    add_options(parser, "Atlas", *ATLAS, "--min-coverage")
    add_options(parser, "Denoise", *DENOISE, "--min-retained", "--standardize")
    add_options(parser, "Model", *ESTIMATOR, "--max-missing", *RESULTS)
    add_run_options(
        parser, "--nprocs", "--dask-scheduler", "--dry-run", "--skip-failed", "--analysis-label"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS App, and return its exit status."""
    return run_command(_run, build_parser(), argv)


def _run(args: argparse.Namespace) -> None:
    from .._workflow import AtlasChoice, Images, Series, holds_series, run_group, run_participant

    atlas = AtlasChoice(**given(args, *ATLAS))
    image_options = [f for f in (*_SELECT_IMAGES, "--min-coverage", *DENOISE) if given(args, f)]
    source: Images | Series
    if holds_series(args.input_dir, prefer_images=bool(image_options or atlas.atlas_file)):
        if args.denoise_strategy == "none":
            image_options.remove("--denoise-strategy")
        if image_options:
            raise InputError(
                f"{args.input_dir} holds parcel series, and only images can take "
                f"{', '.join(image_options)}. Leave that out, or give fMRIPrep's output."
            )
        settings = given(args, "--standardize", *_RULES)
        source = Series([args.input_dir], atlas, given(args, *SELECT), settings)
    else:
        source = Images(
            args.input_dir,
            atlas,
            selection=given(args, *SELECT, *_SELECT_IMAGES),
            settings=given(args, *DENOISE, "--standardize", "--min-coverage"),
            rules=given(args, *_RULES),
            skip_failed=args.skip_failed,
        )

    if args.dry_run:
        print(format_tsv(source.list_runs()), end="", flush=True)
    elif args.analysis_level == "participant":
        run_participant(source, read_analysis(args))
    else:
        run_group(source, read_analysis(args))
