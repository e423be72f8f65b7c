"""Which axis is time, and which parcel each column is."""

import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from funfmc_neuro import FunFMCWarning, InputError, load_atlas
from funfmc_neuro._timeseries.load_timeseries import SeriesFiles
from tests.timeseries.planted import answers, atlas_of, plant, read, save_all, write_ptseries

SERIES = plant()
LABELS = 2001 + np.arange(14) ** 2
NAMES = [f"area_{letter}" for letter in "abcdefghijklmn"]
FILES = [f"s{i}.txt" for i in range(4)]
ORDERS = [np.random.default_rng(i).permutation(14) for i in range(4)]


@pytest.fixture
def atlas(tmp_path_factory):
    return atlas_of(tmp_path_factory.mktemp("atlas") / "own.nii.gz", LABELS)


def write_each(folder, write, extension="txt"):
    """Write each subject with its columns in an order of its own."""
    for i, order in enumerate(ORDERS):
        write(folder / f"s{i}.{extension}", SERIES[i][:, order], order)
    return folder


def afni(path, values, order, lead="{0}\t{1}[?]\t", top="File\tSub-brick\t"):
    rows = ["\t".join(map("{:f}".format, row)) for row in values.tolist()]
    rows = [lead.format("errts+tlrc", t) + row for t, row in enumerate(rows)]
    path.write_text("\n".join([top + "\t".join(f"Mean_{n}  " for n in LABELS[order]), *rows]))


def headed(form, separator="\t", comments=""):
    def write(path, values, order):
        header = separator.join(map(form.format, LABELS[order]))
        np.savetxt(path, values, "%.4f", separator, header=header, comments=comments)

    return write


@pytest.mark.parametrize(
    "write",
    [
        headed("#{}"),
        headed("{}"),
        headed("{}.0", ","),
        headed("X{}", ","),
        headed("CC_{:05}"),
        headed("Mean_{}", ",", "# 3dROIstats -mask atlas.nii\n#"),
        afni,
        lambda *run: afni(*run, lead="{0}[{1}]\t{1}\t"),
        lambda *run: afni(*run, lead="#{0}\t{1}[?]\n\t", top="#File\tSub-brick\n#\t"),
        lambda *run: afni(*run, lead="#{0}\t{1}[?]\n\t\t\t", top="#File\tSub-brick\n\t\t#\t"),
        lambda *run: afni(*run, lead="{0}_{1}[?]\t\t\t", top="name\t\t\t"),
        lambda path, values, order: np.savetxt(path, np.vstack([LABELS[order], values])),
        lambda path, values, order: np.savetxt(path, np.c_[LABELS[order], values.T], "%.4f"),
        lambda path, values, order: pd.DataFrame(values.T, LABELS[order]).to_csv(path),
    ],
)
def test_label_numbers_are_matched_to_the_atlas(tmp_path, atlas, write):
    cohort = read(write_each(tmp_path, write), atlas=atlas)
    assert_array_equal(cohort.timeseries, SERIES)
    assert answers(cohort, "parcels") == ["name"]


def test_afnis_quiet_and_labelled_forms_are_read(tmp_path):
    save_all(tmp_path / "quiet", FILES, SERIES)
    for path, values in zip(sorted((tmp_path / "quiet").iterdir()), SERIES, strict=True):
        np.savetxt(path, values, "\t%f" * 14)
    assert_array_equal(read(tmp_path / "quiet").timeseries, SERIES)
    header = " ".join(f"Mean_{name}" for name in NAMES)
    assert read(save_all(tmp_path / "named", FILES, SERIES, header=header)).labels == NAMES


def test_only_the_means_of_afnis_statistics_are_read(tmp_path):
    header = "\t".join(f"{kind}_{n}" for n in LABELS for kind in ("Mean", "NZMean", "Sigma"))
    values = np.stack([SERIES, SERIES + 1, plant(seed=1)], axis=-1).reshape(4, 40, -1)
    save_all(tmp_path, FILES, values, header=header, delimiter="\t", comments="")
    assert_array_equal(read(tmp_path).timeseries, SERIES)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "words", [["s01"] * 40, ["rest", None, "2back", "0back"] * 10, ["2020-01-31"] * 40]
)
def test_columns_of_words_at_either_end_are_no_parcels(tmp_path, header, words):
    for i, values in enumerate(SERIES):
        table = pd.DataFrame(values, columns=NAMES).assign(condition=words, note="ok")
        table.insert(0, "block", ["first", "second"] * 20)
        table.to_csv(tmp_path / f"s{i}.csv", index=False, header=header)
    assert_array_equal(read(tmp_path).timeseries, SERIES)


@pytest.mark.parametrize("other", ["SessionNumber", "White Matter_2", "csf", "run", "subject_id"])
def test_columns_that_are_no_parcels_are_not_fitted(tmp_path, other):
    save_all(tmp_path, FILES, SERIES, header=",".join([other, *NAMES[1:]]), delimiter=",")
    with pytest.raises(InputError, match=f"no parcels: {other}.*--columns"):
        read(tmp_path)
    assert_array_equal(read(tmp_path, columns="2-14").timeseries, SERIES[..., 1:])


@pytest.mark.parametrize("n_times", [12, 101])
def test_a_background_without_a_column_names_none(tmp_path, names, n_times):
    series, labels = np.random.default_rng(0).normal(size=(3, n_times, 100)), ["Background", *names]
    np.savez(tmp_path / "a.npz", timeseries=series, labels=labels)
    np.save(tmp_path / "a.npy", series)
    for cohort in (read(tmp_path / "a.npz"), read(tmp_path / "a.npy", column_names=labels)):
        assert cohort.labels == names
        assert_array_equal(cohort.timeseries, series)
    with pytest.raises(InputError, match="likely shifted"):
        read(tmp_path / "a.npy", column_names=labels[:100])


@pytest.mark.parametrize(
    "name",
    [
        "sub-{}_atlas-Schaefer2018p100n17_timeseries.1D",
        "sub-{}_atlas-Schaefer2018100Parcels17NetworksOrder_timeseries.1D",
        "sub-{}_seg-Schaefer2018100Parcels17Networks_timeseries.tsv",
    ],
)
def test_the_user_stands_over_the_atlas_in_a_files_name(tmp_path, series, as_seven, name):
    save_all(tmp_path, map(name.format, range(3)), series := series.round(4))
    seven, columns = as_seven(100)
    assert read(tmp_path).atlas.name == "Schaefer100-17"
    for options in ({"atlas": "Schaefer100-7"}, {"atlas": "Schaefer100-7", "column_names": seven}):
        assert_array_equal(read(tmp_path, **options).timeseries, series)
    for_model = SeriesFiles(
        [tmp_path], load_atlas("Schaefer100-7"), standardize="none", is_models_atlas=True
    )
    assert_array_equal(for_model.cohort().timeseries, series[..., columns])


def test_templateflows_name_of_an_older_order_is_not_trusted(tmp_path):
    name = "sub-1_atlas-Schaefer2018500Parcels17Networks_timeseries.1D"
    save_all(tmp_path, [name], plant(1, 5, 500))
    with pytest.raises(InputError, match=r"before September 2019.*--atlas-file"):
        read(tmp_path)
    assert read(tmp_path, atlas="Schaefer500-17").atlas.name == "Schaefer500-17"


def test_a_label_that_one_file_lacks_is_missing_there_and_other_labels_are_refused(tmp_path, atlas):
    write_each(tmp_path, headed("#{}"))
    headed("#{}")(tmp_path / "s0.txt", SERIES[0][:, 1:], np.arange(1, 14))
    assert_array_equal(read(tmp_path, atlas=atlas).timeseries[..., 1:], SERIES[..., 1:])
    headed("#1{}")(tmp_path / "s1.txt", SERIES[1], np.arange(14))
    with pytest.raises(InputError, match=r"s1.txt names .*'#12001'"):
        read(tmp_path, atlas=atlas)


@pytest.mark.parametrize(
    "options",
    [
        lambda names: {"header": ",".join(names)},
        lambda names: {"header": " ".join(names), "delimiter": ","},
        lambda names: {"header": "\t".join(names), "delimiter": ";", "comments": ""},
        lambda names: {"header": ", ".join(names) + "\nTR 2 s"},
        lambda names: {"header": "columns: " + ",".join(names)},
        lambda names: {"header": str(names)},
    ],
)
def test_a_header_is_found_whatever_its_separator(tmp_path, options):
    def write(path, values, order):
        np.savetxt(path, values, "%.4f", **options([NAMES[i] for i in order]))

    cohort = read(write_each(tmp_path, write))
    assert_array_equal(cohort.timeseries, SERIES[..., [NAMES.index(n) for n in cohort.labels]])


def test_a_list_of_names_that_does_not_fit_is_not_dropped_in_silence(tmp_path):
    header = ",".join(f"area_{i}x" for i in range(21))
    save_all(tmp_path, FILES, plant(n_parcels=20), header=header)
    with pytest.raises(InputError, match="20 columns under a line of 21 names"):
        read(tmp_path)


def test_formats_that_fix_the_layout_need_no_atlas(tmp_path):
    def netts(path, values, order):
        np.savetxt(path, np.c_[LABELS[order], values.T], ["%d"] + ["%.4f"] * 40, "\t")

    def biobank(path, values, order):
        table = pd.DataFrame(values.T, [NAMES[i] for i in order])
        table.add_prefix("timepoint_").to_csv(path, index_label="label_name")

    for extension, write, basis in [("netts", netts, "format"), ("csv.gz", biobank, "name")]:
        (folder := tmp_path / extension).mkdir()
        cohort = read(write_each(folder, write, extension))
        assert_array_equal(cohort.timeseries, SERIES[..., ORDERS[0]])
        assert answers(cohort, "axis") == [basis]


def test_the_time_axis_is_asked_for_and_taken(tmp_path):
    turned = SERIES.transpose(0, 2, 1)
    np.save(tmp_path / "all.npy", turned)
    for source in (tmp_path / "all.npy", save_all(tmp_path / "in", FILES, turned)):
        with pytest.raises(InputError, match="--time-axis"):
            read(source)
        cohort = read(source, time_axis="columns")
        assert_array_equal(cohort.timeseries, SERIES)
        assert answers(cohort, "axis") == ["option"]
    save_all(tmp_path / "in", FILES[:1], turned[:1, :, :38])
    with pytest.raises(InputError, match="--time-axis columns"):
        read(tmp_path / "in")


def test_the_time_axis_settles_a_square_table_and_cannot_overrule_the_atlas(tmp_path, atlas):
    square = SERIES[:, :14]
    save_all(tmp_path, FILES, square.transpose(0, 2, 1))
    with pytest.raises(InputError, match=r"more than one axis.*--time-axis"):
        read(tmp_path, atlas=atlas)
    assert_array_equal(read(tmp_path, atlas=atlas, time_axis="columns").timeseries, square)
    with pytest.raises(InputError, match=r"40 unnamed parcels where own has 14.*--time-axis rows"):
        read(save_all(tmp_path, FILES, SERIES), atlas=atlas, time_axis="columns")


@pytest.mark.parametrize("columns", ["1-3, 9", [1, 2, 3, 9], np.array([1, 2, 3, 9])])
@pytest.mark.parametrize("names", [NAMES, [NAMES[i] for i in (0, 1, 2, 8)]])
def test_columns_are_chosen_and_named(tmp_path, columns, names):
    cohort = read(save_all(tmp_path, FILES, SERIES), columns=columns, column_names=names)
    assert cohort.labels == ["area_a", "area_b", "area_c", "area_i"]
    assert_array_equal(cohort.timeseries, SERIES[..., [0, 1, 2, 8]])


@pytest.mark.parametrize(
    "form",
    [
        "\n".join,
        ",".join,
        lambda names: "index\tname\n" + "".join(f"{i + 1}\t{names[i]}\n" for i in range(100)[::-1]),
        lambda names: "".join(f"{i} {n} 1 2 3 0\n" for i, n in enumerate(["Background", *names])),
    ],
)
def test_names_from_a_file_reveal_the_atlas_and_its_order(tmp_path, series, as_seven, form):
    seven, columns = as_seven(100)
    np.save(tmp_path / "all.npy", series[..., columns])
    (tmp_path / "names.txt").write_text(form(seven))
    cohort = read(tmp_path / "all.npy", column_names=tmp_path / "names.txt", atlas="Schaefer100-17")
    assert_array_equal(cohort.timeseries, series)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": range(3)}, "count from 1"),
        ({"columns": "3-1"}, "count from 1"),
        ({"columns": "1-3,2"}, "only once"),
        ({"columns": "1-15"}, "asks for column 15"),
        ({"column_names": NAMES[:3], "columns": "1-4"}, "4 columns to name"),
        ({"column_names": [name.upper() for name in NAMES]}, "names its own columns"),
        ({"time_axis": 0}, "'rows' or 'columns'"),
        ({"extra_parcels": True}, "'drop' or 'keep'"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(save_all(tmp_path, FILES, SERIES, header=" ".join(NAMES)), **options)


def write_indexed(folder, indices):
    for i, index in enumerate(indices):
        pd.DataFrame(SERIES[i][-len(index) :], index, NAMES).to_csv(folder / f"s{i}.csv")
    return folder


@pytest.mark.parametrize("index", [np.arange(40), np.arange(5, 45), 0.4 + 0.8 * np.arange(40)])
def test_a_file_whose_index_starts_late_is_put_in_step(tmp_path, index):
    expected = SERIES.copy()
    expected[0, :3] = expected[2, :1] = np.nan
    cohort = read(write_indexed(tmp_path, [index[3:], index, index[1:], index]))
    assert_array_equal(cohort.timeseries, expected)


def test_an_index_that_runs_on_between_people_moves_nothing(tmp_path):
    assert_array_equal(
        read(write_indexed(tmp_path, np.arange(160).reshape(4, 40))).timeseries, SERIES
    )


def test_rows_out_of_order_or_cut_out_are_not_read_as_consecutive(tmp_path):
    with pytest.raises(InputError, match="not in the order of time"):
        read(write_indexed(tmp_path, [sorted(range(40), key=str)] * 4))
    cohort = read(write_indexed(tmp_path, [np.delete(np.arange(42), [7, 8])] * 4), timing="free")
    assert_array_equal(cohort.timeseries, np.insert(SERIES, [7, 7], np.nan, axis=1))


def test_ptseries_bring_their_names_and_repetition_time(tmp_path):
    def write(path, values, order):
        write_ptseries(path, values, [NAMES[i] for i in order])
        with path.open("r+b") as stream:  # a pixdim of zeros, as older Workbench wrote
            stream.seek(104)
            stream.write(bytes(64))

    cohort = read(write_each(tmp_path, write, "ptseries.nii"))
    assert (cohort.subjects[0], cohort.labels[0], cohort.t_r) == ("s0", NAMES[ORDERS[0][0]], 0.8)
    assert_array_equal(cohort.timeseries, SERIES[..., ORDERS[0]])


def test_the_real_ptseries_is_schaefer_with_its_subcortex(test_data):
    path = test_data / "series" / "rapidtide.ptseries.nii"
    image = nib.load(path)
    cohort = read(path)
    assert (cohort.atlas.name, cohort.t_r) == ("Schaefer400-17+aseg", 0.72)
    assert_array_equal(cohort.timeseries[0], image.get_fdata())
    thalamus = cohort.atlas.parcels.iloc[list(image.header.get_axis(1).name).index("THALAMUS_LEFT")]
    assert ("thalamus" in thalamus["name"].lower(), thalamus["hemisphere"]) == (True, "L")
    with pytest.warns(FunFMCWarning, match="--extra-parcels keep"):
        assert_array_equal(
            read(path, atlas="Schaefer400-17").timeseries, cohort.timeseries[..., :400]
        )


def cells(items):
    row = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        row[0, i] = item
    return row


def save_v73(path, variables):
    with h5py.File(path, "w") as file:
        for name, row in variables.items():
            references = []
            for i, cell in enumerate(row[0]):
                is_text = isinstance(cell, str)
                values = np.array([[*map(ord, cell)]], "u2") if is_text else np.atleast_2d(cell)
                dataset = file.create_dataset(f"#refs#/{name}{i}", data=values.T)
                dataset.attrs["MATLAB_class"] = b"char" if is_text else b"double"
                references.append([dataset.ref])
            file.create_dataset(name, data=references, dtype=h5py.ref_dtype)


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_conns_regions_are_read_without_its_tissues_and_covariates(tmp_path, save):
    for i, values in enumerate(SERIES):
        names = ["Grey Matter", "White Matter", *NAMES, "pulse", "Effect of rest"]
        data = [values[:, :1], values[:, :5], *values.T[..., None], values[:, :2], np.ones((40, 1))]
        places = [np.zeros(3)] * 16 + [np.full(3, np.nan)] * 2
        variables = {"data": cells(data), "names": cells(names), "xyz": cells(places)}
        for condition in (0, 1):
            save(tmp_path / f"ROI_Subject00{i}_Condition00{condition}.mat", variables)
        savemat(tmp_path / f"vvPCeig_Subject00{i}_Condition001.mat", {"D": values[:, :1]})
    with pytest.warns(FunFMCWarning, match=r"CONN repeats|working file"):
        cohort = read(tmp_path)
    assert cohort.labels == NAMES
    assert_array_equal(cohort.timeseries, SERIES)


def test_one_of_conns_atlases_is_read_and_only_after_denoising(tmp_path, series, names):
    labels = [*(f"networks.n{i}" for i in range(8)), *(f"own.{name}" for name in names)]
    for i, values in enumerate(series):
        data = cells([*(values[:, :8] + values[:, 8:16]).T[..., None], *values.T[..., None]])
        path = tmp_path / f"ROI_Subject00{i}_Condition000.mat"
        savemat(path, {"data": data, "names": cells(labels)})
    with pytest.raises(InputError, match=r"networks \(1-8\), own \(9-108\)"):
        read(tmp_path)
    for options in ({"atlas": "Schaefer100-17"}, {"columns": "9-108"}):
        assert_array_equal(read(tmp_path, **options).timeseries, series)
    with pytest.raises(InputError, match="before denoising"):
        read(path.rename(tmp_path / "ROI_Subject001_Session001.mat"))


@pytest.mark.parametrize("shape", [(40, 1), (1, 40)])
def test_cells_of_single_series_are_never_people(tmp_path, shape):
    for i, values in enumerate(SERIES):
        savemat(tmp_path / f"s{i}.mat", {"rois": cells([own.reshape(shape) for own in values.T])})
    assert_array_equal(read(tmp_path).timeseries, SERIES)


@pytest.mark.parametrize("subcortex", ["aseg", "TianS1"])
def test_subcortical_columns_find_their_place_by_name(tmp_path, as_seven, subcortex):
    seven, columns = as_seven(100)
    deep = list(load_atlas(f"Schaefer100-17+{subcortex}").parcels["name"][100:])
    series = np.random.default_rng(0).normal(size=(3, 12, 100 + len(deep)))
    stored = np.dstack([series[..., :99:-1], series[..., columns]])
    np.savez(tmp_path / "a.npz", timeseries=stored, labels=deep[::-1] + seven)
    assert read(tmp_path / "a.npz").atlas.name == f"Schaefer100-7+{subcortex}"
    assert_array_equal(
        read(tmp_path / "a.npz", atlas=f"Schaefer100-17+{subcortex}").timeseries, series
    )
    with pytest.raises(InputError, match=r"not those of Schaefer100-17\+TianS2"):
        read(tmp_path / "a.npz", atlas="Schaefer100-17+TianS2")
