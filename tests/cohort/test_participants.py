import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from funfmc_neuro import Cohort, FunFMCWarning, InputError
from funfmc_neuro._cohort.participants import find_participants, read_participants
from funfmc_neuro._cohort.subjects import by_subject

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


@pytest.mark.parametrize("index", [[2, 4, 5], [7, 0, 1]])
def test_leftover_row_numbers_go_by_position_with_a_warning(index):
    with pytest.warns(FunFMCWarning, match="row numbers"):
        assert by_subject(pd.Series(list("abc"), index), SUBJECTS, "groups") == list("abc")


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


def read(folder, *lines):
    (folder / "participants.tsv").write_text("\n".join(lines).replace(" ", "\t"), "utf-8")
    return read_participants(find_participants(folder / "derivatives" / "fmriprep"))


def test_numbers_are_numbers_and_ids_are_text(tmp_path):
    table = read(
        tmp_path,
        "Participant_ID age arm site scanner empty",
        "007 ２０．５ 1 Zu\u0308rich 1d2 n/a",
        "010 n/a 1.0 Zürich 3 n/a",
        "sub-007 20,5 1 Zürich 1d2 n/a",
    )
    expected = {"age": [20.5, np.nan], "arm": 1, "site": "Zürich", "scanner": ["1d2", "3"]}
    index = pd.Index(["007", "010"], name="participant_id")
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected | {"empty": np.nan}, index))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["ASD", "asd", "TD"], "'ASD' and 'asd'"),
        (["1", "1.0", "a", "b"], "'1' and '1.0'"),
        (["01", "1"], "'01' and '1'"),
        (["20", "30", "89+"], r"89\+ among its numbers"),
        (["1,200", "900"], "decimals or thousands"),
    ],
)
def test_a_doubtful_column_stays_text_with_a_warning(tmp_path, cells, message):
    with pytest.warns(FunFMCWarning, match=message):
        table = read(tmp_path, "participant_id x", *(f"s{i} {c}" for i, c in enumerate(cells)))
    assert list(table["x"]) == cells


def test_rows_that_disagree_are_refused(tmp_path):
    with pytest.raises(InputError, match="disagree for sub-01"):
        read(tmp_path, "participant_id age", "sub-01 20", "01 21")


def test_repeated_rows_need_agree_only_in_what_is_asked_about(tmp_path):
    (path := tmp_path / "who.csv").write_text("participant_id,age,Family ID\n01,20,a\n01,21,a\n")
    assert read_participants(path, questions=["family_id"]).to_dict() == {"Family ID": {"01": "a"}}
    with pytest.raises(InputError, match="disagree for 01, in 'age'"):
        read_participants(path, questions=["family_id", "center(age)"])


def test_a_table_needs_a_subject_and_no_other_column(tmp_path):
    assert list(read(tmp_path, "participant_id", "sub-01", "01").index) == ["sub-01"]
    with pytest.raises(InputError, match="names no subject"):
        read(tmp_path, "participant_id age")
