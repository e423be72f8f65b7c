import json
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.interfaces.fmriprep import load_confounds_strategy
from nilearn.interfaces.fmriprep.load_confounds_scrub import optimize_scrub
from numpy.testing import assert_allclose, assert_array_equal

from funfmc_neuro import InputError
from funfmc_neuro._extraction.confounds import ConfoundTable
from funfmc_neuro._extraction.steps import Settings, _with_short_segments

OLD = "v1.1.4*/*.tsv"
AOMIC = [f"v1.4*/sub-000{number}*.tsv" for number in (1, 2, 3)]
RECENT = "v23*/*.tsv"


@pytest.fixture
def real(test_data):
    return lambda pattern: next((test_data / "confounds").glob(pattern))


def save(path, table, **options):
    pd.DataFrame(table).to_csv(path, **{"sep": "\t", "na_rep": "n/a", "index": False} | options)
    return path


def censored_by(settings, path):
    table = ConfoundTable(path)
    return settings.unsteady_volumes(table, table.n_volumes) | settings.moved_volumes(table)


def design(path, strategy):
    table = ConfoundTable(path)
    names = Settings(strategy).regressor_names(table)
    return pd.DataFrame({name: table.regressor(name) for name in names})


@pytest.mark.parametrize("pattern", [*AOMIC, RECENT])
@pytest.mark.parametrize("strategy", ["simple", "simple+gsr", "scrubbing", "compcor"])
def test_columns_and_censoring_equal_nilearns(tmp_path, real, pattern, strategy):
    path = tmp_path / "sub-1_task-a_desc-confounds_timeseries.tsv"
    for suffix in (".tsv", ".json"):
        shutil.copy(real(pattern).with_suffix(suffix), path.with_suffix(suffix))
    image = tmp_path / "sub-1_task-a_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz"
    image.touch()
    name, _, gsr = strategy.partition("+")
    options = {"global_signal": "basic"} if gsr else {}
    expected, kept = load_confounds_strategy(str(image), name, demean=False, **options)

    pd.testing.assert_frame_equal(
        design(path, strategy), expected, check_like=True, atol=0, rtol=1e-9
    )
    censored = censored_by(Settings(strategy), path)
    assert_array_equal(np.flatnonzero(~censored), expected.index if kept is None else kept)


@given(st.lists(st.booleans(), min_size=5, max_size=40).filter(any))
def test_short_segments_are_nilearns(flags):
    expected = optimize_scrub(np.flatnonzero(flags), len(flags), 5)
    assert_array_equal(np.flatnonzero(_with_short_segments(np.array(flags))), expected)


@pytest.mark.parametrize("strategy", ["simple+gsr", "scrubbing"])
def test_old_names_without_expansions_give_the_same_regressors(tmp_path, real, strategy):
    names = {"csf": "CSF", "white_matter": "WhiteMatter", "global_signal": "GlobalSignal"}
    names |= {f"trans_{axis}": axis.upper() for axis in "xyz"}
    names |= {f"rot_{axis}": f"Rot{axis.upper()}" for axis in "xyz"}
    names |= {f"cosine{number:02}": f"Cosine{number:02}" for number in range(8)}
    old = pd.read_csv(real(RECENT), sep="\t")[list(names)].rename(columns=names)

    ours, theirs = design(save(tmp_path / "old.tsv", old), strategy), design(real(RECENT), strategy)

    assert list(ours) == list(theirs)
    assert_allclose(ours / theirs.std(), theirs / theirs.std(), atol=1e-7)


def test_the_oldest_table_serves_every_strategy(real):
    counts = {"simple": 32, "simple+gsr": 33, "scrubbing": 38, "compcor": 36, "compcor12": 18}
    for strategy, count in counts.items():
        assert design(real(OLD), strategy).dropna().shape == (453, count)
    raw = pd.read_csv(real(OLD), sep="\t")
    assert_allclose(design(real(OLD), "simple")["rot_y_derivative1"][1:], raw["RotY"].diff()[1:])
    censored = censored_by(Settings(fd_thresh=0.2), real(OLD))
    assert_array_equal(censored, (raw["FramewiseDisplacement"] > 0.2) | (raw.index == 0))


@pytest.mark.parametrize(("pattern", "n_temporal"), list(zip(AOMIC, [5, 4, 3], strict=True)))
def test_compcor12_takes_six_anatomical_and_up_to_six_temporal(real, pattern, n_temporal):
    expected = [f"a_comp_cor_{number:02}" for number in range(6)]
    expected += [f"t_comp_cor_{number:02}" for number in range(n_temporal)]
    table = ConfoundTable(real(pattern))
    assert list(design(real(pattern), "compcor12")) == expected + table.matching("cosine*")
    assert Settings("compcor12", high_pass=0.01).regressor_names(table) == expected


def test_components_are_chosen_by_their_mask_and_sorted_as_numbers(tmp_path):
    names = [f"a_comp_cor_{number:02}" for number in range(104)]
    values = np.random.default_rng(0).normal(size=(20, 104))
    path = save(tmp_path / "c.tsv", pd.DataFrame(values, columns=sorted(names)))

    with pytest.raises(InputError, match=r"c\.json is missing"):
        design(path, "compcor12")
    masks = {name: {"Mask": "CSF" if name in names[:97] else "combined"} for name in names}
    path.with_suffix(".json").write_text(json.dumps(masks))
    assert list(design(path, "compcor12")) == names[97:103]
    path.with_suffix(".json").write_text(json.dumps({name: masks[name] for name in names[:100]}))
    with pytest.raises(InputError, match=r"c\.tsv has 3 anatomical.*needs 6"):
        design(path, "compcor12")


@pytest.fixture
def small():
    return {
        "trans_x": [0.25, 0.5, -0.25, 1.5],
        "framewise_displacement": [np.nan, 0.1, 0.75, 0.5],
        "csf": [1.5, 2.5, np.nan, 3.5],
        "non_steady_state_outlier00": [1, 0, 0, 0],
        "remark": ["start", "ok", "moved", "ok"],
    }


def test_a_gap_after_the_first_row_matters_only_in_a_column_that_is_used(tmp_path, small):
    table = ConfoundTable(save(tmp_path / "c.tsv", small))
    assert table.regressor("framewise_displacement").tolist() == [0.1, 0.1, 0.75, 0.5]
    with pytest.raises(InputError, match=r"c\.tsv has no number in column 'csf' at volume 3"):
        table.regressor("csf_derivative1")
    with pytest.raises(InputError, match="'start' as column 'remark' at volume 1"):
        table.regressor("remark")
    with pytest.raises(InputError, match=r"c\.tsv has no column 'rot_x'"):
        table.regressor("rot_x_power2")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [0]),
        ({"dummy_scans": 0}, [0]),
        ({"dummy_scans": 2}, [0, 1]),
        ({"fd_thresh": 0.5}, [0, 2]),
    ],
)
def test_censored_volumes(tmp_path, small, settings, expected):
    censored = censored_by(Settings(**settings), save(tmp_path / "c.tsv", small))
    assert np.flatnonzero(censored).tolist() == expected


def test_named_confounds_take_patterns_and_old_names(tmp_path, small):
    chosen = Settings(confounds=["X", "trans_*", "trans_x_power2", "f*"])
    names = chosen.regressor_names(ConfoundTable(save(tmp_path / "c.tsv", small)))
    assert names == ["trans_x", "trans_x_power2", "framewise_displacement"]


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ",", "na_rep": ""},
        {"sep": ";", "decimal": ","},
        {"encoding": "utf-16", "lineterminator": "\r\n"},
        {"index": True},
        {"header": ["TRANS_X", "Framewise_Displacement", "CSF", "other", "text"]},
        {"lineterminator": "\n\t\t\t\n"},
    ],
)
def test_a_table_saved_again_reads_the_same(tmp_path, small, options):
    table = ConfoundTable(save(tmp_path / "c.tsv", small, **options))
    for name in ("trans_x", "framewise_displacement"):
        assert_array_equal(table.column(name), small[name])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"denoise_strategy": "36p"}, "Choose one of: simple"),
        ({"denoise_strategy": "compcor", "confounds": ["csf"]}, "only one of"),
        ({"confounds": []}, "confounds is empty"),
        ({"dummy_scans": -1}, "dummy_scans"),
        ({"dummy_scans": 1.5}, "dummy_scans"),
        ({"fd_thresh": float("nan")}, "fd_thresh"),
        ({"high_pass": 0.1, "low_pass": 0.01}, "Swap them"),
    ],
)
def test_senseless_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Settings(**settings)
