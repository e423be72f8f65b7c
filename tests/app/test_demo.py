import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import FunFMC, load_atlas, load_bids, match_clusters
from funfmc_neuro._app import commands
from tests.app.commands import files, program, table

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    # Not even root can write under a home that is a file.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPL"))}
    environment["HOME"] = os.devnull
    command = program("funfmc", "demo", folder, "--nprocs", 1)
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return folder, run


def printed_agreement(text):
    return float(re.search(r"Agreement with the planted loadings: ([\d.]+)", text)[1])


def test_the_demo_recovers_what_it_planted_and_says_so(demo):
    folder, run = demo
    planted = pd.read_csv(folder / "sourcedata/simulated/planted_loadings.tsv", sep="\t")
    found = table(folder, "loadings").filter(like="cluster_")
    agreement = match_clusters(planted.to_numpy(), found.to_numpy()).agreement
    assert agreement > 0.9
    assert printed_agreement(run.stdout) == pytest.approx(agreement, abs=1e-3)
    assert str(folder / "figures") in run.stdout
    assert "Warning" not in run.stderr


def test_the_demo_does_clearly_worse_without_denoising(demo, tmp_path, capsys):
    assert commands.run_tools(["demo", str(tmp_path), "--denoise-strategy", "none"]) == 0
    assert printed_agreement(capsys.readouterr().out) < printed_agreement(demo[1].stdout) - 0.15


def test_the_files_are_those_of_the_written_list(demo):
    expected = Path(__file__).with_name("expected_files.txt").read_text().split()
    others = r"sourcedata/simulated|sub-(?!0001)"
    assert {name for name in files(demo[0]) if not re.match(others, name)} == set(expected)


def test_python_gives_the_same_loadings_as_the_table_the_model_and_the_maps(demo):
    folder, atlas = demo[0], load_atlas(source="bundled")
    cohort = load_bids(folder / "sourcedata/simulated", atlas=atlas, cache_dir=folder)
    loadings = FunFMC().fit(cohort).loadings_
    written = table(folder, "loadings")
    assert list(written)[:5] == ["index", "name", "hemisphere", "network", "pure"]
    np.testing.assert_allclose(written.filter(like="cluster_"), loadings, atol=1e-8)
    assert np.array_equal(FunFMC.load(next(folder.glob("group/*.npz"))).loadings_, loadings)

    parcel = 150
    voxel = np.argwhere(atlas.volume("MNI152NLin2009cAsym").image.get_fdata() == parcel)[0]
    volume = nib.load(next(folder.glob("tpl-MNI*/*.nii.gz")))
    np.testing.assert_allclose(volume.dataobj[tuple(voxel)], loadings[parcel - 1], atol=1e-6)
    vertex = np.argmax(atlas.surface_labels("fsaverage5")[1] == parcel)
    arrays = nib.load(next(folder.glob("tpl-fsaverage5/*hemi-R*.gii"))).darrays
    np.testing.assert_allclose([a.data[vertex] for a in arrays], loadings[parcel - 1], atol=1e-6)


def test_every_table_and_map_has_a_sidecar_that_names_the_method(demo):
    for pattern in ("group/*.tsv", "tpl-*/*.nii*", "tpl-*/*.gii"):
        for path in demo[0].glob(pattern):
            sidecar = path.with_name(path.name.split(".")[0] + ".json")
            assert json.loads(sidecar.read_text())["Method"] == "stable"


def test_the_bids_validator_finds_nothing_that_is_ours_to_mend(demo, tmp_path):
    def issues(folder):
        environment = os.environ | {"DENO_DIR": str(tmp_path / "deno"), "DENO_NO_UPDATE_CHECK": "1"}
        command = program("bids-validator-deno", folder, "--format", "json")
        run = subprocess.run(command, env=environment, capture_output=True, text=True)
        return {(i["severity"], i["code"]) for i in json.loads(run.stdout)["issues"]["issues"]}

    assert issues(demo[0]) == {("warning", "TOO_FEW_AUTHORS")}  # Only the user knows those.
    spoiled = shutil.copytree(demo[0], tmp_path / "spoiled")
    (spoiled / "sub-0001/func/stray.tsv").write_text("a\n1\n")
    assert ("error", "NOT_INCLUDED") in issues(spoiled)
