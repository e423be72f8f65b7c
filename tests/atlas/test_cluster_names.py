import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from funfmc_neuro import FunFMC, InputError, load_atlas
from funfmc_neuro._atlas.geometry import network_shares
from funfmc_neuro._atlas.naming import name_clusters
from funfmc_neuro.plotting import plot_networks
from tests.plotting.fits import anonymous_volume, fit, fitted, make_cohort

ATLAS = load_atlas("Schaefer200-17+aseg")


def having(pattern, atlas=ATLAS):
    return atlas.parcels["name"].str.contains(pattern).to_numpy(float)


def names(*columns, atlas=ATLAS):
    networks = network_shares(atlas.parcels, atlas)
    return name_clusters(np.column_stack(columns), atlas.parcels, networks)


@pytest.mark.parametrize(
    ("loadings", "name"),
    [
        (having("_SomMot"), "Somatomotor"),
        (having("_DefaultA"), "Default A"),
        (having("LH_Cont"), "Left control"),
        (having("THALAMUS_LEFT") + 0.05, "Left thalamus"),
        (having("_Vis|_SomMot"), "Somatomotor and visual"),
        (having("_Vis") - having("_DorsAttn"), "Visual against dorsal attention"),
        (0.3 * having("LH_Limbic") - having("_Vis"), "Visual, negative"),
        (0.5 + 0.3 * having("_Cont"), "Control and others"),
        (np.full(219, 0.5), "Widespread"),
    ],
)
def test_a_name_says_where_most_of_the_weight_is_and_no_more(loadings, name):
    assert names(loadings) == [name]


def test_clusters_of_one_network_are_told_apart_by_region_and_then_by_numeral():
    parietal, frontal = having("DefaultA_IPL"), having("DefaultA_PFCm")
    assert names(parietal, frontal, frontal) == [
        "Default A (inferior parietal lobule)",
        "Default A (medial prefrontal cortex) I",
        "Default A (medial prefrontal cortex) II",
    ]


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 1000))
def test_names_are_distinct_and_ignore_the_order_of_parcels(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(219, 8)) * (rng.random((219, 8)) < 0.05)
    order, networks = rng.permutation(219), network_shares(ATLAS.parcels, ATLAS)
    found = name_clusters(loadings, ATLAS.parcels, networks)
    assert len(set(found)) == 8
    assert found == name_clusters(loadings[order], ATLAS.parcels.iloc[order], networks.iloc[order])


def test_a_volume_without_names_borrows_yeos_networks_only_in_mni_space(tmp_path):
    visual = having("_Vis", load_atlas("Schaefer100-7"))
    assert names(visual, atlas=anonymous_volume(tmp_path)) == ["Visual"]
    assert names(visual, atlas=anonymous_volume(tmp_path, shift=60)) == ["Led by parcel_1"]


def test_tables_end_with_words():
    model, _ = fitted()
    for table in (model.cluster_table(), model.network_table(), model.inference()):
        expected = [model.cluster_names_[number - 1] for number in table["cluster"]]
        assert list(table.iloc[:, -1]) == expected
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
