"""Images that are not named as fMRIPrep's, listed in a table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from funfmc_neuro import (
    InputError,
    find_runs,
    load_atlas,
    load_bids,
    load_timeseries,
)
from tests.extraction.images import LABELS, N_PARCELS, paint, write_cifti, write_gifti, write_nifti

SERIES = np.random.default_rng(0).normal(1000, 1, (3, 2, 30, N_PARCELS))
MOTION = np.random.default_rng(1).normal(size=(3, 2, 30, 6))
JOINED = SERIES.reshape(3, 60, N_PARCELS)
RAW = {"denoise_strategy": "none", "standardize": "none"}


@pytest.fixture
def rows(tmp_path):
    """Two runs of three people, whose images all have one name, away from the table's folder."""
    mask = write_nifti(tmp_path / "data" / "mask.nii", np.ones(LABELS.shape, np.uint8))
    rows = []
    for i, subject in enumerate(["NDAR_A1", "007", "sub-é"]):
        for j, run in enumerate(["REST1_LR", "REST1_RL"]):
            image = write_nifti(tmp_path / f"data/{i}/{run}/wrest.nii", paint(SERIES[i, j]), t_r=0)
            np.savetxt(image.with_name("rp.txt"), MOTION[i, j], "%16.7e")
            files = {"path": f"../data/{i}/{run}/wrest.nii", "confounds": image.with_name("rp.txt")}
            rows.append({"subject": subject, "run": run, "t_r": 0.72, "mask": mask, **files})
    return pd.DataFrame(rows)


@pytest.fixture
def table(tmp_path):
    def write(rows, **options):
        (tmp_path / "study").mkdir(exist_ok=True)
        rows.to_csv(tmp_path / "study" / "runs.tsv", **{"sep": "\t", "index": False} | options)
        return tmp_path / "study" / "runs.tsv"

    return write


def test_every_column_of_a_plain_matrix_is_regressed_and_ids_survive(rows, table, atlas, tmp_path):
    cohort = load_bids(table(rows), atlas=atlas, standardize="none", cache_dir=tmp_path / "out")
    assert (cohort.subjects, cohort.t_r) == (["sub-NDAR_A1", "sub-007", "sub-é"], 0.72)
    design = np.c_[np.ones(30), MOTION[1, 1]]
    residual = SERIES[1, 1] - design @ np.linalg.lstsq(design, SERIES[1, 1], rcond=None)[0]
    second = cohort.timeseries[1, 30:]
    assert_allclose(second - second.mean(axis=0), residual, atol=1e-4)
    assert cohort.provenance["denoise_strategy"] == "custom"

    again = load_timeseries(tmp_path / "out", standardize="none")
    assert_allclose(again[cohort.subjects].timeseries, cohort.timeseries)


def test_a_table_with_a_header_of_ones_own_gets_drift_terms_too(rows, table, atlas):
    for path in rows["confounds"]:
        np.savetxt(path, MOTION[0, 0], header="a b c d e f", comments="")
    cohort = load_bids(table(rows.assign(t_r=3)), atlas=atlas, confounds=["a", "b"])
    assert cohort.provenance["confounds"] == ["a", "b", "cosine00"]


def centred(cohort):
    halves = cohort.timeseries.reshape(len(cohort), -1, 30, cohort.shape[2])
    return halves - halves.mean(axis=2, keepdims=True)


EXPECTED = SERIES - SERIES.mean(axis=2, keepdims=True)


def test_runs_go_by_their_labels_or_else_by_the_tables_order(rows, table, atlas):
    cohort = load_bids(table(rows[::-1], sep=";", decimal=","), atlas=atlas, **RAW)
    assert_allclose(centred(cohort), EXPECTED[::-1], atol=1e-4)
    cohort = load_bids(table(rows[::-1].drop(columns="run")), atlas=atlas, **RAW)
    assert_allclose(centred(cohort), EXPECTED[::-1, ::-1], atol=1e-4)
    cohort = load_bids(table(rows), atlas=atlas, participants="NDAR_A1", runs="REST1_RL", **RAW)
    assert_allclose(centred(cohort), EXPECTED[:1, 1:], atol=1e-4)


def test_sessions_may_differ_in_their_task(rows, table, atlas):
    rows = rows.drop(columns="run").assign(session=["at_rest", "film"] * 3, task=["a", "b"] * 3)
    cohort = load_bids(table(rows), atlas=atlas, split_sessions=True, **RAW)
    assert list(cohort.participants["session"]) == ["at_rest", "film"] * 3
    assert_allclose(centred(cohort)[:, 0], EXPECTED.reshape(6, 30, -1), atol=1e-4)


@pytest.mark.parametrize("kind", ["cifti", "gifti"])
def test_surfaces_are_listed_too(tmp_path, table, kind):
    atlas = load_atlas("Schaefer100-17")
    series = np.random.default_rng(0).normal(size=(6, 100))
    space = {"cifti": "fsLR", "gifti": "fsaverage5"}[kind]
    left, right = (paint(series, labels) for labels in atlas.surface_labels(space))
    if kind == "cifti":
        present = [labels > 0 for labels in atlas.surface_labels(space)]
        paths = [write_cifti(tmp_path / "rest_Atlas.dtseries.nii", left, right, present)]
    else:
        paths = [write_gifti(tmp_path / "rh.rest.func.gii", right)]
        paths.append(write_gifti(tmp_path / "lh.rest.func.gii", left))
    rows = pd.DataFrame({"subject": 1, "path": paths, "space": space if kind == "gifti" else None})
    values = load_bids(table(rows), atlas=atlas, **RAW).timeseries[0]
    assert_allclose(values - values.mean(axis=0), series - series.mean(axis=0), atol=1e-5)


def test_a_space_that_nothing_states_is_asked_for(rows, table):
    with pytest.raises(InputError, match=r"taken to be in MNI152NLin2009cAsym.*--space"):
        find_runs(table(rows))
    assert set(find_runs(table(rows), space="MNI152NLin6Asym")["space"]) == {"MNI152NLin6Asym"}
    mixed = table(rows.assign(space=["MNI152NLin6Asym"] * 4 + ["MNI152NLin2009cAsym"] * 2))
    with pytest.raises(InputError, match="Choose one with --space"):
        find_runs(mixed)
    assert find_runs(mixed, space="MNI152NLin6Asym")["used"].sum() == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.drop(columns="subject"), "no column headed subject"),
        (lambda rows: rows.drop(columns="confounds"), "no confounds .*--denoise-strategy none"),
        (lambda rows: rows.assign(path=rows["path"][0]), "line 3, .* given twice"),
        (lambda rows: rows.assign(run=1), "line 3, .* the subject, session and run of"),
        (lambda rows: rows.replace("007", "NDARA1"), "line 4, .* differing in a letter"),
        (lambda rows: rows.assign(t_r=720), "line 2, gives t_r as '720'"),
        (lambda rows: rows.assign(path=rows["path"] + ".gz"), "line 2, .* does not exist"),
        (lambda rows: rows.replace(rows["path"][2], "errts+tlrc.HEAD"), "line 4, .*3dAFNItoNIFTI"),
        (lambda rows: rows.replace(rows["path"][2], "a.txt"), "both images and parcel series"),
        (lambda rows: rows[:0], "lists no run"),
    ],
)
def test_a_fault_in_the_table_is_named_by_its_line(rows, table, atlas, change, message):
    with pytest.raises(InputError, match=message):
        load_bids(table(change(rows)), atlas=atlas)
