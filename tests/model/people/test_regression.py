import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, InputError, load_atlas
from funfmc_neuro._model.regression import FRAMES
from funfmc_neuro.simulation import make_fmri_like

from .planted import cohort_of, series_of, table_of, two_sessions


@pytest.fixture(scope="module")
def found(model, cohort):
    return model.regress(cohort, "age + sex + diagnosis")


def test_statsmodels_agrees_on_a_loading_and_a_connection(model, cohort, found):
    for y, frame in [
        (
            model.subject_loadings(cohort)[:, 5, 1],
            found.loadings.query("name == 'p5' & cluster == 2"),
        ),
        (
            model.subject_table(cohort)["correlation_1_3"],
            found.connections.query("cluster_a == 1 & cluster_b == 3"),
        ),
    ]:
        data = cohort.participants.assign(y=y)
        judged = smf.ols("y ~ age + sex + diagnosis", data).fit(cov_type="HC2")
        names = ["age", "sex[T.M]", "diagnosis[T.ASD]", "diagnosis[T.control]"]
        assert list(frame["level"]) == ["", "M", "ASD", "control"]
        np.testing.assert_allclose(frame["estimate"], judged.params[names])
        np.testing.assert_allclose(frame["se"], judged.bse[names])


def test_each_term_is_corrected_on_its_own(found):
    assert list(found.omnibus["term"]) == ["age", "sex", "diagnosis"]
    for name in ("clusters", "loadings", "connections"):
        for _, own in getattr(found, name).groupby("term"):
            np.testing.assert_allclose(own["q"], stats.false_discovery_control(own["p"]))


@pytest.mark.filterwarnings("ignore:.*relates to the share of noise")
@pytest.mark.parametrize("correction", ["fdr_bh", "fdr_by", "max_z", "fdp", "none"])
def test_a_planted_effect_is_found_where_it_is(model, cohort, correction):
    series = cohort.timeseries.copy()
    parcel = np.abs(model.loadings_).max(axis=1).argmin()
    age = cohort.participants["age"].to_numpy()
    series[:, :, parcel] += 0.04 * (age[:, None] - 40) * model.transform(cohort)[:, :, 1]
    found = model.regress(cohort_of(series), "age + sex", correction=correction)
    assert list(found.omnibus["p"] < 0.01) == [True, False]
    cluster = found.clusters.nlargest(1, "statistic").squeeze()
    assert (cluster["term"], cluster["cluster"], cluster["significant"]) == ("age", 2, True)
    best = found.loadings.nsmallest(1, "p").squeeze()
    assert (best["term"], best["index"], best["cluster"]) == ("age", parcel + 1, 2)
    assert best["estimate"] == pytest.approx(0.04, abs=0.012)


def test_the_omnibus_test_does_not_depend_on_the_reference(model, cohort, found):
    other = model.regress(cohort, "age + sex + C(diagnosis, 'control')")
    np.testing.assert_allclose(other.omnibus["statistic"], found.omnibus["statistic"], rtol=1e-5)
    np.testing.assert_allclose(other.omnibus["p"], found.omnibus["p"], atol=0.002)


def test_the_order_of_the_rows_and_of_the_table_changes_nothing(model, cohort, found):
    order = np.random.default_rng(0).permutation(len(cohort))
    shuffled = model.regress(cohort[order], found.formula, table_of(48)[::-1])
    for name in FRAMES:
        pd.testing.assert_frame_equal(getattr(shuffled, name), getattr(found, name), rtol=1e-4)


def test_two_sessions_give_the_paired_t_test(model):
    cohort = two_sessions(12)
    found = model.regress(cohort, "C(session, 'pre')")
    loadings = model.subject_loadings(cohort).reshape(24, -1)
    paired = stats.ttest_rel(loadings[1::2], loadings[::2])
    np.testing.assert_allclose(found.loadings["z"], paired.statistic)
    np.testing.assert_allclose(found.loadings["p"], paired.pvalue)
    assert found.omnibus[["n_rows", "n_families"]].to_numpy().tolist() == [[24, 12]]
    by_person = model.regress(cohort, "session + age", table_of(12))
    assert list(by_person.omnibus["n_rows"]) == [24, 24]


def test_families_are_the_fits_by_id_unless_others_are_given(cohort):
    model = FunFMC(n_clusters=3, n_jobs=1).fit(cohort, groups=np.arange(48) // 2)

    def n_families(X, *data, **options):
        return model.regress(X, "age", *data, **options).omnibus["n_families"].item()

    assert n_families(cohort[np.arange(40)[::-1]]) == 20
    assert n_families(cohort.timeseries, cohort.participants) == 24
    assert n_families(cohort, groups=np.arange(48) // 4) == 12
    with pytest.warns(FunFMCWarning, match="2 rows of X were not in that fit"):
        assert n_families(cohort_of(series_of(50))) == 26


def test_networks_are_the_means_of_their_parcels():
    atlas = load_atlas("Schaefer100-7")
    series = make_fmri_like(20, 60, n_parcels=100, n_clusters=2).timeseries
    cohort = Cohort(series, list(table_of(20).index), list(atlas.parcels["name"]), atlas)
    found = FunFMC(n_clusters=2, n_jobs=1).fit(cohort).regress(cohort, "age", table_of(20))
    keys = ["cluster", "network", "hemisphere"]
    means = found.loadings.merge(atlas.parcels, on="name").groupby(keys)["estimate"].mean()
    np.testing.assert_allclose(found.networks.set_index(keys)["estimate"].sort_index(), means)


def test_motion_that_the_formula_leaves_out_is_warned_of(model, cohort):
    table = cohort.participants
    jitter = np.random.default_rng(0).normal(0, 0.05, len(table))
    moving = replace(cohort, participants=table.assign(mean_fd=1 - table["age"] / 100 + jitter))
    with pytest.warns(FunFMCWarning, match=r"age \(p = .*\) relates to head motion"):
        assert len(model.regress(moving, "age + sex", table).warnings) == 1
    assert model.regress(moving, "age + sex + mean_fd + noise_share", table).warnings == []


def test_one_clusters_amplitude_is_fixed_and_has_no_test():
    cohort = cohort_of(make_fmri_like(20, 60, loadings=np.resize([1, 1, 0], (24, 1))).timeseries)
    found = FunFMC(n_clusters=1, n_jobs=1).fit(cohort).regress(cohort, "age")
    assert found.connections["p"].isna().all() and found.loadings["p"].notna().all()


def test_a_regression_can_be_pickled(found):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).summary(), found.summary())


def test_names_stay_text_in_a_notebook(model, cohort):
    found = model.regress(cohort, "`<b>`", cohort.participants.rename(columns={"age": "<b>"}))
    assert "<b>" not in found._repr_html_() and "<b>" in repr(found)


def test_too_few_people_and_an_array_without_variables_are_refused(model, cohort):
    with pytest.raises(InputError, match=r"7 people .* too few"):
        model.regress(cohort[:7], "age")
    with pytest.raises(InputError, match="data is missing"):
        model.regress(cohort.timeseries, "age")
    with pytest.raises(InputError, match="data has 10 rows"):
        model.regress(cohort.timeseries, "age", table_of(10))
