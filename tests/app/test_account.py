"""The account of what was read, in the log, the dry run, the outputs and the report."""

import json

import numpy as np
import pandas as pd

from funfmc_neuro._app import commands
from tests.app.commands import files, fit
from tests.extraction.images import N_PARCELS, paint, small_atlas, write_nifti

LINES = [
    "People: {} people, such as s0. From the files' names",
    "Runs: 1 run for each person.",
    "Time axis: columns. From --time-axis.",
    "Parcels: 18, of no known atlas, in the columns that --columns chooses. From --column-names.",
]


def test_one_account_is_told_everywhere(simulation, tmp_path, capsys):
    (tmp_path / "in").mkdir()
    for number, series in enumerate(simulation.timeseries):
        np.save(tmp_path / "in" / f"s{number}.npy", series.T)
    (tmp_path / "names.txt").write_text("\n".join(f"area_{i}x" for i in range(18)))
    options = [tmp_path / "in", "-o", tmp_path / "out", "--time-axis", "columns"]
    options += ["--columns", "1-18", "--column-names", tmp_path / "names.txt"]
    lines = [line.format(len(simulation.timeseries)) for line in LINES]
    for more in (["--dry-run"], []):
        assert not (tmp_path / "out").exists()
        assert fit(*options, *more) == 0
        log = capsys.readouterr().err
        assert [log.count(line) for line in lines] == [1] * 4

    (report,) = files(tmp_path / "out", "*report.html").values()
    assert all(text in report.read_text() for text in ("What was read", "From --column-names."))
    sidecars = [json.loads(path.read_text()) for path in files(tmp_path / "out", "*.json").values()]
    account = next(own["Series"]["account"] for own in sidecars if "Series" in own)
    assert [own["basis"] for own in account] == ["name", "name", "option", "option"]


def test_a_dry_run_lists_series_that_cannot_be_read(tmp_path, capsys):
    (tmp_path / "sub-1.csv").touch()
    assert fit(tmp_path, "-o", tmp_path / "out", "--dry-run") == 0
    listing, log = capsys.readouterr()
    assert "sub-1.csv" in listing and "sub-1.csv is empty" in log


def test_the_app_takes_a_table_of_runs(tmp_path, capsys):
    small_atlas(tmp_path)
    series = np.random.default_rng(0).normal(size=(2, 20, N_PARCELS))
    paths = [write_nifti(tmp_path / f"{i}" / "w.nii", paint(own)) for i, own in enumerate(series)]
    pd.DataFrame({"subject": ["a_1", "b"], "path": paths}).to_csv(
        tmp_path / "runs.csv", index=False
    )
    words = [tmp_path / "runs.csv", tmp_path / "out", "participant", "--denoise-strategy", "none"]
    words += ["--atlas-file", tmp_path / "small.nii.gz", "--nprocs", "1"]
    assert commands.run_bids_app(list(map(str, [*words, "--dry-run"]))) == 0
    listing, log = capsys.readouterr()
    assert listing.splitlines()[1].startswith("sub-a_1\t")
    assert "People: 2 people, such as sub-a_1. From the table of runs." in log
    assert commands.run_bids_app(list(map(str, words))) == 0
    assert len(files(tmp_path / "out", "sub-*_timeseries.tsv")) == 2
