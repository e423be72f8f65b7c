"""The group level takes the participant level's settings, unless they are given anew."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from funfmc_neuro import FunFMC, InputError
from funfmc_neuro._app import commands
from funfmc_neuro._app.inputs import read_input_dir, read_input_like
from funfmc_neuro._extraction.steps import Settings
from funfmc_neuro._model.estimator import result_of
from tests.app.commands import app

RECORDED = {
    "denoise_strategy": "scrubbing",
    "dummy_scans": 2,
    "low_pass": 0.1,
    "standardize": "psc",
}


@pytest.fixture(scope="module")
def extracted(fmriprep, tmp_path_factory):
    folder = tmp_path_factory.mktemp("extracted")
    options = [f"--{name}={value}" for name, value in RECORDED.items()]
    options += ["--participant-label", "0001", "--atlas", "Schaefer100-7+aseg"]
    assert app(fmriprep, folder, "participant", *options) == 0
    return folder


def source(fmriprep, folder, *options, level="group"):
    words = [str(fmriprep), str(folder), level, *options]
    return read_input_dir(commands.bids_app_parser().parse_args(words))


@pytest.mark.parametrize(
    ("options", "changed"),
    [
        ([], {}),
        (["--analysis-label", "other"], {}),
        (["--fd-thresh", "0.3"], {"fd_thresh": 0.3}),
        (["--low-pass", "0", "--dummy-scans", "auto"], {"low_pass": None, "dummy_scans": None}),
        (["--denoise-strategy", "simple"], {"denoise_strategy": "simple"}),
        (["--confounds", "csf"], {"denoise_strategy": "simple", "confounds": ["csf"]}),
    ],
)
def test_each_setting_carries_over_unless_it_is_given(fmriprep, extracted, options, changed):
    images = source(fmriprep, extracted, *options)
    assert images.settings == Settings(**RECORDED | changed)
    assert images.atlas.name == "Schaefer100-7+aseg"
    assert images.selection.space.startswith("MNI152NLin2009cAsym")
    assert images.selection.participants is None


def test_another_atlas_keeps_the_denoising_and_the_participant_level_starts_anew(
    fmriprep, extracted
):
    images = source(fmriprep, extracted, "--atlas", "Schaefer200-7")
    assert (images.settings, images.selection.space) == (Settings(**RECORDED), None)
    assert source(fmriprep, extracted, level="participant").settings == Settings()


@pytest.mark.parametrize(("space", "chosen"), [("MNI152NLin2009cAsym",) * 2, ("fsLR", None)])
def test_new_people_are_read_as_the_models_were(fmriprep, space, chosen):
    settings = Settings(confounds=["trans_*"], regress_events=True, dummy_scans=5, min_coverage=0.2)
    model = FunFMC.load(Path(__file__).parents[1] / "model/saved_models/v2_stable.npz")
    model._keep(replace(result_of(model), preparation=settings.as_json() | {"space": space}))
    words = ["apply", "model.npz", str(fmriprep), "-o", "out", "--no-regress-events"]
    images = read_input_like(commands.tools_parser().parse_args(words), model)
    assert images.settings == replace(settings, regress_events=False)
    assert images.selection.space == chosen


def test_series_that_disagree_are_not_guessed_between(fmriprep, extracted, tmp_path):
    out = shutil.copytree(extracted, tmp_path / "out")
    options = [f"--{name}={value}" for name, value in (RECORDED | {"dummy_scans": 3}).items()]
    options += ["--participant-label", "0002", "--atlas", "Schaefer100-7+aseg"]
    assert app(fmriprep, out, "participant", *options) == 0
    with pytest.raises(InputError, match="differ in dummy_scans: 2, 3"):
        source(fmriprep, out)
    assert source(fmriprep, out, "--dummy-scans", "4").settings.dummy_scans == 4
