import itertools
import pathlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.stats import zscore

from funfmc_neuro import InputError, load_timeseries
from funfmc_neuro._timeseries import table

SUBJECTS = ["sub-10", "sub-2", "sub-é"]


def save_mat73(path, **variables):
    """Write HDF5 as MATLAB does: axes reversed, text as UTF-16 codes, and cells as references."""

    def store(group, name, value):
        if isinstance(value, list):
            cells = [
                store(file.require_group("#refs#"), f"{name}{i}", v) for i, v in enumerate(value)
            ]
            data, kind = np.array([[cell.ref for cell in cells]], dtype=h5py.ref_dtype), b"cell"
        elif isinstance(value, str):
            data, kind = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None], b"char"
        else:
            data, kind = np.atleast_2d(value).T, b"double"
        dataset = group.create_dataset(name, data=data, compression="gzip")
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)


def save_cells(path, **variables):
    for name, value in variables.items():
        if isinstance(value, list):
            variables[name] = np.empty(len(value), dtype=object)
            for i, cell in enumerate(value):
                variables[name][i] = cell
    savemat(path, variables, do_compression=True)


def save_fortran(path, timeseries, **details):
    np.savez(path, timeseries=np.asfortranarray(timeseries, ">f8"), **details)


FORMATS = {
    "npz": (".npz", np.savez),
    "compressed npz": (".npz", np.savez_compressed),
    "Fortran npz": (".npz", save_fortran),
    "mat with padded text": (".mat", lambda path, **variables: savemat(path, variables)),
    "mat with cells": (".mat", save_cells),
    "mat 7.3": (".mat", save_mat73),
}


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_every_format_and_order_of_axes_gives_one_cohort(
    tmp_path, monkeypatch, series, names, kind, axes
):
    monkeypatch.setattr(table, "_BLOCK_BYTES", 2 * series[0].nbytes)
    extension, save = FORMATS[kind]
    path = tmp_path / f"a{extension}"
    save(
        path,
        timeseries=series.transpose(axes),
        labels=names,
        subjects=SUBJECTS,
        t_r=np.float32(0.8),
    )
    cohort = load_timeseries(path, standardize="none")
    np.testing.assert_array_equal(cohort.timeseries, series)
    assert (cohort.subjects, cohort.labels, cohort.t_r) == (SUBJECTS, names, 0.8)
    assert cohort.atlas.name == "Schaefer100-17"


@pytest.mark.parametrize("save", [save_cells, save_mat73])
def test_a_cell_for_each_subject_may_differ_in_length(tmp_path, series, save):
    save(tmp_path / "a.mat", data=[series[0], series[1], series[2, :11]])
    cohort = load_timeseries(tmp_path / "a.mat", standardize="none")
    np.testing.assert_array_equal(cohort.timeseries, series[:, :11])


def test_unnamed_columns_get_an_atlas_only_when_asked(tmp_path, series, names):
    np.save(tmp_path / "a.npy", series)
    bare = load_timeseries(tmp_path / "a.npy")
    assert (bare.atlas, bare.labels[0], bare.subjects[0]) == (None, "parcel_1", "subject_1")
    np.testing.assert_allclose(bare.timeseries, zscore(series, axis=1, ddof=1))
    named = load_timeseries(tmp_path / "a.npy", atlas="Schaefer100-17", t_r=2)
    assert (named.labels, named.t_r) == (names, 2)
    np.testing.assert_array_equal(named.timeseries, bare.timeseries)


def test_axes_that_only_the_atlas_reveals_are_asked_for(tmp_path, series):
    np.save(tmp_path / "a.npy", series.transpose(0, 2, 1))
    options = {"atlas": "Schaefer100-17", "standardize": "none"}
    with pytest.raises(InputError, match=r"read as 3 subjects.*--time-axis columns"):
        load_timeseries(tmp_path / "a.npy", **options)
    cohort = load_timeseries(tmp_path / "a.npy", time_axis="columns", **options)
    np.testing.assert_array_equal(cohort.timeseries, series)


@pytest.mark.parametrize("shape", [(3, 100, 100), (3, 12, 99), (12, 100, 3), (2, 2, 2, 100)])
def test_an_unclear_shape_is_shown(tmp_path, shape):
    np.save(tmp_path / "a.npy", np.ones(shape))
    with pytest.raises(InputError) as error:
        load_timeseries(tmp_path / "a.npy", atlas="Schaefer100-17")
    assert str(shape) in str(error.value)


def test_the_seven_network_order_is_kept_or_converted_but_never_relabelled(
    tmp_path, series, as_seven
):
    seven, columns = as_seven(100)
    np.savez(tmp_path / "a.npz", timeseries=series[..., columns], labels=seven)
    kept = load_timeseries(tmp_path / "a.npz", standardize="none")
    assert kept.labels == seven
    np.testing.assert_array_equal(kept.timeseries, series[..., columns])
    converted = load_timeseries(tmp_path / "a.npz", atlas="Schaefer100-17", standardize="none")
    np.testing.assert_array_equal(converted.timeseries, series)
    with pytest.raises(InputError, match="Schaefer100-7, which are not those of Schaefer200-7"):
        load_timeseries(tmp_path / "a.npz", atlas="Schaefer200-7")


def test_subjects_are_selected_within_a_file(tmp_path, series):
    np.savez_compressed(tmp_path / "a.npz", timeseries=series, subjects=SUBJECTS)
    cohort = load_timeseries(tmp_path / "a.npz", participants=["2", "sub-10"], standardize="none")
    np.testing.assert_array_equal(cohort.timeseries, series[:2])
    with pytest.raises(InputError, match="sub-7"):
        load_timeseries(tmp_path / "a.npz", participants=["2", "7"])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"labels": ["a"] * 100}, "'a' more than once"),
        ({"labels": ["a", "b"]}, "no axis fits the 2 parcels"),
        ({"subjects": ["a", "b"]}, "names 2 subjects"),
        ({"subjects": ["a", "b", "a"]}, "the same run of a"),
        ({"t_r": [2, 2, 0.8]}, "mixes repetition times.*--timing free"),
        ({"t_r": [2, 0.8]}, "one repetition time"),
        ({"t_r": -1}, "one repetition time"),
        ({"timeseries": np.ones((3, 4, 5), complex)}, "real numbers"),
    ],
)
def test_details_that_do_not_fit_are_refused(tmp_path, series, variables, message):
    np.savez(tmp_path / "a.npz", **{"timeseries": series} | variables)
    with pytest.raises(InputError, match=message):
        load_timeseries(tmp_path / "a.npz")


def test_one_of_several_arrays_is_not_picked(tmp_path, series):
    np.savez(tmp_path / "a.npz", rest=series, film=series)
    with pytest.raises(InputError, match=r"rest .* film .*'timeseries'"):
        load_timeseries(tmp_path / "a.npz")


@pytest.mark.parametrize("key", ["timeseries", "labels"])
def test_a_pickle_is_refused_without_running(tmp_path, series, key):
    class Toucher:
        def __reduce__(self):
            return pathlib.Path.touch, (tmp_path / "ran",)

    np.savez(tmp_path / "a.npz", **{"timeseries": series, key: np.array([Toucher()])})
    with pytest.raises(InputError, match="pickled"):
        load_timeseries(tmp_path / "a.npz")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("kind", FORMATS)
def test_a_truncated_file_is_named(tmp_path, series, kind):
    extension, save = FORMATS[kind]
    path = tmp_path / f"a{extension}"
    save(path, timeseries=series)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match=path.name):
        load_timeseries(path)


def test_a_flipped_bit_in_an_archive_is_noticed(tmp_path, series):
    np.savez(tmp_path / "a.npz", timeseries=series)
    content = bytearray((tmp_path / "a.npz").read_bytes())
    content[15_000] ^= 1
    (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(InputError, match="CRC"):
        load_timeseries(tmp_path / "a.npz")


def test_the_film_cohort_is_recognised_and_z_scored(test_data):
    cohort = load_timeseries(test_data / "cohorts" / "song_movie.npz")
    with np.load(test_data / "cohorts" / "song_movie.npz") as file:
        expected = zscore(file["timeseries"][-1].astype(float), ddof=1)
    assert (cohort.timeseries.shape, cohort.t_r) == ((27, 1465, 200), 1)
    assert cohort.atlas.name == "Schaefer200-17"
    np.testing.assert_allclose(cohort.timeseries[-1], expected, atol=1e-6)


def test_the_rest_cohort_loses_only_the_subject_with_a_constant_parcel(test_data):
    cohort = load_timeseries(test_data / "cohorts" / "cni_rest.npz")
    assert (cohort.timeseries.shape, cohort.atlas) == ((456, 122, 200), None)
    assert list(cohort.exclusions["name"]) == ["sub-236"]
    np.testing.assert_allclose(cohort.timeseries.std(axis=1, ddof=1), 1, rtol=1e-5)
    with pytest.raises(InputError, match="CC200_001"):
        load_timeseries(test_data / "cohorts" / "cni_rest.npz", atlas="Schaefer200-17")


def test_files_of_several_subjects_are_joined_only_by_name(tmp_path, series):
    for run, part in enumerate(np.split(series, 2, axis=1)):
        np.savez(tmp_path / f"run-{run}.npz", timeseries=part, subjects=SUBJECTS)
    np.testing.assert_array_equal(load_timeseries(tmp_path, standardize="none").timeseries, series)
    paths = [tmp_path / "a.npy", tmp_path / "b.npy"]
    for path, own in zip(paths, [series, series[:, ::-1]], strict=True):
        np.save(path, own)
    with pytest.raises(InputError, match=r"different people.*--accept assumed"):
        load_timeseries(paths)


def test_names_stay_text_that_any_output_can_hold(tmp_path, series):
    labels = ["=1+1", "../<b>$x$", "a\tb\nc", "\udc80\x1b"]
    np.savez(tmp_path / "a.npz", timeseries=series[..., :4], labels=labels)
    assert load_timeseries(tmp_path / "a.npz").labels == [*labels[:2], "a b c", "\ufffd\ufffd"]
