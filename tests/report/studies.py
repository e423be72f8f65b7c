"""Analyses for the report to show, and reading its words back."""

import html
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from funfmc_neuro import FunFMCWarning
from tests.plotting.fits import fit, make_cohort

CHANGED = 20  # the row of the parcel that the patients lack


def read(report, section=None):
    """The words of the page or of one section, as they are with no script."""
    page = html.unescape(report._repr_html_()).partition("<body")[2].partition("<script data")[0]
    if section:
        page = page.partition(f'<section id="{section}"')[2].partition("</section>")[0]
    page = re.sub(r"</?code>", "", page.partition(">")[2])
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


def analyse(cohort=None, levels=("control", "patient"), n_resamples=4, **options):
    """Plant a difference between two groups, and run everything that a report can show."""
    cohort = make_cohort(3, 36, 60, quality=make_quality(36)) if cohort is None else cohort
    n_subjects = len(cohort)
    group = np.where(np.arange(n_subjects) < 0.55 * n_subjects, *levels)
    series = np.array(cohort.timeseries)
    series[group == levels[1], :, CHANGED] = series[group == levels[1], ::-1, CHANGED]
    cohort = replace(cohort, timeseries=series)
    model = fit(cohort, **options or {"max_clusters": 4})
    age = np.random.default_rng(1).uniform(20, 60, n_subjects)
    data = pd.DataFrame({"group": group, "age": age}, cohort.subjects)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FunFMCWarning)
        extras = {
            "comparison": model.compare_groups(cohort, group),
            "regressions": model.regress(cohort, "group + age", data),
            "bootstrap": model.bootstrap(cohort, n_resamples=n_resamples),
            "shared_response": model.shared_response(cohort),
            "subject_table": model.subject_table(cohort),
        }
    return model, cohort, extras
