import base64
import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from funfmc_neuro import (
    FunFMC,
    FunFMCWarning,
    InputError,
    dense_maps,
    load_atlas,
    load_bids,
    make_report,
)
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro._report import regression_section
from funfmc_neuro._report.blocks import MOST_ROWS
from funfmc_neuro._report.cluster_sections import cluster_table
from funfmc_neuro._report.quality_sections import quality, state_answer
from funfmc_neuro._report.report import report_on
from funfmc_neuro._report.study import Study, tabulate
from tests.model.test_dense import LABELS, OPTIONS, small_atlas, write_person
from tests.plotting.fits import fit, fitted, make_cohort
from tests.report.studies import analyse, embedded, make_quality, read


def study_of(model, cohort=None):
    return Study(model, cohort, 0.1, tabulate(model, 0.1))


def changed(model, **fields):
    result = result_of(model)
    return FunFMC()._keep(replace(result, fit=replace(result.fit, **fields)))


@pytest.fixture(scope="module")
def report(analysed):
    model, cohort, extras = analysed
    return make_report(model, cohort, **extras)


def test_the_answer_comes_first_and_missing_parts_are_explained():
    model = fit(make_cohort(2, atlas=None), method="auto", max_clusters=3)
    text = read(make_report(model, warnings=["Mind this."] * 2))
    expected = [
        "2 clusters in 24 people",
        "Every cluster is reproducible",
        "heat maps, since the parcels' places in the brain are not known",
        "Mind this.",
        "The “stable” method ran. The method was chosen from the data",
        "no summary by network",
        "made without the cohort",
        "References",
    ]
    positions = [text.index(words) for words in expected]
    assert positions == sorted(positions)
    assert text.count("Mind this.") == 1


def test_too_few_subjects_still_give_a_report_that_claims_nothing():
    model = fit(make_cohort(2, 3, atlas=None), n_clusters=2)
    text = read(make_report(model))
    assert "replication is not known" in text
    assert "no tests or intervals" in text
    assert "false discovery" not in text
    assert model.warnings_
    assert all(warning in text for warning in model.warnings_)


@pytest.mark.parametrize(
    ("scores", "verdict", "cells"),
    [
        ([0.8, 0.9, 1], "Every cluster is reproducible", ("Yes", "0.80")),
        (
            [0.799, 0.9, 1],
            "2 are reproducible between halves of the subjects, and 1 is tent",
            ("No", "0.79"),
        ),
        ([0.1, 0.2, 0.3], "No cluster is reproducible", ("No", "0.10")),
    ],
)
def test_the_verdict_and_its_number_agree(scores, verdict, cells):
    model = changed(fitted()[0], reproducibility=np.array(scores))
    with pytest.warns(FunFMCWarning, match="weakest cluster"):
        study = study_of(model)
    assert state_answer(study)["verdict"].startswith(verdict)
    table = cluster_table(study)
    assert tuple(cell.text for cell in table.rows[0][1:3]) == cells
    assert table.rows[0][0].text.endswith("(tentative)") == (cells[0] == "No")


def test_each_sections_first_sentence_is_true_to_its_table(analysed, report):
    model, _, extras = analysed
    memberships = model.membership_table()
    n_several = memberships["positive"].str.contains(",").sum()
    assert f"clear for {n_several} of the 199 parcels" in read(report, "overlap")

    comparison = extras["comparison"]
    assert (
        "“control” (n = 20) and “patient” (n = 16) They differ significantly in "
        f"{comparison['significant'].sum()} of the {len(comparison)} loadings"
    ) in read(report, "answer")

    p_group, p_age = extras["regressions"].omnibus["p"]
    assert p_group < 0.05 < p_age
    text = read(report, "regressions")
    assert re.search(rf"Group: related to the whole map \(p . {p_group:.3f}\)", text)
    assert f"Age: no clear relation to the whole map (p = {p_age:.3f})" in text
    assert "group A factor control (20) and patient (16) 0" in text
    assert not any("term2" in name for name in embedded(report)["charts"])

    bootstrap = extras["bootstrap"].copy()
    members = bootstrap.index[bootstrap["loading"].abs() > 0.1]
    bootstrap.loc[members[:7], ["ci_low", "ci_high"]] = -1, 1
    assert f"for all {len(members)} memberships" in read(report, "bootstrap")
    text = read(make_report(model, bootstrap=bootstrap), "bootstrap")
    assert "In 4 refits" in text
    assert f"for {len(members) - 7} of the {len(members)} memberships" in text


def test_a_chart_of_people_has_the_means_of_its_test(analysed, report):
    tests = analysed[2]["regressions"].loadings.query("term == 'group' and significant")
    test = tests.loc[tests["estimate"].abs().idxmax()]
    chart = embedded(report)["charts"]["regression1-term1_loadings"]
    assert chart["y"]["names"] == [test["reference"], test["level"]]
    means = [test["value_reference"], test["value_level"]]
    np.testing.assert_allclose(chart["marks"][0]["x"], means, rtol=1e-5)


def test_each_coefficient_of_a_curve_has_a_map_of_its_own(analysed):
    model, cohort, _ = analysed
    regression = model.regress(
        cohort, "poly(x, 2)", pd.DataFrame({"x": range(36)}, cohort.subjects)
    )
    layers = embedded(make_report(model, regressions=regression))["layers"]
    assert [layer["rows"] for layer in layers] == [[0, 597], [597, 1194]]
    assert layers[0]["title"] != layers[1]["title"]


def test_only_those_far_from_the_rest_are_called_out(analysed):
    model, _, extras = analysed
    table = extras["subject_table"].assign(fit=np.linspace(0.5, 0.7, 36))
    assert "No person lies far" in read(make_report(model, subject_table=table), "people")
    table.loc["sub-0009", "fit"] = 0.1
    assert "far less in sub-0009 (10%)." in read(make_report(model, subject_table=table), "people")


def test_a_regressions_warnings_count_among_the_pages(analysed):
    model, _, extras = analysed
    warned = replace(extras["regressions"], warnings=["Formula 'age' leaves out sub-0003."])
    text = read(make_report(model, regressions=warned), "answer")
    assert "1 warning" in text
    assert "leaves out [not named here]." in text


def test_the_column_of_families_is_described(analysed):
    model, cohort, _ = analysed
    table = pd.DataFrame({"Family": np.arange(36) // 2}, cohort.subjects)
    text = read(make_report(model, replace(cohort, participants=table)), "quality")
    assert re.search("Family Families .*18", text)


def test_an_overruled_check_is_shown_first(analysed):
    model, cohort, _ = analysed
    provenance = {"accepted": {"parcel_order": "The order looks wrong."}}
    text = read(make_report(model, replace(cohort, provenance=provenance)))
    assert text.index("--accept parcel_order. The order looks wrong.") < text.index("1. ")
    assert "were overruled: parcel_order" in text


@pytest.mark.parametrize(("sign", "how"), [(1, "left"), (-1, r"left \(against it\)")])
def test_laterality_names_the_side_that_takes_part_whatever_the_sign(sign, how):
    model = fitted()[0]
    result = result_of(model)
    parcels = result.parcels.iloc[result.kept]
    lifted = result.fit.unpinned.copy()
    lifted[(parcels["network"] == "DefaultB") & (parcels["hemisphere"] == "L"), 1] += 2 * sign
    text = read(make_report(changed(model, unpinned=lifted)), "laterality")
    means = r"default B is −?[12]\.\d\d on the left and −?0\.\d\d on the right"
    assert re.search(rf"in cluster 2 .*? {means}, so it is the {how} that takes more", text)


def test_a_shared_response_is_found_only_where_there_is_one(analysed):
    model, cohort, _ = analysed
    series = np.array(cohort.timeseries)
    series -= series.mean(axis=0)
    alone = model.shared_response(replace(cohort, timeseries=series))
    text = read(make_report(model, shared_response=alone), "answer")
    assert re.search("in none of the 3 clusters.*suspect the timing", text)
    film = 3 * series.std(where=~np.isnan(series)) * np.sin(np.arange(60))
    series += np.outer(film, model.loadings_[:, 1])
    shared = model.shared_response(replace(cohort, timeseries=series))
    assert "most in cluster 2" in read(make_report(model, shared_response=shared), "time-courses")


def test_an_event_is_reported_in_the_cluster_that_follows_it(analysed):
    model, cohort, _ = analysed
    features = pd.DataFrame(
        np.random.default_rng(2).normal(size=(60, 2)), columns=["face", "noise"]
    )
    series = np.array(cohort.timeseries)
    series -= series.mean(axis=0)
    series += np.outer(2 * np.nanstd(series) * features["face"], model.loadings_[:, 1])
    table = model.event_responses(replace(cohort, timeseries=series), features, convolve=False)
    report = make_report(model, event_responses=table)
    assert "1 of the 2 events: “face” raises cluster 2" in read(report, "answer")
    assert embedded(report)["charts"]["event-2"]["title"].endswith("no cluster clearly follows it")
    assert "circular shifts" in read(report, "methods")


def test_the_caveat_of_the_published_method_stands_beside_each_test():
    model, cohort, extras = analyse(method="published")
    with pytest.warns(FunFMCWarning):
        report = make_report(model, cohort, comparison=extras["comparison"])
    for section in ("overlap", "networks", "laterality", "methods"):
        assert "leave out the search for pure parcels" in read(report, section)
    assert "Bias of the published method" in read(report, "selection")


def test_no_such_caveat_nor_any_code_name_is_in_a_default_report(analysed, report):
    assert "leave out the search" not in read(report)
    for name in analysed[0].diagnostics_table()["diagnostic"]:
        assert "_" not in name or name not in read(report, "selection")


@pytest.mark.parametrize(
    ("diagnostic", "value", "check"),
    [
        ("condition_number", 101, "Loadings are steady"),
        ("separation", -0.01, "Clusters are distinct"),
        ("heldout_explained", 0.2, "Prediction of new subjects"),
        ("basis_share", 0.7, "Signal kept by smoothing"),
        ("pure_covariance_z", 3.4, "Pure parcels move together"),
    ],
)
def test_a_failed_diagnostic_gets_its_verdict_and_a_remedy(diagnostic, value, check):
    model = fitted()[0]
    model = changed(model, diagnostics=model.diagnostics_ | {diagnostic: value})
    (failed,) = [own for own in result_of(model).checks.values() if own.failed]
    assert failed.title == check
    assert failed.remedy


@pytest.mark.parametrize(
    ("typical", "others", "lead"),
    [
        (0.05, [0.15], "Nobody is known to have moved much"),
        (0.1, [0.3, 0.9], "2 subjects moved much: sub-0023 (0.90 mm) and sub-0022 (0.30 mm)."),
        (0.6, [], "24 subjects moved much"),
    ],
)
def test_people_who_moved_much_are_named(typical, others, lead):
    model, cohort = fitted()
    runs = make_quality(24).assign(mean_fd=[typical] * (24 - len(others)) + others)
    assert quality(study_of(model, replace(cohort, quality=runs))).lead.startswith(lead)


def test_a_long_table_of_runs_keeps_the_worst_and_says_so():
    model, cohort = fitted()
    section = quality(study_of(model, replace(cohort, quality=make_quality(3001))))
    summary, charts, runs = section.blocks[:3]
    assert "(mm): median 0.30, from 0.10 to 0.50" in summary.text
    assert len(charts.charts) == 3
    assert len(runs.rows) == MOST_ROWS
    assert runs.rows[0][0].text == "sub-3000"
    assert runs.note.startswith("Of 3,001 rows")
    assert len(section.files["quality"]) == 3001


def test_a_term_with_too_many_tests_is_left_to_its_file(analysed, monkeypatch):
    model, _, extras = analysed
    monkeypatch.setattr(regression_section, "_MOST_LOADING_ROWS", 700)
    text = read(make_report(model, regressions=extras["regressions"]), "regressions")
    assert text.count("are too many for this page") == 1


def test_tables_that_are_given_are_not_computed_again(monkeypatch):
    study = study_of(*fitted())
    for method in [name for name in vars(FunFMC) if re.search("_table$|inference$", name)]:
        monkeypatch.delattr(FunFMC, method)
    assert "3 clusters in 24 people" in read(report_on(study))


def test_another_cohort_is_refused():
    with pytest.raises(InputError, match="Pass the same data"):
        make_report(fitted()[0], make_cohort(n_subjects=10))
    with pytest.raises(InputError, match="Pass the Cohort"):
        make_report(fitted()[0], fitted()[1].timeseries)


@pytest.mark.parametrize(
    "name", ["comparison", "regressions", "bootstrap", "shared_response", "subject_table"]
)
def test_a_wrong_or_another_models_result_is_refused(analysed, name):
    with pytest.raises(InputError, match=f"^{name} .*model\\."):
        make_report(analysed[0], **{name: pd.DataFrame({"p": [0.5]})})
    with pytest.raises(InputError, match=f"^{name} has other parcels or clusters"):
        make_report(fitted(2)[0], **{name: analysed[2][name]})


def test_the_same_fit_gives_the_same_page(analysed, report):
    model, cohort, extras = analysed
    assert make_report(model, cohort, **extras)._repr_html_() == report._repr_html_()


@pytest.mark.slow
def test_the_largest_study_stays_under_ten_megabytes(tmp_path):
    atlas = load_atlas("Schaefer1000-17")
    cohort = make_cohort(20, 878, 20, atlas=atlas, quality=make_quality(878))
    model = fit(cohort, n_clusters=20)
    # As if every smaller K replicated too. Four terms fill the room for maps of effects.
    model = changed(model, resolutions={k: model.loadings_[:, :k] * k / 20 for k in range(1, 20)})
    # Tests take the same room in any number of people, so a few are measured, and then repeated.
    few, rows = cohort[:16], np.arange(878) % 16
    data = pd.DataFrame(np.random.default_rng(0).random((16, 4)), few.subjects, list("abcd"))
    table = model.subject_table(few).iloc[rows] * np.random.default_rng(0).uniform(0.9, 1, (878, 1))
    extras = {
        "regressions": model.regress(few, "a + b + c + d", data),
        "subject_table": table.set_axis(cohort.subjects),
        "subject_loadings": model.subject_loadings(few, shrink=True)[rows],
    }
    report = make_report(model, cohort, **extras)
    report.save_as_html(tmp_path / "report.html")
    assert "20 clusters in 878 people" in read(report)
    assert "sub-0877" in read(report)
    assert (tmp_path / "report.html").stat().st_size < 10_000_000


@pytest.mark.slow
def test_dense_maps_are_drawn_and_described(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(8):
        write_person(tmp_path / "in", f"sub-{number}_task-a", rng)
    cohort = load_bids(tmp_path / "in", atlas=small_atlas(tmp_path, LABELS), **OPTIONS)
    model = fit(cohort, n_clusters=2)
    report = make_report(model, dense_maps=dense_maps(model, cohort))
    assert "a loading at every voxel" in read(report, "dense")
    assert "For dense maps" in read(report, "methods")
    (picture,) = re.findall(r"image/jpeg;base64,([\w+/=]+)", report._repr_html_())
    red, _, blue = np.asarray(Image.open(io.BytesIO(base64.b64decode(picture))), int).T
    assert np.mean(red > blue + 50) > 0.02
    with pytest.raises(InputError, match=r"^dense_maps is not"):
        make_report(fitted()[0], dense_maps=dense_maps(model, cohort))
