import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from funfmc_neuro import FunFMC, InputError, load_atlas, load_timeseries
from funfmc_neuro._atlas.bundled import bundled_centres
from funfmc_neuro._atlas.cluster_names import FAMILIES, name_clusters
from funfmc_neuro._atlas.load import atlas_from_table
from funfmc_neuro.plotting import plot_networks
from tests.plotting.fits import anonymous_volume, fit, fitted, make_cohort

ATLAS = load_atlas("Schaefer200-17+aseg")


def having(pattern, atlas=ATLAS):
    return atlas.parcels["name"].str.contains(pattern.replace("(", "(?:")).to_numpy(float)


def names(*columns, atlas=ATLAS):
    return [own.name for own in name_clusters(np.column_stack(columns), atlas.parcels, atlas)]


@pytest.mark.parametrize(
    ("loadings", "name"),
    [
        (having("_SomMot"), "Somatomotor"),
        (having("LH_Cont[AB]"), "Left frontoparietal"),
        (having("DefaultA_(pCun|IPL)"), "Posterior default"),
        (having("LH_(TempPar|DefaultB_(Temp|PFCv))"), "Left language"),
        (having("_Aud|_S2"), "Auditory"),
        (having("VisPeri"), "Medial visual"),
        (having("SomMotB_Cent"), "Somatomotor, face"),
        (having("THALAMUS_LEFT") + 0.05, "Left thalamus"),
        (having("CAUDATE|PUTAMEN|PALLIDUM"), "Basal ganglia"),
        (0.5 * having("_DorsAttn") + having("CEREBELLUM"), "Dorsal attention"),
        (having("_Vis") + 0.8 * having("_SomMot"), "Visual and somatomotor"),
        (having("_Vis") - having("_DorsAttn"), "Visual against dorsal attention"),
        (0.3 * having("LH_Limbic") - having("_Vis"), "Visual, negative"),
        (0.5 + 0.3 * having("_Cont[AB]"), "Frontoparietal and others"),
        (np.full(219, 0.5), "Widespread"),
    ],
)
def test_a_name_is_the_familiar_one_of_the_best_match(loadings, name):
    assert names(loadings) == [name]


@pytest.mark.parametrize("name", ["Schaefer100-7", "Schaefer400-7", "Schaefer1000-17"])
def test_the_strip_of_the_hand_and_the_foot_is_named_at_any_scale_and_order(name):
    atlas = load_atlas(name)
    x, _, z = np.abs(bundled_centres(atlas.scale, atlas.networks)).T
    strip = having("_SomMot", atlas) * (z > 45)
    columns = np.column_stack([strip * (x > 25), strip * (x < 20)])
    assert name_clusters(columns, atlas.parcels, atlas) == [
        ("Somatomotor, hand", "Somatomotor"),
        ("Somatomotor, foot", "Somatomotor"),
    ]


def test_namesakes_are_told_apart_by_region_and_then_by_numeral():
    whole, pole, fields = having("DorsAttnB"), having("LimbicB"), having("_FEF")
    assert names(whole, fields + 0.2 * whole, pole, pole) == [
        "Postcentral dorsal attention",
        "Postcentral dorsal attention, frontal eye field",
        "Orbitofrontal I",
        "Orbitofrontal II",
    ]


def test_a_users_own_networks_name_the_clusters_as_written():
    parcels = pd.DataFrame({"index": range(1, 13), "name": list("abcdefghijkl")})
    atlas = atlas_from_table("", parcels.assign(network=np.repeat(["pDMN", "CO", "Vis"], 4)))
    found = name_clusters(np.repeat(np.eye(3), 4, axis=0), atlas.parcels, atlas)
    assert found == [("pDMN", "pDMN"), ("CO", "CO"), ("Visual", "Visual")]


@settings(max_examples=5, deadline=None)
@given(st.integers(0, 1000))
def test_names_are_distinct_and_ignore_the_order_of_parcels(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(219, 8)) * (rng.random((219, 8)) < 0.05)
    order = rng.permutation(219)
    shuffled = atlas_from_table("", ATLAS.parcels.iloc[order])
    found = name_clusters(loadings, ATLAS.parcels, ATLAS)
    assert len({own.name for own in found}) == 8
    assert {own.family for own in found} <= set(FAMILIES)
    assert found == name_clusters(loadings[order], shuffled.parcels, shuffled)


def test_a_volume_without_names_borrows_yeos_networks_only_in_mni_space(tmp_path):
    visual = having("_Vis", load_atlas("Schaefer100-7"))
    assert names(visual, atlas=anonymous_volume(tmp_path)) == ["Visual"]
    assert names(visual, atlas=anonymous_volume(tmp_path, shift=60)) == ["Led by parcel_1"]


@pytest.mark.slow
def test_a_real_cohorts_clusters_get_their_textbook_names(test_data):
    model = FunFMC(n_jobs=1).fit(load_timeseries(test_data / "cohorts/song_rest1.npz"))
    expected = {"Left frontoparietal", "Right frontoparietal", "Auditory", "Medial visual"}
    assert expected <= set(model.cluster_names_)
    assert not any(name.startswith("Mixed") or name.endswith(" I") for name in model.cluster_names_)


def test_tables_end_with_words():
    model, _ = fitted()
    for table in (model.cluster_table(), model.network_table(), model.inference()):
        expected = [model.cluster_names_[number - 1] for number in table["cluster"]]
        assert list(table["cluster_name"]) == expected
    row = model.membership_table().set_index("name").loc["17Networks_RH_SomMotB_Aud_1"]
    assert list(row[["region", "network_name"]]) == ["right auditory cortex", "somatomotor B"]


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_new_names_reach_tables_figures_and_the_saved_model_until_the_next_fit(tmp_path):
    cohort = make_cohort(2)
    model = fit(cohort, n_clusters=2)
    first, _ = before = model.cluster_names_
    model.rename_clusters({2: "Ma\tlangue $é$"}).save(tmp_path / "model.npz")
    loaded = FunFMC.load(tmp_path / "model.npz")
    assert list(loaded.cluster_table()["cluster_name"]) == [first, "Ma langue $é$"]
    title = plot_networks(loaded, clusters=2).axes[0].get_title("left")
    assert title.split() == ["Cluster", "2:", "Ma", "langue", "$é$"]
    assert loaded.rename_clusters(pd.Series({1: "a", 2: "b"})).cluster_names_ == ("a", "b")
    assert loaded.rename_clusters(["b", "a"]).cluster_names_ == ("b", "a")
    assert loaded.fit(cohort).cluster_names_ == before


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({0: "a"}, "from 1 to 3"),
        ({"1": "a"}, "no cluster '1'"),
        ({1: " "}, "some text"),
        ({1: "a", 2: "a"}, "its own name"),
        ("abc", r"1 name\(s\) for 3"),
    ],
)
def test_bad_names_change_nothing(new, message):
    model, _ = fitted()
    before = model.cluster_names_
    with pytest.raises(InputError, match=message):
        model.rename_clusters(new)
    assert model.cluster_names_ == before
