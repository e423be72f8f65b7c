"""Answers planted in images, and looked for at the other end."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import FunFMC, FunFMCWarning, InputError, load_atlas, load_bids, match_clusters
from funfmc_neuro._app.commands import run_bids_app
from funfmc_neuro.simulation import make_fmriprep_dataset
from funfmc_neuro.simulation._fmriprep import write_dataset
from tests.extraction.images import write_nifti
from tests.extraction.study import BOLD, MASK, place, stems


def run_app(root, *options):
    out = root.with_name("out")
    arguments = [str(root), str(out), "group", "--atlas-source", "bundled", "--quiet"]
    assert run_bids_app([*arguments, *options]) == 0
    return out


def read(out, suffix):
    return pd.read_csv(next(out.glob(f"group/*_{suffix}.tsv")), sep="\t")


def test_the_simulated_networks_are_recovered_only_after_denoising(root):
    planted = make_fmriprep_dataset(root, n_subjects=10, n_times=100)
    assert np.abs(planted).sum(axis=1).max() <= 1
    cohorts = [
        load_bids(root, atlas=load_atlas(source="bundled"), denoise_strategy=strategy)
        for strategy in ("simple", "none")
    ]
    denoised = FunFMC(n_clusters=5).fit(cohorts[0])
    assert match_clusters(planted, denoised).agreement > 0.95
    assert cohorts[0].exclusions.empty
    with warnings.catch_warnings(action="ignore", category=FunFMCWarning):
        assert match_clusters(planted, FunFMC(n_clusters=5).fit(cohorts[1])).agreement < 0.6


def test_the_simulation_is_seeded_and_overwrites_only_its_own_files(root):
    def simulate(seed):
        make_fmriprep_dataset(root, n_subjects=1, n_times=50, random_state=seed)
        return next(root.rglob("*_bold.nii.gz")).read_bytes()

    assert simulate(0) == simulate(0) != simulate(1)
    (root / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    with pytest.raises(InputError, match="already holds other files"):
        simulate(0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_app_finds_the_networks_under_real_confounds(test_data, root, seed):
    paths = sorted((test_data / "confounds").glob("*/*_desc-confounds_*.tsv"))
    real = [pd.read_csv(path, sep="\t")[:240] for path in paths]
    rng = np.random.default_rng(seed)
    tables = [real[choice] for choice in rng.integers(len(real), size=40)]
    planted = write_dataset(root, tables, "rest", rng)

    found = read(run_app(root), "loadings").filter(like="cluster_").to_numpy()

    assert found.shape == planted.shape
    assert match_clusters(planted, found).agreement > 0.93


@pytest.mark.slow
def test_a_signal_in_one_named_parcel_comes_out_at_that_name(test_data, root):
    """Names, voxels and vertices come from the makers and TemplateFlow, not from our atlas."""
    target, anchors = "17Networks_RH_TempPar_3", [f"17Networks_LH_SomMotA_{n}" for n in (1, 2, 3)]
    makers = test_data / "atlases" / "Schaefer2018_200Parcels_17Networks_order.txt"
    names = pd.read_csv(makers, sep="\t", header=None)[1].tolist()
    volume = nib.load(next((test_data / "templateflow").rglob("*.nii.gz"))).slicer[::5, ::5, ::5]
    labels = np.asarray(volume.dataobj, int)
    loadings = np.r_[0, np.isin(names, anchors) + 0.7 * np.isin(names, target)]
    rng = np.random.default_rng(0)
    for stem in stems(10):
        series = np.outer(loadings, rng.normal(size=40)) + 0.2 * rng.normal(size=(201, 40))
        write_nifti(place(root, f"{stem}_{BOLD}"), np.float32(series)[labels], volume.affine)
        write_nifti(place(root, f"{stem}_{MASK}"), np.uint8(labels > 0), volume.affine)

    out = run_app(root, "--denoise-strategy", "none", "--standardize", "none", "--n-clusters", "1")

    right = read(out, "loadings").query("hemisphere == 'R'").set_index("name")["cluster_1"]
    assert right.idxmax() == target
    assert right[target] == pytest.approx(0.7, abs=0.2)
    networks = read(out, "networks").query("hemisphere == 'R'").set_index("network")["mean"]
    assert networks.idxmax() == "TempPar"
    annot = test_data / "atlases" / "rh.Schaefer2018_200Parcels_17Networks_order.annot"
    vertices, _, annot_names = nib.freesurfer.read_annot(annot)
    on_target = vertices[:10242] == annot_names.index(target.encode())
    surface = nib.load(next(out.rglob("*hemi-R*.gii"))).darrays[0].data
    assert np.array_equal(surface == np.nanmax(surface), on_target)
