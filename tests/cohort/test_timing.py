import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, train_test_split

from funfmc_neuro import Cohort, FunFMCWarning, InputError, load_timeseries
from funfmc_neuro._cohort import run_store
from funfmc_neuro._cohort.cohort import people_of, store_of
from tests.cohort.runs import LABELS, build, noise, run


def ragged():
    return [
        run("a", noise(30, seed=1), "run-1"),
        run("a", noise(7, seed=2), "run-2", t_r=0.8),
        run("b", noise(50, seed=3)),
        run("c", noise(12, seed=4), "run-5"),
    ]


def sessions():
    visits = [("a", "01"), ("b", "01"), ("a", "02"), ("b", "02"), ("c", "02")]
    return [
        run(who, noise(20, seed=i), f"ses-{when}_run-1", session=when)
        for i, (who, when) in enumerate(visits)
    ]


@given(st.lists(st.lists(st.integers(2, 30), min_size=1, max_size=3), min_size=1, max_size=4))
def test_free_timing_keeps_every_volume_of_every_run(lengths):
    given = [[noise(n, seed=n) for n in row] for row in lengths]
    runs = [run(i, x, f"run-{n}") for i, row in enumerate(given) for n, x in enumerate(row)]
    cohort = build(runs, timing="free")
    assert cohort.exclusions.empty
    assert cohort.shape == (len(lengths), max(map(sum, lengths)), len(LABELS))
    for row, own in enumerate(given):
        for kept, values in zip(store_of(cohort).series[row], own, strict=True):
            assert_array_equal(kept, values)


@pytest.mark.parametrize("budget", [0, 2**28])
def test_a_ragged_cohort_is_split_and_pickled_but_is_no_array(budget, monkeypatch):
    monkeypatch.setattr(run_store, "_MEMORY_BUDGET", budget)
    cohort = pickle.loads(pickle.dumps(build(ragged(), timing="free")))
    assert (cohort.timing, cohort.t_r, cohort.run_lengths) == ("free", None, ())
    assert cohort.runs["t_r"].tolist() == [2, 0.8, 2, 2]
    assert "12–50 volumes" in repr(cohort)
    assert "0.8–2 s" in cohort._repr_html_()
    with pytest.raises(InputError, match="differ in length"):
        _ = cohort.timeseries
    train, test = train_test_split(cohort, test_size=1, shuffle=False)
    assert (train.shape, train.timing) == ((2, 50, 20), "free")
    assert_allclose(test.timeseries[0], noise(12, seed=4), rtol=1e-6)
    assert replace(cohort, timeseries=None, t_r=1.0).shape == cohort.shape


def test_equal_runs_give_the_same_array_under_either_timing():
    free, locked = (build(noise(3, 20), "zscore", timing=t) for t in ("free", "locked"))
    assert_array_equal(free.timeseries, locked.timeseries)


def test_a_run_that_is_all_censored_does_not_take_its_subject_along():
    runs = [run("a", noise(30), "run-1"), run("a", noise(60) * np.nan, "run-2")]
    cohort = build(runs, timing="free")
    assert cohort.shape[:2] == (1, 30)
    assert cohort.exclusions["name"].tolist() == ["sub-a_run-2"]


@pytest.mark.parametrize(
    "lost", [np.s_[:, :5], np.s_[:, 3], np.s_[2:]], ids=["mask", "one parcel", "motion"]
)
def test_under_free_timing_a_bad_run_alone_goes(lost):
    values = noise(20, 2, 30)
    values[4, 1][lost] = values[4, 0, 25:] = np.nan
    runs = [run(i, values[i, n], f"run-{n}") for i in range(20) for n in (0, 1)]
    assert build(runs, timing="free").exclusions["name"].tolist() == ["sub-4_run-1"]
    assert build(runs).exclusions["name"].tolist() == ["sub-4"]


@pytest.mark.parametrize(
    ("task", "timing"),
    [("rest", "free"), ("eyesopenREST2", "free"), ("forrestgump", "locked"), (None, "locked")],
)
def test_the_task_decides_the_timing_unless_the_user_does(task, timing):
    known = {"provenance": {"task": task}}
    assert build(noise(2, 9), timing="auto", **known).timing == timing
    assert Cohort(noise(2, 9), "ab", LABELS, **known).timing == timing
    assert build(noise(2, 9), timing="locked", **known).timing == "locked"


@pytest.mark.parametrize(
    "lengths",
    [
        [[40]] * 8 + [[20]] * 2,
        [[40]] * 6 + [[60]] * 4,
        [[40, 40]] * 8 + [[40]] * 2,
        [[40]] * 6 + [[40, 40]] * 4,
    ],
    ids=["short", "cropped", "lacking", "extra"],
)
@pytest.mark.filterwarnings("ignore:2 of 10 subjects")
def test_locking_asks_before_it_loses_over_a_tenth(lengths):
    runs = [
        run(i, noise(n), f"run-{k}") for i, own in enumerate(lengths) for k, n in enumerate(own)
    ]
    with pytest.raises(InputError, match=r"--timing free.*--timing locked"):
        build(runs, timing="auto")
    assert len(build(runs).exclusions)
    assert len(build([*noise(9, 40), noise(20)], timing="auto")) == 9


def watching(story, delays, events_of):
    """Everyone has the same series, but for the volumes by which their story is late."""
    return [
        run(i, story[10 - late : 70 - late], events=partial(pd.DataFrame, events_of(i, late)))
        for i, late in enumerate(delays)
    ]


def test_events_put_runs_in_step_whatever_else_they_list():
    def events_of(person, late):
        presses = [7.0 * person + 3]
        kinds = ["music", "story", "press"]
        return {"onset": [0, 21 + 2 * late, *presses], "duration": [6, 90, 0], "trial_type": kinds}

    story = noise(80)
    cohort = build(watching(story, [0, -4, 0, 3, 0], events_of))
    assert "sub-1 (-4), sub-3 (+3)" in cohort.provenance.notes[0]
    expected = np.stack([story[10:67]] * 5)
    expected[1, :4] = np.nan
    assert_array_equal(cohort.timeseries, expected)


def test_lengths_that_differ_only_once_runs_are_in_step_are_no_sign_of_cut_volumes():
    story = noise(110)
    runs = [run(i, story[i : 100 + i], start_time=2.0 * i) for i in range(6)]
    assert_array_equal(build(runs).timeseries[:, 2:], [story[5:100]] * 6)


@pytest.mark.parametrize("n_trials", [1, 12])
def test_trials_that_differ_between_people_move_nobody(n_trials):
    def events_of(person, _):
        onsets = np.random.default_rng(person).uniform(0, 100, n_trials)
        return {"onset": onsets, "duration": 2.0, "trial_type": "go"}

    assert not build(watching(noise(80), [0] * 6, events_of)).provenance.notes


def test_dummy_scans_that_were_cut_unequally_are_made_up_for():
    story = noise(60)
    runs = [run(i, story[n:], start_time=2.0 * n + 1) for i, n in enumerate([2, 2, 0, 5, 2])]
    expected = np.stack([story[2:]] * 5)
    expected[3, :3] = np.nan
    assert_array_equal(build(runs).timeseries, expected)
    assert build(runs, timing="free").runs["length"].tolist() == [58, 58, 60, 55, 58]


@pytest.mark.parametrize("standardize", ["zscore", "psc", "none"])
def test_each_run_has_its_own_scale(standardize):
    raw = noise(7, seed=2)
    expected = {"zscore": raw.std(axis=0, ddof=1), "psc": raw.mean(axis=0) / 100, "none": 1}
    _, second = store_of(build(ragged(), standardize, timing="free")).runs[0]
    assert_allclose(second.scale, expected[standardize])


def test_a_cohort_is_built_by_hand_from_lists_of_any_length():
    masked = np.ma.masked_array(noise(9))
    masked[3] = np.ma.masked
    arrays = [noise(5), [noise(6), masked]]
    cohort = Cohort(arrays, ["a", "b"], LABELS, timing="free")
    assert cohort.runs["length"].tolist() == [5, 6, 9]
    assert_array_equal(store_of(cohort).series[1][1], masked.filled(np.nan))
    with pytest.raises(InputError, match='timing="free"'):
        Cohort(arrays, ["a", "b"], LABELS)
    with pytest.raises(InputError, match="same parcels"):
        Cohort([noise(5), noise(6)[:, 1:]], ["a", "b"], LABELS, timing="free")
    with pytest.raises(InputError, match="'locked' or 'free'"):
        Cohort(noise(2, 5), ["a", "b"], LABELS, timing="rest")


def test_under_locked_timing_each_loss_names_free_timing():
    lengths = [40] * 8 + [41, 20]
    runs = [run(i, noise(n), "run-1") for i, n in enumerate(lengths)]
    runs += [run(0, noise(40), "run-2"), run("x", noise(40), "run-2")]
    reasons = build(runs).exclusions["reason"]
    assert len(reasons) == 4
    assert reasons.str.contains("--timing free").all()
    with pytest.raises(InputError, match="--timing free"):
        build([run(0, noise(9)), run(1, noise(9), t_r=1)])


@pytest.mark.parametrize(
    "labels",
    [
        [["dir-AP_run-1", "dir-PA_run-2"], ["dir-PA_run-1", "dir-AP_run-2"]],
        [["dir-AP"], ["dir-PA"]],
        [["ses-a_run-1", "ses-a_run-2"], ["ses-b_run-1", "ses-b_run-2"]],
        [["run-1"], [""]],
        [["ses-x_acq-mb_run-1"], ["ses-y"]],
    ],
)
def test_labels_that_do_not_tell_a_persons_runs_apart_lose_nobody(labels):
    values = noise(4, 2, 10)
    runs = [run(i, values[i, n], own) for i in range(4) for n, own in enumerate(labels[i % 2])]
    cohort = build(runs)
    assert cohort.exclusions.empty
    assert len(cohort.provenance.notes) == (labels != [["run-1"], [""]])
    assert_array_equal(cohort.timeseries, values[:, : len(labels[0])].reshape(4, -1, 20))


@pytest.mark.parametrize("usual", [["dir-AP_run-1", "dir-PA_run-2"], ["dir-PA_run-1"]])
def test_someone_with_only_run_2_lacks_run_1(usual):
    runs = [run(i, noise(10), label) for i in range(6) for label in usual]
    (lost,) = build([*runs, run("x", noise(10), "dir-AP_run-2")]).exclusions.itertuples()
    assert lost.name == "sub-x"
    assert "run-1" in lost.reason


@pytest.mark.parametrize("timing", ["locked", "free"])
def test_each_session_is_a_row_with_its_persons_columns(timing):
    table = pd.DataFrame({"sex": ["m", "f", "x"]}, ["c", "a", "b"])
    cohort = build(sessions(), timing=timing, split_sessions=True, participants=table)
    assert cohort.subjects[:3] == ["sub-a_ses-01", "sub-a_ses-02", "sub-b_ses-01"]
    assert cohort.participants["session"].tolist() == ["01", "02", "01", "02", "02"]
    assert cohort.participants["sex"].tolist() == list("ffxxm")
    assert_array_equal(cohort.timeseries[1], noise(20, seed=2))
    for train, test in GroupKFold(3).split(cohort, groups=people_of(cohort)):
        assert not set(people_of(cohort[train])) & set(people_of(cohort[test]))
    assert str(cohort.headcount) == "3 people in 5 sessions"
    assert str(cohort[[0]].headcount) == "1 person"
    assert people_of(cohort[[4, 0]]) == ["sub-c", "sub-a"]


@pytest.mark.parametrize(
    ("column", "labels"),
    [("session_id", ["ses-02", "ses-01"]), ("session", ["02", "01"]), ("Session", [2, 1])],
)
def test_a_table_with_a_row_for_each_session_is_joined_by_both(column, labels):
    table = pd.DataFrame(
        {"participant_id": list("bbaacc"), column: labels * 3, "age": [4, 3, 2, 1, 5, 99]}
    )
    cohort = build(sessions(), split_sessions=True, participants=table)
    assert cohort.participants["age"].tolist() == [1, 2, 3, 4, 5]
    assert cohort.participants["session"].tolist() == ["01", "02", "01", "02", "02"]


def test_splitting_runs_that_have_no_session_says_so():
    with pytest.warns(FunFMCWarning, match="no run names its session"):
        assert people_of(build(noise(2, 9), split_sessions=True)) == ["sub-0", "sub-1"]


def test_files_that_each_hold_the_cohort_are_sessions(tmp_path):
    rest, film = noise(3, 20, seed=1), noise(3, 35, seed=2)
    np.savez(tmp_path / "my_rest.npz", timeseries=rest, subjects=["a", "b", "c"], t_r=2)
    np.savez(tmp_path / "film.npz", timeseries=film, subjects=["c", "b", "a"], t_r=1)
    with pytest.raises(InputError, match="--split-sessions"):
        load_timeseries(tmp_path, timing="free")
    with pytest.warns(FunFMCWarning, match="--split-sessions"):
        assert load_timeseries(tmp_path, timing="free", accept="assumed").shape == (3, 55, 20)
    cohort = load_timeseries(tmp_path, timing="free", split_sessions=True, standardize="none")
    assert cohort.participants["session"].tolist() == ["film", "my_rest"] * 3
    assert_array_equal(cohort[["a_ses-film"]].timeseries[0], film[2])
    assert_array_equal(cohort[["a_ses-my_rest"]].timeseries[0], rest[0])


@pytest.mark.parametrize("names", [("Pre", "pre"), ("1", "01")])
def test_sessions_or_subjects_that_look_alike_are_warned_of(names):
    runs = [run(i, noise(9), f"ses-{name}", session=name) for i, name in enumerate(names)]
    with pytest.warns(FunFMCWarning, match="sessions has labels that look alike"):
        build(runs, split_sessions=True)
    with pytest.warns(FunFMCWarning, match="subjects has labels that look alike"):
        build([replace(run(0, noise(9)), subject=name) for name in names])


def test_an_id_is_matched_in_either_unicode_form():
    table = pd.DataFrame({"age": [7]}, ["sub-Zo\u00eb"])
    cohort = build([run("Zoe\u0308", noise(9))], participants=table)
    assert cohort.participants["age"].tolist() == [7]
