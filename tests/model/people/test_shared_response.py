from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor

from funfmc_neuro import InputError
from funfmc_neuro._cohort.inclusion import build_cohort
from funfmc_neuro._cohort.run_store import RunSeries

from .planted import LABELS, cohort_of, series_of


@pytest.fixture(scope="module")
def film(model):
    """Only the first cluster follows the stimulus."""
    stimulus = np.random.default_rng(0).normal(size=120)
    return series_of(16, 120, seed=5) + np.outer(stimulus, model.loadings_[:, 0]), stimulus


def mean_correlation(courses, families):
    return np.corrcoef(courses)[families[:, None] != families].mean()


def test_the_correlation_is_the_mean_over_unrelated_pairs_with_jackknife_errors(model, film):
    families = np.arange(16) // 2
    courses = model.subject_time_courses(film[0])[:, :, 0]
    row = model.shared_response(film[0], groups=families).isc.iloc[0]
    left_out = [mean_correlation(courses[families != f], families[families != f]) for f in range(8)]
    assert row["isc"] == pytest.approx(mean_correlation(courses, families))
    assert row["se"] == pytest.approx(np.std(left_out) * np.sqrt(7))


def test_parcels_pairs_and_people_agree_with_plain_pairs_of_unrelated_people(model, film):
    families = np.random.default_rng(0).permutation(np.arange(16) % 11)
    unrelated = families[:, None] != families
    shared = model.shared_response(film[0], groups=families)
    expected = [mean_correlation(film[0][:, :, parcel], families) for parcel in range(len(LABELS))]
    np.testing.assert_allclose(shared.parcels["isc"], expected)
    courses = model.subject_time_courses(film[0])
    for row in shared.isfc.itertuples():
        r = np.corrcoef(courses[..., row.cluster_a - 1], courses[..., row.cluster_b - 1])[:16, 16:]
        assert row.isfc == pytest.approx(r[unrelated].mean())
        if row.cluster_a == row.cluster_b:
            own = shared.people[f"isc_{row.cluster_a}"]
            np.testing.assert_allclose(own, r.mean(axis=1, where=unrelated))


def test_a_persons_other_session_is_no_other_person(model, film):
    rows = [f"sub-{row // 2}_ses-{row % 2}" for row in range(16)]
    cohort = replace(cohort_of(film[0]), subjects=rows, participants=None, split_sessions=True)
    shared = model.shared_response(cohort)
    expected = model.shared_response(film[0], groups=np.arange(16) // 2)
    assert list(shared.people.index) == rows
    np.testing.assert_allclose(shared.people, expected.people)


def test_the_stimulus_is_recovered_through_gain_and_gaps(model, film):
    series = film[0] * np.geomspace(1, 1000, 16)[:, None, None]
    series[0, :30] = series[:, 50] = np.nan
    shared = model.shared_response(cohort_of(series, t_r=2.0, run_lengths=(70, 50)))
    first = shared.time_courses.query("cluster == 1")
    assert list(shared.isc["significant"]) == [True, False, False]
    assert first.loc[first["mean"].isna(), ["run", "time"]].to_numpy().tolist() == [[1, 100]]
    assert np.corrcoef(first["mean"].dropna(), np.delete(film[1], 50))[0, 1] > 0.9


def test_free_timing_has_no_shared_response(model, cohort):
    with pytest.raises(InputError, match="free timing"):
        model.shared_response(replace(cohort, timing="free"))


# Responses to events.

T_R, LENGTHS = 2.0, (150, 130)


def events_of(seed, kind="face", n_times=130):
    onsets = np.sort(np.random.default_rng(seed).uniform(0, T_R * n_times - 20, 12))
    return pd.DataFrame({"onset": onsets, "duration": 4.0, "trial_type": kind})


def response_to(events, n_times):
    condition = [events["onset"], events["duration"], np.ones(len(events))]
    return compute_regressor(np.array(condition), "glover", T_R * np.arange(n_times))[0][:, 0]


@pytest.fixture(scope="module")
def viewers(model):
    """Faces drive cluster 2. Three dummy scans were cut off, and most first runs are cropped."""
    runs = []
    for number, n_times in enumerate(LENGTHS):
        planted = np.outer(response_to(events_of(number), n_times), model.loadings_[:, 1])
        for row, own in enumerate(series_of(10, n_times, seed=number) + 2 * planted):
            own = own[3 : 143 if row == 0 else None]
            own[:2] = np.nan
            run = RunSeries(f"s{row}", f"run-{number}", "", own.copy, T_R, start_time=3 * T_R)
            runs.append(run)
    return build_cohort(runs, labels=LABELS, atlas=None, standardize="zscore")


def test_a_planted_response_is_found_in_its_cluster_alone(model, viewers, tmp_path):
    tables = [pd.concat([events_of(run), events_of(9 + run, "word")]) for run in (0, 1)]
    found = model.event_responses(viewers, tables)
    (row,) = found[found["q"] < 0.01].itertuples()
    assert (row.cluster, row.event) == (2, "face")
    assert 0.4 < row.ci_low < row.estimate < row.ci_high < 1
    joined = pd.concat([table.assign(run=run) for run, table in enumerate(tables, 1)])
    joined.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    pd.testing.assert_frame_equal(model.event_responses(viewers, tmp_path / "events.tsv"), found)


def test_features_are_convolved_unless_they_have_been(model, viewers):
    expected = model.event_responses(viewers, [events_of(0), events_of(1)])["estimate"]
    ready = [pd.DataFrame({"face": response_to(events_of(i), n)}) for i, n in enumerate(LENGTHS)]
    found = model.event_responses(viewers, ready)
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-3)
    raw = []
    for run, n_times in enumerate(LENGTHS):
        since = T_R * np.arange(n_times)[:, None] - events_of(run)["onset"].to_numpy()
        raw.append(pd.DataFrame({"time": range(n_times), "on": (abs(since - 2) < 2).any(axis=1)}))
    found = model.event_responses(viewers, raw)
    assert found.attrs["convolved"] and set(found["event"]) == {"on"}
    assert found["estimate"][1] == pytest.approx(expected[1], rel=0.15)


def test_the_interval_is_that_of_each_persons_own_slope(model, film):
    courses = model.subject_time_courses(film[0])[..., 0]
    slopes = np.corrcoef(film[1], courses)[0, 1:]
    row = model.event_responses(film[0], film[1], convolve=False).iloc[0]
    assert row["estimate"] == pytest.approx(slopes.mean())
    assert row["se"] == pytest.approx(slopes.std(ddof=1) / 4)


def test_made_up_events_pass_across_people_but_not_the_shifts(model):
    rng = np.random.default_rng(0)
    stimulus = np.apply_along_axis(np.convolve, 0, rng.normal(size=(300, 3)), np.ones(5), "same")
    series = series_of(10, 300) + stimulus @ model.loadings_.T
    made_up = [pd.concat(events_of([s, k], k, 300) for k in range(10)) for s in range(6)]
    found = pd.concat(model.event_responses(series, own, t_r=T_R) for own in made_up)
    assert (found["ci_low"] * found["ci_high"] > 0).mean() > 0.5
    assert (found["p"] < 0.05).mean() < 0.09


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (events_of(0), {}, "--t-r"),
        (events_of(0), {"t_r": -1}, "t_r is -1"),
        ([events_of(0)] * 2, {"t_r": 2}, "have 1 run"),
        (events_of(0).assign(onset=lambda own: 1000 * own["onset"]), {"t_r": 2}, "in seconds"),
        (np.arange(60.0), {}, "60 rows"),
        ({"a": np.r_[np.nan, 1:120]}, {}, "'a' lacks values"),
        ({"a": ["loud"] * 120}, {}, "'loud'"),
        ({"a": np.arange(120), "b": 5 - np.arange(120)}, {}, "'b' never varies, or is a sum"),
        (7, {}, "no table"),
    ],
)
def test_events_that_cannot_be_placed_are_refused(model, film, events, options, message):
    with pytest.raises(InputError, match=message):
        model.event_responses(film[0], events, **options)


def test_one_table_of_onsets_is_not_spread_over_several_runs(model, viewers):
    with pytest.raises(InputError, match="column `run`"):
        model.event_responses(viewers, events_of(0))
