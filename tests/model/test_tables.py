import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import InputError, match_clusters
from funfmc_neuro.metrics import pair_scores
from tests.model.conftest import DROPPED, quiet_fit


def test_networks_are_summarised_as_pandas_would(model):
    long = model.loadings_table().melt(["network", "hemisphere"], ["cluster_1", "cluster_2"])
    long["cluster"] = long["variable"].str[-1].astype(int)
    keys = ["cluster", "network", "hemisphere"]
    expected = long.groupby(keys)["value"].agg(mean="mean", sd="std", n_parcels="count")
    table = model.network_table().drop(columns=["cluster_name", "network_name"])
    pd.testing.assert_frame_equal(table.set_index(keys).sort_index(), expected)


def test_clusters_and_memberships_describe_what_was_planted(model):
    clusters = model.cluster_table()
    assert clusters["leading_networks"].str.split().str[0].tolist() == ["Default", "Vis"]
    parcels = model.membership_table()
    overlap = (parcels["network"] == "Cont") & (parcels["hemisphere"] == "L")
    assert (parcels["clusters"][overlap] == "1, 2").all()
    assert ((parcels["n_clusters"] == 2) == overlap).all()
    assert np.isnan(parcels["n_clusters"][DROPPED])

    visual = parcels["network"] == "Vis"
    assert ((model.loadings_table()["pure"] == 2) == visual).all()
    assert (parcels["pure_frequency"][visual] == 1).all()
    assert clusters["n_members"][1] == visual.sum() + overlap.sum()
    sides = np.where(parcels["hemisphere"][visual] == "L", 1, -1)
    laterality = (sides.sum() + overlap.sum() / 2) / (visual.sum() + overlap.sum() / 2)
    assert clusters["laterality"][1] == pytest.approx(laterality, abs=0.01)


def test_diagnostics_are_explained_and_near_the_planted_values(model):
    values = model.diagnostics_table().set_index("diagnostic")["value"]
    assert set(model.diagnostics_) <= set(values.index)
    assert values["heldout_explained"] > 0.95
    assert values["n_rows_above_one"] == 0
    assert values["condition_number"] == pytest.approx(1.3 / 0.7, rel=0.15)


def test_parcel_names_stay_text_in_the_notebook_summary(planted):
    frames = [pd.DataFrame(s).add_prefix("<script>") for s in planted.timeseries[:6]]
    html = quiet_fit(frames, n_clusters=2)._repr_html_()
    assert "K = 2" in html
    assert "<script>" not in html


def test_matching_undoes_order_and_sign_and_counts_unmatched_clusters():
    loadings = np.random.default_rng(0).standard_normal((30, 3))
    match = match_clusters(loadings, loadings[:, [2, 0]] * [-1, 1])
    assert (match.order.tolist(), match.signs.tolist()) == ([1, -1, 0], [1, 0, -1])
    assert match.agreement == pytest.approx(2 / 3)
    np.testing.assert_array_equal(match.loadings, loadings * [1, np.nan, 1])
    with pytest.raises(InputError, match="cannot be compared"):
        match_clusters(loadings, loadings[1:])


def test_pair_scores_on_a_case_counted_by_hand():
    truth = [[1, 0], [0.5, -0.5], [0, 1], [0, 1]]  # positive pairs: 01, 12, 13, 23
    estimate = [[1, 0], [0.9, 0.05], [0.2, 1], [0, -1]]  # 01, 02, 12, 23
    assert pair_scores(truth, estimate) == pytest.approx((1 / 2, 3 / 4, 4 / 6))
