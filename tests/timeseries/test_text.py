import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import FunFMCWarning, InputError, load_timeseries
from funfmc_neuro._atlas.bundled import bundled_table
from funfmc_neuro._discovery.series_files import holds_series


def save(folder, frames, **options):
    for i, frame in enumerate(frames):
        frame.to_csv(folder / f"s{i}.csv", **{"index": False} | options)
    return folder


def frames(series, names=None):
    return [pd.DataFrame(values, columns=names) for values in series]


def values_in(source, **options):
    return load_timeseries(source, standardize="none", **options).timeseries


def test_each_files_columns_are_matched_by_name(tmp_path, series, names, as_seven):
    seven, columns = as_seven(100)
    tables = [
        pd.DataFrame(series[0], columns=names).sort_index(axis=1),
        pd.DataFrame(series[1][:, columns], columns=seven),
        pd.DataFrame(series[2], columns=bundled_table(100, 17)["former_name"]),
    ]
    np.testing.assert_array_equal(values_in(save(tmp_path, tables)), series)


def test_a_parcel_absent_from_one_file_is_missing_there(tmp_path, series, names):
    tables = frames(series, names)
    del tables[0][names[40]]
    series[..., 40] = np.nan
    np.testing.assert_array_equal(values_in(save(tmp_path, tables)), series)


def test_columns_headed_by_atlas_index_find_their_place(tmp_path, series):
    tables = [table.drop(columns=41) for table in frames(series, range(1, 101))]
    series[..., 40] = np.nan
    np.testing.assert_array_equal(values_in(save(tmp_path, tables), atlas="Schaefer100-17"), series)


def test_tables_on_their_side_are_turned_by_names_or_by_the_atlas(tmp_path, series, names):
    save(tmp_path, [table.T for table in frames(series, names)], index=True)
    np.testing.assert_array_equal(values_in(tmp_path), series)
    save(tmp_path, [table.T for table in frames(series)], header=False)
    np.testing.assert_array_equal(values_in(tmp_path, atlas="Schaefer100-17"), series)


def test_unknown_names_stay_text_and_have_no_atlas(tmp_path, series):
    names = ["<script>", "$x$", "=cmd()", "../../up", "V1"]
    tables = frames(series[..., :5], names)
    tables[1] = tables[1][names[::-1]]
    cohort = load_timeseries(save(tmp_path, tables), standardize="none")
    assert (cohort.labels, cohort.atlas, cohort.subjects) == (names, None, ["s0", "s1", "s2"])
    np.testing.assert_array_equal(cohort.timeseries, series[..., :5])


def test_columns_beyond_the_atlas_are_left_out_with_a_warning(tmp_path, series, names):
    save(tmp_path, [table.assign(thalamus=table.iloc[:, 0]) for table in frames(series, names)])
    with pytest.warns(FunFMCWarning, match="thalamus"):
        np.testing.assert_array_equal(values_in(tmp_path), series)


def test_names_of_two_versions_give_no_atlas(tmp_path, series, names):
    mixed = names[:50] + list(bundled_table(100, 17)["former_name"][50:])
    with pytest.warns(FunFMCWarning, match="resemble Schaefer's"):
        assert load_timeseries(save(tmp_path, frames(series, mixed))).atlas is None
    with pytest.raises(InputError, match="not those of Schaefer100-17"):
        load_timeseries(tmp_path, atlas="Schaefer100-17")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.rename(columns={"a": "z"}), "among them 'z'"),
        (lambda table: table.set_axis(range(3), axis=1), "no parcel names"),
        (lambda table: table.drop(index=5), "skips from 4 to 6"),
        (lambda table: table.T, "on its side"),
    ],
)
def test_a_file_unlike_the_others_is_named(tmp_path, series, change, message):
    tables = frames(series[..., :3], ["a", "b", "c"])
    tables[2] = change(tables[2])
    with pytest.raises(InputError, match=f"s2.csv .*{message}"):
        load_timeseries(save(tmp_path, tables, index=True))


def test_runs_named_for_one_person_are_joined_and_other_files_are_skipped(tmp_path, series):
    for i, values in enumerate(series):
        np.savetxt(tmp_path / f"sub-{i}_run-10_my_series.txt", values[6:])
        np.save(tmp_path / f"sub-{i}_run-9.npy", values[:6])
    for name in ("participants.tsv", "README.txt", "._sub-0_run-1.txt"):
        (tmp_path / name).write_text("not series")
    np.testing.assert_array_equal(values_in(tmp_path), series)
    np.testing.assert_array_equal(values_in(tmp_path, participants="1", runs=9), series[1:2, :6])


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path, series):
    paths = [tmp_path / folder / "series.txt" for folder in ("b", "a")]
    for path, values in zip(paths, series, strict=False):
        path.parent.mkdir()
        np.savetxt(path, values)
    assert load_timeseries(paths).subjects == ["b", "a"]
    with pytest.raises(InputError, match="given twice"):
        load_timeseries([*paths, paths[0]])


def test_nothing_to_read_is_an_error(tmp_path):
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01" / "sub-01_task-a_desc-confounds_timeseries.tsv").touch()
    (tmp_path / "desc-aseg_dseg.tsv").touch()
    assert not holds_series(tmp_path)
    for source, message in [
        (tmp_path, "no parcel series"),
        (tmp_path / "x", "exist"),
        ([], "No files"),
    ]:
        with pytest.raises(InputError, match=message):
            load_timeseries(source)


def test_one_persons_runs_are_joined(tmp_path, series):
    for run in (1, 2):
        np.savetxt(tmp_path / f"s01_run{run}.txt", series[run])
    np.testing.assert_array_equal(values_in(tmp_path), [np.vstack(series[1:])])
