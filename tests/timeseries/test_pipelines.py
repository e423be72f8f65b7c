import json

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from funfmc_neuro import FunFMCWarning, InputError, load_atlas, load_bids, load_timeseries
from funfmc_neuro._cohort.cohort import store_of
from funfmc_neuro._discovery.selection import Selection
from funfmc_neuro._discovery.series_files import holds_series
from funfmc_neuro._timeseries.load_timeseries import SeriesFiles
from funfmc_neuro.simulation import make_fmriprep_dataset
from tests.timeseries.planted import write_ptseries

GIGA = "seg-Schaefer20187Networks100Parcels_desc-denoiseSimple_timeseries.tsv"


def write(root, subject, ending, content, **options):
    path = root / f"sub-{subject}" / "func" / f"sub-{subject}_task-film_{ending}"
    path.parent.mkdir(parents=True, exist_ok=True)
    if ending.endswith(".json"):
        path.write_text(json.dumps(content))
    else:
        pd.DataFrame(content).to_csv(path, sep="\t", index=False, na_rep="n/a", **options)


@pytest.fixture
def as_4s(as_seven):
    seven, columns = as_seven(100)
    names = [name.removeprefix("7Networks_") for name in seven]
    return lambda values: pd.DataFrame(values[:, columns], columns=names).assign(
        **{f"Cerebellar_Region{i}": values[:, i] for i in range(56)}
    )


@pytest.mark.parametrize("atlas", ["atlas-4S156Parcels", "seg-4S156Parcels_stat-mean"])
@pytest.mark.parametrize("is_interpolated", [False, True])
def test_xcpd_is_reordered_and_its_censored_volumes_return(
    tmp_path, series, as_4s, atlas, is_interpolated
):
    censored = np.zeros((3, 12), dtype=bool)
    censored[0, [0, 5]] = censored[2, 11] = True
    series[..., 7] = np.nan
    for i, (values, flags) in enumerate(zip(series, censored, strict=True)):
        table = as_4s(values if is_interpolated else values[~flags])
        write(tmp_path, i, f"space-fsLR_{atlas}_timeseries.tsv", table)
        write(tmp_path, i, "outliers.tsv", {"framewise_displacement": flags * 1, "exact_5": 1})
        write(
            tmp_path,
            i,
            "motion.tsv",
            {"trans_x": [0.5, 0.1, 0.3], "framewise_displacement": [np.nan, 0.1, 0.3]},
        )
        write(tmp_path, i, "space-fsLR_desc-denoised_bold.json", {"RepetitionTime": 0.8})
        write(tmp_path, i, f"space-fsLR_{atlas}_timeseries.json", {"SamplingFrequency": "TR"})
    cohort = load_timeseries(tmp_path, standardize="none")
    series[censored] = np.nan
    np.testing.assert_array_equal(cohort.timeseries, series)
    assert (cohort.atlas.name, cohort.t_r, cohort.provenance["source"]) == (
        "Schaefer100-17",
        0.8,
        "XCP-D",
    )
    np.testing.assert_allclose(cohort.quality["mean_fd"], 0.2)


def test_outliers_of_another_length_are_refused(tmp_path, series, as_4s):
    write(tmp_path, 0, "seg-4S156Parcels_timeseries.tsv", as_4s(series[0]))
    write(tmp_path, 0, "outliers.tsv", {"framewise_displacement": [1] + [0] * 14})
    with pytest.raises(InputError, match=r"12 volumes, .* keeps 14 of 15"):
        load_timeseries(tmp_path)


def test_xcpd_runs_of_unequal_length_may_lack_dummy_scans(tmp_path, series, as_4s):
    for i, values in enumerate([series[0], series[1, 1:]]):
        write(tmp_path, i, "seg-4S156Parcels_timeseries.tsv", as_4s(values))
        write(tmp_path, i, "outliers.tsv", {"framewise_displacement": [0] * len(values)})
    with pytest.raises(InputError, match="how many volumes XCP-D cut"):
        load_timeseries(tmp_path)
    for i in range(2):
        write(tmp_path, i, "desc-linc_qc.tsv", {"num_dummy_volumes": [2]})
        write(tmp_path, i, "desc-denoised_bold.json", {"RepetitionTime": 2})
    assert load_timeseries(tmp_path).run_lengths == (11,)


def test_old_xcpd_files_take_their_order_from_their_name(tmp_path, series, as_seven):
    for i, values in enumerate(series):
        write(tmp_path, i, "atlas-Schaefer117_timeseries.tsv", values, header=False)
    np.testing.assert_array_equal(load_timeseries(tmp_path, standardize="none").timeseries, series)
    seven = load_timeseries(tmp_path, atlas="Schaefer100-7", standardize="none")
    np.testing.assert_array_equal(seven.timeseries, series[..., as_seven(100)[1]])


def test_one_atlas_and_one_space_are_read_and_joined_copies_are_not(tmp_path, series, as_4s):
    for i, values in enumerate(series):
        for run, part in [("run-1_", values[:6]), ("run-2_", values[6:]), ("", values)]:
            write(
                tmp_path,
                i,
                f"{run}space-MNI152NLin6Asym_seg-4S156Parcels_timeseries.tsv",
                as_4s(part),
            )
            write(tmp_path, i, f"{run}space-fsLR_seg-4S156Parcels_timeseries.tsv", [[0]])
    for i in (*range(3), 9):
        write(tmp_path, i, "run-1_space-fsLR_seg-Gordon_timeseries.tsv", [[0]])
    with pytest.warns(FunFMCWarning, match="sub-9 .has no series in the cohort's atlas"):
        cohort = load_timeseries(tmp_path, atlas="Schaefer100-17", standardize="none")
    np.testing.assert_array_equal(cohort.timeseries, series)
    assert cohort.run_lengths == (6, 6)
    with pytest.raises(InputError, match="4S156Parcels, Gordon, and none for Schaefer200"):
        load_timeseries(tmp_path)


def test_two_denoising_strategies_are_not_chosen_between(tmp_path):
    for desc in ("denoiseSimple", "denoiseAcompcor"):
        write(tmp_path, 0, GIGA.replace("denoiseSimple", desc), [[0]])
    with pytest.raises(InputError, match="denoiseAcompcor, denoiseSimple"):
        load_timeseries(tmp_path)


def write_giga(root, subject, values, scrubbed=0, non_steady=0):
    write(root, subject, GIGA, values)
    sidecar = {
        "NumberOfVolumesDiscardedByMotionScrubbing": scrubbed,
        "NumberOfVolumesDiscardedByNonsteadyStatesDetector": non_steady,
        "SamplingFrequency": 0.5,
    }
    write(root, subject, "desc-denoiseSimple_timeseries.json", sidecar)


def test_giga_connectome_is_reordered_and_aligned_at_the_start(tmp_path, series, as_seven):
    for i, values in enumerate(series):
        write_giga(tmp_path, i, values[i:, as_seven(100)[1]], non_steady=i)
        values[:i] = np.nan
    cohort = load_timeseries(tmp_path, standardize="none")
    np.testing.assert_array_equal(cohort.timeseries, series)
    assert (cohort.atlas.name, cohort.t_r) == ("Schaefer100-17", 2)


def test_a_run_takes_no_count_of_volumes_from_another_runs_sidecar(tmp_path, series):
    write(tmp_path, 0, f"run-1_{GIGA}", series[0])
    sidecar = {"NumberOfVolumesDiscardedByNonsteadyStatesDetector": 3, "SamplingFrequency": 0.5}
    write(tmp_path, 0, "desc-denoiseSimple_timeseries.json", sidecar)
    cohort = load_timeseries(tmp_path)
    assert (cohort.run_lengths, cohort.t_r) == ((12,), 2)


@pytest.mark.parametrize(
    ("n_columns", "scrubbed", "message"),
    [(99, 0, "99 of 100 columns"), (100, 3, "3 volumes scrubbed")],
)
def test_giga_connectome_files_that_cannot_be_aligned_are_refused(
    tmp_path, series, n_columns, scrubbed, message
):
    write_giga(tmp_path, 0, series[0])
    write_giga(tmp_path, 1, series[1, :, :n_columns], scrubbed)
    with pytest.raises(InputError, match=f"sub-1.* {message}"):
        load_timeseries(tmp_path)


@pytest.mark.parametrize(
    ("listing", "selection", "label", "count"),
    [
        ("xcpd_2024_atlas-entity", {}, "atlas-4S256Parcels", 2),
        ("xcpd_2026_seg-entity", {}, "seg-4S256Parcels_den-91k", 1),
        (
            "giga_connectome",
            {"task": "probabilisticclassification", "sessions": "timepoint1"},
            "200Parcels",
            2,
        ),
    ],
)
def test_real_listings(tmp_path, test_data, listing, selection, label, count):
    names = (test_data / "filenames" / f"{listing}.txt").read_text().split()
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    root = next(
        path for path in tmp_path.rglob("sub-*") if path.is_dir() and path.parent.name != "atlases"
    ).parent
    assert holds_series(root)
    plan = SeriesFiles([root], selection=Selection(**selection)).plan
    assert [label in run.files[0].name for run in plan.runs] == [True] * count


def test_our_own_cache_gives_the_cohort_that_wrote_it(tmp_path):
    make_fmriprep_dataset(tmp_path / "in", n_subjects=2, n_times=60)
    atlas = load_atlas(source="bundled")
    expected = load_bids(
        tmp_path / "in", atlas=atlas, standardize="psc", cache_dir=tmp_path / "out"
    )
    assert not holds_series(tmp_path / "in")
    cohort = load_timeseries(tmp_path / "out", standardize="psc")
    np.testing.assert_array_equal(cohort.timeseries, expected.timeseries)
    assert (cohort.subjects, cohort.labels, cohort.t_r) == (
        expected.subjects,
        expected.labels,
        expected.t_r,
    )
    assert cohort.provenance["standardize"] == "psc"
    assert load_timeseries(tmp_path / "out").provenance["standardize"] == "zscore"

    seven = load_timeseries(tmp_path / "out", standardize="psc", atlas="Schaefer200-7")
    ours, reordered = store_of(cohort).runs[0][0], store_of(seven).runs[0][0]
    assert not np.array_equal(ours.scale, reordered.scale)
    np.testing.assert_array_equal(*(np.sort(run.values * run.scale) for run in (ours, reordered)))


def test_a_square_table_of_xcpds_is_upright(tmp_path):
    values = np.random.default_rng(0).normal(size=(100, 100))
    write(tmp_path, 0, "atlas-Schaefer117_timeseries.tsv", values, header=False)
    np.testing.assert_array_equal(
        load_timeseries(tmp_path, standardize="none").timeseries[0], values
    )


def test_the_rest_of_4s_is_kept_on_request_whatever_its_hash(tmp_path, series, as_4s):
    rest = np.random.default_rng(1).normal(size=(3, 12, 56)).round(5)
    for i, values in enumerate(series):
        table = as_4s(values)
        table.iloc[:, 100:] = rest[i]
        write(
            tmp_path,
            i,
            "hash-0a+1b_seg-4S156Parcels_timeseries.tsv",
            table.add_suffix("_hash-0a+1b"),
        )
        write(
            tmp_path, i, "hash-0a+1b_motion.tsv", {"framewise_displacement_hash-0a+1b": [0.25] * 12}
        )
    np.testing.assert_array_equal(load_timeseries(tmp_path, standardize="none").timeseries, series)
    cohort = load_timeseries(tmp_path, standardize="none", extra_parcels="keep")
    np.testing.assert_array_equal(cohort.timeseries, np.dstack([series, rest]))
    assert (cohort.labels[100], cohort.atlas.has_surface) == ("Cerebellar_Region0", True)
    assert list(cohort.quality["mean_fd"]) == [0.25] * 3


GIGA_NAMES = [
    "atlas-Schaefer20187Networks_desc-{}Parcels7Networks{}_timeseries.tsv",
    "seg-Schaefer20187Networks{}Parcels_desc-denoise{}_timeseries.tsv",
    "seg-Schaefer2018{}Parcels7Networks_desc-denoise{}_timeseries.tsv",
]


@pytest.mark.parametrize("name", GIGA_NAMES)
@pytest.mark.parametrize("strategy", ["Simple+gsr", "Scrubbing.5", "Scrubbing.2+gsr"])
def test_each_of_giga_connectomes_names_gives_the_seven_network_order(
    tmp_path, series, as_seven, name, strategy
):
    for i, values in enumerate(series):
        write(tmp_path, i, name.format(100, strategy), values[:, as_seven(100)[1]])
        write(tmp_path, i, name.format(1000, strategy), [[0]])
    options = {"atlas": "Schaefer100-17", "standardize": "none"}
    if strategy.startswith("Scrubbing"):
        with pytest.raises(InputError, match=r"scrubbed.*--timing free"):
            load_timeseries(tmp_path, **options)
        options["timing"] = "free"
    np.testing.assert_array_equal(load_timeseries(tmp_path, **options).timeseries, series)


@pytest.mark.parametrize("scale", [100, 200])
def test_giga_connectomes_real_files(test_data, as_seven, scale):
    folder = test_data / "series" / "giga_connectome"
    stored = np.loadtxt(next(folder.rglob(f"*{scale}Parcels*.tsv")), skiprows=1)
    cohort = load_timeseries(folder, atlas=f"Schaefer{scale}-17", standardize="none")
    assert (cohort.t_r, cohort.provenance["source"]) == (2, "giga_connectome")
    assert np.isnan(cohort.timeseries[0, :5]).all()
    np.testing.assert_array_equal(cohort.timeseries[0, 5:][:, as_seven(scale)[1]], stored)


def test_halfpipes_real_names_ask_for_a_feature(tmp_path, test_data):
    for name in (test_data / "filenames" / "halfpipe.txt").read_text().split():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    study = tmp_path / "data" / "halfpipe"
    with pytest.raises(InputError, match=r"differ in feature-.*cCompCor, motionParameters"):
        SeriesFiles([study]).plan.table()
    plan = SeriesFiles([study], selection=Selection(filters={"feature": "cCompCor"})).plan
    assert [run.sidecars for run in plan.runs] == [(plan.runs[0].files[0].with_suffix(".json"),)]


def test_a_ptseries_is_read_only_where_its_table_is_not(tmp_path, series, as_4s):
    for i, values in enumerate(series):
        write(tmp_path, i, "outliers.tsv", {"framewise_displacement": [1] + [0] * 11})
        name = f"sub-{i}/func/sub-{i}_task-film_space-fsLR_seg-4S156Parcels_timeseries.ptseries.nii"
        write_ptseries(tmp_path / name, as_4s(values[1:]).to_numpy(), list(as_4s(values)))
    series[:, 0] = np.nan
    cohort = load_timeseries(tmp_path, standardize="none")
    np.testing.assert_array_equal(cohort.timeseries, series)
    assert cohort.t_r == 0.8
    for i, values in enumerate(series):
        write(tmp_path, i, "space-fsLR_seg-4S156Parcels_timeseries.tsv", as_4s(-values))
    np.testing.assert_array_equal(load_timeseries(tmp_path, standardize="none").timeseries, -series)


def test_halfpipes_runs_are_put_in_step_by_their_dummy_scans(tmp_path, series):
    for i, values in enumerate(series):
        write(tmp_path, i, "feature-a_atlas-Own_timeseries.tsv", values[i:], header=False)
        sidecar = {"DummyScans": 4 + i, "FDMean": 0.25, "RepetitionTime": 2}
        write(tmp_path, i, "feature-a_atlas-Own_timeseries.json", sidecar)
        values[:i] = np.nan
    cohort = load_timeseries(tmp_path, standardize="none")
    np.testing.assert_array_equal(cohort.timeseries, series)
    assert (cohort.provenance["source"], cohort.quality["mean_fd"][0]) == ("HALFpipe", 0.25)


def test_volumes_that_halfpipe_regressed_out_are_censored(tmp_path, series):
    series[..., 3] = np.nan
    for i, values in enumerate(series):
        kept = ~np.isin(np.arange(12), [i, 7])
        scrubbed = np.where(kept[:, None], values, values[kept].mean(axis=0))
        write(
            tmp_path, i, "feature-a_atlas-Own_timeseries.tsv", scrubbed.astype("f4"), header=False
        )
        values[~kept] = np.nan
    cohort = load_timeseries(tmp_path, standardize="none")
    np.testing.assert_allclose(cohort.timeseries, series, atol=1e-6)


def test_giga_connectomes_unexplained_lengths_are_refused(tmp_path, series):
    for i, values in enumerate([series[0], series[1, 1:]]):
        write(tmp_path, i, GIGA_NAMES[0].format(100, "Simple"), values)
    with pytest.raises(InputError, match="may be out of step"):
        load_timeseries(tmp_path)


def test_abcds_ptseries_are_chosen_by_their_atlas_and_censored_by_its_mask(tmp_path, series):
    for i, values in enumerate(series):
        for atlas, part in [("Gordon2014", values[:, :5]), ("HCP2016", values[:, 5:9])]:
            name = f"sub-{i}_task-rest_bold_atlas-{atlas}_desc-filtered_timeseries.ptseries.nii"
            write_ptseries(tmp_path / f"sub-{i}/func/{name}", part, "abcde"[: part.shape[1]])
        masks = [
            {"FD_threshold": n / 10, "frame_removal": np.arange(12) == n + i} for n in range(6)
        ]
        name = f"sub-{i}/func/sub-{i}_task-rest_desc-filtered_motion_mask.mat"
        savemat(tmp_path / name, {"motion_data": masks})
        values[3 + i] = np.nan
    cohort = load_timeseries(tmp_path, filters={"atlas": "HCP2016"}, standardize="none")
    np.testing.assert_array_equal(cohort.timeseries, series[..., 5:9])
