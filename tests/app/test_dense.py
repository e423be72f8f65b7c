"""Dense maps from the commands."""

import json
import os
import shutil
import subprocess
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from funfmc_neuro import FunFMC, FunFMCWarning, dense_maps, load_atlas, load_bids
from funfmc_neuro._app import commands
from funfmc_neuro.simulation import make_fmri_like
from tests.app.commands import app, files, fit, program, the_error
from tests.extraction.images import write_cifti, write_gifti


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

    assert_accepted(out, own[:1])


@pytest.mark.slow
@pytest.mark.parametrize(("mesh", "n_files"), [("fsaverage5", 2), ("fsLR", 1)])
def test_surfaces_give_maps_on_their_own_mesh(tmp_path, mesh, n_files):
    atlas, rng = load_atlas("Schaefer100-7"), np.random.default_rng(0)
    labels = np.array(atlas.surface_labels(mesh))
    series = make_fmri_like(4, 30, n_parcels=100, n_clusters=2).timeseries
    for number, parcels in enumerate(series):
        values = 100 + parcels.T[labels - 1] + rng.standard_normal((*labels.shape, 30), np.float32)
        stem = f"{tmp_path}/in/sub-{number}/func/sub-{number}_task-rest"
        if mesh == "fsLR":
            write_cifti(Path(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii"), *values, labels > 0)
        for side, own in zip("LR", values, strict=True) if mesh != "fsLR" else ():
            path = Path(f"{stem}_hemi-{side}_space-{mesh}_bold.func.gii")
            write_gifti(path, own, encoding="B64BIN")
    options = {"atlas": atlas, "denoise_strategy": "none", "cache_dir": (out := tmp_path / "out")}
    with warnings.catch_warnings(action="ignore", category=FunFMCWarning):
        FunFMC("stable", n_clusters=2).fit(load_bids(tmp_path / "in", **options)).save(
            tmp_path / "m.npz"
        )
    words = ["apply", tmp_path / "m.npz", tmp_path / "in", "-o", out, "--dense-maps", "people"]
    assert commands.run_tools([*map(str, words), "--nprocs", "1"]) == 0

    group = list(out.glob(f"tpl-{mesh}/*_denseloadings.*ii"))
    own = list(out.glob(f"sub-1/func/*_space-{mesh}_*_denseloadings.*ii"))
    assert len(group) == len(own) == n_files and files(out, "figures/*_denseloadings.png")
    assert_accepted(out, group + own)


def assert_accepted(out, images):
    """Ask the BIDS validator about the folder, and Workbench about some images."""
    environment = os.environ | {"DENO_DIR": f"{out}_deno", "DENO_NO_UPDATE_CHECK": "1"}
    command = program("bids-validator-deno", out, "--format", "json")
    found = json.loads(subprocess.run(command, env=environment, capture_output=True).stdout)
    assert {issue["code"] for issue in found["issues"]["issues"]} == {"TOO_FEW_AUTHORS"}
    if not shutil.which("wb_command"):
        pytest.skip("Workbench is not installed.")
    for image in images:
        run = subprocess.run(["wb_command", "-file-information", image], capture_output=True)
        assert (run.returncode, run.stderr) == (0, b"")
