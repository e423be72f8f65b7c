import io
import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import load_atlas
from funfmc_neuro._app import commands
from tests.app.commands import app, files, stamps, table, the_error


def test_an_empty_folder_is_one_error_and_no_output(tmp_path, capsys):
    (tmp_path / "empty").mkdir()
    assert app(tmp_path / "empty", tmp_path / "out", "group") == 1
    assert "has no preprocessed BOLD images" in the_error(capsys)
    assert not (tmp_path / "out").exists()


def test_a_missing_confounds_file_is_one_error_and_no_output(own_fmriprep, tmp_path, capsys):
    next(own_fmriprep.glob("sub-0003/func/*regressors.tsv")).unlink()
    assert app(own_fmriprep, tmp_path / "out", "group") == 1
    message = the_error(capsys)
    assert "sub-0003" in message and "confounds" in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("level", ["participant", "group"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--delta", 0.1], "delta"),
        (["--method", "published", "--n-clusters", 3], "n_clusters"),
        (["--method", "published", "--timing", "free"], "timing"),
        (["--n-clusters", 101], "100 or fewer"),
        (["--signal", "shared", "--timing", "free"], "--signal"),
        (["--n-clusters", 3, "--cluster-names", "4=Language"], "--cluster-names"),
        (["--n-clusters", 3, "--cluster-names", "1=A", "2=A"], "--cluster-names"),
        (["--atlas-labels", "labels.tsv"], "--atlas-file"),
        (["--participant-label", "0099"], "0099"),
    ],
)
def test_bad_options_stop_before_any_work(fmriprep, tmp_path, capsys, level, options, cause):
    assert app(fmriprep, tmp_path / "out", level, *options) == 1
    assert cause in the_error(capsys)
    assert not (tmp_path / "out").exists()


def test_the_participants_table_of_the_raw_dataset_is_found(fmriprep, tmp_path, capsys):
    shutil.copytree(fmriprep, tmp_path / "derivatives/fmriprep")
    (tmp_path / "derivatives/fmriprep/participants.tsv").unlink()
    (tmp_path / "participants.tsv").write_text("participant_id\thandedness\nsub-0001\tleft\n")
    assert app(tmp_path, tmp_path / "derivatives/out", "group", "--family-column", "family") == 1
    assert "handedness" in the_error(capsys)
    assert not (tmp_path / "derivatives/out").exists()


@pytest.mark.parametrize("place", [".", "sub-0001/func", "../link", "../other", "../file/out"])
def test_inputs_and_other_datasets_are_never_written_to(own_fmriprep, tmp_path, capsys, place):
    (tmp_path / "link").symlink_to(own_fmriprep)
    (tmp_path / "file").touch()
    (tmp_path / "other").mkdir()
    (tmp_path / "other/dataset_description.json").write_text('{"Name": "Raw data"}')
    before = stamps(tmp_path)
    assert app(own_fmriprep, own_fmriprep / place, "participant") == 1
    assert "Choose another output folder" in the_error(capsys)
    assert stamps(tmp_path) == before


def test_a_dry_run_lists_the_runs_and_opens_no_image(own_fmriprep, tmp_path, capsys):
    for image in own_fmriprep.rglob("*.nii.gz"):
        image.write_text("not an image")
    assert app(own_fmriprep, tmp_path / "out", "group", "--dry_run") == 0
    runs = pd.read_csv(io.StringIO(capsys.readouterr().out), sep="\t")
    assert len(runs) == 12 and runs["used"].all()
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_one_bad_run_stops_the_fit_unless_it_is_skipped(own_fmriprep, tmp_path, capsys):
    image, out = next(own_fmriprep.glob("sub-0002/func/*bold.nii.gz")), tmp_path / "out"
    image.write_bytes(image.read_bytes()[:20_000])
    before = stamps(own_fmriprep)
    for level in ("participant", "group"):
        assert app(own_fmriprep, out, level) == 1
        assert "sub-0002" in the_error(capsys)
        assert len(files(out, "*_timeseries.tsv")) == 11 and not (out / "group").exists()

    assert app(own_fmriprep, out, "group", "--skip-failed") == 0
    assert list(table(out, "exclusions")["name"]) == ["sub-0002"]
    assert "without the runs that failed" in next(out.glob("*.html")).read_text()
    assert stamps(own_fmriprep) == before


def test_a_stray_table_does_not_hide_the_images(own_fmriprep, tmp_path, capsys):
    (own_fmriprep / "dataset_description.json").unlink()
    (own_fmriprep / "scores.csv").write_text("a,b\n1,2\n")
    assert app(own_fmriprep, tmp_path / "out", "group", "--dry-run") == 0
    assert capsys.readouterr().out.count("bold.nii.gz") == 12


def test_what_the_user_adds_to_the_derivative_is_kept(fmriprep, tmp_path):
    arguments = (fmriprep, tmp_path, "participant", "--participant-label", "sub-0001")
    assert app(*arguments) == 0
    path = tmp_path / "dataset_description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"License": "CC0"}))
    (tmp_path / ".bidsignore").write_text("notes.txt")
    assert app(*arguments) == 0
    assert json.loads(path.read_text())["License"] == "CC0"
    assert {"notes.txt", "group"} <= set((tmp_path / ".bidsignore").read_text().split())


@pytest.mark.slow
def test_a_folder_of_series_serves_as_the_input(undisturbed, tmp_path, capsys):
    assert app(undisturbed, tmp_path, "group", "--fd-thresh", 0.5) == 1
    assert "--fd-thresh" in the_error(capsys)
    assert app(undisturbed, tmp_path, "group", "--dry-run") == 0
    assert capsys.readouterr().out.count("\tTrue\t") == 12
    assert app(undisturbed, tmp_path, "group") == 0
    assert files(tmp_path / "group").keys() == files(undisturbed / "group").keys()
    pd.testing.assert_frame_equal(
        table(tmp_path, "loadings"), table(undisturbed, "loadings"), rtol=0, atol=1e-8
    )


@pytest.mark.slow
def test_an_own_atlas_with_hostile_names_stays_text_and_inside(fmriprep, tmp_path):
    schaefer = load_atlas(source="bundled")
    atlas = tmp_path / "=$x^$<i>..atlas.nii.gz"
    nib.save(schaefer.volume("MNI152NLin2009cAsym").image, atlas)
    hostile = ["=HYPERLINK(1)", "<script>alert(1)</script>", r"$\nope{$", "../../up", "@x"]
    parcels = schaefer.parcels.assign(
        name=[f"{hostile[i % 5]}{i}" for i in range(200)], network=np.repeat(hostile, 40)
    )
    parcels.to_csv(tmp_path / "labels.tsv", sep="\t", index=False)
    out = tmp_path / "deep/out"
    options = ["--atlas-file", atlas, "--atlas-labels", tmp_path / "labels.tsv", "--nprocs", 1]
    assert commands.run_bids_app([str(word) for word in (fmriprep, out, "group", *options)]) == 0

    assert len(files(tmp_path)) == len(files(out)) + 2
    assert list(table(out, "loadings")["name"].str.removeprefix("'")) == list(parcels["name"])
    for path in out.rglob("*.tsv"):
        cells = pd.read_csv(path, sep="\t", header=None, dtype=str, keep_default_na=False).stack()
        assert not cells.str.startswith(("=", "@")).any(), path.name
    for path in [*out.glob("*.html"), *out.glob("figures/*.svg")]:
        assert "<script>alert" not in path.read_text()
    assert len(list(out.glob("tpl-MNI152NLin2009cAsym/*.nii.gz"))) == 1
