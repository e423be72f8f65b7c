import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.signal import clean
from numpy.testing import assert_allclose, assert_array_equal

from funfmc_neuro import FunFMCWarning, InputError
from funfmc_neuro._app.analysis import Analysis
from funfmc_neuro._app.inputs import ImageInput
from funfmc_neuro._extraction.assembly import _warn_of_flagged_version
from funfmc_neuro._extraction.cache import cached_provenance, read_cached_run
from funfmc_neuro._extraction.denoise import cosine_drifts
from funfmc_neuro._extraction.steps import Settings
from tests.extraction.images import paint, write_nifti
from tests.extraction.study import BOLD, CONFOUNDS, MOTION, SPACE, place, write_run

STEM = "sub-1_task-a"


def residuals(series, confounds):
    return clean(series, confounds=confounds.to_numpy(), detrend=False, standardize="zscore_sample")


def test_the_mean_of_compcors_mask_is_no_component(root, load):
    components = [f"{kind}_comp_cor_0{i}" for kind in "at" for i in range(6)]
    noise = np.random.default_rng(0).normal(size=(13, 60))
    series, table = write_run(
        root, STEM, **dict(zip(["tcompcor", *components], noise, strict=True))
    )
    cohort = load(denoise_strategy="compcor12")
    assert_allclose(cohort.timeseries[0], residuals(series, table[components]), atol=1e-3)
    assert load(confounds=["tcompcor"]).provenance["confounds"] == ["tcompcor"]


def test_named_confounds_are_regressed_from_an_aroma_image(root, load):
    series, table = write_run(root, STEM, bold=f"{SPACE}_desc-smoothAROMAnonaggr_bold.nii.gz")
    cohort = load(confounds=["csf", "white_matter"])
    expected = residuals(series, table[["csf", "white_matter"]])
    assert_allclose(cohort.timeseries[0], expected, atol=1e-3)
    assert cohort.provenance["denoise_strategy"] == "custom"


@pytest.mark.parametrize("desc", ["smoothAROMAnonaggr", "nonaggrDenoised"])
def test_a_strategy_takes_all_but_motion_from_an_aroma_image(root, load, desc):
    bold = f"{SPACE}_desc-{desc}_bold.nii.gz"
    series, table = write_run(root, STEM, bold=bold, **cosine_drifts(60, 2))
    cohort = load(filters={"desc": desc})
    expected = residuals(series, table[["cosine00", "csf", "white_matter"]])
    assert_allclose(cohort.timeseries[0], expected, atol=1e-3)
    assert cohort.provenance["denoised_images"] == desc


@pytest.mark.parametrize("options", [{"denoise_strategy": "compcor"}, {"confounds": ["csf"]}])
def test_a_chosen_regression_is_never_skipped_on_a_denoised_image(root, load, options):
    write_run(root, STEM, bold=f"{SPACE}_desc-denoised_bold.nii.gz")
    place(root, f"{STEM}_{CONFOUNDS}").unlink()
    with pytest.raises(InputError, match="has no confounds file"):
        load(**options)


@pytest.mark.parametrize(
    ("desc", "options"),
    [
        ("smoothAROMAnonaggr", {}),
        ("preproc", {"denoise_strategy": "none"}),
        ("preproc", {"dummy_scans": 1}),
        ("preproc", {"confounds": ["csf"], "dummy_scans": 0}),
    ],
)
def test_volumes_that_are_not_steady_are_always_censored(root, load, desc, options):
    flags = {f"non_steady_state_outlier0{i}": 1 * (np.arange(60) == i) for i in range(3)}
    write_run(root, STEM, bold=f"{SPACE}_desc-{desc}_bold.nii.gz", **flags)
    assert np.flatnonzero(np.isnan(load(**options).timeseries[0, :, 0])).tolist() == [0, 1, 2]


def test_an_image_that_was_trimmed_needs_no_table_under_no_strategy(root, load_raw):
    series, _ = write_run(root, STEM, non_steady_state_outlier00=1 * (np.arange(60) == 0))
    write_nifti(place(root, f"{STEM}_{BOLD}"), paint(series[4:]))
    with pytest.warns(FunFMCWarning, match="has 60 rows, and its image has 56"):
        assert_allclose(load_raw().timeseries[0], series[4:])


@pytest.mark.parametrize("name", ["a_comp_cor_00", "w_comp_cor_00", "t_comp_cor_00"])
def test_named_components_bring_their_cosines(root, load, name):
    write_run(root, STEM, **{name: np.sin(np.arange(60))}, **cosine_drifts(60, 2))
    assert load(confounds=[name]).provenance["confounds"] == [name, "cosine00"]


@pytest.mark.parametrize("options", [{}, {"confounds": ["column_*"]}])
def test_a_plain_matrix_gets_nilearns_drift_terms(root, load, options):
    series, table = write_run(root, STEM, 100)
    np.savetxt(place(root, f"{STEM}_{CONFOUNDS}"), table[MOTION])
    drifts = make_first_level_design_matrix(2.0 * np.arange(100), high_pass=1 / 128)
    design = table[MOTION].join(drifts.reset_index(drop=True).drop(columns="constant"))
    assert_allclose(load(**options).timeseries[0], residuals(series, design), atol=1e-3)


def test_an_empty_mask_is_named_as_the_cause(root, load):
    write_run(root, STEM, csf=np.nan)
    with pytest.raises(InputError, match=r"only n/a in column 'csf'.*mask holds no voxel"):
        load()


@pytest.mark.filterwarnings("ignore:.*Censored as blank")
@pytest.mark.parametrize("options", [{}, {"fd_thresh": 0.5}])
@pytest.mark.parametrize("blank", [[57, 58, 59], [20]])
def test_mean_displacement_leaves_out_volumes_that_show_no_head(root, load, options, blank):
    displacement = np.full(61, 0.1)
    displacement[[*blank, blank[-1] + 1]] = 20
    series, _ = write_run(root, STEM, framewise_displacement=displacement[:60])
    series[blank] /= 100
    write_nifti(place(root, f"{STEM}_{BOLD}"), paint(series))
    assert load(**options).participants["mean_fd"].tolist() == pytest.approx([0.1])


@pytest.mark.parametrize(
    ("version", "faults"),
    [
        *[(own, ["phase-difference"]) for own in ("1.1.4", "1.4.1rc2", "1.5.9", "20.1.0rc1")],
        *[(own, ["orientation"]) for own in ("20.1.0", "20.1.3", "20.2.1+0.gabc")],
        *[(own, []) for own in ("1.5.10", "20.0.7", "20.2.7", "21.0.0", "unknown")],
        ("20.0.1", ["phase-difference", "CIFTI"]),
    ],
)
def test_a_flagged_fmriprep_is_named_even_behind_xcpd(root, version, faults, recwarn):
    pipelines = [{"Name": "XCP-D", "Version": "1.0.0"}, {"Name": "fMRIPrep", "Version": version}]
    (root / "dataset_description.json").write_text(json.dumps({"GeneratedBy": pipelines}))
    notes = _warn_of_flagged_version(root)
    assert len(recwarn) == len(faults)
    assert all(fault in note for fault, note in zip(faults, notes, strict=True))


@pytest.mark.parametrize("factor", [0, 0.01, 50])
def test_a_bad_volume_is_censored_before_the_regression(root, load, factor):
    series, table = write_run(root, STEM)
    series[17] *= factor
    write_nifti(place(root, f"{STEM}_{BOLD}"), paint(series), t_r=2.0)
    with pytest.warns(FunFMCWarning, match="sub-1: Censored as blank.*volume 18"):
        cohort = load(confounds=["csf"])
    expected = residuals(np.delete(series, 17, axis=0), table[["csf"]].drop(17))
    assert_allclose(cohort.timeseries[0], np.insert(expected, 17, np.nan, axis=0), atol=1e-3)


def test_each_setting_that_would_replace_cached_series_is_named(root, atlas, tmp_path):
    write_run(root, STEM)
    same = Settings(fd_thresh=0.3, denoise_strategy="none")
    analysis = Analysis(tmp_path / "out", "", {}, n_jobs=1)
    ImageInput(root, atlas, settings=same).load(analysis)
    changes = "--denoise-strategy was none, and is now simple; --fd-thresh was 0.3, and is now not"
    with pytest.warns(FunFMCWarning, match=changes):
        cohort, _ = ImageInput(root, atlas).load(analysis)
    assert cohort.provenance["fd_thresh"] is None


@pytest.mark.parametrize(
    "option",
    [{"min_retained": 2}, {"max_missing": "all"}, {"timing": "rest"}, {"low_pass": 0.3}],
    ids=str,
)
def test_an_option_out_of_range_is_refused_before_any_extraction(root, load, tmp_path, option):
    write_run(root, STEM)
    with pytest.raises(InputError, match=next(iter(option)).replace("_", ".")):
        load(cache_dir=tmp_path / "out", **option)
    assert not list(tmp_path.glob("out/sub-*"))


@pytest.fixture
def first_format(tmp_path):
    """Give a way to open the first release's run with its sidecar changed."""
    folder = shutil.copytree(Path(__file__).with_name("cached") / "v1", tmp_path / "v1")
    (path,) = folder.glob("*.json")

    def load(**changes):
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))
        return read_cached_run(path.with_suffix(".tsv"))

    return load


def test_older_series_are_called_outdated_unless_they_took_the_plain_way(first_format):
    plain = first_format().sidecar["Settings"] | {"denoise_strategy": "simple", "dummy_scans": None}
    cached_provenance([first_format(Settings=plain, Confounds=["trans_x", "t_comp_cor_00"])])
    for confounds in (["trans_x", "t_comp_cor_"], ["column_1"], []):
        with pytest.warns(FunFMCWarning, match="Run the participant level again"):
            cached_provenance([first_format(Confounds=confounds)])


@pytest.mark.parametrize("count", [3, 900, None])
def test_a_wrong_count_in_an_old_sidecar_cuts_nothing(first_format, count):
    whole = first_format().values()
    assert_array_equal(first_format(NumberOfVolumes=count).values(), whole)


@pytest.mark.parametrize("value", ["x", [[]], {}])
@pytest.mark.parametrize(
    "key", ["Settings", "Atlas", "Inputs", "Confounds", "Warnings", "Coverage", "RepetitionTime"]
)
def test_a_damaged_old_sidecar_is_our_own_error(first_format, key, value):
    with pytest.raises(InputError, match="is damaged"):
        first_format(**{key: value})
