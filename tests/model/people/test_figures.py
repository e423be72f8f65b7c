import io

import numpy as np
import pytest
import statsmodels.formula.api as smf

from funfmc_neuro import InputError
from funfmc_neuro.plotting import _surface, plot_effect, plot_people, plot_shared_response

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


def test_an_interaction_has_a_line_for_each_level_and_sessions_are_joined(model, found):
    assert len(plot_people(found, "center(age):sex").axes[0].lines) == 2
    assert (
        len(plot_people(model.regress(two_sessions(10), "session"), "session").axes[0].lines) == 10
    )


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
