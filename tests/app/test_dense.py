"""Dense maps from the commands."""

import json
import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from funfmc_neuro import FunFMC, dense_maps, load_bids
from funfmc_neuro._app import commands
from tests.app.commands import app, files, fit, program, the_error


def test_parcel_series_are_refused_before_the_fit(series_file, tmp_path, capsys):
    assert fit(series_file, "-o", tmp_path / "out", "--dense-maps", "group") == 1
    assert "--dense-maps needs the images" in the_error(capsys)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_files_are_pythons_and_the_validator_and_workbench_take_them(fmriprep, tmp_path):
    out = tmp_path / "out"
    assert app(fmriprep, out, "group", "--n-clusters", 3, "--dense-maps", "group") == 0
    model = next(out.glob("group/*_model.npz"))
    assert files(out, "figures/*_denseloadings.png") and not files(out, "sub-*_denseloadings.*")
    words = ["apply", model, fmriprep, "-o", out, "--dense-maps", "people", "--nprocs", 1]
    assert commands.run_tools([*map(str, words), "--participant-label", "0001", "0002"]) == 0

    loaded = FunFMC.load(model)
    dense = dense_maps(loaded, load_bids(fmriprep, atlas=loaded.atlas_, cache_dir=out))
    for kind, image in [("denseloadings", dense.loadings), ("densez", dense.z)]:
        (path,) = out.glob(f"tpl-MNI152NLin2009cAsym/*200_{kind}.nii.gz")
        np.testing.assert_allclose(nib.load(path).dataobj, image.dataobj, atol=1e-5)
    own = sorted(out.glob("sub-*/func/*_space-MNI*_desc-applied_denseloadings.nii.gz"))
    assert [nib.load(path).shape for path in own] == [dense.loadings.shape] * 2

    environment = os.environ | {"DENO_DIR": str(tmp_path / "deno"), "DENO_NO_UPDATE_CHECK": "1"}
    command = program("bids-validator-deno", out, "--format", "json")
    found = json.loads(subprocess.run(command, env=environment, capture_output=True).stdout)
    assert {issue["code"] for issue in found["issues"]["issues"]} == {"TOO_FEW_AUTHORS"}
    if not shutil.which("wb_command"):
        pytest.skip("Workbench is not installed.")
    run = subprocess.run(["wb_command", "-file-information", own[0]], capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")
