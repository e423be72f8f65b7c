import json
import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.image import resample_to_img

from funfmc_neuro import Cohort, FunFMC, InputError, load_atlas
from funfmc_neuro._atlas.atlas import (
    checksum_of,
    offline_volume,
    structure_of,
    subcortex_volume,
    why_unsupported,
    with_extra_parcels,
)
from funfmc_neuro._atlas.bundled import subcortex_image
from funfmc_neuro._atlas.description import describe
from funfmc_neuro._atlas.label_images import parcel_sides, values_at
from funfmc_neuro._atlas.load import atlas_from_arrays, atlas_from_table, atlas_to_arrays
from funfmc_neuro._atlas.subcortex import cifti_structures, match_atlas
from funfmc_neuro._report.methods import methods_text

SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
SIZES = {"aseg": 19, "TianS1": 16, "TianS2": 32, "TianS3": 50, "TianS4": 54}


@pytest.fixture
def tian(makers):
    return makers / "tian"


def names_of(atlas):
    return list(atlas.parcels["name"])


def fit(atlas):
    rng, size = np.random.default_rng(0), len(atlas.parcels)
    loadings = np.eye(2)[np.arange(size) % 2] * np.where(np.arange(size) < 20, 1, 0.6)[:, None]
    series = rng.normal(size=(12, 30, 2)) @ loadings.T + 0.3 * rng.normal(size=(12, 30, size))
    cohort = Cohort(series, [f"sub-{i}" for i in range(12)], names_of(atlas), atlas)
    return FunFMC(n_clusters=2).fit(cohort), cohort


@pytest.mark.parametrize("name", SIZES)
def test_each_structure_follows_the_cortex_on_its_own_side(name):
    atlas = load_atlas(f"schaefer700-7+{name.lower()}")
    assert atlas.name == f"Schaefer700-7+{name}"
    assert list(atlas.parcels["index"]) == list(range(1, 701 + SIZES[name]))
    assert list(atlas.is_subcortical) == [False] * 700 + [True] * SIZES[name]
    added = atlas.parcels[700:]
    assert added["network"].notna().all()
    for space in SPACES:
        sides = parcel_sides(subcortex_image(name, space))
        assert list(added["hemisphere"].fillna("")) == [
            sides.get(i + 1, "") for i in range(SIZES[name])
        ]


@pytest.mark.parametrize("name", SIZES)
def test_known_places_have_their_names(name):
    atlas = load_atlas(f"Schaefer100-7+{name}")
    places = {("Thalamus", "L"): (-11, -18, 8), ("Putamen", "R"): (26, 2, 0)}
    places |= {("Hippocampus", "L"): (-26, -20, -15), ("Caudate", "R"): (13, 14, 9)}
    for image in (offline_volume(atlas), subcortex_volume(atlas)):
        rows = atlas.parcels.iloc[values_at(image, np.array([*places.values()])) - 1]
        assert list(zip(rows["network"], rows["hemisphere"], strict=True)) == list(places)


@pytest.mark.parametrize("scale", [1, 2])
def test_tians_names_and_labels_are_the_makers(tian, scale):
    stem, name = f"Tian_Subcortex_S{scale}_3T", f"TianS{scale}"
    theirs = (tian / f"{stem}_label.txt").read_text().split()
    assert names_of(load_atlas(f"Schaefer100-7+{name}"))[100:] == theirs

    def both(space, suffix):
        image = nib.load(tian / f"{stem}_{suffix}.nii.gz")
        ours = resample_to_img(subcortex_image(name, space), image, "nearest")
        return np.asarray(ours.dataobj), np.asarray(image.dataobj)

    np.testing.assert_array_equal(*both("MNI152NLin6Asym", "1mm"))
    a, b = both("MNI152NLin2009cAsym", "2009cAsym")
    assert 2 * np.sum((a == b) & (a > 0)) / (np.sum(a > 0) + np.sum(b > 0)) > 0.85


def test_aseg_has_the_voxels_of_a_real_cifti_file_in_the_order_of_a_real_ptseries(test_data, tian):
    atlas = load_atlas("Schaefer400-17+aseg")
    models = nib.load(next(tian.glob("Gordon*"))).header.get_axis(1)
    labels = np.asarray(subcortex_volume(atlas).dataobj)
    theirs = list(map(cifti_structures(atlas).get, models.name[models.volume_mask]))
    assert np.count_nonzero(labels) == len(theirs)
    assert labels[tuple(models.voxel[models.volume_mask].T)].tolist() == theirs

    names = nib.load(test_data / "series" / "rapidtide.ptseries.nii").header.get_axis(1).name
    found, positions = match_atlas(names.tolist())
    assert (found.name, positions.tolist()) == (atlas.name, list(range(419)))


@pytest.mark.slow
def test_the_makers_files_load_as_they_are(tian):
    for path in tian.glob("*.nii*"):
        atlas = load_atlas(path)
        n_deep = 32 if "S2" in path.name else 16
        assert atlas.is_subcortical.sum() == n_deep
        deep = atlas.parcels[atlas.is_subcortical]
        assert list(deep["hemisphere"]) == ["R"] * (n_deep // 2) + ["L"] * (n_deep // 2)
        assert deep["network"].nunique() == 7
        assert set(np.unique(subcortex_volume(atlas).dataobj)) == {0, *deep["index"]}
        assert atlas.parcels["hemisphere"].notna().all()
        assert atlas.mesh == {"G": "fsLR", "S": "fsaverage5", "T": None}[path.name[0]]


@given(st.sampled_from(list(SIZES)), st.sampled_from([7, 17]), st.randoms())
def test_shuffled_names_find_the_combined_atlas(subcortex, networks, random):
    atlas = load_atlas(f"Schaefer100-{networks}+{subcortex}")
    names = [*names_of(atlas), "global_signal"]
    random.shuffle(names)
    found, positions = match_atlas(names, 0.1)
    assert found.name == atlas.name
    assert [names[i] for i in positions] == names_of(atlas)


def test_freesurfers_names_are_asegs():
    parts = "Cerebellum-Cortex Thalamus-Proper Caudate Putamen Pallidum Hippocampus Amygdala"
    parts = [*parts.split(), "Accumbens-area", "VentralDC"]
    theirs = [f"{side}-{part}" for side in ("Left", "Right") for part in parts]
    theirs.insert(5, "Brain-Stem")
    cortex = names_of(load_atlas("Schaefer100-7"))
    found, positions = match_atlas(cortex + theirs)
    assert (found.subcortex, positions.tolist()) == ("aseg", list(range(119)))
    assert match_atlas(cortex + theirs[1:], 0.1)[1][100:102].tolist() == [-1, 100]
    assert match_atlas(cortex + theirs[:10], 0.1)[0].subcortex is None


@pytest.mark.parametrize(
    "name",
    ["ParaHippocampal_L", "lh.parahippocampal", "Hypothalamus", "CA1", "L_H_ROI", "PUTATIVE"],
)
def test_names_that_only_resemble_a_structure_have_none(name):
    assert structure_of(name) is None


def test_positions_carry_over_between_orders_and_miss_another_subcortex():
    atlas = load_atlas("Schaefer100-7+aseg")
    assert atlas.positions_in(atlas.in_order(17))[100:].tolist() == list(range(100, 119))
    assert atlas.positions_in(load_atlas("Schaefer100-7")).tolist() == [*range(100)] + [-1] * 19


def test_the_subcortex_changes_the_checksum_and_the_names_of_outputs():
    atlases = [load_atlas(f"Schaefer100-7{x}") for x in ("", "+aseg", "+TianS1", "+TianS2")]
    assert len({checksum_of(atlas, "fsLR") for atlas in atlases}) == 4
    assert len({atlas.entities["atlas"] for atlas in atlases}) == 4
    assert not atlases[1].supports("fsaverage5")
    assert "leave out +aseg" in why_unsupported(atlases[1], "fsaverage5")
    assert len(pickle.dumps(atlases[1])) < 50_000


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_each_structure_has_its_rows_and_its_atlas_a_citation(tmp_path):
    model, cohort = fit(load_atlas("Schaefer100-7+aseg"))
    for table in (model.network_table(), model.network_inference()):
        sides = table[table["cluster"] == 1].groupby("network")["hemisphere"]
        assert list(sides.get_group("Thalamus")) == ["L", "R"]
        assert sides.get_group("Brainstem").isna().tolist() == [True]
    tested = set(model.laterality_inference()["network"])
    assert tested == set(model.parcels_["network"]) - {"Brainstem"}

    text = methods_text(model, cohort, 0.1)
    assert "100 parcels of the Schaefer atlas" in text and "assigned to 7 networks" in text
    assert "Glasser et al., 2013" in text and "Tian" not in text
    model.save(tmp_path / "model.npz")
    loaded = FunFMC.load(tmp_path / "model.npz").atlas_
    assert loaded.is_bundled and loaded.name == "Schaefer100-7+aseg"


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
@pytest.mark.slow
def test_a_saved_model_keeps_a_users_atlas_and_cites_what_it_recognises(tian, tmp_path):
    atlas = load_atlas(next(tian.glob("Gordon*")))
    model, cohort = fit(atlas)
    model.save(tmp_path / "model.npz")
    loaded = FunFMC.load(tmp_path / "model.npz").atlas_
    assert (loaded.mesh, checksum_of(loaded, "fsLR")) == ("fsLR", checksum_of(atlas, "fsLR"))
    assert "Tian et al., 2020" in methods_text(model, cohort, 0.1)


def test_a_volume_comes_back_from_plain_arrays_and_damage_shows_at_once(makers):
    atlas = with_extra_parcels(load_atlas(makers / "cc200_atlas_2mm.nii.gz"), ["LH-Pu"])
    header, arrays = atlas_to_arrays(atlas)
    loaded = atlas_from_arrays(json.loads(json.dumps(header)), arrays)
    pd.testing.assert_frame_equal(loaded.parcels, atlas.parcels, check_dtype=False)
    assert checksum_of(loaded, SPACES[1]) == checksum_of(atlas, SPACES[1])
    with pytest.raises(ValueError):
        atlas_from_arrays(header, {"voxels": arrays["voxels"][:100]})


def test_extra_parcels_are_in_the_table_and_leave_the_images_alone():
    base = load_atlas("Schaefer100-7")
    atlas = with_extra_parcels(base, ["LH-Pu", "RH-Pulvinar", "Cerebellar_Region1", "LH-RN"])
    assert atlas.parcels[100:][["index", "hemisphere", "network"]].fillna("").values.tolist() == [
        [101, "L", "Putamen"],
        [102, "R", "Thalamus"],
        [103, "", "Cerebellum"],
        [104, "L", ""],
    ]
    for again in (atlas_from_table(atlas.name, atlas.parcels), atlas):
        assert checksum_of(again, "fsLR") == checksum_of(base, "fsLR")
    assert describe(atlas)["License"] == "MIT"


def test_an_unknown_subcortex_names_the_known_ones():
    with pytest.raises(InputError, match=r"\+aseg, \+TianS1"):
        load_atlas("Schaefer100-7+Tian")
