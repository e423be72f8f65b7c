import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from funfmc_neuro import FunFMCWarning, InputError, load_timeseries
from funfmc_neuro._cohort.expressions import UNKNOWN, UNMET, Condition

TABLE = pd.DataFrame(
    {
        "age": [10, 20, 30, 40],
        "site": ["A & B", "NYU", "NYU", "UM"],
        "IQ-full": [90, np.nan, 110, 120],
        "session": ["01", "02", "01", "02"],
        "arm": pd.Categorical([1, 2, 2, 1]),
    },
    ["sub-a", "sub-b", "sub-c", "sub-d"],
)


def left_out(text, table=TABLE):
    return Condition.read(text, table.columns).left_out(table, [])


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("age < 25", "ab"),
        ("20 <= age < 40", "bc"),
        ("site == 'NYU' and age * 12 > 300", "c"),
        ("age > 10 & site != 'UM'", "bc"),
        ("site = 'A & B' | not age < 40", "ad"),
        ("site not in ('NYU', 'UM')", "a"),
        ("'UM' == site", "d"),
        ("age in [10, 40.0]", "ad"),
        ("arm == 2", "bc"),
        ("session == 1", "ac"),
        ("session == 'ses-02'", "bd"),
        ("participant_id not in ['a', 'sub-c']", "bd"),
        ("IQ-full > 100 or age == 20", "bcd"),
        ("`IQ-full` > 100 and age > 20", "cd"),
    ],
)
def test_a_condition_keeps_those_who_meet_it(text, kept):
    assert left_out(text) == {f"sub-{name}": UNMET for name in "abcd" if name not in kept}


@pytest.mark.parametrize("text", ["IQ-full > 100", "not IQ-full <= 100", "IQ-full != 90"])
def test_whoever_lacks_the_value_is_not_kept(text):
    with pytest.warns(FunFMCWarning, match="1 row with a missing value"):
        assert left_out(text) == {"sub-a": UNMET, "sub-b": UNKNOWN}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site != 'NUY'", "no level 'NUY'"),
        ("site == NYU", "in quotes"),
        ("agee > 3", "Did you mean 'age'"),
        ("site > 3", "used as a number"),
        ("age", "compares nothing"),
        ("age > 99", "nobody meets it"),
        ("age >", "cannot be read"),
        ("age > 3 and arm", "runs no code"),
        ("open('ran', 'w') == age", "runs no code"),
        ("age == open('ran', 'w')", "runs no code"),
        ("age.to_csv('ran') > 0", "runs no code"),
        ("age in [x for x in open('ran', 'w')]", "runs no code"),
    ],
)
def test_a_mistake_or_code_is_refused(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        left_out(text)
    assert list(tmp_path.iterdir()) == []


def test_a_code_for_missing_does_not_pass_for_a_low_score():
    with pytest.raises(InputError, match=r"'-9999' \(sub-a\)"):
        left_out("age < 25", TABLE.assign(age=[-9999, 20, 30, 40]))


PIECES = [*TABLE, *"<>=&|~()[],-*` 12", "'NYU'", " and ", " in ", "not ", "!=", "log(", "==", "is"]


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
@settings(max_examples=200, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=5).map("".join))
def test_any_text_chooses_someone_or_is_refused(text):
    with contextlib.suppress(InputError):
        assert len(left_out(text)) < len(TABLE)


@pytest.fixture
def study(tmp_path):
    """Four people, of whom sub-a has a short run and sub-d two censored volumes."""
    series = np.random.default_rng(0).normal(size=(4, 40, 5))
    series[3, :2] = np.nan
    for name, own in zip(TABLE.index, series, strict=True):
        np.save(tmp_path / f"{name}_timeseries.npy", own[: 37 if name == "sub-a" else 40])
    TABLE[["age"]].to_csv(tmp_path / "participants.tsv", sep="\t", index_label="participant_id")
    return tmp_path


def test_whoever_is_left_out_is_listed_and_costs_the_others_nothing(study):
    cohort = load_timeseries(study, where="age > 10")
    assert cohort.shape == (3, 40, 5) and cohort.provenance.where == "age > 10"
    assert cohort.exclusions.to_numpy().tolist() == [["subject", "sub-a", UNMET]]
    assert "3 of 4 rows meet" in cohort.provenance.notes[-1]


def test_a_condition_may_use_what_the_loader_measures(study):
    cohort = load_timeseries(study, where="n_censored == 0 and age > 10", timing="free")
    assert list(cohort.participants.index) == cohort.subjects == ["sub-b", "sub-c"]
    with pytest.raises(InputError, match="'mean_fd' has no value for anyone"):
        load_timeseries(study, where="mean_fd < 0.2")
