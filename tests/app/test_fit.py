import json

import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import FunFMC, FunFMCWarning, load_timeseries
from tests.app.commands import OFFLINE, contents, files, fit, table, the_error


def spoil(series, value):
    series = series.copy()
    series[3, 10, 5] = value
    return series


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda series: series[:1], "subject"),
        (lambda series: spoil(series, np.inf), "infinite"),
        (lambda series: spoil(series, np.nan), "NaN"),
        (lambda series: np.random.default_rng(0).normal(size=series.shape), "reproducibility"),
    ],
    ids=["few", "infinite", "nan", "noise"],
)
def test_bad_series_give_one_error_and_no_output(simulation, tmp_path, capsys, change, cause):
    np.savez(tmp_path / "series.npz", timeseries=change(simulation.timeseries))
    assert fit(tmp_path / "series.npz", "-o", tmp_path / "out") == 1
    assert cause in the_error(capsys)
    assert not (tmp_path / "out").exists()


def test_ragged_files_give_one_error_and_no_output(simulation, tmp_path, capsys):
    for number, series in enumerate(simulation.timeseries):
        np.savetxt(tmp_path / f"sub-{number}.txt", series[:, : 19 if number == 7 else 20])
    assert fit(*tmp_path.glob("*.txt"), "-o", tmp_path / "out") == 1
    assert "sub-7.txt" in the_error(capsys)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_rerun_replaces_its_own_analysis_and_no_other(series_file, tmp_path):
    out = tmp_path / "out"
    assert fit(series_file, "-o", out, "--analysis-label", "paper", "--method", "published") == 0
    labelled = contents(out, "*desc-paper*")
    assert fit(series_file, "-o", out, "--bootstrap", 5) == 0
    assert files(out, "*_bootstrap.tsv")

    before = contents(out)
    assert fit(series_file, "-o", out, "--n-clusters", 50) == 1
    assert contents(out) == before

    assert fit(series_file, "-o", out) == 0
    assert not files(out / "group", "*_bootstrap.*") and files(out, "superseded/1/group/*strap.tsv")
    assert contents(out, "*desc-paper*") == labelled
    methods = {json.loads(text)["Method"] for n, text in labelled.items() if n.endswith(".json")}
    assert methods == {"published"}


@pytest.fixture
def participants():
    return pd.DataFrame(
        {
            "participant_id": [f"{number:02}" for number in range(24)],
            "family": [f"{number // 2}" for number in range(22)] + ["n/a", "n/a"],
            "hand": ["left", "right"] * 10 + ["left", "n/a", "right", "right"],
            "site": list("abc") * 8,
        }
    )


@pytest.mark.slow
def test_families_and_groups_are_matched_by_id(series_file, participants, tmp_path, capsys):
    shuffled = participants.sample(frac=1, random_state=0).rename(columns=str.upper)
    shuffled.to_csv(tmp_path / "who.csv", sep=";", index=False)
    columns = ["--family-column", "family", "--compare-column", "hand"]
    out = tmp_path / "out"
    assert fit(series_file, "-o", out, "--participants-file", tmp_path / "who.csv", *columns) == 0
    log = capsys.readouterr().err
    assert "sub-22, sub-23: taken to be unrelated" in log and "sub-21: left out" in log

    cohort, families = load_timeseries(series_file), [*np.arange(22) // 2, 11, 12]
    model = FunFMC().fit(cohort, groups=families)
    hands = [None if hand == "n/a" else hand for hand in participants["hand"]]
    with pytest.warns(FunFMCWarning, match="leaves out 1 of 24"):
        comparison = model.compare_groups(cohort, hands)
    for kind, expected in [("inference", model.inference()), ("comparison", comparison)]:
        np.testing.assert_allclose(table(out, kind)[["se", "p"]], expected[["se", "p"]], rtol=1e-6)


@pytest.mark.parametrize(
    ("rows", "option", "cause"),
    [
        (slice(None), ["--compare-column", "site"], "3 distinct values: a, b, c"),
        (slice(None), ["--family-column", "site"], "makes 3 families"),
        (slice(None), ["--contrast", "x=a-b"], "needs a --formula"),
        (slice(1, None), ["--family-column", "family"], "no row for sub-00"),
        ([*range(24), 0], ["--family-column", "row"], "disagree in 'row'"),
    ],
)
def test_unusable_columns_are_refused(
    series_file, participants, tmp_path, capsys, rows, option, cause
):
    path = tmp_path / "participants.tsv"
    participants.iloc[rows].assign(row=lambda t: range(len(t))).to_csv(path, sep="\t", index=False)
    assert fit(series_file, "-o", tmp_path / "out", "--participants-file", path, *option) == 1
    assert cause in the_error(capsys)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_too_few_subjects_for_intervals_still_give_loadings(simulation, tmp_path, capsys):
    np.save(tmp_path / "series.npy", simulation.timeseries[:6])
    assert fit(tmp_path / "series.npy", "-o", tmp_path / "out", "--n-clusters", 2, "--quiet") == 0
    lines = capsys.readouterr().err.splitlines()
    assert all(line.startswith("Warning: ") for line in lines)
    assert any("no tests or intervals" in line for line in lines)
    assert table(tmp_path / "out", "loadings").filter(like="cluster_").shape == (20, 2)
    assert not files(tmp_path / "out", "*inference*")


@pytest.mark.slow
def test_real_film_watching_gives_a_visual_cluster(test_data, tmp_path):
    assert fit(test_data / "cohorts/song_movie.npz", "-o", tmp_path, *OFFLINE) == 0
    clusters = table(tmp_path, "clusters")
    assert len(clusters) >= 12 and set(table(tmp_path, "resolutions")["n_clusters"]) >= {5, 8}
    tentative = clusters.loc[clusters["tentative"], "cluster"].tolist()
    for path in [*tmp_path.glob("group/*.json"), *tmp_path.glob("sub-001/func/*.json")]:
        facts = json.loads(path.read_text())
        assert (facts["Method"], facts["TentativeClusters"]) == ("sparse", tentative)
        assert "still replicated" in facts["MethodReason"]
    assert clusters["leading_networks"].str.startswith("Vis").any()
    for ending in ("surface.png", "networks.png", "loadings.nii.gz", "loadings.func.gii", ".html"):
        assert files(tmp_path, f"*{ending}")


@pytest.mark.slow
def test_clusters_take_the_names_that_are_given(series_file, tmp_path, capsys):
    out = tmp_path / "out"
    assert fit(series_file, "-o", out, "--cluster-names", "9=Language") == 1
    assert "no cluster 9" in the_error(capsys)
    assert fit(series_file, "-o", out, "--cluster-names", "2=Faces = places") == 0
    assert table(out, "clusters")["cluster_name"][1] == "Faces = places"
    assert FunFMC.load(next(out.rglob("*_model.npz"))).cluster_names_[1] == "Faces = places"
    assert "Faces = places" in next(out.glob("*.html")).read_text()
    assert files(out, "*_surface.png")


@pytest.mark.slow
def test_an_overruled_check_is_recorded(simulation, tmp_path, capsys):
    series = simulation.timeseries.copy()
    series[5] = series[4] + np.random.default_rng(0).normal(0, 0.01, series[4].shape)
    np.savez(tmp_path / "series.npz", timeseries=series)
    arguments = (tmp_path / "series.npz", "-o", tmp_path / "out", "--n-clusters", 2)
    assert fit(*arguments) == 1
    assert "--accept copies" in the_error(capsys)
    assert fit(*arguments, "--accept", "copies") == 0
    record = json.loads(next(tmp_path.glob("out/group/*_loadings.json")).read_text())
    assert list(record["Accepted"]) == ["copies"]
