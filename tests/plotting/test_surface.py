import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from funfmc_neuro import InputError
from funfmc_neuro._drawing.brain import Plate
from funfmc_neuro._drawing.colours import count_scale, value_scale
from funfmc_neuro._drawing.views import WALL
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro.plotting import plot_interactive, plot_overlap, plot_surface
from funfmc_neuro.simulation import make_fmri_like
from tests.plotting.fits import (
    ATLAS,
    DROPPED,
    MARKUP,
    NAMES,
    fit,
    fitted,
    fitted_with_markup,
)


@pytest.fixture
def painted(monkeypatch):
    """Record each picture's colour and mark for every parcel, with the medial wall last."""
    calls, paint = [], Plate.paint

    def record(self, colours, marked, outlines):
        calls.append((colours[np.r_[:200, WALL]], marked))
        return paint(self, colours, marked, outlines)

    monkeypatch.setattr(Plate, "paint", record)
    return calls


def small_axes(count=1):
    return Figure(figsize=(1.3 * count, 1)).subplots(1, count)


def is_white(colours):
    return (colours[:-1] == 1).all(axis=1)


def test_colours_follow_sign_threshold_and_purity(painted):
    model, _ = fitted()
    plot_surface(model, axes=small_axes(3))
    for (colours, marked), loadings, pure in zip(
        painted, model.loadings_.T, model.pure_sets_, strict=True
    ):
        redness = colours[:-1, 0] - colours[:-1, 2]
        np.testing.assert_array_equal(redness > 0.1, loadings > 0.1)
        np.testing.assert_array_equal(redness < -0.1, loadings < -0.1)
        np.testing.assert_array_equal(is_white(colours), np.abs(loadings) <= 0.1)
        np.testing.assert_array_equal(np.flatnonzero(marked), np.sort(pure))
        np.testing.assert_array_equal(colours[DROPPED], colours[-1])


@pytest.mark.parametrize("surface", ["inflated", "pial"])
def test_hidden_parcels_are_lighter_than_any_grey_whatever_the_shading(surface):
    def brightness(value):
        axes = small_axes()
        plot_surface(
            np.full(200, value),
            atlas=ATLAS,
            surface=surface,
            views="lateral",
            outlines=False,
            axes=axes,
        )
        rgba = np.asarray(axes.images[0].get_array())
        return rgba[..., 1][rgba[..., 3] == 255]

    assert np.quantile(brightness(0.0), 0.02) > brightness(np.nan).max() + 30


def test_only_pure_parcels_bring_black():
    model, _ = fitted()
    with_marks, without = small_axes(), small_axes()
    plot_surface(model, clusters=1, axes=with_marks)
    plot_surface(model.loadings_, atlas=ATLAS, clusters=1, axes=without)
    for axes, expected in [(with_marks, True), (without, False)]:
        rgba = np.asarray(axes.images[0].get_array())
        assert ((rgba[..., :3].max(axis=-1) < 10) & (rgba[..., 3] == 255)).any() == expected


def test_masking_by_significance_keeps_what_inference_finds_and_the_pure_parcels(painted):
    model, _ = fitted()
    plot_surface(model, clusters=2, alpha=0.01, correction="fdr_by", axes=small_axes())
    tests = model.inference(alpha=0.01, correction="fdr_by").query("cluster == 2")
    assert 0 < tests["significant"].sum() < len(tests)
    expected = {
        *tests.query("significant")["name"],
        *np.take(NAMES, [*model.pure_sets_[1], DROPPED]),
    }
    assert set(np.compress(~is_white(painted[0][0]), NAMES)) == expected


def test_overlap_counts_only_the_positive_loadings_that_their_intervals_support(painted):
    model, _ = fitted()
    plot_overlap(model, 0.2, axes=small_axes())
    supported = model.inference().query("ci_low > 0.2")["name"].value_counts().reindex(NAMES)
    counts = supported.fillna(0).to_numpy(copy=True)
    counts[np.concatenate(model.pure_sets_)] = (model.loadings_ == 1).any(axis=1)[
        np.concatenate(model.pure_sets_)
    ]
    counts[DROPPED] = np.nan
    assert np.nanmax(counts) == 2
    np.testing.assert_array_equal(painted[0][0][:-1], count_scale(2, "").colours(counts))
    assert len(np.unique(count_scale(17, "").colours(np.arange(18.0)), axis=0)) == 18


def test_the_effective_number_of_clusters_is_drawn_from_one_up(painted):
    model, _ = fitted()
    plot_overlap(model, effective=True, axes=small_axes())
    numbers = model.membership_table()["effective_clusters"].to_numpy()
    lightness = painted[0][0][:-1].sum(axis=1)[np.argsort(numbers)[:-1]]
    assert (np.diff(lightness) <= 0).all()
    assert lightness[0] > lightness[-1] + 0.5


@pytest.mark.parametrize("key", ["name", "index"])
def test_a_sorted_and_filtered_series_is_matched_by_its_labels(painted, key):
    values = np.linspace(-1, 1, 200)
    series = pd.Series(values, ATLAS.parcels[key]).iloc[:0:-1]
    plot_surface(series, atlas=ATLAS, axes=small_axes())
    plot_surface(np.append(np.nan, values[1:]), atlas=ATLAS, axes=small_axes())
    np.testing.assert_array_equal(painted[0][0], painted[1][0])


def test_one_symmetric_scale_that_shows_when_it_clips():
    values = np.array([-0.5, 2.0, np.nan])
    scale = value_scale(values, threshold=None)
    assert (scale.norm.vmin, scale.norm.vmax, scale.overflow(values)) == (-2, 2, "neither")
    assert value_scale(values, threshold=None, vmax=1).overflow(values) == "max"
    assert value_scale(values, threshold=None, vmin=0).overflow(values) == "min"


def test_maps_that_are_never_negative_get_a_scale_from_zero():
    sizes = np.linspace(0, 2, 9)
    scale = value_scale(sizes)
    assert (scale.norm.vmin, scale.norm.vmax) == (0, 2)
    assert (np.diff(scale.colours(sizes).sum(axis=1)) < -0.1).all()


# Machado, Oliveira and Fernandes (2009), at full severity, in linear RGB.
DEFICIENCIES = {
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("deficiency", DEFICIENCIES)
def test_signs_and_sizes_survive_colour_blindness(deficiency):
    sizes = np.linspace(0.11, 1, 8)
    scale = value_scale(-sizes, threshold=0.1)
    positive, negative = (
        np.clip(scale.colours(values) ** 2.2 @ np.transpose(DEFICIENCIES[deficiency]), 0, 1)
        ** (1 / 2.2)
        for values in (sizes, -sizes)
    )
    assert np.linalg.norm(positive[:, None] - negative, axis=-1).min() > 0.15
    assert (np.diff(positive.sum(axis=1)) < 0).all()
    assert (np.diff(negative.sum(axis=1)) < 0).all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones(200), {"atlas": None}, "Pass their atlas"),
        (np.ones((3, 200)), {}, "3 rows of values"),
        (np.ones((2, 200, 2)), {}, r"shape \(2, 200, 2\)"),
        (np.full(200, np.inf), {}, "infinite"),
        (["a"] * 200, {}, "numbers for each parcel"),
        (pd.Series(np.arange(200.0)).iloc[::-1], {}, "row label 199"),
        (pd.Series([1.0, 2.0], [NAMES[0]] * 2), {}, "is repeated"),
        (np.ones(200), {"clusters": 0}, "from 1 to 1"),
        (np.ones(200), {"clusters": []}, "from 1 to 1"),
        (np.ones(200), {"views": "side"}, "Choose from lateral"),
        (np.ones(200), {"surface": "flat"}, "'inflated' or 'pial'"),
        (np.ones(200), {"threshold": -1}, "0 or more"),
        (np.ones(200), {"vmin": 2, "vmax": 1}, "vmax above vmin"),
        (np.ones(200), {"alpha": 0.05}, "needs a fitted model"),
        (np.ones((200, 2)), {"axes": small_axes()}, "1 axes for 2"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(InputError, match=message):
        plot_surface(values, **{"atlas": ATLAS} | options)


def test_a_model_is_never_drawn_on_another_atlas():
    with pytest.raises(InputError, match="in the model and"):
        plot_surface(fitted()[0], atlas="Schaefer200-7")
    with pytest.raises(InputError, match="no labels on a surface"):
        plot_interactive(fitted_with_markup()[0])


def test_a_model_of_a_bare_array_needs_its_atlas_named(painted):
    model = fit(make_fmri_like(10, 30, n_clusters=2).timeseries, n_clusters=2)
    with pytest.raises(InputError, match="without an atlas"):
        plot_interactive(model)
    plot_surface(model, atlas=ATLAS, clusters=2, axes=small_axes())
    np.testing.assert_array_equal(np.flatnonzero(painted[0][1]), np.sort(model.pure_sets_[1]))


def test_the_interactive_surface_names_each_vertex_with_its_loadings():
    model, _ = fitted()
    figure = plot_interactive(model)
    left, right = figure.data[:2]
    assert max(left.x) < 0 < min(right.x)
    row = NAMES.index("17Networks_RH_TempPar_1")
    vertices = ATLAS.surface_labels("fsaverage5")[1] == row + 1
    (text,) = set(np.asarray(right.text)[vertices])
    assert text.split("<br>")[0] == "<b>17Networks_RH_TempPar_1</b> (right temporoparietal cortex)"
    shown = [float(line.split()[2]) for line in text.split("<br>")[1:]]
    np.testing.assert_allclose(shown, model.loadings_[row], rtol=0.01)
    buttons = figure.layout.updatemenus[0].buttons
    assert [button.label for button in buttons] == [
        f"Cluster {number}: {name}"
        for number, name in enumerate(result_of(model).cluster_labels, 1)
    ]
    assert "stable method" in figure.layout.title.text


def test_markup_stays_text_under_the_pointer():
    figure = plot_interactive(pd.DataFrame(np.ones((200, 2)), columns=MARKUP[:2]), atlas=ATLAS)
    text = figure.data[0].text[0]
    assert "&lt;script&gt;" in text
    assert "<script>" not in text
    assert "$" not in text
