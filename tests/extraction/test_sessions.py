import numpy as np
import pytest
from numpy.testing import assert_allclose

from funfmc_neuro import FunFMCWarning, InputError, load_bids
from funfmc_neuro._app.output_names import Names
from funfmc_neuro._cohort.cohort import store_of
from tests.extraction.study import write_run


def test_every_session_is_loaded_whole_with_its_own_row_of_sessions_tsv(tmp_path, atlas):
    root, written = tmp_path / "derivatives/fmriprep", []
    for stem, n_times, t_r in [
        ("sub-1_ses-a", 30, 2),
        ("sub-1_ses-b", 50, 1),
        ("sub-2_ses-b", 40, 3),
    ]:
        written.append(write_run(root, f"{stem}_task-a", n_times, t_r=t_r)[0])
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tsex\tage\nsub-2\tf\t9\nsub-1\tm\t5\n"
    )
    (tmp_path / "sub-1").mkdir()
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tage\nses-b\t7.5\nses-a\t6\n")
    (tmp_path / "sub-2").mkdir()
    (tmp_path / "sub-2/sub-2_sessions.tsv").write_text("session_id\tdose\nses-b\t2\n")
    options = {"atlas": atlas, "denoise_strategy": "none", "standardize": "none", "timing": "free"}
    with pytest.raises(InputError, match="--split-sessions"):
        load_bids(tmp_path, **options)
    cohort = load_bids(tmp_path, **options, split_sessions=True)
    assert cohort.participants["sex"].tolist() == ["m", "m", "f"]
    assert_allclose(cohort.participants[["age", "dose"]], [[6, np.nan], [7.5, np.nan], [9, 2]])
    assert cohort.runs["t_r"].tolist() == [2, 1, 3]
    for row, series in enumerate(written):
        assert_allclose(store_of(cohort).runs[row][0].values, series, atol=1e-3)
    assert Names.of(cohort, None).report.name.endswith("_desc-freeSessions_report.html")


def test_one_session_each_under_different_names_needs_no_choice(root, load_raw):
    written = [write_run(root, f"sub-{i}_ses-visit{i}_task-a")[0] for i in (1, 2)]
    assert_allclose(load_raw().timeseries, written, atol=1e-3)


def test_visits_that_were_labelled_as_subjects_are_asked_about(root, load):
    for label in ["01pre", "01post", "02pre", "02post"]:
        write_run(root, f"sub-{label}_task-a")
    with pytest.raises(InputError, match=r"sub-01post and sub-01pre may be one.*table of runs"):
        load()
    with pytest.warns(FunFMCWarning, match="--accept assumed"):
        assert len(load(accept="assumed")) == 4
