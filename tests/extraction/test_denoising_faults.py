import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from nilearn.signal import clean
from numpy.testing import assert_allclose, assert_array_equal

from funfmc_neuro import FunFMCWarning, InputError
from funfmc_neuro._app.analysis import Analysis
from funfmc_neuro._app.inputs import ImageInput
from funfmc_neuro._extraction.cache import cached_provenance, read_cached_run
from funfmc_neuro._extraction.steps import Settings
from tests.extraction.images import paint, write_nifti
from tests.extraction.study import BOLD, SPACE, place, write_run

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
    assert load().provenance["confounds"] == []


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


def test_series_that_were_cached_with_the_masks_mean_are_called_outdated(first_format):
    cached_provenance([first_format(Confounds=["t_comp_cor_00"])])
    with pytest.warns(FunFMCWarning, match="Run the participant level again"):
        cached_provenance([first_format(Confounds=["t_comp_cor_", "t_comp_cor_00"])])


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
