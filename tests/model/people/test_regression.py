import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, InputError, load_atlas
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro._model.regression import FRAMES, people_behind
from funfmc_neuro.simulation import make_fmri_like

from .planted import LABELS, cohort_of, ids, series_of, table_of, two_sessions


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
        plain = smf.ols("y ~ age + sex + diagnosis", data).fit()
        t = plain.tvalues[names]
        np.testing.assert_allclose(frame["effect_size"], t / np.sqrt(t**2 + plain.df_resid))
        means = [plain.predict(data.assign(sex=sex)).mean() for sex in "FM"]
        np.testing.assert_allclose(
            frame.iloc[1][["value_reference", "value_level"]].tolist(), means
        )


def test_the_values_compared_are_the_means_of_the_people_behind_them(model, cohort):
    table = cohort.participants.assign(sex=np.where(np.arange(48) % 6, "M", "F"))
    found = model.regress(cohort, "diagnosis + sex", table)
    behind = people_behind(found, "diagnosis")
    means = pd.Series(behind.adjusted).groupby(list(behind.variables["diagnosis"])).mean()
    for side in ("level", "reference"):
        assert behind.test[f"value_{side}"] == pytest.approx(means[behind.test[side]])


def test_a_contrast_is_tested_like_a_term(model, cohort, found):
    contrasts = {"patients": "(ADHD + ASD)/2 - control", "men": "M - F"}
    both = model.regress(cohort, found.formula, contrasts=contrasts)
    data = cohort.participants.assign(y=model.subject_loadings(cohort)[:, 5, 1])
    fitted = smf.ols("y ~ age + sex + diagnosis", data).fit(cov_type="HC2")
    judged = fitted.t_test("0.5 * diagnosis[T.ASD] - diagnosis[T.control]")
    row = both.loadings.query("term == 'patients' & name == 'p5' & cluster == 2").squeeze()
    assert (row["estimate"], row["se"]) == pytest.approx((judged.effect.item(), judged.sd.item()))
    for name in ("omnibus", "clusters", "loadings", "connections"):
        men, sex = (getattr(both, name).query(f"term == '{term}'")["p"] for term in ("men", "sex"))
        np.testing.assert_allclose(men, sex)
    assert list(people_behind(both, row).variables) == ["diagnosis"]
    with pytest.raises(InputError, match="a name that no term has"):
        model.regress(cohort, "sex", contrasts={"sex": "M - F"})


def test_each_resolution_is_tested_as_its_own_model_would():
    loadings = np.eye(7).repeat(4, axis=0)
    series = make_fmri_like(40, 60, loadings=loadings, noise=0.6).timeseries
    model = FunFMC("sparse", max_clusters=7, n_jobs=1).fit(series)
    found, coarse = (own.regress(series, "age", table_of(40)) for own in (model, model.at(5)))
    assert list(found.robustness["n_clusters"]) == [5, 7]
    expected = pd.concat([coarse.omnibus, found.omnibus])[["statistic", "p"]]
    np.testing.assert_allclose(found.robustness[["statistic", "p"]], expected, atol=0.002)
    assert "K = 5 or 7" in found.describe("age")
    assert {"cluster_a_name", "cluster_b_name", "tentative"} <= set(found.connections)
    assert all("tentative" in own for own in (found.clusters, found.loadings, found.synchrony))


@pytest.mark.parametrize("width", [1, len(LABELS)])
def test_a_response_that_one_group_shares_is_no_difference_in_loadings(model, width):
    rng, series = np.random.default_rng(0), series_of(60, seed=1)
    parcel = result_of(model).pure_sets[0][0]
    series[:30, :, parcel] += 0.3 * model.transform(series)[:30, :, 1]
    series[:30] += 0.3 * rng.normal(size=(80, width))
    table = pd.DataFrame({"group": np.repeat(["a", "b"], 30)})
    with pytest.warns(FunFMCWarning, match="response that people share .* varies with group"):
        found = model.regress(series, "group", table, alpha=0.01, correction="max_z")
    assert set(found.loadings.query("significant")["index"]) == {parcel + 1}


@pytest.mark.filterwarnings("ignore:.*varies with sex")
def test_following_the_film_less_closely_shows_in_synchrony(model, cohort):
    rng, table = np.random.default_rng(0), cohort.participants
    films = rng.normal(size=(1 + len(table), 80, 1)) * model.loadings_[:, 0]
    follows = np.where(table["sex"] == "F", 0.9, 0.4)[:, None, None]
    series = cohort.timeseries + follows * films[0] + np.sqrt(1 - follows**2) * films[1:]
    found = model.regress(cohort_of(series), "sex", alpha=0.01)
    best = found.synchrony.query("significant").squeeze()
    assert best["cluster"] == 1 and best["value_level"] < best["value_reference"]
    assert people_behind(found, best).frame == "synchrony"
    assert model.regress(cohort_of(series, timing="free"), "sex").synchrony.empty


def test_each_term_is_corrected_on_its_own(found):
    assert list(found.omnibus["term"]) == ["age", "sex", "diagnosis"]
    for name in ("clusters", "loadings", "connections"):
        for _, own in getattr(found, name).groupby("term"):
            np.testing.assert_allclose(own["q"], stats.false_discovery_control(own["p"]))


@pytest.mark.parametrize("correction", ["fdr_bh", "fdr_by", "max_z", "fdp", "none"])
def test_a_planted_effect_is_found_where_it_is(model, cohort, correction):
    series = cohort.timeseries.copy()
    parcel = result_of(model).pure_sets[0][0]
    age = cohort.participants["age"].to_numpy()
    series[:, :, parcel] += 0.02 * (age[:, None] - 40) * model.transform(cohort)[:, :, 1]
    found = model.regress(cohort_of(series), "age + sex", correction=correction)
    assert list(found.omnibus["p"] < 0.01) == [True, False]
    cluster = found.clusters.nlargest(1, "statistic").squeeze()
    assert (cluster["term"], cluster["cluster"], cluster["significant"]) == ("age", 2, True)
    best = people_behind(found, "age").test
    assert (best["term"], best["index"], best["cluster"]) == ("age", parcel + 1, 2)
    assert best["estimate"] == pytest.approx(0.02, abs=0.006)
    assert best["value_level"] - best["value_reference"] == pytest.approx(
        2 * age.std(ddof=1) * best["estimate"]
    )
    told = found.describe("age")
    assert f"loading of p{parcel} on “{model.cluster_names_[1]}”: it rises from" in told
    assert "no clear relation to sex" in found.describe("sex")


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
    model = FunFMC("stable", n_clusters=3, n_jobs=1).fit(cohort, groups=np.arange(48) // 2)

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
    found = (
        FunFMC("stable", n_clusters=2, n_jobs=1).fit(cohort).regress(cohort, "age", table_of(20))
    )
    keys = ["cluster", "network", "hemisphere"]
    means = found.loadings.merge(atlas.parcels, on="name").groupby(keys)["estimate"].mean()
    np.testing.assert_allclose(found.networks.set_index(keys)["estimate"].sort_index(), means)


@pytest.mark.parametrize("column", ["mean_fd", "SITE_ID", "ScannerModel", "protocol", "TR"])
def test_a_nuisance_that_goes_with_a_term_is_adjusted_for_beside_it(model, cohort, column):
    table = cohort.participants.drop(columns="site")
    values = table["age"] / 20 + np.random.default_rng(0).normal(0, 0.3, len(table))
    is_number = column in ("mean_fd", "TR")
    table[column] = values if is_number else (values > 1.7).astype(int) + (values > 2.3)
    table.loc["sub-003", column] = np.nan
    with pytest.warns(FunFMCWarning, match=f"leaves out .*{column}.* goes with age. Adjusted"):
        row = model.regress(cohort, "age + sex", table).confounders.squeeze()
    with pytest.warns(FunFMCWarning, match="leaves out 1 of 48"):
        added = model.regress(cohort, f"age + sex + {column}", table)
    assert (row["term"], row["adjusted_for"], row["n_rows"]) == ("age", column, 47)
    assert row["statistic"] == pytest.approx(added.omnibus["statistic"][0], rel=1e-4)
    assert added.confounders.empty


def test_a_term_that_follows_from_site_or_scan_length_cannot_be_told_from_it(model, cohort):
    table = cohort.participants.assign(x=cohort.participants["site"].map({1: 0.3, 2: 1.0, 10: 0.5}))
    with pytest.warns(FunFMCWarning, match="leaves out site.* cannot be told apart"):
        assert model.regress(cohort, "x", table[["x"]]).confounders["p"].isna().item()
    with pytest.warns(FunFMCWarning, match="leaves out site, which goes with group"):
        model.compare_groups(cohort, table["x"] > 0.4)
    series = [own[: 50 if row % 2 else 80] for row, own in enumerate(cohort.timeseries)]
    free = Cohort(series, ids(48), LABELS, timing="free")
    with pytest.warns(FunFMCWarning, match="n_volumes.* cannot be told apart"):
        model.regress(free, "odd", table[[]].assign(odd=np.arange(48) % 2))


def test_one_cluster_has_no_connections_or_shares_to_test():
    cohort = cohort_of(make_fmri_like(20, 60, loadings=np.resize([1, 1, 0], (24, 1))).timeseries)
    found = FunFMC("stable", n_clusters=1, n_jobs=1).fit(cohort).regress(cohort, "age")
    assert found.connections.empty and (found.loadings[["p", "q"]] == 1).all(axis=None)
    assert "not testable" in found.describe("age")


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
