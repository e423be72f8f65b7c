import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import FunFMC, InputError, make_report
from funfmc_neuro._estimator import result_of
from funfmc_neuro._report._answer import state_answer
from funfmc_neuro._report._quality import describe_quality
from funfmc_neuro._report._tables import MOST_ROWS, cluster_table
from tests.plotting.fits import fit, fitted, make_cohort


def read(report, folder):
    """The report's words, in the order of the page."""
    report.save_as_html(folder / "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def make_quality(n_runs):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "subject": [f"sub-{number:04}" for number in range(n_runs)],
            "run": "",
            "n_volumes": 30,
            "n_censored": rng.integers(4, size=n_runs),
            "mean_fd": np.linspace(0.1, 0.5, n_runs),
            "min_coverage": rng.uniform(0.5, 1, n_runs),
        }
    )


def test_the_answer_comes_first_and_missing_parts_are_explained(tmp_path):
    model = fit(make_cohort(2, atlas=None), max_clusters=3)
    text = read(make_report(model, warnings=["Mind this."] * 2), tmp_path)
    expected = [
        "stable method",
        "2 clusters in 24 subjects",
        "Every cluster replicates",
        "Mind this.",
        "heat maps, since the parcels' places in the brain are not known",
        "no summary by network",
        "made without the cohort",
        "References",
    ]
    positions = [text.index(words) for words in expected]
    assert positions == sorted(positions)
    assert text.count("Mind this.") == 1


def test_too_few_subjects_still_give_a_report_that_claims_nothing(tmp_path):
    model = fit(make_cohort(2, 3, atlas=None), n_clusters=2)
    text = read(make_report(model), tmp_path)
    assert "replication is not known" in text
    assert "no tests or intervals" in text
    assert "false discovery" not in text
    assert model.warnings_
    assert all(warning in text for warning in model.warnings_)


@pytest.mark.parametrize(
    ("scores", "verdict", "cells"),
    [
        ([0.8, 0.9, 1], "Every cluster replicates", ("Yes", "0.80")),
        ([0.799, 0.9, 1], "Only 2 of the 3 replicate ", ("No", "0.79")),
        ([0.1, 0.2, 0.3], "No cluster replicates", ("No", "0.10")),
    ],
)
def test_the_verdict_and_its_number_agree(scores, verdict, cells):
    result = result_of(fitted()[0])
    model = FunFMC()._keep(
        replace(result, fit=replace(result.fit, reproducibility=np.array(scores)))
    )
    assert state_answer(model, None, 0.1).verdict.startswith(verdict)
    assert tuple(cell.text for cell in cluster_table(model, 0.1).rows[0][2:4]) == cells


def test_a_comparison_of_groups_is_listed(tmp_path):
    cohort = make_cohort(2, atlas=None)
    model = fit(cohort, n_clusters=2)
    table = model.compare_groups(cohort, ["old", "young"] * 12)
    text = read(make_report(model, cohort, comparison=table), tmp_path)
    assert "in group “old” minus those in group “young”" in text
    assert f"Significant differences: {table['significant'].sum()} of {len(table)}." in text


def test_a_long_table_of_runs_keeps_the_worst_and_says_so():
    quality = describe_quality(replace(fitted()[1], quality=make_quality(3001)))
    assert "(mm): median 0.30, from 0.10 to 0.50" in quality.summary
    assert len(quality.figures) == 3
    assert len(quality.runs.rows) == MOST_ROWS
    assert quality.runs.rows[0][0].text == "sub-3000"
    assert quality.runs.note.startswith("Of 3,001 rows")


def test_another_cohort_is_refused():
    with pytest.raises(InputError, match="Pass the same data"):
        make_report(fitted()[0], make_cohort(n_subjects=10))
    with pytest.raises(InputError, match="Pass the Cohort"):
        make_report(fitted()[0], fitted()[1].timeseries)


@pytest.mark.slow
def test_the_same_fit_gives_the_same_page():
    assert make_report(*fitted())._repr_html_() == make_report(*fitted())._repr_html_()


@pytest.mark.slow
def test_seventeen_clusters_of_878_subjects_stay_under_ten_megabytes(tmp_path):
    cohort = make_cohort(17, 878, quality=make_quality(878))
    text = read(make_report(fit(cohort, n_clusters=17), cohort), tmp_path)
    assert "17 clusters in 878 subjects" in text
    assert "sub-0877" in text
    assert (tmp_path / "report.html").stat().st_size < 10_000_000
