import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from funfmc_neuro import load_atlas
from funfmc_neuro._atlas.naming import spell_network, spell_regions

BUNDLED = [
    *(f"Schaefer{scale}-{order}" for scale in range(100, 1001, 100) for order in (7, 17)),
    *(f"Schaefer100-7+{deep}" for deep in ("aseg", "TianS1", "TianS2", "TianS3", "TianS4")),
]


def region(name, side=None):
    return spell_regions(pd.DataFrame({"name": [name], "hemisphere": [side]}))[0]


@pytest.mark.parametrize("name", BUNDLED)
def test_every_bundled_name_is_spelt_out_with_its_side(name):
    atlas = load_atlas(name)
    regions = pd.Series(spell_regions(atlas.parcels))
    assert regions.str.fullmatch(r"[a-z ,/-]+( [12])?").all()
    for side, word in [("L", "left "), ("R", "right ")]:
        assert list(regions.str.startswith(word)) == list(atlas.parcels["hemisphere"] == side)
    assert regions[atlas.is_subcortical].is_unique
    networks = pd.Series(atlas.parcels["network"].unique()).map(spell_network)
    assert networks.str.fullmatch(r"[a-z /]+( [ABC])?").all()
    assert networks.is_unique


@pytest.mark.parametrize(
    ("name", "side", "words"),
    [
        ("17Networks_LH_DefaultA_pCunPCC_1", "L", "left precuneus and posterior cingulate"),
        ("7Networks_RH_SomMot_12", "R", "right somatomotor cortex"),
        ("RH_Default_PFCdPFCm_2", "R", "right dorsal and medial prefrontal cortex"),
        ("THALAMUS_LEFT", "L", "left thalamus"),
        ("Right-VentralDC", "R", "right ventral diencephalon"),
        ("BRAIN_STEM", None, "brainstem"),
        ("pTHA-lh", "L", "left posterior thalamus"),
        ("HIP-head-m1-rh", "R", "right hippocampus head, medial part 1"),
        ("7Networks_LH_Vis_Unheard_1", "L", "7Networks_LH_Vis_Unheard_1"),
        ("THA-mine-lh", "L", "THA-mine-lh"),
        ("Left thalamus lesion", "L", "Left thalamus lesion"),
    ],
)
def test_regions(name, side, words):
    assert region(name, side) == words


def test_networks():
    names = ["SomMot", "SomMotB", "VisPeri", "CinguloOperc", "Control", "DefaultCent"]
    assert [spell_network(name) for name in names] == [
        *("somatomotor", "somatomotor B", "peripheral visual", "cingulo-opercular"),
        *("Control", "DefaultCent"),
    ]


@given(st.text(max_size=12))
def test_other_text_is_left_alone(text):
    assert region(f"my {text}", "L") == spell_network(f"my {text}") == f"my {text}"
