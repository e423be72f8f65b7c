"""The options that the commands share, and a parser with the habits of BIDS Apps.

An option that is not given stays None and is not passed on. So the library's default applies, and
an option that has no effect on the given input can be refused.
"""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, get_args

from .. import _defaults
from .._support.errors import CHECKS, InputError

Options = dict[str, dict[str, Any]]


def path(text: str) -> Path:
    """Make a path absolute, so that it means the same to a worker in another folder."""
    if not text:  # usually an unset shell variable, which must not mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser().absolute()


def _label(text: str) -> str:
    """Accept what BIDS accepts as the value of an entity."""
    if not re.fullmatch("[A-Za-z0-9]{1,60}", text):
        raise argparse.ArgumentTypeError(f"{text!r} must be 1 to 60 letters and digits")
    return text


def _cluster_name(text: str) -> tuple[int, str]:
    """Read ``2=Language``."""
    found = re.fullmatch(r"\s*0*([1-9][0-9]*)\s*=\s*(\S.*)", text, re.DOTALL)
    if found is None:
        raise argparse.ArgumentTypeError(f"{text!r} must be a number and a name, as in 2=Language")
    return int(found[1]), found[2]


def _contrast(text: str) -> tuple[str, str]:
    """Read ``patients=mild - control``."""
    name, _, expression = map(str.strip, text.partition("="))
    if not name or not expression or expression.startswith("="):
        raise argparse.ArgumentTypeError(f"{text!r} must be a name and a difference, as in x=b-a")
    return name, expression


@dataclass(frozen=True)
class Number:
    """A finite number in a range, or else ``auto`` where that is allowed."""

    kind: Callable[[str], float]
    low: float
    high: float = math.inf
    auto: bool = False
    under: bool = False  # whether `high` itself is refused

    def __call__(self, text: str) -> float | str:
        if self.auto and text == "auto":
            return text
        try:
            value = self.kind(text)
        except ValueError:
            value = math.nan
        if self.low <= value <= self.high and value != (self.high if self.under else math.inf):
            return value
        noun = "a whole number" if self.kind is int else "a number"
        top = f"to {'under ' if self.under else ''}{self.high:,}"
        span = f"from {self.low} {'up' if self.high == math.inf else top}"
        allowed = f"auto or {noun}" if self.auto else noun
        raise argparse.ArgumentTypeError(f"{text!r} must be {allowed} {span}")


_SEVERAL = {"nargs": "+", "action": "extend"}
_SHARE = {"type": Number(float, 0, 1), "metavar": "SHARE"}

# Each option's definition, by the name that users type, in the groups that are passed on together.
SELECT: Options = {
    "--participant-label": {
        "dest": "participants",
        **_SEVERAL,
        "metavar": "LABEL",
        "help": "subjects to use, with or without sub- (default: all)",
    },
    "--session-id": {
        "dest": "sessions",
        **_SEVERAL,
        "metavar": "ID",
        "help": "sessions to use, joined in time without --split-sessions",
    },
    "--task-id": {"dest": "task", "metavar": "ID", "help": "needed where there are several tasks"},
    "--run-id": {
        "dest": "runs",
        **_SEVERAL,
        "metavar": "ID",
        "help": "runs to join in time (default: all)",
    },
    "--bids-filter-file": {
        "dest": "filters",
        "type": path,
        "metavar": "FILE",
        "help": "JSON that selects by any other entity, as in fMRIPrep",
    },
}
TIMING: Options = {
    "--timing": {
        "choices": get_args(_defaults.Timing),
        "help": "locked: a time point is the same moment for everyone, as in a film; free: keep "
        "runs of any length, number and TR, as at rest; auto: free if the task's name holds rest, "
        f"and otherwise locked (default: {_defaults.TIMING})",
    },
    "--split-sessions": {
        "action": "store_true",
        "default": None,
        "help": "keep each person's sessions apart, to compare them; files that each hold a "
        "whole cohort are sessions",
    },
}
ATLAS: Options = {
    "--atlas": {
        "metavar": "NAME",
        "help": "Schaefer100, 200, ... 1000, then -7 or -17 for the networks, then optionally "
        "+aseg or +TianS1 to +TianS4 for the subcortex (default: "
        f"{_defaults.ATLAS} for images; parcel series are recognised by their column names)",
    },
    "--atlas-source": {
        "choices": ["auto", "templateflow", "bundled"],
        "help": "where the atlas's volume comes from (default: auto, which is TemplateFlow, "
        "or the bundled volume with a warning; for parcel series, auto downloads nothing)",
    },
    "--atlas-file": {"type": path, "metavar": "FILE", "help": "your own atlas, in the runs' space"},
    "--atlas-labels": {
        "type": path,
        "metavar": "FILE",
        "help": "its table: index and name, and optionally hemisphere and network",
    },
}
LAYOUT: Options = {
    "--time-axis": {
        "choices": get_args(_defaults.TimeAxis),
        "help": "how time runs in each subject's table (default: as names, the format or the "
        "atlas show, or else rows)",
    },
    "--columns": {
        "metavar": "RANGE",
        "help": "the columns of series to use, counted from 1, such as 1-268 or 1-100,120",
    },
    "--column-names": {
        "type": path,
        "metavar": "FILE",
        "help": "names for unnamed columns: one on each line, or a table of index and name",
    },
    "--extra-parcels": {
        "choices": get_args(_defaults.ExtraParcels),
        "help": "named columns beside a known atlas's, such as the rest of XCP-D's 4S "
        f"(default: {_defaults.EXTRA_PARCELS})",
    },
}
DENOISE: Options = {
    "--denoise-strategy": {
        "choices": _defaults.STRATEGIES,
        "help": f"the confounds to regress out (default: {_defaults.DENOISE_STRATEGY})",
    },
    "--confounds": {
        **_SEVERAL,
        "metavar": "COLUMN",
        "help": "columns to regress out in place of the strategy's; wildcards work",
    },
    "--dummy-scans": {
        "type": Number(int, 0, auto=True),
        "metavar": "N",
        "help": "censor the first N volumes (default: auto, those that fMRIPrep flagged)",
    },
    "--fd-thresh": {
        "type": Number(float, 0),
        "metavar": "MM",
        "help": "censor volumes with a greater framewise displacement; 0 censors none",
    },
    "--high-pass": {
        "type": Number(float, 0),
        "metavar": "HZ",
        "help": "filter out slower signal; 0 does not",
    },
    "--low-pass": {
        "type": Number(float, 0),
        "metavar": "HZ",
        "help": "filter out faster signal; 0 does not",
    },
    "--regress-events": {
        "action": argparse.BooleanOptionalAction,
        "help": "also regress out the response to each trial type in the run's events.tsv",
    },
}
ESTIMATOR: Options = {
    "--method": {
        "choices": get_args(_defaults.MethodName),
        "help": "sparse gives networks, with loadings that are never negative; stable gives signed "
        "loadings; auto runs stable where that explains all that replicates, and otherwise sparse; "
        f"published is the paper's algorithm (default: {_defaults.METHOD})",
    },
    "--signal": {
        "choices": get_args(_defaults.Signal),
        "help": "cluster how people deviate from the response that they share, or that response "
        f"itself, which needs locked timing (default: {_defaults.SIGNAL})",
    },
    "--n-clusters": {
        "type": Number(int, 1, auto=True),
        "metavar": "K",
        "help": "not for published: the number of clusters (default: auto, from what replicates)",
    },
    "--max-clusters": {
        "type": Number(int, 1),
        "metavar": "K",
        "help": "not for published: the most clusters tried, which on real cohorts sets the "
        f"resolution of sparse (default: {_defaults.MAX_CLUSTERS})",
    },
    "--n-basis": {
        "type": Number(int, 1, auto=True),
        "metavar": "R",
        "help": "smooth each run with R B-splines, in place of whitening; not with "
        "--timing free (default: auto, from the data; 10 for published)",
    },
    "--delta": {
        "type": Number(float, 0, auto=True),
        "help": "published only: the tolerance for pure parcels (default: auto, cross-validated)",
    },
    "--random-seed": {
        "dest": "random_state",
        "type": Number(int, 0, 2**32 - 1),
        "metavar": "SEED",
        "help": "seeds simulations, resampling in tests and the splits of published; the others "
        f"fit the same data alike with any seed (default: {_defaults.RANDOM_STATE})",
    },
}
RESULTS: Options = {
    "--threshold": {
        "type": Number(float, 0, 1, under=True),
        "metavar": "LOADING",
        "help": "the absolute loading that counts as a membership "
        f"(default: {_defaults.THRESHOLD})",
    },
    "--cluster-names": {
        **_SEVERAL,
        "type": _cluster_name,
        "metavar": "K=NAME",
        "help": "your own names for clusters, such as 2=Language (default: from the loadings)",
    },
    "--family-column": {
        "metavar": "COLUMN",
        "help": "a column of participants.tsv that related subjects share, or none "
        "(default: family_id or family, if there is one)",
    },
    "--compare-column": {
        "metavar": "COLUMN",
        "help": "a column of participants.tsv with two values: compare those groups' loadings",
    },
    "--formula": {
        "dest": "formulas",
        "action": "append",
        "metavar": "TERMS",
        "help": "test how people's clusters depend on columns of participants.tsv, as in "
        "'age + sex + mean_fd'; repeat it for another model",
    },
    "--contrast": {
        "dest": "contrasts",
        "action": "append",
        "type": _contrast,
        "metavar": "NAME=EXPRESSION",
        "help": "also test a weighted difference of a formula's levels, as in "
        "'patients=(mild + severe) / 2 - control'; repeat it for another",
    },
    "--participants-file": {
        "type": path,
        "metavar": "FILE",
        "help": "the table with those columns (default: the input dataset's participants.tsv)",
    },
    "--events": {
        **_SEVERAL,
        "type": path,
        "metavar": "FILE",
        "help": "test each cluster's response to a film's events or features: a BIDS events table, "
        "or one with a row for each volume; give one for each run",
    },
    "--dense-maps": {
        "choices": ["group", "people"],
        "help": "read the images once more, for the loadings at every voxel or vertex: the "
        "group's, or each person's too",
    },
    "--bootstrap": {
        "dest": "n_resamples",
        "type": Number(int, 2, 100_000),
        "metavar": "N",
        "help": "also resample the subjects N times, searching for pure parcels again",
    },
}
_OTHERS: Options = {
    "--space": {
        "metavar": "NAME",
        "help": "the images' space, such as fsLR or MNI152NLin6Asym:res-2 "
        "(default: the best that the atlas has)",
    },
    "--t-r": {
        "type": Number(float, 0.001, 1000),
        "metavar": "SECONDS",
        "help": "the repetition time of parcel series that state none",
    },
    "--where": {
        "action": "append",
        "metavar": "CONDITION",
        "help": "keep only the people who meet it, as in 'mean_fd < 0.2 and age >= 18'",
    },
    "--min-coverage": {
        **_SHARE,
        "help": "a parcel with less of its voxels or vertices usable is n/a "
        f"(default: {_defaults.MIN_COVERAGE})",
    },
    "--min-retained": {
        **_SHARE,
        "help": "exclude a subject with less of its volumes left uncensored "
        f"(default: {_defaults.MIN_RETAINED})",
    },
    "--standardize": {
        "choices": get_args(_defaults.Standardize),
        "help": f"how to scale each parcel in each run (default: {_defaults.STANDARDIZE})",
    },
    "--max-missing": {
        **_SHARE,
        "help": f"drop a parcel that more of the subjects lack (default: {_defaults.MAX_MISSING})",
    },
    "--nprocs": {
        "dest": "n_jobs",
        "type": Number(int, 1),
        "default": -1,
        "metavar": "N",
        "help": "cores to use; results are the same for any number (default: all)",
    },
    "--dask-scheduler": {
        "metavar": "ADDRESS",
        "help": "send extraction, splits and bootstraps to this Dask cluster",
    },
    "--dry-run": {
        "action": "store_true",
        "default": None,
        "help": "list the runs to be used, how they would be read, and why the others would not "
        "be; write nothing",
    },
    "--accept": {
        **_SEVERAL,
        "type": lambda check: check.replace("-", "_"),
        "choices": list(CHECKS),
        "metavar": "CHECK",
        "help": "go on although a check objects, and record that: "
        + "; ".join(f"{check}, that {meaning}" for check, meaning in CHECKS.items()),
    },
    "--skip-failed": {
        "action": "store_true",
        "help": "let the group level go on without runs that cannot be read",
    },
    "--analysis-label": {
        "dest": "label",
        "type": _label,
        "help": "the outputs' desc-, to keep several analyses side by side",
    },
}
JOB = ["--nprocs", "--dask-scheduler", "--accept", "--analysis-label"]
OPTIONS = SELECT | TIMING | ATLAS | LAYOUT | DENOISE | ESTIMATOR | RESULTS | _OTHERS

# fMRIPrep's names for our options, and those of its options that change no result.
_ALIASES = {
    "--session-id": ["--session-label"],
    "--task-id": ["-t"],
    "--space": ["--output-spaces"],
    "--nprocs": ["--n-cpus", "--nthreads"],
}
_IDLE_SWITCHES = """
    --skip-bids-validation --skip-bids-validator --notrack --low-mem --stop-on-first-crash
    --resource-monitor --clean-workdir
"""
_IDLE_VALUES = "-w --work-dir --omp-nthreads --mem --mem-mb --fs-license-file --bids-database-dir"


class _Idle(argparse.Action):
    def __call__(self, parser: Any, args: Any, values: Any, flag: str | None = None) -> None:
        args.idle = [*args.idle, flag]


class Parser(argparse.ArgumentParser):
    """Takes underscores for hyphens, guesses no abbreviation, and reports errors in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = [
            re.sub(r"^--[\w-]+", lambda option: option[0].replace("_", "-"), word)
            for word in (sys.argv[1:] if args is None else args)
        ]
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def add_options(parser: argparse.ArgumentParser, title: str, *flags: str) -> Any:
    """Add the named options under a heading."""
    group = parser.add_argument_group(title)
    for flag in flags:
        group.add_argument(flag, *_ALIASES.get(flag, ()), **OPTIONS[flag])
    return group


def add_run_options(parser: argparse.ArgumentParser, *flags: str) -> None:
    """Add the named options, and those that every command has."""
    volume = add_options(parser, "Run", *flags).add_mutually_exclusive_group()
    volume.add_argument("-v", "--verbose", action="store_true", help="log every step")
    volume.add_argument("-q", "--quiet", action="store_true", help="log warnings and errors only")
    idle: dict[str, Any] = {
        "action": _Idle,
        "dest": "idle",
        "default": [],
        "help": argparse.SUPPRESS,
    }
    parser.add_argument(*_IDLE_SWITCHES.split(), nargs=0, **idle)
    parser.add_argument(*_IDLE_VALUES.split(), **idle)


def given(args: argparse.Namespace, *flags: str) -> dict[str, Any]:
    """Collect those of the named options that the user gave, by their names in the library."""
    values = {name: getattr(args, name, None) for name in map(keyword, flags)}
    return {name: value for name, value in values.items() if value is not None}


def keyword(flag: str) -> str:
    """Give the library's name for an option."""
    return OPTIONS[flag].get("dest", flag[2:].replace("-", "_"))


def name_options(message: str) -> str:
    """Add the flag of each option that one of the library's messages calls by its keyword."""
    # Plain words, such as task and space, stand for an option only before an equals sign.
    named = set(re.findall(r"(?<![\w/'-])([a-z]+(?:_[a-z]+)+\b(?![/.]\w)|[a-z]+(?==))", message))
    flags = [flag for flag in OPTIONS if keyword(flag) in named and flag not in message]
    return f"{message} On the command line: {', '.join(flags)}." if flags else message


@dataclass(frozen=True)
class Analysis:
    """The model, the results wanted from it, and where they go. See the commands' help."""

    output_dir: Path
    command: str  # as typed, for the record
    model: dict[str, Any] = field(default_factory=dict)  # options of `FunFMC`
    threshold: float = _defaults.THRESHOLD
    cluster_names: Sequence[tuple[int, str]] = ()  # by number, in place of those from the loadings
    family_column: str | None = None
    compare_column: str | None = None
    formulas: Sequence[str] = ()
    contrasts: Sequence[tuple[str, str]] = ()
    participants_file: Path | None = None
    events: Sequence[Path] = ()
    dense_maps: str | None = None
    n_resamples: int | None = None
    label: str | None = None
    n_jobs: int = -1


def read_analysis(args: argparse.Namespace) -> Analysis:
    """Gather what the user chose for the group level and its outputs."""
    options = given(args, *RESULTS, "--analysis-label", "--nprocs")
    if len(dict(contrasts := options.get("contrasts", ()))) < len(contrasts):
        raise InputError("Two of --contrast have the same name. Give each its own.")
    return Analysis(args.output_dir, args.command, given(args, *ESTIMATOR), **options)
