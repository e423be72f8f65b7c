"""The report ties no value from the participants table to a person, and names no folder."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import make_report
from funfmc_neuro._report.privacy import UNNAMED, Privacy
from tests.report.studies import embedded, read

GROUPS = np.where(np.arange(36) < 20, "control", "patient")


@pytest.fixture(scope="module")
def report(analysed):
    model, cohort, extras = analysed
    return make_report(model, cohort, **extras)


def everything_in(report):
    tables = embedded(report)["tables"].values()
    names = embedded(report).get("person", {}).get("names")
    return " ".join([read(report), str(names), *(table.to_csv() for table in tables)])


def test_no_chart_has_a_value_for_each_person(report):
    charts = {name: own for name, own in embedded(report)["charts"].items() if "term" in name}
    assert "regression1-term1_loadings" in charts
    for chart in charts.values():
        for mark in chart["marks"]:
            assert max(np.size(mark[axis]) for axis in "xy") <= 36 / 5


def test_the_weights_of_a_regression_cannot_be_solved_for(analysed, report):
    """With people's maps by name, the estimates would give away each one's group."""
    model, cohort, extras = analysed
    effects = extras["comparison"]["difference"]
    maps = model.subject_loadings(cohort).reshape(36, -1)
    maps = maps[:, ~np.isnan(maps[0])]
    weights = np.linalg.lstsq((maps - maps.mean(axis=0)).T, effects, rcond=1e-6)[0]
    assert list(weights < 0) == list(GROUPS == "patient")

    data = embedded(report)
    assert list(data["tables"]["subjects"]) == ["participant_id", "noise_share", "fit", "isc"]
    assert all(name.startswith("Unnamed") for name in data["person"]["names"])
    assert len(data["person"]["rows"]) == 0
    shown = data["person"]["departures"].reshape(-1, 3, 200).mT * data["person"]["step"]
    gaps = extras["subject_loadings"] - model.loadings_ - shown[:, None]
    who = np.nanmax(np.abs(gaps), axis=(2, 3)).argmin(axis=1)
    for order in (who, extras["subject_table"]["fit"].to_numpy()[who]):
        assert abs(np.corrcoef(np.arange(len(who)), order)[0, 1]) < 0.9


def test_with_nothing_tested_people_keep_their_names_and_measures(analysed):
    model, cohort, extras = analysed
    own = {name: extras[name] for name in ("subject_table", "subject_loadings")}
    data = embedded(make_report(model, cohort, **own))
    assert data["person"]["names"] == cohort.subjects
    assert "correlation_1_2" in data["tables"]["subjects"]


@pytest.mark.parametrize("ids", [["sub-a1", "sub-a12"], ["NYU_07", "Zoë (2)"], ["3", "17"]])
@pytest.mark.parametrize(
    "message",
    [
        "Formula 'age' leaves out 3 of 30 rows, which have no 'age': {0} and {1}.",
        "The slope of age rests on {0}, {1} and 17 more, whose values are 3.5 to 0.17.",
        "{1} is in the same family as {0}.",
    ],
)
def test_a_message_about_the_table_loses_its_names_and_keeps_its_numbers(ids, message):
    privacy = Privacy.of(None, ids, ["age"])
    expected = re.sub(r"\{\d\}((,| and) \{\d\})?( and 17 more)?", UNNAMED, message)
    assert privacy.text(message.format(*ids)) == expected
    assert privacy.text(f"{ids[0]} moved on average.") == f"{ids[0]} moved on average."


@pytest.mark.parametrize(
    ("condition", "names_people"), [("diagnosis == 'ill'", False), ("mean_fd < 0.2", True)]
)
def test_a_condition_tells_nothing_of_anyone_who_is_named(analysed, condition, names_people):
    model, cohort, extras = analysed
    reasons = ["does not meet --where", "does not meet --where", "has 3 volumes"]
    cohort = replace(
        cohort,
        participants=pd.DataFrame({"diagnosis": "ill", "mean_fd": 0.1}, cohort.subjects),
        exclusions=pd.DataFrame({"kind": "subject", "name": ["x1", "x2", "x3"], "reason": reasons}),
        provenance={"where": condition, "notes": ["sub-0003 has a spike."]},
    )
    own = {name: extras[name] for name in ("subject_table", "subject_loadings")}
    text = everything_in(make_report(model, cohort, warnings="sub-0004 is odd.", **own))
    assert f"2 {UNNAMED}" in text
    assert condition in text
    assert not re.search(r"\bx[12]\b", text)
    assert bool(re.search(r"sub-\d|\bx3\b", text)) == names_people


def test_no_folder_is_named(analysed, tmp_path):
    model, cohort, _ = analysed
    (folder := tmp_path / "Jo Doe").mkdir()
    said = f"See {folder / 'a.tsv'} first"
    finding = {"question": "axis", "decision": said, "basis": "name", "evidence": said}
    cohort = replace(
        cohort,
        exclusions=pd.DataFrame({"kind": ["file"], "name": str(folder / "b.npy"), "reason": said}),
        provenance={"notes": [said], "account": [finding], "accepted": {"assumed": said}},
    )
    text = everything_in(make_report(model, cohort, warnings=said))
    assert "See a.tsv first" in text
    assert "Doe" not in text
    assert str(tmp_path) not in text
