"""Analyses for the report to show, and reading its words back."""

import base64
import html
import json
import re
import warnings
import zlib
from dataclasses import replace

import numpy as np
import pandas as pd

from funfmc_neuro import Cohort, FunFMCWarning
from funfmc_neuro.simulation import make_fmri_like
from tests.plotting.fits import ATLAS, NAMES, fit, make_cohort

CHANGED = 20  # the row of the parcel that follows its neighbour in the patients


def read(report, section=None):
    """The words of the page or of one section, as they are with no script."""
    page = html.unescape(report._repr_html_()).partition("<body")[2].partition("<script data")[0]
    if section:
        page = re.split("</section>|</header>", page.partition(f' id="{section}"')[2])[0]
    page = re.sub(r"</?(code|strong)>", "", page.partition(">")[2])
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def embedded(report):
    """The data that the page's scripts get, with each table as a data frame."""
    packed = re.search(r'data-report="([^"]+)"', html.unescape(report._repr_html_()))[1]
    raw = zlib.decompress(base64.b64decode(packed))
    start = 4 + int.from_bytes(raw[:4], "little")

    def restore(item):
        if "$array" in item:
            kind, low, high = item["$array"]
            return np.frombuffer(raw[start + low : start + high], kind)
        if "levels" in item:
            item["values"] = np.array([*item["levels"], None])[item["values"]]
        return item

    data = json.loads(raw[4:start], object_hook=restore)
    for name, columns in data["tables"].items():
        data["tables"][name] = pd.DataFrame({own["name"]: own["values"] for own in columns})
    return data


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
    series[group == levels[1], :, CHANGED] += 1.5 * series[group == levels[1], :, CHANGED + 1]
    cohort = replace(cohort, timeseries=series)
    model = fit(cohort, **options or {"method": "stable", "max_clusters": 4})
    age = np.random.default_rng(2).uniform(20, 60, n_subjects)
    data = pd.DataFrame({"group": group, "age": age}, cohort.subjects)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FunFMCWarning)
        extras = {
            "comparison": model.compare_groups(cohort, group),
            "regressions": model.regress(cohort, "group + age", data),
            "bootstrap": model.bootstrap(cohort, n_resamples=n_resamples),
            "shared_response": model.shared_response(cohort),
            "subject_table": model.subject_table(cohort),
            "subject_loadings": model.subject_loadings(cohort, shrink=True),
        }
    return model, cohort, extras


def analyse_sessions(n_people=24, n_times=50):
    """Fit Yeo's networks in two sessions of two runs, with motion, censoring and a dropout.

    Part of the default network joins the control network after treatment, most in the patients.
    """
    rng = np.random.default_rng(0)
    networks = ATLAS.parcels["network"].str.replace("[ABC]$|Cent$|Peri$", "", regex=True)
    loadings = pd.get_dummies(networks).to_numpy(float) * rng.uniform(0.6, 1, (len(NAMES), 1))
    loadings += (rng.random(loadings.shape) < 0.12) * rng.uniform(0.1, 0.4, loadings.shape)
    moved = np.outer(ATLAS.parcels["network"] == "DefaultA", np.unique(networks) == "Cont")
    rows, series = {}, []
    for person in range(n_people):
        age, is_patient = round(rng.uniform(20, 60), 2), person % 2
        for is_after, session in enumerate(["pre", "post"][: 1 + (person > 0)]):
            own = loadings + is_after * (0.2 + 0.4 * is_patient) * moved
            made = make_fmri_like(4, n_times, loadings=own, noise=0.5, random_state=len(rows))
            runs = np.array(made.timeseries[:2])
            runs[0, : person % 4] = np.nan
            series.append(list(runs))
            group = "patient" if is_patient else "control"
            rows[f"sub-{person:02}_ses-{session}"] = session, group, age, rng.uniform(0.05, 0.2)
    table = pd.DataFrame.from_dict(rows, "index", columns=["session", "group", "age", "mean_fd"])
    table.loc["sub-05_ses-post", "mean_fd"] = 0.9
    quality = pd.DataFrame(
        (row, f"run-{number}", n_times, np.isnan(run[:, 0]).sum(), table["mean_fd"][row], 1.0)
        for row, runs in zip(rows, series, strict=True)
        for number, run in enumerate(runs, 1)
    ).set_axis(make_quality(1).columns, axis=1)
    cohort = Cohort(
        series,
        list(rows),
        NAMES,
        atlas=ATLAS,
        quality=quality,
        participants=table,
        timing="free",
        split_sessions=True,
    )
    model = fit(cohort, method="sparse", max_clusters=8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FunFMCWarning)
        formulas = ["C(session, 'pre') + age + mean_fd", "C(session, 'pre') * C(group, 'control')"]
        extras = {
            "regressions": [model.regress(cohort, formula) for formula in formulas],
            "subject_table": model.subject_table(cohort),
            "subject_loadings": model.subject_loadings(cohort, shrink=True),
        }
    return model, cohort, extras
