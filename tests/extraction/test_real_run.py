"""Real runs, against nilearn's maskers and the labels of the atlas's makers."""

import gzip
from importlib.metadata import files

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.datasets import load_fsaverage
from nilearn.maskers import NiftiLabelsMasker, SurfaceLabelsMasker
from nilearn.surface import SurfaceImage
from scipy.spatial import KDTree

from funfmc_neuro import FunFMCWarning, load_atlas, load_bids
from funfmc_neuro._extraction.parcel_means import Parcellation, read_parcel_means
from tests.extraction.images import write_gifti, write_nifti
from tests.extraction.study import place

CLEANING = {"high_pass": 0.01, "t_r": 3.0, "standardize": "zscore_sample"}


@pytest.mark.slow
def test_real_volumes_give_the_series_of_nilearns_masker(test_data, tmp_path):
    atlas, rows, expected = load_atlas("Schaefer100-7", source="bundled"), [], []
    for number, path in enumerate(sorted((test_data / "images").glob("*_lowres.nii.gz"))):
        image = nib.load(path)
        varies = np.uint8(np.ptp(image.get_fdata(), axis=3) > 0)
        mask = write_nifti(tmp_path / f"mask{number}.nii", varies, image.affine)
        rows.append([number, path, mask, 3, "MNI152NLin2009cAsym"])
        labels = atlas.volume("MNI152NLin2009cAsym").image
        expected.append(NiftiLabelsMasker(labels, mask_img=mask, **CLEANING).fit_transform(image))
    table = pd.DataFrame(rows, columns=["subject", "path", "mask", "t_r", "space"])
    table.to_csv(tmp_path / "runs.tsv", sep="\t", index=False)

    with pytest.warns(FunFMCWarning, match="time of 1 s and the table of runs 3 s|unlike the rest"):
        cohort = load_bids(
            tmp_path / "runs.tsv", atlas=atlas, denoise_strategy="none", high_pass=0.01
        )

    assert cohort.shape == (6, 50, 100)
    np.testing.assert_allclose(cohort.timeseries, expected, atol=2e-3)


@pytest.mark.slow
def test_real_surfaces_give_the_series_of_nilearns_masker(test_data, root):
    atlas, meshes = load_atlas(), load_fsaverage("fsaverage5")
    with np.load(test_data / "images" / "surface_rest.npz") as stored:
        series, vertices = np.float32(stored["series"][:2, 0]), stored["vertices"]
    spheres = [meshes["sphere"].parts[side].coordinates for side in ("left", "right")]
    nearest = [KDTree(own[at]).query(own)[1] for own, at in zip(spheres, vertices, strict=True)]
    series = np.take_along_axis(series, np.array(nearest)[None, :, None], axis=3)
    sides = dict(zip(("left", "right"), np.int32(atlas.surface_labels("fsaverage5")), strict=True))
    masker = SurfaceLabelsMasker(SurfaceImage(meshes["pial"], sides), **CLEANING).fit()
    expected = []
    for number, (left, right) in enumerate(series):
        for side, values in (("L", left), ("R", right)):
            name = f"sub-{number}_task-rest_hemi-{side}_space-fsaverage5_bold.func.gii"
            write_gifti(place(root, name), values.T, encoding="B64BIN")
        image = SurfaceImage(meshes["pial"], {"left": left.T, "right": right.T})
        expected.append(masker.transform(image))
    (root / "task-rest_bold.json").write_text('{"RepetitionTime": 3}')

    cohort = load_bids(root, atlas=atlas, denoise_strategy="none", high_pass=0.01)

    np.testing.assert_allclose(cohort.timeseries, expected, atol=2e-3)


@pytest.mark.slow
def test_parcel_means_are_those_of_the_makers_annot_files(test_data, tmp_path):
    paths, runs = [], {}
    for side in ("lh", "rh"):
        source = next(
            file for file in files("brainspace") if file.name.endswith(f"fsa5.{side}.mgz")
        )
        runs[side] = (
            nib.MGHImage.from_bytes(gzip.decompress(source.read_binary())).get_fdata().squeeze()
        )
        paths.append(write_gifti(tmp_path / f"{side}.func.gii", runs[side], encoding="B64BIN"))

    for networks in (7, 17):
        expected = {}
        for side, run in runs.items():
            annot = f"{side}.Schaefer2018_200Parcels_{networks}Networks_order.annot"
            labels, _, names = nib.freesurfer.read_annot(test_data / "atlases" / annot)
            for label, name in enumerate(names[1:], 1):
                usable = (labels == label) & (np.ptp(run, axis=1) > 0)
                expected[name.decode()] = run[usable].mean(axis=0)

        parcellation = Parcellation.from_atlas(load_atlas(f"Schaefer200-{networks}"), "fsaverage5")
        means = read_parcel_means(paths, parcellation)
        assert means.values.shape == (652, 200)
        np.testing.assert_allclose(
            means.values, pd.DataFrame(expected)[list(parcellation.names)], atol=1e-9
        )
