import io
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf

from funfmc_neuro import InputError
from funfmc_neuro._drawing.colours import matrix_scale
from funfmc_neuro.plotting import (
    _surface,
    plot_connectivity,
    plot_effect,
    plot_people,
    plot_person,
    plot_shared_response,
)

from .planted import two_sessions


@pytest.fixture(scope="module")
def found(model, cohort):
    return model.regress(cohort, "center(age) * sex + diagnosis", alpha=0.2, correction="none")


def points(axes):
    return np.concatenate(
        [own.get_offsets() for own in axes.collections if hasattr(own, "get_sizes")]
    )


def test_an_effect_map_holds_that_levels_estimates_and_marks_its_tests(found, monkeypatch):
    monkeypatch.setattr(_surface, "draw_pictures", lambda pictures, *_, **__: pictures)
    (picture,) = plot_effect(found, "diagnosis", "control", clusters=2)
    tests = found.loadings.query("level == 'control' & cluster == 2")
    np.testing.assert_array_equal(picture.values, tests["estimate"])
    np.testing.assert_array_equal(picture.marked, tests["significant"])
    (picture,) = plot_effect(found, "diagnosis", "control", clusters=2, significant_only=True)
    np.testing.assert_array_equal(picture.hidden, ~tests["significant"])


def test_an_unknown_term_or_level_is_refused_with_the_choices(found):
    with pytest.raises(InputError, match="Choose from ASD, control"):
        plot_effect(found, "diagnosis")
    with pytest.raises(InputError, match=r"no term 'iq'.*center\(age\)"):
        plot_people(found, "iq")
    with pytest.raises(InputError, match="Pass one"):
        plot_people(found, found.loadings)


def test_the_points_are_peoples_values_less_the_other_terms(model, cohort):
    found = model.regress(cohort, "age + sex")
    row = found.connections.query("term == 'age' & cluster_a == 1 & cluster_b == 2")
    x, y = points(plot_people(found, row).axes[0]).T
    data = cohort.participants.assign(y=model.subject_table(cohort)["correlation_1_2"])
    effect, is_male = smf.ols("y ~ age + sex", data).fit().params["sex[T.M]"], data["sex"] == "M"
    np.testing.assert_allclose(x, data["age"])
    np.testing.assert_allclose(y, data["y"] - effect * (is_male - is_male.mean()))


def test_a_cluster_stands_for_its_strongest_loading_and_says_so(model, cohort):
    found = model.regress(cohort, "age")
    figure = plot_people(found, found.clusters.iloc[1])
    parcel = found.loadings.query("cluster == 2")["p"].argmin()
    np.testing.assert_allclose(
        points(figure.axes[0])[:, 1], model.subject_loadings(cohort)[:, parcel, 1]
    )
    assert "strongest of 24 tests" in figure.get_supxlabel()


def test_an_interaction_has_a_line_for_each_level(found):
    assert len(plot_people(found, "center(age):sex").axes[0].lines) == 2


def test_sessions_are_joined_and_counted_apart_from_people(model):
    figure = plot_people(model.regress(two_sessions(10), "session"), "session")
    pairs = np.array(figure.axes[0].collections[0].get_segments())
    assert pairs.shape == (10, 2, 2)
    np.testing.assert_allclose(np.diff(pairs[..., 0]), 1)
    assert "10 people in 20 sessions" in figure.get_supxlabel()


def test_a_null_result_is_called_null_and_a_term_leads_to_what_was_found(found):
    null = found.loadings.query("term == 'sex' & not significant").iloc[0]
    assert plot_people(found, null).axes[0].get_title("left").startswith("Not significant")
    only_connections = replace(
        found,
        loadings=found.loadings.assign(significant=False),
        networks=found.networks.assign(significant=False),
        connections=found.connections.assign(significant=True),
    )
    assert plot_people(only_connections, "sex").axes[0].get_title("left").startswith("Clusters")


def test_an_effects_scale_ends_at_the_largest_finding(found, monkeypatch):
    monkeypatch.setattr(_surface, "draw_pictures", lambda _, __, scale, *___, **____: scale)
    tests = found.loadings.query("term == 'sex'")
    middling = tests["estimate"].abs().sort_values().index[len(tests) // 2]
    one = replace(
        found, loadings=found.loadings.assign(significant=found.loadings.index == middling)
    )
    assert plot_effect(one, "sex", significant_only=True).norm.vmax == abs(
        tests["estimate"][middling]
    )


def test_effects_on_connections_stand_at_their_pair(found):
    axes = plot_connectivity(found, "diagnosis", "control").axes[0]
    order = [int(label.get_text()) for label in axes.get_xticklabels()]
    tests = found.connections.query("level == 'control'")
    rows, columns = ([*map(order.index, tests[key])] for key in ("cluster_a", "cluster_b"))
    expected = matrix_scale(tests["estimate"], "").colours(tests["estimate"].to_numpy())
    np.testing.assert_array_equal(axes.collections[0].get_array()[rows, columns], expected)
    assert len(axes.collections[-1].get_offsets()) == 2 * tests["significant"].sum()
    with pytest.raises(InputError, match="no term None"):
        plot_connectivity(found)


def test_a_person_is_drawn_by_their_best_loadings_after_the_group(model, cohort, monkeypatch):
    with pytest.raises(InputError, match="no subject 'nobody'"):
        plot_person(model, cohort, "nobody")
    monkeypatch.setattr(_surface, "draw_pictures", lambda pictures, *_, **__: pictures)
    group, own = plot_person(model, cohort, cohort.subjects[3], clusters=2)
    np.testing.assert_array_equal(group.values, model.loadings_[:, 1])
    np.testing.assert_allclose(own.values, model.subject_loadings(cohort, shrink=True)[3, :, 1])


def test_names_that_look_like_mathematics_stay_text(model, cohort):
    table = cohort.participants.replace({"F": r"$\nope{$"}).rename(columns={"age": r"$\a{$"})
    found = model.regress(cohort, r"center(`$\a{$`) * sex", table)
    for figure in (
        plot_people(found, found.omnibus.iloc[2]),
        plot_people(found, "sex"),
        plot_effect(found, "sex"),
    ):
        figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_the_shared_response_is_drawn_with_its_correlation(model, cohort):
    shared = model.shared_response(cohort)
    courses, bars = plot_shared_response(shared, clusters=2).axes
    expected = shared.time_courses.query("cluster == 2")["mean"]
    np.testing.assert_allclose(courses.lines[1].get_ydata(), expected)
    assert [bar.get_width() for bar in bars.patches] == [shared.isc["isc"][1]]
