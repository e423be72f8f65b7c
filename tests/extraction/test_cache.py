import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from funfmc_neuro import FunFMCWarning, InputError, load_timeseries
from funfmc_neuro._cohort.cohort import store_of
from funfmc_neuro._extraction import cache
from funfmc_neuro._extraction.cache import read_cached_run
from funfmc_neuro._extraction.load_bids import ImageDataset
from funfmc_neuro._extraction.steps import Settings
from funfmc_neuro._timeseries.load_timeseries import SeriesFiles
from tests.extraction.images import LABELS, paint, small_atlas, write_nifti
from tests.extraction.study import (
    BOLD,
    CONFOUNDS,
    MASK,
    SIDECAR,
    place,
    stems,
    write_confounds,
    write_run,
)

FIXTURES = Path(__file__).with_name("cached")
SETTINGS = [
    {"denoise_strategy": "scrubbing"},
    {"confounds": ["csf"]},
    {"dummy_scans": 0},
    {"fd_thresh": 1},
    {"high_pass": 0.01},
    {"low_pass": 0.2},
    {"standardize": "psc"},
    {"min_coverage": 0.9},
]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def extract(root, out, atlas):
    for stem in stems(2):
        write_run(root, stem)

    def run(atlas=atlas, label=None, **settings):
        outcomes = ImageDataset(root, atlas, settings=Settings(**settings)).update_cache(
            out, 1, label
        )
        return [outcome.status for outcome in outcomes]

    return run


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def first_table(out):
    return next(out.glob("sub-1/func/*.tsv"))


def test_the_table_and_its_sidecar(root, load, out):
    series, _ = write_run(root, "sub-1_ses-x_task-a_acq-b_run-01")
    load(cache_dir=out, denoise_strategy="none", standardize="none", dummy_scans=2)

    name = "sub-1_ses-x_task-a_acq-b_run-01_space-MNI152NLin2009cAsym_atlas-small_timeseries.tsv"
    path = out / "sub-1" / "ses-x" / "func" / name
    table = pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)
    series[:2] = np.nan
    assert_allclose(table[[f"parcel{index}" for index in range(1, 13)]], series)
    sidecar = json.loads(path.with_suffix(".json").read_text())
    assert (sidecar["RepetitionTime"], sidecar["CensoredVolumes"]) == (2, [0, 1])
    assert sidecar["Coverage"] == [1] * 12


def test_fresh_resumed_and_uncached_cohorts_are_the_same_to_the_bit(root, load, out):
    for stem in stems(3):
        write_run(root, stem)
    inputs = contents(root)
    load(cache_dir=out, participants="2")
    done = next(out.glob("sub-2/func/*.tsv"))
    written = done.stat()

    for cohort in (load(cache_dir=out), load(cache_dir=out)):
        assert_array_equal(cohort.timeseries, load().timeseries)
        assert cohort.provenance == load().provenance
        assert cohort.quality.equals(load().quality)
    assert (done.stat().st_ino, done.stat().st_mtime_ns) == (written.st_ino, written.st_mtime_ns)
    assert contents(root) == inputs


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_changed_setting_makes_every_run_stale(extract, settings):
    extract()
    assert extract(**settings) == ["extracted", "extracted"]
    assert extract(**settings) == ["cached", "cached"]


@pytest.fixture
def opened():
    """The files that are opened from now on, by any of Python's means."""
    paths, is_listening = [], [True]
    sys.addaudithook(
        lambda event, args: event == "open" and is_listening and paths.append(str(args[0]))
    )
    yield paths
    is_listening.clear()


def test_other_settings_open_no_image_and_give_what_the_images_do(extract, load, root, out, opened):
    def images_opened():
        return [path for path in opened if path.startswith(str(root)) and ".nii" in path]

    for stem in stems(2):
        write_run(root, stem, framewise_displacement=1.1 * (np.arange(60) == 30))
    with pytest.raises(InputError, match="Every run is excluded"), pytest.warns(FunFMCWarning):
        load(cache_dir=out, dummy_scans=50)
    assert images_opened()
    for settings in SETTINGS:
        opened.clear()
        extract(label="other", **settings)
        cohort = load(cache_dir=out, **settings)
        assert not images_opened()
        assert_array_equal(cohort.timeseries, load(**settings).timeseries)


@pytest.mark.parametrize(("step", "reads_images"), [("Denoising", False), ("Averaging", True)])
def test_a_new_version_of_a_step_makes_its_results_stale(
    extract, out, monkeypatch, opened, step, reads_images
):
    extract()
    monkeypatch.setitem(cache.RECIPE, step, 99)
    with pytest.warns(FunFMCWarning, match="Another release"):
        load_timeseries(out)
    opened.clear()
    assert extract() == ["extracted", "extracted"]
    assert any(path.endswith(BOLD) for path in opened) == reads_images


def test_the_binary_copy_is_read_and_has_the_tables_values(extract, load, out, monkeypatch):
    extract(dummy_scans=2)
    with monkeypatch.context() as patch:
        patch.delattr(np, "loadtxt")
        from_binary = load(cache_dir=out, dummy_scans=2).timeseries
    for folder in out.glob("*/func/.cache"):
        shutil.rmtree(folder)
    assert_array_equal(load_timeseries(out).timeseries, from_binary)


def test_a_job_loads_each_cached_array_once(extract, load, out, monkeypatch):
    extract()
    members, read = [], ZipFile.read
    monkeypatch.setattr(ZipFile, "read", lambda own, name: members.append(name) or read(own, name))
    assert len(load(cache_dir=out).timeseries) == members.count("values.npy") == 2


@pytest.mark.parametrize("standardize", ["zscore", "psc", "none"])
def test_both_loaders_crop_alike_and_can_undo_the_scaling(root, load, out, standardize):
    for stem, n_times in zip(stems(3), (60, 60, 56), strict=True):
        write_run(root, stem, n_times)
    unscaled = load(standardize="none").timeseries
    cohort = load(cache_dir=out, standardize=standardize)
    read_back = load_timeseries(out, standardize=standardize)
    assert_array_equal(read_back.timeseries, cohort.timeseries)
    if standardize == "zscore":
        assert_allclose(cohort.timeseries.std(axis=1, ddof=1), 1)
    for own in (cohort, read_back):
        (run,) = store_of(own).runs[0]
        assert_allclose(
            np.diff(run.values * run.scale, axis=0), np.diff(unscaled[0], axis=0), atol=1e-4
        )


def test_the_first_formats_series_open_and_are_extracted_once_more(extract, out):
    extract()
    expected, cohort = contents(out), load_timeseries(out)
    for path in out.glob("*/func/*.json"):
        first_keys = json.loads(next((FIXTURES / "v1").glob("*.json")).read_text())
        sidecar = {key: json.loads(path.read_text())[key] for key in first_keys}
        path.write_text(json.dumps(sidecar | {"FunFMCSeriesVersion": 1}))
        shutil.rmtree(path.with_name(".cache"))
    assert_array_equal(load_timeseries(out).timeseries, cohort.timeseries)
    assert extract() == ["extracted", "extracted"]
    assert contents(out) == expected


@pytest.mark.parametrize("change", [{"labels": LABELS[::-1]}, {"names": list("abcdefghijkl")}])
def test_a_changed_atlas_of_the_same_name_makes_every_run_stale(extract, tmp_path, change):
    extract()
    assert extract(small_atlas(tmp_path)) == ["cached", "cached"]
    assert extract(small_atlas(tmp_path, **change)) == ["extracted", "extracted"]


@pytest.mark.parametrize("ending", [BOLD, MASK, CONFOUNDS, SIDECAR])
def test_a_changed_input_makes_its_run_stale_even_with_its_old_time(extract, root, ending):
    extract()
    path = place(root, f"sub-2_task-a_{ending}")
    before = path.stat()
    {
        BOLD: lambda: write_nifti(path, paint(np.random.default_rng(0).random((60, 12)))),
        MASK: lambda: write_nifti(path, np.uint8(LABELS > 1)),
        CONFOUNDS: lambda: write_confounds(path, pd.read_csv(path, sep="\t")[::-1]),
        SIDECAR: lambda: path.write_text('{"RepetitionTime": 2.001}'),
    }[ending]()
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert extract() == ["cached", "extracted"]


def test_analysis_labels_keep_several_settings_side_by_side(extract):
    extract(label="a", dummy_scans=1)
    extract(label="b", dummy_scans=2)
    assert extract(label="a", dummy_scans=1) == ["cached", "cached"]
    with pytest.raises(InputError, match="only letters and digits"):
        extract(label="../../a")


@pytest.mark.parametrize("pattern", ["*.tsv", "*.json", ".cache/*_timeseries.npz"])
@pytest.mark.parametrize("content", [None, b"", b"\xff", b'{"FunFMCSeriesVersion": 1}'])
def test_a_damaged_cache_is_mended(extract, out, pattern, content):
    extract()
    expected = contents(out)
    path = next(first_table(out).parent.glob(pattern))
    path.unlink() if content is None else path.write_bytes(content)
    assert extract() == ["extracted", "cached"]
    assert contents(out) == expected


@pytest.mark.parametrize(
    "change", [{"NumberOfVolumes": 30}, {"Warnings": 7}, {"Scale": [1]}, {"RepetitionTime": 3}]
)
def test_an_edited_sidecar_is_mended_but_may_gain_keys(extract, out, change):
    extract()
    path = first_table(out).with_suffix(".json")
    sidecar = json.loads(path.read_text())
    path.write_text(json.dumps(sidecar | {"Comment": "checked"}, sort_keys=True))
    assert extract() == ["cached", "cached"]
    path.write_text(json.dumps(sidecar | change))
    with pytest.raises(InputError, match="is damaged"):
        load_timeseries(out)
    assert extract() == ["extracted", "cached"]


@pytest.mark.parametrize("kind", ["means", "stamps", "timeseries"])
def test_no_damaged_byte_of_a_binary_file_reaches_the_series(extract, load, out, kind):
    expected = load(cache_dir=out).timeseries
    (path,) = out.glob(f"sub-1/func/.cache/*_{kind}.npz")
    whole = path.read_bytes()
    for position in np.linspace(0, len(whole) - 1, 8, dtype=int):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        assert_array_equal(load_timeseries(out).timeseries, expected)
        first_table(out).unlink()
        assert_array_equal(load(cache_dir=out).timeseries, expected)


def test_a_kill_between_table_and_sidecar_leaves_nothing_that_looks_finished(
    extract, out, monkeypatch
):
    def die(*_):
        raise KeyboardInterrupt

    extract()
    expected = contents(out)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cache, "write_json", die)
        extract(dummy_scans=3)
    assert read_cached_run(first_table(out)) is None
    assert extract() == ["extracted", "cached"]
    assert contents(out) == expected


def test_a_table_that_another_job_replaced_is_not_read_under_the_old_sidecar(extract, out):
    extract()
    cached = read_cached_run(first_table(out))
    extract(dummy_scans=3)
    with pytest.raises(InputError, match="has changed since it was extracted"):
        cached.values()


@pytest.mark.slow
@pytest.mark.parametrize("bold", [BOLD, BOLD.removesuffix(".gz")], ids=["threads", "processes"])
def test_jobs_at_once_and_workers_write_what_one_job_does(root, load, tmp_path, bold):
    for stem in stems(4):
        write_run(root, stem, bold=bold)
    load(cache_dir=tmp_path / "alone")
    load(cache_dir=tmp_path / "workers", n_jobs=2)
    with ThreadPoolExecutor(4) as pool:
        overlapping = [[1, 2], [2, 3], [3, 4], [4, 1]]
        list(
            pool.map(lambda own: load(cache_dir=tmp_path / "shared", participants=own), overlapping)
        )
    assert contents(tmp_path / "shared") == contents(tmp_path / "alone")
    assert contents(tmp_path / "workers") == contents(tmp_path / "alone")


def test_parcel_names_stay_text(extract, tmp_path, out):
    names = ["=1+1", "<b>", "$x$", "../up", 'a "b"', "nanny", "é", *"hijkl"]
    extract(small_atlas(tmp_path, names=names))
    assert first_table(out).read_text().startswith("'=1+1\t")
    assert read_cached_run(first_table(out)).labels == names


def test_the_input_is_never_the_output(root, load):
    write_run(root, "sub-1_task-a")
    with pytest.raises(InputError, match="never written to"):
        load(cache_dir=root)


@pytest.mark.parametrize("version", range(1, cache.FORMAT_VERSION + 1))
def test_every_format_so_far_is_read(version):
    (run,) = SeriesFiles([FIXTURES / f"v{version}"]).plan.runs
    cached = read_cached_run(run.files[0])
    series = cached.series(run)
    assert cached.labels == ["front", "uncovered", "back"]
    assert (series.subject, series.run, series.t_r) == ("sub-01", "run-2", 2)
    nan = np.nan
    assert_array_equal(series.load(), [[nan] * 3, [1.5, nan, 20], [2.5, nan, 40], [3.5, nan, 80]])
    if version > 1:
        assert_array_equal(cached.binary("values")["values"], series.load())
        assert_array_equal(series.scale, [1, 1, 1])


def test_a_newer_format_is_refused_by_name_and_left_alone(extract, load, out):
    extract()
    sidecar = first_table(out).with_suffix(".json")
    sidecar.write_text('{"FunFMCSeriesVersion": 99}')
    with pytest.raises(InputError, match=f"{first_table(out).name} is in format 99.*Upgrade"):
        load(cache_dir=out)
    assert sidecar.read_text() == '{"FunFMCSeriesVersion": 99}'


def test_a_moved_study_is_not_extracted_again(extract, root, tmp_path, atlas, out):
    extract()
    moved = ImageDataset(shutil.move(root, tmp_path / "moved"), atlas)
    assert {outcome.status for outcome in moved.update_cache(out)} == {"cached"}
    copied = ImageDataset(shutil.copytree(moved.folder, tmp_path / "copied"), atlas)
    assert {outcome.status for outcome in copied.update_cache(out)} == {"cached"}


def test_extraction_imports_no_slow_library(root, tmp_path):
    write_run(root, "sub-1_task-a")
    small_atlas(tmp_path)
    script = (
        "import sys, funfmc_neuro; funfmc_neuro.load_bids('fmriprep', atlas='small.nii.gz');"
        "print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    slow = {"nilearn", "sklearn", "matplotlib", "scipy.signal", "scipy.linalg", "templateflow"}
    assert not (slow | {"scipy.io"}) & set(modules.split())
