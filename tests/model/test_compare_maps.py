import numpy as np
import pandas as pd
import pytest

from benchmarks.spin_test import smooth_maps
from funfmc_neuro import Cohort, FunFMCWarning, InputError, compare_maps, load_atlas
from tests.plotting.fits import ATLAS, anonymous_volume, fit, fitted, make_cohort


def in_network(atlas, start):
    return atlas.parcels["network"].str.startswith(start).to_numpy(float)


@pytest.mark.parametrize("mirrored", [False, True])
def test_independent_smooth_maps_are_rejected_at_the_stated_rate(mirrored):
    rng = np.random.default_rng(0)
    ours, theirs = (smooth_maps(ATLAS, 50, rng, mirrored, n_maps=40) for _ in range(2))
    table = compare_maps(ours, theirs, atlas=ATLAS, n_spins=99)
    assert 0.03 <= np.mean(table["p"] <= 0.05) <= 0.08


def test_on_one_atlas_r_is_pearsons_over_the_parcels_that_both_have():
    model, _ = fitted()
    values = pd.DataFrame({"copy": 3 * model.loadings_[:, 1] + 1e6, "ramp": np.arange(200.0)})
    values.loc[:9, "ramp"] = np.nan
    table = compare_maps(model, values, n_spins=39)
    expected = pd.DataFrame(model.loadings_).join(values).corr().iloc[:3, 3:]
    np.testing.assert_allclose(table["r"], expected.to_numpy().ravel())
    assert list(table["n_parcels"]) == [199, 189] * 3
    assert table.set_index(["cluster", "map"]).loc[(2, "copy"), "p"] == 1 / 40
    assert tuple(table["cluster_name"].unique()) == model.cluster_names_
    pd.testing.assert_frame_equal(table, compare_maps(model, values, n_spins=39))


def test_another_order_is_matched_by_place():
    other = load_atlas("Schaefer200-7")
    values = np.random.default_rng(0).normal(size=200)
    moved = values[other.positions_in(ATLAS)]
    table = compare_maps(values, moved, atlas=ATLAS, other_atlas=other, n_spins=1)
    assert table["r"].item() == pytest.approx(1)


@pytest.mark.parametrize(("other", "n_maps", "best"), [("Yeo7", 7, 0.85), ("yeo17", 17, 0.6)])
def test_the_visual_network_is_found_among_yeos(other, n_maps, best):
    table = compare_maps(in_network(ATLAS, "Vis"), other, atlas=ATLAS, n_spins=99)
    top = table.loc[table["r"].idxmax()]
    assert len(table) == n_maps
    assert "visual" in top["map"]
    assert top["r"] > best
    assert top["p"] < 0.05


@pytest.mark.parametrize(("deep", "size"), [("aseg", 19), ("TianS1", 16)])
def test_the_subcortex_is_correlated_apart(deep, size):
    ours, theirs = (load_atlas(f"Schaefer{scale}-7+{deep}") for scale in (100, 200))
    ramp = np.arange(size)
    table = compare_maps(
        np.r_[in_network(ours, "Vis")[:100], ramp],
        np.r_[in_network(theirs, "Vis")[:200], -ramp],
        atlas=ours,
        other_atlas=theirs,
        n_spins=9,
    )
    assert table["r"].item() > 0.9
    assert table["n_parcels"].item() == 100
    assert table["r_subcortex"].item() == pytest.approx(-1)


def test_a_volume_is_compared_through_voxels_and_not_tested(tmp_path):
    visual = in_network(load_atlas("Schaefer100-7"), "Vis")
    with pytest.warns(FunFMCWarning) as caught:
        table = compare_maps(visual, atlas=anonymous_volume(tmp_path, flipped=True))
    spaces, no_spin = (str(warning.message) for warning in caught)
    assert "unnamed space" in spaces
    assert "cannot be spun" in no_spin
    assert table.set_index("map").loc["visual", "r"] > 0.9
    assert table[["p", "q"]].isna().all(axis=None)


def test_fits_with_no_geometry_are_compared_only_on_the_same_parcels():
    cohort = make_cohort(2, atlas=None)
    backward = Cohort(cohort.timeseries[..., ::-1], cohort.subjects, cohort.labels[::-1])
    model, other = (fit(data, n_clusters=2) for data in (cohort, backward))
    with pytest.warns(FunFMCWarning, match="cannot be spun"):
        table = compare_maps(model, other)
    assert list(table["r"].abs().groupby(table["cluster"]).max()) == pytest.approx([1, 1])
    with pytest.raises(InputError, match="the model has no geometry"):
        compare_maps(model)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        ("Yeo8", {}, "'Yeo7' or 'Yeo17'"),
        (np.ones(100), {}, "100 rows of values"),
        (np.full(200, 0.1), {}, "not constant"),
        ("Yeo7", {"n_spins": 0}, "n_spins"),
    ],
)
def test_bad_input_is_named(other, options, message):
    with pytest.raises(InputError, match=message):
        compare_maps(fitted()[0], other, **options)
