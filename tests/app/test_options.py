import inspect
import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from funfmc_neuro import FunFMC, load_bids, load_timeseries
from funfmc_neuro._app import commands, options
from funfmc_neuro._app.options import Analysis

POSITIONALS = ["in_dir", "out_dir", "group"]
PROMISED = """
    participant-label session-id task-id run-id space bids-filter-file atlas atlas-source atlas-file
    atlas-labels min-coverage denoise-strategy confounds dummy-scans fd-thresh min-retained
    high-pass low-pass standardize method n-clusters n-basis delta threshold max-missing
    family-column compare-column participants-file bootstrap random-seed nprocs dask-scheduler
    dry-run skip-failed analysis-label version verbose quiet help
"""


def parse(*words):
    return commands.bids_app_parser().parse_args([*POSITIONALS, *words])


def test_the_options_are_the_promised_ones():
    listed = re.findall(r"--([a-z-]+)", commands.bids_app_parser().format_help())
    assert set(listed) >= set(PROMISED.split())


@pytest.mark.parametrize(("module", "other"), [("bids_app", "funfmc"), ("tools", "funfmc-neuro")])
def test_help_names_the_other_command_and_imports_no_science(module, other):
    code = f"from funfmc_neuro._app.commands import run_{module}; run_{module}(['--help'])"
    command = [sys.executable, "-X", "importtime", "-c", code]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"`{other}--help`" in "".join(run.stdout.split())
    assert "argparse" in run.stderr
    assert not re.search(r"\b(numpy|scipy|pandas|joblib|nibabel|matplotlib)\b", run.stderr)


@given(st.text("ab_-=", min_size=1))
def test_underscores_change_in_names_and_never_in_values(value):
    if value != "--":  # argparse's own marker
        assert parse(f"--family_column={value}").family_column == value


def test_underscores_work_in_subcommands_and_lists_add_up():
    words = ["fit", "a_b.npz", "--output_dir", "x", "--run_id", "1", "2", "--run-id", "3"]
    args = commands.tools_parser().parse_args(words)
    assert (args.files[0].name, args.runs) == ("a_b.npz", ["1", "2", "3"])


@pytest.mark.parametrize(
    "words",
    [
        ["--analysis-label", "../up"],
        ["--analysis-label", "a\n"],
        ["--atlas-file", ""],
        ["--threshold", "nan"],
        ["--threshold", "1"],
        ["--bootstrap", "1000000000"],
        ["--fd-thresh", "inf"],
        ["--min-coverage", "50"],
        ["--n-clusters", "2.5"],
        ["--nprocs", "0"],
        ["--random-seed", "-1"],
        ["--quiet", "--verbose"],
        ["--thresh", "0.2"],
    ],
)
def test_a_bad_value_is_one_line_that_names_the_option(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        parse(*words)
    (line,) = capsys.readouterr().err.splitlines()
    assert words[0] in line


def test_a_command_line_for_fmriprep_is_understood():
    words = "--session_label 1 -t rest --n_cpus 3 -w work --skip_bids_validation --mem-mb 8000"
    args = parse(*words.split())
    assert (args.sessions, args.task, args.n_jobs) == (["1"], "rest", 3)
    assert args.idle == ["-w", "--skip-bids-validation", "--mem-mb"]


@pytest.mark.parametrize(
    ("message", "added"),
    [
        ("delta=1 has no effect with method='stable'.", " On the command line: --method, --delta."),
        ("Lower n_resamples.", " On the command line: --bootstrap."),
        ("n_basis needs one time axis. Leave --n-basis out.", ""),
        ("The task in /low_pass/n_basis.tsv has no column 'high_pass'.", ""),
    ],
)
def test_a_message_of_the_library_gains_its_options_flags(message, added):
    assert options.name_options(message) == message + added


def test_the_defaults_in_the_help_are_the_librarys():
    defaults = {
        name: parameter.default
        for function in (load_timeseries, load_bids, FunFMC, Analysis)
        for name, parameter in inspect.signature(function).parameters.items()
    }
    stated = {
        option.get("dest", flag[2:].replace("-", "_")): match[1]
        for flag, option in options.OPTIONS.items()
        if (match := re.search(r"default: (?!all)([\w.]+)\)", option["help"]))
    }
    assert len(stated) >= 8
    assert stated == {name: str(defaults[name]) for name in stated}
