"""Any atlas in a standard space gets coordinates, sides, regions and networks."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from funfmc_neuro import FunFMC, InputError, compare_maps, load_atlas
from funfmc_neuro._atlas.atlas import offline_volume
from funfmc_neuro._atlas.bundled import bundled_centres
from funfmc_neuro._atlas.description import describe_parcels
from funfmc_neuro._drawing.brain import brain_of
from tests.plotting.fits import anonymous_volume, fit, make_cohort

VOLUME = "Schaefer2018_200Parcels_17Networks_order_FSLMNI152_2mm.nii.gz"


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    """The file of a nameless volume, and its atlas."""
    folder = tmp_path_factory.mktemp("mine")
    return folder / "mine0.nii", anonymous_volume(folder)


def test_the_makers_volume_without_names_gets_their_sides_and_networks(makers, tmp_path):
    (tmp_path / "mine.nii.gz").write_bytes((makers / VOLUME).read_bytes())
    found, seven = load_atlas(tmp_path / "mine.nii.gz").parcels, load_atlas("Schaefer200-7")
    truth = seven.parcels.iloc[load_atlas("Schaefer200-17").positions_in(seven)]
    assert list(found["hemisphere"]) == list(truth["hemisphere"])
    assert np.mean(found["network"].to_numpy() == truth["network"].to_numpy()) >= 0.95
    image = nib.load(makers / VOLUME)
    voxel = ndimage.center_of_mass(image.get_fdata() == 17)
    centre = nib.affines.apply_affine(image.affine, voxel)
    assert list(found.loc[16, ["x", "y", "z"]]) == pytest.approx(centre, abs=0.06)


def test_cc200_gets_its_cerebellum_thalamus_and_cortex(makers):
    parcels = load_atlas(makers / "cc200_atlas_2mm.nii.gz").parcels
    assert (parcels["derived"] == "network, region, x, y, z").all()
    for point, region, network in [
        ((-25, -65, -30), "left cerebellum", "Cerebellum"),
        ((10, -18, 8), "right thalamus", "Thalamus"),
        ((-40, -20, 55), "left somatomotor cortex", "SomMot"),
        ((-7, 48, 5), "left medial prefrontal cortex", "Default"),
    ]:
        nearest = np.linalg.norm(parcels[["x", "y", "z"]].to_numpy() - point, axis=1).argmin()
        assert list(parcels.loc[nearest, ["region", "network"]]) == [region, network]


@pytest.mark.slow
def test_the_subcortex_is_still_known_and_drawn_under_a_users_own_networks(makers, tmp_path):
    (tmp_path / "networks.txt").write_text("network\n" + "one\ntwo\n" * 100)
    path = makers / "cc200_atlas_2mm.nii.gz"
    atlas = load_atlas(path, labels=tmp_path / "networks.txt")
    assert list(atlas.is_subcortical) == list(load_atlas(path).is_subcortical)
    assert len(brain_of(atlas).slices) == 4
    assert "Not shown" not in brain_of(atlas).caption


def test_a_surface_atlas_of_a_scale_that_is_no_reference_gets_its_networks(tmp_path):
    ours = load_atlas("Schaefer300-7")
    for side, labels in zip("LR", ours.surface_labels("fsaverage5"), strict=True):
        array = nib.gifti.GiftiDataArray(labels.astype("i4"), "NIFTI_INTENT_LABEL")
        nib.GiftiImage(darrays=[array]).to_filename(tmp_path / f"a_hemi-{side}.label.gii")
    found = load_atlas(tmp_path / "a_hemi-L.label.gii").parcels
    assert np.mean(found["network"] == ours.parcels["network"]) > 0.9
    shifts = found[["x", "y", "z"]] - bundled_centres(300, 7)
    assert np.median(np.linalg.norm(shifts, axis=1)) < 4


@pytest.mark.parametrize(
    ("name", "kept", "is_placed"),
    [
        ("space-MNI152NLin6Asym_dseg", [3, 60], True),
        ("unknown", [3, 60], False),
        ("tpl-MNIInfant_cohort-8_dseg", range(101), False),
        ("Talairach", range(101), False),
    ],
)
def test_only_a_standard_space_gives_anatomy(mine, tmp_path, name, kept, is_placed):
    image = offline_volume(mine[1])
    labels = np.where(np.isin(image.dataobj, kept), image.dataobj, 0)
    nib.Nifti1Image(labels, image.affine).to_filename(tmp_path / f"{name}.nii")
    atlas = load_atlas(tmp_path / f"{name}.nii")
    assert ("region" in atlas.parcels) == atlas.parcels["network"].notna().all() == is_placed
    if len(kept) > 2:
        with pytest.raises(InputError, match="does not fit the adult MNI brain"):
            compare_maps(np.arange(100.0), atlas=atlas)


@pytest.mark.parametrize("heading", ["index", "Node", "roi"])
def test_a_table_of_networks_alone_stands_over_ours_in_any_order(mine, tmp_path, heading):
    networks = pd.Series(["mine", "yours", None, "ours"] * 25, range(1, 101), name="Network")
    networks[::-1].to_csv(tmp_path / "networks.csv", index_label=heading)
    found = load_atlas(mine[0], labels=tmp_path / "networks.csv").parcels
    assert list(found["network"].fillna("")) == list(networks.fillna(""))
    assert list(found["region"]) == list(mine[1].parcels["region"])
    assert set(found["derived"]) == {"region, x, y, z"}


def test_a_users_regions_and_coordinates_stand_and_their_gaps_are_filled(mine, tmp_path):
    rows = ["name,region,x", "a,my place,1.5", *(f"b{row},," for row in range(99))]
    (tmp_path / "names.csv").write_text("\n".join(rows))
    found = load_atlas(mine[0], labels=tmp_path / "names.csv").parcels
    assert list(found.loc[0, ["region", "x", "derived"]]) == ["my place", 1.5, "network, y, z"]
    assert found[["region", "x"]][1:].equals(mine[1].parcels[["region", "x"]][1:])


def test_tables_speak_of_regions_and_networks_and_a_saved_model_keeps_them(mine, tmp_path):
    _, atlas = mine
    fit(make_cohort(2, atlas=atlas), n_clusters=2).save(tmp_path / "model.npz")
    model = FunFMC.load(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(model.atlas_.parcels, atlas.parcels)
    assert list(model.loadings_table()["region"]) == list(atlas.parcels["region"])
    assert list(model.loadings_table()["x"]) == list(atlas.parcels["x"])
    assert len(model.network_table()) == 2 * 7 * 2
    assert {"x", "derived"} <= set(describe_parcels(atlas))
