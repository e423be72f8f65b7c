import json
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from funfmc_neuro import FunFMC, load_timeseries
from funfmc_neuro._app import commands
from funfmc_neuro._app.person_files import format_numbers
from funfmc_neuro._cohort import participants
from funfmc_neuro._model import design
from tests.app.commands import app, contents, files, fit, table, the_error
from tests.model.people.planted import ids, series_of, table_of

QUICK = ("--n-clusters", 3)


def apply(*args):
    return commands.run_tools(["apply", *map(str, args), "--nprocs", "1"])


def save(path, series, subjects):
    np.savez(path, timeseries=series, subjects=subjects, t_r=2.0)
    return path


def read(path):
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A fit with two formulas, to series with a dropped parcel and a censored volume."""
    folder = tmp_path_factory.mktemp("study")
    series = series_of(20)
    series[:, :, 7] = series[2, 10] = np.nan
    save(folder / "series.npz", series, ids(20))
    table_of(20)[::-1].rename_axis("participant_id").to_csv(folder / "who.tsv", sep="\t")
    options = ["--participants-file", folder / "who.tsv", "--formula", "age", "--formula", "sex"]
    (folder / "events.tsv").write_text("onset\tduration\n9\t5\n40\t12\n101\t3\n")
    options += ["--events", folder / "events.tsv", "--contrast", "women=F - M"]
    assert fit(folder / "series.npz", "-o", folder / "out", *QUICK, *options) == 0
    return folder


def model_file(study):
    return next(study.glob("out/group/*_model.npz"))


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_the_files_hold_what_python_gives(study):
    cohort = load_timeseries(study / "series.npz", participants_file=study / "who.tsv")
    model, out = FunFMC.load(model_file(study)), study / "out"
    loadings, best, courses = (
        read(next(out.glob(f"sub-002/func/*_{kind}.tsv")))
        for kind in ("loadings", "bestloadings", "timecourses")
    )
    shrunk = model.subject_loadings(cohort, shrink=True)[2]
    np.testing.assert_allclose(best.iloc[:, -3:], shrunk, rtol=1e-6)
    assert list(loadings["name"]) == cohort.labels
    np.testing.assert_allclose(loadings.iloc[:, -3:], model.subject_loadings(cohort)[2], rtol=1e-6)
    np.testing.assert_allclose(courses, model.subject_time_courses(cohort)[2], rtol=1e-6)
    assert (
        json.loads(next(out.glob("sub-002/func/*courses.json")).read_text())["RepetitionTime"] == 2
    )
    subjects = table(out, "subjects").set_index("participant_id")
    pd.testing.assert_frame_equal(subjects, model.subject_table(cohort))
    shared = model.shared_response(cohort)
    for kind, expected in [
        ("isc", shared.isc),
        ("parcelisc", shared.parcels),
        ("isfc", shared.isfc),
        ("subjectisc", shared.people),
        ("eventresponses", model.event_responses(cohort, study / "events.tsv")),
    ]:
        numbers = expected.select_dtypes("number")
        np.testing.assert_allclose(table(out, kind)[numbers.columns], numbers, rtol=1e-6)
    assert list(table(out, "omnibus")["term"]) == ["age", "sex", "women"]
    regression = model.regress(cohort, "sex", contrasts={"women": "F - M"})
    for kind, expected in [
        ("loadingeffects", regression.loadings),
        ("synchronyeffects", regression.synchrony),
        ("robustness", regression.robustness),
    ]:
        np.testing.assert_allclose(table(out, kind).query("formula == 'sex'")["p"], expected["p"])
    drawn = {name.rpartition("_")[2] for name in files(out, "figures/*.png")}
    assert drawn >= {"effect1age.png", "effect2sexM.png", "people1age.png", "sharedresponse.png"}
    assert drawn >= {"connectivity.png", "connectivity1age.png", "eventresponses.png"}


@given(arrays(float, (3, 2), elements=st.floats(-1e30, 1e30) | st.just(np.nan)))
@example(np.array([[9.9999996, 0.99999994], [-1e-4, 1000], [0, 1e-200]]))
def test_numbers_read_back_to_seven_digits(values):
    text = format_numbers(values).decode().replace("n/a", "nan")
    np.testing.assert_allclose(np.loadtxt(text.splitlines()), values, rtol=5.1e-7, atol=1e-100)


def test_a_saved_model_applies_to_one_person_and_leaves_the_fit_alone(study, tmp_path, capsys):
    out, before = study / "out", contents(study / "out/group")
    options = ["--participant-label", "002"]
    assert apply(model_file(study), study / "series.npz", "-o", out, *options) == 0
    assert f"{table(out, 'score')['score'].item():.3f}" in capsys.readouterr().out
    applied, fitted = (read(path) for path in sorted(out.glob("sub-002/func/*_loadings.tsv")))
    pd.testing.assert_frame_equal(applied, fitted, atol=1e-6)
    assert before.items() <= contents(out / "group").items()
    for path in files(out, "*desc-applied*").values():
        path.unlink()


@pytest.mark.slow
def test_a_term_that_goes_with_the_site_has_its_adjusted_test_beside_it(study, tmp_path):
    who = table_of(20).assign(site=np.repeat(["A", "B"], 10), arm=np.repeat(["x", "y"], 10))
    who.assign(dose=np.arange(20)).to_csv(tmp_path / "who.csv", index_label="participant_id")
    options = ["--participants-file", tmp_path / "who.csv", "-o", tmp_path / "out"]
    options += ["--formula", "dose", "--formula", "arm"]
    assert apply(model_file(study), study / "series.npz", *options) == 0
    omnibus = table(tmp_path / "out", "omnibus")
    assert omnibus[["adjusted_for", "separable"]].to_numpy().tolist() == [
        ["site", True],
        ["site", False],
    ]
    np.testing.assert_array_equal(
        omnibus["p_adjusted"], table(tmp_path / "out", "confounders")["p"]
    )


def test_every_condition_must_hold_and_the_others_are_listed(study, tmp_path):
    options = ["--participants-file", study / "who.tsv", "--where", "sex == 'F' or age < 0"]
    options += ["--where", f"age > {(age := table_of(20)['age'].median())}"]
    assert apply(model_file(study), study / "series.npz", "-o", tmp_path, *options) == 0
    kept = set(table_of(20).query(f"sex == 'F' and age > {age}").index)
    assert set(table(tmp_path, "subjects")["participant_id"]) == kept
    assert (
        set(table(tmp_path, "exclusions").query("kind == 'subject'")["name"]) == {*ids(20)} - kept
    )


def test_new_people_of_any_length_and_name_are_tested_and_each_job_adds_its_own(study, tmp_path):
    names = ["../up", "a_b", "ab", "AB", "=é", *ids(15)]
    for row, (name, series) in enumerate(zip(names, series_of(20, seed=1), strict=True)):
        save(tmp_path / f"{row}.npz", series[None, : 40 + 2 * row], [name])
    table_of(20).set_axis(pd.Index(names, name="participant_id")).to_csv(tmp_path / "who.csv")
    inputs, out = [tmp_path / f"{row}.npz" for row in range(20)], tmp_path / "deep/out"
    options = ["--participants-file", tmp_path / "who.csv", "--formula", "age"]
    assert apply(model_file(study), *inputs, "-o", out, *options) == 0
    lengths = {
        json.loads(path.with_suffix(".json").read_text())["Subject"]: len(read(path))
        for path in out.glob("sub-*/func/*_timecourses.tsv")
    }
    assert lengths == {name: 40 + 2 * row for row, name in enumerate(names)}
    assert table(out, "omnibus")["n_rows"].item() == 20

    first = contents(out, "*_desc-applied_*")
    for person in ("new1", "new2", "new2"):
        path = save(tmp_path / "one.npz", series_of(1, seed=2), [person])
        assert apply(model_file(study), path, "-o", out) == 0
    assert first.items() <= contents(out).items() and not (out / "superseded").exists()
    assert sorted(len(read(path)) for path in out.glob("group/*_subjects.tsv")) == [1, 1, 20]
    assert not any(str(study.parent).encode() in text for text in contents(out).values())

    # With other settings, these people's results must not pass for the same analysis's.
    assert apply(model_file(study), path, "-o", out, "--standardize", "none") == 0
    assert [path.name for path in out.glob("sub-*")] == ["sub-new2"]
    assert first.items() <= contents(out / "superseded/1").items()


@pytest.mark.slow
def test_sessions_are_compared_within_people_and_families(tmp_path):
    inputs = [
        save(tmp_path / f"{name}.npz", series_of(18, seed=seed), ids(18))
        for seed, name in enumerate(["pre_1", "post"])
    ]
    families = pd.DataFrame({"participant_id": ids(18), "family": np.arange(18) // 2})
    families.to_csv(tmp_path / "who.csv", index=False)
    options = ["--split-sessions", "--timing", "free", "--participants-file", tmp_path / "who.csv"]
    options += ["--formula", "session", "--family-column", "family", "--compare-column", "session"]
    assert fit(*inputs, "-o", tmp_path / "out", *QUICK, *options) == 0
    omnibus = table(tmp_path / "out", "omnibus")
    assert omnibus[["n_rows", "n_families"]].to_numpy().tolist() == [[36, 9]]
    assert len(list(tmp_path.glob("out/sub-*/ses-pre1/func/sub-*_ses-pre1_*_loadings.tsv"))) == 18
    subjects = table(tmp_path / "out", "subjects")
    assert subjects.groupby("participant_id")["session"].nunique().to_dict() == dict.fromkeys(
        ids(18), 2
    )
    assert not files(tmp_path / "out", "*_isc.tsv")


@pytest.mark.parametrize(
    ("level", "formula", "cause"),
    [
        ("participant", "agee", "Did you mean 'age'"),
        ("group", "__import__('os')", "runs no code"),
        ("group", "age + months + mean_fd", "collinear"),
        ("group", "sparse", "too few"),
    ],
)
def test_a_faulty_formula_stops_before_any_extraction(
    fmriprep, tmp_path, capsys, level, formula, cause
):
    age = np.arange(12.0)
    who = pd.DataFrame({"age": age, "months": 12 * age, "sparse": np.where(age < 5, age, np.nan)})
    who.assign(participant_id=[f"sub-{n + 1:04}" for n in range(12)]).to_csv(
        tmp_path / "who.csv", index=False
    )
    options = ["--participants-file", tmp_path / "who.csv", "--formula", formula]
    assert app(fmriprep, tmp_path / "out", level, *options) == 1
    assert cause in the_error(capsys)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_job_reads_its_table_and_builds_its_design_once(tmp_path, monkeypatch):
    inputs = [tmp_path / f"{name}_timeseries.npy" for name in ids(16)]
    for path, series in zip(inputs, series_of(16), strict=True):
        np.save(path, series)
    who = pd.DataFrame(
        {"participant_id": ids(16), "age": range(16), "family": list("abcdefgh") * 2}
    )
    who.to_csv(tmp_path / "who.csv", index=False)
    spies = []
    for module, name in [(participants, "read_cells"), (design, "make_design")]:
        spies.append(Mock(wraps=getattr(module, name)))
        monkeypatch.setattr(module, name, spies[-1])
    options = ["--participants-file", tmp_path / "who.csv", "--family-column", "family"]
    assert fit(*inputs, "-o", tmp_path / "out", *QUICK, *options, "--formula", "age") == 0
    assert [spy.call_count for spy in spies] == [1, 1]


def test_a_small_comparison_group_stops_before_any_extraction(fmriprep, tmp_path, capsys):
    rows = "".join(f"sub-{n + 1:04},{'ab'[n < 3]}\n" for n in range(12))
    (tmp_path / "who.csv").write_text(f"participant_id,arm\n{rows}")
    options = ["--participants-file", tmp_path / "who.csv", "--compare-column", "arm"]
    assert app(fmriprep, tmp_path / "out", "group", *options) == 1
    assert "'b' of the column 'arm' has 3 subjects" in the_error(capsys)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_saved_model_applies_to_images_with_its_own_settings(fmriprep, tmp_path, capsys):
    settings = ["--atlas", "Schaefer100-7", "--denoise-strategy", "none", "--standardize", "psc"]
    assert app(fmriprep, tmp_path / "fit", "group", *settings, *QUICK) == 0
    model = next(tmp_path.glob("fit/group/*_model.npz"))
    assert apply(model, fmriprep, "-o", tmp_path / "new", "--formula", "noise_share") == 0
    pd.testing.assert_frame_equal(*(table(tmp_path / out, "subjects") for out in ("fit", "new")))
    capsys.readouterr()
    assert apply(model, fmriprep, "-o", tmp_path / "other", "--atlas", "Schaefer200-7") == 1
    assert "not fitted on the parcels" in the_error(capsys)
