"""Running the commands as a user does, and looking at what they leave."""

import subprocess
import sysconfig
import time
from pathlib import Path

import pandas as pd

from funfmc_neuro._app import commands

OFFLINE = ("--atlas-source", "bundled")


def app(*args):
    return commands.run_bids_app([*map(str, args), *OFFLINE, "--nprocs", "1"])


def fit(*args):
    return commands.run_tools(["fit", *map(str, args), "--nprocs", "1"])


def program(name, *args):
    return [str(Path(sysconfig.get_path("scripts"), name)), *map(str, args)]


def start(name, *args, **options):
    return subprocess.Popen(program(name, *args), **options)


def wait_until(condition, process):
    """Wait for something that `process` is to bring about."""
    deadline = time.monotonic() + 600
    while True:
        running = process.poll() is None
        if condition():
            return
        assert running and time.monotonic() < deadline
        time.sleep(0.005)


def the_error(capsys):
    """Give the one error message that a command printed."""
    log = capsys.readouterr().err
    assert log.count("Error: ") == 1 and "Traceback" not in log
    return log.partition("Error: ")[2]


def files(folder, pattern="*"):
    found = (path for path in folder.rglob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): path for path in sorted(found)}


def contents(folder, pattern="*"):
    return {name: path.read_bytes() for name, path in files(folder, pattern).items()}


def stamps(folder, pattern="*"):
    return {name: path.stat().st_mtime_ns for name, path in files(folder, pattern).items()}


def table(folder, kind):
    (path,) = folder.glob(f"group/*_{kind}.tsv")
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)
