import json
import re
from dataclasses import replace

import numpy as np
import pytest

from funfmc_neuro import load_bids
from funfmc_neuro._report.methods import methods_text
from funfmc_neuro._report.references import works
from funfmc_neuro._report.study import LaterAnalyses
from funfmc_neuro.simulation import make_fmriprep_dataset
from tests.plotting.fits import ATLAS, fit, fitted, make_cohort


@pytest.fixture(scope="module")
def cohort():
    return make_cohort(2, atlas=None)


def test_stable_is_not_attributed_to_the_paper(cohort):
    text = methods_text(
        fit(cohort, method="stable", max_clusters=4, purity_tolerance=0.2), cohort, 0.15
    )
    assert "own estimator of that model and is not part of the paper" in text
    assert not re.search("Theorem|Algorithm|δ", text)
    for setting in ["(1 to 4)", "tolerance of 0.2.", "exceeded 0.15", "halves of 40 splits"]:
        assert setting in text


def test_the_method_that_ran_is_named_with_the_reason(cohort):
    chosen = methods_text(fit(cohort, method="auto", max_clusters=3))
    assert re.search("We used the “stable” method.*was chosen from the data, because", chosen)
    sparse = methods_text(fit(cohort, method="sparse", n_clusters=2))
    assert "non-negative dictionary learning (Dadi et al., 2020)" in sparse
    assert "chosen from the data" not in sparse
    assert "{" not in chosen + sparse


@pytest.mark.parametrize(
    ("record", "made"), [({}, "Parcel series"), ({"atlas_checksum": "0"}, "Denoised images")]
)
def test_xcp_d_is_credited_with_what_it_made(record, made):
    model, cohort = fitted()
    text = methods_text(model, replace(cohort, provenance={"source": "XCP-D", **record}))
    assert f"{made} were made with XCP-D" in text


def test_published_states_its_own_settings(cohort):
    model = fit(cohort, method="published", n_basis=12)
    text = methods_text(model, cohort)
    for setting in [
        "Algorithms 1 and 2",
        "12 cubic",
        f"δ = {model.delta_:.3g} was chosen",
        "union",
    ]:
        assert setting in text
    assert "varimax" not in text
    assert "was fixed in advance" in methods_text(
        fit(cohort, method="published", delta=model.delta_)
    )


def test_a_fixed_k_and_families_are_stated(cohort):
    text = methods_text(fit(cohort, np.arange(24) // 2, n_clusters=2), cohort)
    assert "The number of clusters, 2, was fixed in advance." in text
    assert "with the 12 families" in text
    assert "optimistic" not in text


def test_nothing_is_claimed_of_series_from_elsewhere():
    text = methods_text(*fitted())
    assert "which the input does not record" in text
    assert not re.search("fMRIPrep|TemplateFlow|regress|z-scored|averaged", text)


def test_the_loaders_settings_reach_the_text(tmp_path):
    make_fmriprep_dataset(tmp_path, n_subjects=3, n_times=160)
    description = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "23.2.0"}]}
    (tmp_path / "dataset_description.json").write_text(json.dumps(description))
    cohort = load_bids(tmp_path, atlas=ATLAS, dummy_scans=2, fd_thresh=0.9, low_pass=0.1)
    text = methods_text(fit(cohort, n_clusters=2), cohort)
    for setting in [
        "preprocessed with fMRIPrep 23.2.0",
        "24 motion parameters",
        "2 white matter and cerebrospinal fluid terms",
        "the first 2 volumes",
        "above 0.9 mm",
        "low-pass at 0.1 Hz",
        "z-scored",
        "17 networks",
        "not TemplateFlow's",
    ]:
        assert setting in text

    body, _, entries = text.partition("## References")
    cited = set(re.findall(r"\(([A-Z]\w+)[^()]*, (\d{4})\)", body))
    assert cited == set(re.findall(r"^- (\w+) .*?\((\d{4})\)", entries, flags=re.MULTILINE))
    assert len(cited) == 5


def test_names_are_not_markdown():
    model, cohort = fitted()
    provenance = {"source": "fMRIPrep", "task": "<b>*a*\n# $b$ [c](d) _e_ f_g"}
    text = methods_text(model, replace(cohort, provenance=provenance))
    assert r"\<b\>\*a\* # \$b\$ \[c\](d) \_e\_ f_g" in text


def test_options_changed_after_the_fit_do_not_change_the_text(cohort):
    model = fit(cohort, n_clusters=2)
    before = methods_text(model)
    assert methods_text(model.set_params(method="published", n_splits=50)) == before


def test_free_timing_sessions_and_events_are_described(cohort):
    changed = replace(
        cohort,
        timeseries=[x[: 20 + row % 2 * 10] for row, x in enumerate(cohort.timeseries)],
        subjects=[f"sub-{row // 2}_ses-{row % 2}" for row in range(len(cohort))],
        participants=None,
        provenance={"denoise_strategy": "none", "confounds": ["event:a", "event:b"]},
        timing="free",
        split_sessions=True,
    )
    text = methods_text(fit(changed, n_clusters=2), changed)
    for phrase in [
        f"{len(cohort) // 2} people in {len(cohort)} sessions",
        "keeping each person's sessions together",
        f"{len(cohort)} runs of 20 to 30 time points",
        "no common time axis",
        "2 task regressors (each trial type convolved with Glover's",
    ]:
        assert phrase in text
    assert not re.search("related|famil", text.replace("correlated", ""))


def test_every_analysis_that_was_run_is_described_with_its_sizes(analysed):
    model, cohort, extras = analysed
    given = {name: own for name, own in extras.items() if name != "subject_loadings"}
    extras = LaterAnalyses(**given | {"regressions": [extras["regressions"]]})
    plain, text = methods_text(model, cohort), methods_text(model, cohort, extras=extras)
    assert "between left and right" in plain
    for phrase in [
        "“control” (n = 20) and “patient” (n = 16)",
        "“group + age” in 36 people (group: control (20) and patient (16))",
        "with replacement 4 times (Efron, 1979)",
        "intersubject correlation (Hasson et al., 2004)",
        "(Hemerik, Goeman and Finos, 2020)",
        "by regression on the group",
    ]:
        assert phrase in text
        assert phrase not in plain
    assert "does not record" not in text.partition("Overlapping clusters")[2]


def test_the_correction_is_the_one_that_was_used(cohort):
    model = fit(cohort, n_clusters=2)
    table = model.compare_groups(cohort, [0, 1] * 12, alpha=0.01, correction="fdr_by")
    assert "rate of 1% under any dependence" in methods_text(model, extras=LaterAnalyses(table))
    table.attrs = {}
    assert "which the table does not record" in methods_text(model, extras=LaterAnalyses(table))


def test_bibtex_has_each_works_fields_under_a_key_of_its_own():
    assert works()["SIGN_FLIPS"].bibtex.splitlines()[:2] == [
        "@article{hemerik2020,",
        "  author = {Hemerik, J. and Goeman, J. J. and Finos, L.},",
    ]
    for field in ["and others}", "volume = {28}", "pages = {3095--3114}", "doi = {10.1093/cercor"]:
        assert field in works()["SCHAEFER"].bibtex
    entries = [own.bibtex for own in works().values()]
    assert len({own.citation for own in works().values()}) == len(entries)
    assert len({entry.splitlines()[0] for entry in entries}) == len(entries)
    assert all(entry.isascii() and entry.count("{") == entry.count("}") for entry in entries)
