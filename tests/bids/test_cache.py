import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from funfmc_neuro import InputError
from funfmc_neuro._readers.bids import (
    Extraction,
    Selection,
    _cache,
    extract_runs,
    plan_runs,
    read_cached_run,
)
from tests.bids.study import (
    BOLD,
    CONFOUNDS,
    MASK,
    SIDECAR,
    place,
    stems,
    write_confounds,
    write_run,
)
from tests.images.files import LABELS, paint, small_atlas, write_nifti

FIXTURES = Path(__file__).with_name("cached")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def extract(root, out, atlas):
    for stem in stems(2):
        write_run(root, stem)

    def run(atlas=atlas, label=None, **settings):
        extraction = Extraction(atlas, **settings)
        outcomes = extract_runs(
            plan_runs(root, Selection(), extraction), extraction, out, label=label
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


@pytest.mark.parametrize(
    "settings",
    [
        {"denoise_strategy": "scrubbing"},
        {"confounds": ["csf"]},
        {"dummy_scans": 0},
        {"fd_thresh": 1},
        {"high_pass": 0.01},
        {"low_pass": 0.2},
        {"standardize": "psc"},
        {"min_coverage": 0.9},
    ],
)
def test_a_changed_setting_makes_every_run_stale(extract, settings):
    extract()
    assert extract(**settings) == ["extracted", "extracted"]
    assert extract(**settings) == ["cached", "cached"]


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


@pytest.mark.parametrize("suffix", [".tsv", ".json"])
@pytest.mark.parametrize("content", [None, b"", b"\xff", b'{"FunFMCSeriesVersion": 1}'])
def test_a_damaged_cache_is_mended(extract, out, suffix, content):
    extract()
    expected = contents(out)
    path = first_table(out).with_suffix(suffix)
    path.unlink() if content is None else path.write_bytes(content)
    assert extract() == ["extracted", "cached"]
    assert contents(out) == expected


def test_a_kill_between_table_and_sidecar_leaves_nothing_that_looks_finished(
    extract, out, monkeypatch
):
    def die(*_):
        raise KeyboardInterrupt

    extract()
    expected = contents(out)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_cache, "write_json", die)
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


@pytest.mark.parametrize("version", range(1, _cache.FORMAT_VERSION + 1))
def test_every_format_so_far_is_read(version):
    cached = read_cached_run(next((FIXTURES / f"v{version}").glob("*.tsv")))
    series = cached.series()
    assert cached.labels == ["front", "uncovered", "back"]
    assert (series.subject, series.run, series.t_r) == ("sub-01", "run-2", 2)
    nan = np.nan
    assert_array_equal(series.load(), [[nan] * 3, [1.5, nan, 20], [2.5, nan, 40], [3.5, nan, 80]])


def test_a_newer_format_is_refused_by_name_and_left_alone(extract, load, out):
    extract()
    sidecar = first_table(out).with_suffix(".json")
    sidecar.write_text('{"FunFMCSeriesVersion": 99}')
    with pytest.raises(InputError, match=f"{first_table(out).name} is in format 99.*Upgrade"):
        load(cache_dir=out)
    assert sidecar.read_text() == '{"FunFMCSeriesVersion": 99}'


def test_a_moved_study_is_not_extracted_again(extract, root, tmp_path, atlas, out):
    extract()
    extraction = Extraction(atlas)
    plan = plan_runs(shutil.move(root, tmp_path / "moved"), Selection(), extraction)
    assert {outcome.status for outcome in extract_runs(plan, extraction, out)} == {"cached"}


def test_extraction_imports_no_slow_library(root, tmp_path):
    write_run(root, "sub-1_task-a")
    small_atlas(tmp_path)
    script = (
        "import sys, funfmc_neuro; funfmc_neuro.load_bids('fmriprep', atlas='small.nii.gz');"
        "print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    slow = {"nilearn", "sklearn", "matplotlib", "scipy.signal", "scipy.linalg", "templateflow"}
    assert not slow & set(modules.split())
