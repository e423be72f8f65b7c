import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from funfmc_neuro import Cohort, FunFMCWarning, InputError
from funfmc_neuro._cohort.columns import describe
from funfmc_neuro._cohort.participants import Participants, join_participants
from funfmc_neuro._cohort.subjects import by_subject, visits_of

SUBJECTS = ["sub-007", "101", "sub-102"]


@pytest.mark.parametrize(
    "values",
    [
        list("abc"),
        np.array(list("abc")),
        pd.Series(list("abc")),
        pd.Categorical(list("abc")),
        {"102": "c", "sub-101": "b", "007": "a", "other": "d"},
        {102: "c", 101: "b", 7: "a", 0: "d"},
        pd.Series(list("cba"), [102, 101, 7]),
        pd.Series(list("cba"), [102.0, 101.0, 7.0]),
        pd.Series(list("cbaa"), ["102", "101", "007", "sub-007"]),
        pd.DataFrame({"id": [102, 101, 7], "group": list("cba")}).set_index("id"),
    ],
)
def test_values_reach_their_subjects(values):
    assert by_subject(values, SUBJECTS, "groups") == list("abc")


@given(st.permutations(range(1, 9)), st.sampled_from([int, "{:02}".format, "sub-{:02}".format]))
def test_the_order_and_spelling_of_ids_do_not_matter(order, spell):
    subjects = [f"sub-{n:02}" for n in range(1, 9)]
    assert by_subject(pd.Series(order, map(spell, order)), subjects, "y") == sorted(order)


def test_filtered_row_numbers_go_by_position_and_shuffled_ones_are_refused():
    with pytest.warns(FunFMCWarning, match="row numbers"):
        assert by_subject(pd.Series(list("abc"), [2, 4, 5]), SUBJECTS, "groups") == list("abc")
    for index in ([2, 0, 1], [7, 0, 1], [5, 2, 4], [1, 7, 9]):
        with pytest.raises(InputError, match="looks like row numbers"):
            by_subject(pd.Series(list("abc"), index), SUBJECTS, "groups")


def test_ids_that_could_be_row_numbers_get_a_warning():
    with pytest.warns(FunFMCWarning, match="could be row numbers"):
        assert by_subject(pd.Series(list("abc"), [3, 1, 2]), ["2", "3"], "y") == ["c", "a"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (list("ab"), "2 values, but there are 3"),
        (np.zeros((3, 2)), r"shape \(3, 2\)"),
        ({"7": 1, "101": 2, "102": 3}, "no value for sub-007"),
        (pd.Series(list("abc"), [7, 101, 103]), "no value for sub-102"),
        (pd.Series(list("abc"), pd.Index([0, 1, 2], name="id")), "no value for"),
        ({"007": 1, "101": 2, "sub-101": 3, "102": 4}, "disagree for 101"),
    ],
)
def test_values_that_fit_no_subject_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        by_subject(values, SUBJECTS, "groups")


def test_a_number_that_fits_two_subjects_is_refused():
    with pytest.raises(InputError, match="could be 01, 1"):
        by_subject({1: "a"}, ["1", "01"], "groups")


def test_a_table_is_joined_by_id_and_its_gaps_are_named():
    table = pd.DataFrame({"participant_id": ["102", "007"], "age": [30, 20]})
    with pytest.warns(FunFMCWarning, match="no row for 101"):
        cohort = Cohort(np.zeros((3, 2, 1)), SUBJECTS, ["p"], participants=table)
    np.testing.assert_array_equal(cohort.participants["age"], [20, np.nan, 30])
    with pytest.raises(InputError, match="only for 007, 102"):
        Cohort(np.zeros((1, 2, 1)), ["a"], ["p"], participants=table)


PEOPLE = [f"sub-{number:02}" for number in range(1, 7)]
ORDER = [3, 6, 1, 5, 2, 4]
NAMED = [PEOPLE[number - 1] for number in ORDER]


@pytest.mark.parametrize(
    "ids",
    [
        {"subject_label": NAMED},
        {"Participant_ID": NAMED},
        {"who": NAMED},
        {"SUB_ID": ORDER},
        {"twin": NAMED[::-1], "subject": NAMED},
    ],
)
def test_a_frame_is_joined_by_whichever_column_holds_the_ids(ids):
    joined = join_participants(pd.DataFrame({"age": np.add(ORDER, 20), **ids}), PEOPLE)
    assert list(joined["age"]) == list(range(21, 27))


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ({"vp": ORDER}, "'vp' may hold them"),
        ({"vp": [*ORDER[:-1], 77]}, "'vp' may hold them"),
        ({"code": [f"{number:02}" for number in ORDER]}, "'code' may hold them"),
        ({"file": [f"/data2/{name}_run-1.nii" for name in NAMED]}, "'file' may hold them"),
        ({"id": range(1, 7), "subject": NAMED}, "IDs under 'id' and 'subject'"),
        ({"subject_id": [f"S{number}" for number in ORDER]}, "only for S1"),
    ],
)
def test_a_frame_whose_ids_are_in_doubt_never_goes_by_position(ids, message):
    with pytest.raises(InputError, match=message):
        join_participants(pd.DataFrame({"age": np.add(ORDER, 20), **ids}), PEOPLE)


def test_a_social_status_is_no_session():
    table = pd.DataFrame({"SES": [2, 3], "lists": [[1], [2]]}, ["sub-01", "sub-02"])
    visits = visits_of([("sub-01", "2"), ("sub-02", "2")], are_split=False)
    assert list(join_participants(pd.concat([table, table]), visits)["SES"]) == [2, 3]


def test_an_ending_that_all_files_gave_their_subjects_may_be_left_out():
    subjects = [f"Site_{number}_rois_cc200" for number in (1, 10, 11)]
    assert by_subject({"Site_11": 3, "Site_10": 2, "Site_1": 1}, subjects, "y") == [1, 2, 3]


# A dataset's tables. Spaces stand for tabs.

BOTH = [(person, session) for person in ("sub-01", "sub-02") for session in ("1", "2")]


def about(folder, files, runs=BOTH[::2], named=None, split=False, is_needed=True):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace(" ", "\t").replace("|", "\n"), "utf-8")
    participants = Participants(named and folder / named, split, is_needed)
    return participants.about(visits_of(runs, split), folder / "derivatives/fmriprep", [])


@pytest.mark.parametrize(
    "text",
    [
        "Participant_ID age|02 30|sub-01 20|01 20,0",
        "participant_id age|1 20|2 30",
        "participant_id age|Sub_01 20|sub-02 30",
        "age SUBJECT|20 01|30 02",
        " age|sub-01 20|sub-02 30",
        "participant_id age   notes notes|sub-01 20   a b|sub-02 30   - ?",
        'participant_id notes age|sub-03 " 1|sub-01 "late 20|sub-02 ok 30|sub-04 " 2',
        'participant_id notes age|sub-01 "two|lines" 20|sub-02 ok 30',
        "participant_id age|sub-01 20|sub-02 30|sub-03 dead|sub-04 1|sub-04 2| 9",
    ],
)
def test_rows_and_columns_that_are_not_used_do_no_harm(tmp_path, text):
    ages = about(tmp_path, {"participants.tsv": text})["age"]
    assert ages.to_dict() == {"sub-01": 20, "sub-02": 30} and ages.dtype == int


def test_rows_that_disagree_are_refused_where_that_column_is_used(tmp_path):
    table = about(tmp_path, {"participants.tsv": "participant_id age iq|01 20 9|01 21 9|02 30 8"})
    assert list(table["iq"]) == [9, 8]
    with pytest.raises(InputError, match=r"disagree in 'age'.*sub-01"):
        describe(table["age"], "plain")


def test_a_table_needs_a_subject_and_no_other_column(tmp_path):
    assert about(tmp_path, {"participants.tsv": "participant_id|sub-01"}).shape == (2, 0)
    with pytest.raises(InputError, match="names no subject"):
        about(tmp_path, {"participants.tsv": "participant_id age"})


BASELINE = {"participants.tsv": "participant_id age|sub-01 5|sub-02 6"}
SESSION_FILES = {
    "sub-01/sub-01_sessions.tsv": "session_id age|ses-2 12|ses-1 11",
    "sub-02/sub-02_sessions.tsv": "Session_ID Age|ses-1 21|ses-2 n/a",
}
LONG = "participant_id session age|01 01 11|02 01 21|02 02 n/a|01 02 12"


@pytest.mark.parametrize(
    ("files", "named"),
    [
        (BASELINE | SESSION_FILES, None),
        (BASELINE | SESSION_FILES, "participants.tsv"),
        ({"participants.tsv": LONG}, None),
        (BASELINE | {"visits.tsv": LONG}, "visits.tsv"),
        ({"phenotype/visits.tsv": LONG}, None),
    ],
)
def test_a_session_has_its_own_values_alone_or_split(tmp_path, files, named):
    for runs, ages in [(BOTH[::2], [11, 21]), (BOTH[1::2], [12, np.nan])]:
        np.testing.assert_equal(list(about(tmp_path, files, runs, named)["age"]), ages)
    table = about(tmp_path, files, BOTH, named, split=True)
    np.testing.assert_equal(list(table["age"]), [11, 12, 21, np.nan])
    assert list(table) == ["session", "age"] and list(table["session"]) == list("1212")


def test_the_baseline_never_stands_in_for_a_faulty_table_of_sessions(tmp_path):
    files = BASELINE | SESSION_FILES | {"sub-02/sub-02_sessions.tsv": "visit age|1 21"}
    np.testing.assert_equal(list(about(tmp_path, files, is_needed=False)["age"]), [11, np.nan])
    with pytest.raises(InputError, match="no column session_id"):
        about(tmp_path, files)


def test_joined_sessions_that_disagree_leave_the_baseline(tmp_path):
    assert about(tmp_path, BASELINE | SESSION_FILES, BOTH)["age"]["sub-01"] == 5


def test_phenotypes_and_sidecars_join_the_table_that_the_user_named(tmp_path):
    files = {
        "mine.tsv": "participant_id age|01 7|02 8",
        "participants.tsv": "participant_id age place|sub-01 5 3|sub-02 6 4",
        "participants.json": json.dumps({"place": {"Levels": {"3": "North", "4": "South"}}}),
        "phenotype/a.tsv": "participant_id words total|sub-02 40 2|sub-01 30 1",
        "phenotype/b.tsv": "participant_id total age|sub-02 9 1",
        "phenotype/items.tsv": "item text|1 happy",
    }
    table = about(tmp_path, files, named="mine.tsv")
    assert table["place"].dtype == "category"
    expected = {"age": 8, "place": 4, "words": 40, "a.total": 2, "b.total": 9, "b.age": 1}
    assert table.loc["sub-02"].to_dict() == expected
