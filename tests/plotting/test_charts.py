import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from funfmc_neuro import InputError, NoClustersError
from funfmc_neuro._drawing.colours import matrix_scale, value_scale
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro.plotting import (
    plot_connectivity,
    plot_diagnostics,
    plot_event_responses,
    plot_kernels,
    plot_networks,
    plot_selection,
)
from tests.plotting.fits import fit, fitted, fitted_sparse, make_cohort


def test_bars_and_intervals_stand_at_their_network_and_side():
    model, _ = fitted()
    axes = Figure().add_subplot()
    plot_networks(model, clusters=2, alpha=0.1, axes=axes)
    networks = [label.get_text() for label in axes.get_yticklabels()]
    assert len(networks) == 17
    tests = model.network_inference(alpha=0.1).set_index(["cluster", "hemisphere", "network_name"])
    for bars, lines in zip(axes.containers, axes.collections, strict=True):
        side = bars.get_label()[0]
        assert len(bars) == 17
        for bar, ((low, y), (high, _)) in zip(bars, lines.get_segments(), strict=True):
            network = networks[round(y)]
            assert bar.get_center()[1] == pytest.approx(y)
            assert bar.get_width() == pytest.approx(tests.loc[2, side, network]["mean"])
            assert [low, high] == pytest.approx(
                list(tests.loc[2, side, network][["ci_low", "ci_high"]])
            )


def test_a_small_cohort_has_bars_and_says_why_it_has_no_intervals():
    figure = plot_networks(fitted(2, 5)[0])
    assert "too few independent subjects" in figure.get_supxlabel()
    assert len(figure.axes[0].containers[0]) == 17


def test_a_wrong_level_is_not_taken_for_a_small_cohort():
    with pytest.raises(InputError, match="alpha"):
        plot_networks(fitted()[0], alpha=95)


def test_parcels_without_networks_are_refused():
    with pytest.raises(InputError, match="no networks"):
        plot_networks(fit(make_cohort(2, atlas=None), n_clusters=2))


def test_the_selection_curve_marks_the_choice():
    cohort = make_cohort(2, atlas=None)
    stable, published = fit(cohort, max_clusters=4), fit(cohort, method="published")
    for model, columns, chosen in [
        (stable, ["n_clusters", "reproducibility"], stable.n_clusters_),
        (published, ["delta", "loss"], published.delta_),
    ]:
        lines = plot_selection(model).axes[0].lines
        np.testing.assert_array_equal(lines[0].get_xydata(), model.selection_curve_[columns])
        assert lines[-1].get_xdata() == [chosen, chosen]


def test_the_curve_marks_what_replicates():
    curve = pd.DataFrame({"n_clusters": [1, 2, 3], "reproducibility": [0.95, 0.82, 0.9]})
    curve = curve.assign(mean_reproducibility=0.96, pure_covariance_z=[9, 9, 1], se=0.02)
    axes = plot_selection(curve).axes[0]
    assert axes.lines[-1].get_ydata() == [0.85, 0.85]
    assert list(axes.collections[-1].get_offsets()[:, 0]) == [1]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.8, 0.97))


def test_the_curve_of_a_failed_search_can_be_drawn():
    with pytest.raises(NoClustersError) as caught:
        fit(np.random.default_rng(0).normal(size=(20, 20, 30)), max_clusters=3)
    table = caught.value.selection_curve
    curve, _, hollow, _ = plot_selection(table).axes[0].lines
    assert list(hollow.get_xdata()) == list(table.query("pure_covariance_z < 3.5")["n_clusters"])
    assert 0 < max(curve.get_ydata()) < 0.8


def test_diagnostics_show_the_models_numbers():
    model, _ = fitted()
    replication, purity, shares, sums = plot_diagnostics(model).axes
    np.testing.assert_allclose(replication.containers[0].datavalues, model.reproducibility_)
    assert set(purity.lines[0].get_xdata()) == set(np.concatenate(model.pure_sets_) + 1)
    assert shares.containers[0].datavalues[1] == model.diagnostics_["heldout_explained"]
    n_estimated = 199 - sum(map(len, model.pure_sets_))
    assert sum(bars.datavalues.sum() for bars in sums.containers) == n_estimated


def test_kernels_and_noise_are_the_models():
    model, cohort = fitted()
    axes = plot_kernels(model, cohort, clusters=[3, 1]).axes
    expected = model.factor_kernels(cohort)[2, 0]
    np.testing.assert_allclose(axes[1].images[0].get_array(), expected, atol=1e-6)
    assert (axes[0].get_ylabel(), axes[1].get_title("left")) == ("Factor 3", "Factor 1")
    np.testing.assert_array_equal(axes[-1].lines[0].get_ydata(), model.noise_variance(cohort))


def cells(figure):
    """Give a heat map's colours, and the labels of its rows."""
    axes = figure.axes[0]
    return axes.collections[0].get_array(), [own.get_text() for own in axes.get_yticklabels()]


def test_many_clusters_make_a_heat_map_with_each_side_in_its_half():
    model, _ = fitted_sparse()
    colours, rows = cells(plot_networks(model))
    means = model.network_table()["mean"].to_numpy()
    expected = value_scale(means, threshold=0.05).colours(means)
    np.testing.assert_array_equal(colours, expected.reshape(13, 14, 3))
    assert [row.endswith("(tentative)") for row in rows] == [True] + [False] * 12


def test_a_sparse_fit_shows_its_resolutions_and_its_method():
    model, _ = fitted_sparse()
    axes = plot_selection(model).axes[0]
    assert list(axes.lines[0].get_xdata()) == list(model.resolutions_) == [5, 8, 13]
    assert "sparse method" in plot_diagnostics(model).get_supxlabel()


def test_connections_stand_at_their_clusters_with_the_closest_pair_together():
    model, _ = fitted(5)
    correlations = result_of(model).fit.correlations - np.diag([np.nan] * 5)
    colours, rows = cells(plot_connectivity(model))
    order = [int(row.partition(":")[0]) - 1 for row in rows]
    drawn = correlations[np.ix_(order, order)]
    np.testing.assert_array_equal(
        colours.reshape(-1, 3), matrix_scale(drawn, "").colours(drawn.ravel())
    )
    assert np.nanmax(drawn) == pytest.approx(drawn.diagonal(1).max())


def test_only_significant_responses_to_events_get_a_dot():
    table = pd.DataFrame({"cluster": [1, 1, 2, 2], "event": ["talk", "cut"] * 2})
    table = table.assign(estimate=[0.1, -0.4, 0, 0.2], cluster_name="A", significant=False)
    assert plot_event_responses(table).get_suptitle().startswith("No significant")
    axes = plot_event_responses(table.assign(significant=table["estimate"] < 0)).axes[0]
    assert axes.collections[-1].get_offsets().tolist() == [[1, 0]]
    assert axes.get_xticklabels()[1].get_text() == "cut"
