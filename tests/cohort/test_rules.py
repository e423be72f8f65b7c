import mmap
import tempfile

import numpy as np
import pytest
from scipy.stats import zscore

from funfmc_neuro import FunFMCWarning, InputError
from funfmc_neuro._cohort import run_store
from tests.cohort.runs import build, noise, run


def left_out(cohort, kind):
    rows = cohort.exclusions[cohort.exclusions["kind"] == kind]
    return dict(zip(rows["name"], rows["reason"], strict=True))


def test_an_aborted_run_is_excluded_and_the_rest_are_cropped_before_scaling():
    runs = [noise(n, seed=i) for i, n in enumerate([290, 290, 288, 40])]
    with pytest.warns(FunFMCWarning, match="1 of 4 subjects were excluded"):
        cohort = build(runs, "zscore")
    np.testing.assert_allclose(cohort.timeseries, [zscore(r[:288], ddof=1) for r in runs[:3]])
    assert "40 volumes" in left_out(cohort, "subject")["sub-3"]
    assert list(left_out(cohort, "volumes")) == ["sub-0", "sub-1"]


def test_exactly_ninety_percent_is_long_enough():
    cohort = build([noise(n) for n in [100, 100, 100, 300, 90, 89]])
    assert cohort.timeseries.shape == (5, 90, 20)


def test_lengths_that_all_differ_suggest_cut_out_volumes():
    with pytest.raises(InputError, match="--accept out_of_step"):
        build([noise(n) for n in range(95, 100)])
    assert len(build([noise(n) for n in (100, 130, 160, 190, 200) * 2], timing="free")) == 10


def test_runs_are_scaled_apart_and_joined_in_numeric_order():
    first, second = noise(2, 12), 5 * noise(2, 8, seed=1)
    runs = [run("b", second[0], "run-10"), run("b", first[0], "run-2")]
    runs += [run("a", first[1], "run-02"), run("a", second[1], "run-10")]
    cohort = build(runs, "zscore")
    expected = np.concatenate([zscore(part, axis=1, ddof=1) for part in (first, second)], axis=1)
    np.testing.assert_allclose(cohort.timeseries, expected)
    assert (cohort.subjects, cohort.run_lengths, cohort.t_r) == (["sub-b", "sub-a"], (12, 8), 2)


def test_the_most_common_set_of_runs_decides():
    sets = [(1, 2)] * 4 + [(1, 2, 3), (2,)]
    runs = [
        run(i, np.full((5, 1), n) + noise(5), f"run-{n}") for i, own in enumerate(sets) for n in own
    ]
    cohort = build(runs)
    assert "lacks run-1" in left_out(cohort, "subject")["sub-5"]
    assert list(left_out(cohort, "run")) == ["sub-4_run-3"]
    np.testing.assert_array_equal(cohort.timeseries[4], cohort.timeseries[0])


def test_of_equally_common_sets_the_one_that_keeps_more_subjects_wins():
    runs = [run(0, noise(5), "run-1"), run(0, noise(5), "run-2"), run(1, noise(5), "run-2")]
    assert build(runs).timeseries.shape == (2, 5, 20)


def test_censored_volumes_stay_in_place_and_do_not_count_in_the_scaling():
    values = noise(6, 20)
    values[0, :10] = values[1, :11] = values[2, 7] = np.nan
    cohort = build(values, "zscore")
    assert "9 of 20 volumes" in left_out(cohort, "subject")["sub-1"]
    expected = zscore(np.delete(values, 1, 0), axis=1, ddof=1, nan_policy="omit")
    np.testing.assert_allclose(cohort.timeseries, expected)
    assert list(cohort.quality["n_censored"]) == [10, 1, 0, 0, 0]


def test_a_subject_lost_to_motion_does_not_shorten_the_others():
    runs = [*noise(5, 20), noise(18)]
    runs[5][2:] = np.nan
    assert build(runs).timeseries.shape == (5, 20, 20)


def test_a_wholly_censored_run_excludes_its_subject():
    runs = [run(i, noise(n), f"run-{n}") for i in range(6) for n in (5, 20)]
    runs[0].load()[:] = np.nan
    assert "run-5" in left_out(build(runs, "zscore"), "subject")["sub-0"]


def test_missing_parcels_cost_subjects_then_parcels_then_subjects():
    values = noise(41, 10)
    values[0, :, 0:3] = np.nan  # Over a tenth, so this subject counts against no parcel.
    values[1:3, :, 0] = np.nan  # 2 of 40 is not over 5%.
    values[3:5, :, 5], values[5, :, 5] = np.nan, 7.0  # 3 of 40 is.
    cohort = build(values)
    assert list(left_out(cohort, "parcel")) == ["p5"]
    assert list(left_out(cohort, "subject")) == ["sub-0", "sub-1", "sub-2"]
    values[:, :, 5] = np.nan
    np.testing.assert_array_equal(cohort.timeseries, values[3:])


def test_a_parcel_that_varies_only_by_rounding_or_after_the_crop_is_constant():
    runs = [*noise(10, 20), noise(19)]
    runs[0][:, 1] = 1e4 + np.spacing(1e4) * (np.arange(20) % 2)
    runs[1][:19, 2] = 0
    runs[2] *= 1e-30
    assert list(left_out(build(runs, "zscore", max_missing=0.2), "subject")) == ["sub-0", "sub-1"]


def test_percent_signal_change_needs_a_baseline():
    values = noise(3, 10)
    mean = values.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(build(values, "psc").timeseries, 100 * (values / mean - 1))
    with pytest.raises(InputError, match="no baseline"):
        build(values - mean, "psc")


def test_scalars_are_kept_as_they_are_with_a_warning():
    with pytest.warns(FunFMCWarning, match="one time point"):
        cohort = build(noise(5, 1), "zscore")
    np.testing.assert_array_equal(cohort.timeseries, noise(5, 1))
    assert cohort.provenance["standardize"] == "none"


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "an infinite value")])
def test_a_stray_value_is_refused_with_its_place(value, word):
    values = noise(3, 10)
    values[1, 4, 7] = value
    with pytest.raises(InputError, match=f"1.tsv has {word} at volume 5 of parcel 'p7'"):
        build(values)


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ([run(0, noise(5)), run(1, noise(5), t_r=0.8)], "0.8 s in 1.tsv and 2 s in 0.tsv"),
        ([run(0, noise(5), "run-1"), run(0, noise(5), "run-01")], "the same run of sub-0"),
        ([noise(5), noise(5)[:, 1:]], r"shape \(5, 19\)"),
        ([np.zeros((5, 20))] * 3, "No subject is left .*20 of 20 parcels"),
        ([], "no runs"),
    ],
)
def test_what_cannot_be_a_cohort_is_refused(runs, message):
    with pytest.raises(InputError, match=message):
        build(runs)


def test_a_large_cohort_is_mapped_from_a_nameless_file(tmp_path, monkeypatch):
    runs = [*noise(9, 30), noise(29)]
    runs[2][3] = np.nan
    expected = build(runs, "zscore").timeseries.astype("f4")
    monkeypatch.setattr(run_store, "_MEMORY_BUDGET", 10_000)
    series = build(runs, "zscore", scratch_dir=tmp_path).timeseries
    assert isinstance(series.base.base, mmap.mmap) and not series.flags.writeable
    np.testing.assert_array_equal(series, expected)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("in_output", [False, True])
def test_a_full_scratch_disk_is_one_clear_error(monkeypatch, tmp_path, in_output):
    def full(**options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(run_store, "_MEMORY_BUDGET", 1000)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(InputError, match="No space left") as caught:
        build(noise(3, 10), scratch_dir=tmp_path if in_output else None)
    assert ("output folder" in str(caught.value)) == in_output != ("TMPDIR" in str(caught.value))
