import contextlib
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from funfmc_neuro import InputError
from funfmc_neuro._model.design import make_design
from funfmc_neuro._model.formula import read_formula

from .planted import table_of

TABLE = table_of(40)


def design_of(formula, table=TABLE):
    return make_design(read_formula(formula, table.columns), table, np.arange(len(table)))


@pytest.mark.parametrize(
    "formula",
    [
        "age + sex + diagnosis",
        "sex + sex:center(age)",
        "sex:diagnosis",
        "C(site) + np.log(age) + I(age**2 / 100)",
        "C(diagnosis, Treatment('control')) + sex",
    ],
)
def test_coefficients_are_those_of_statsmodels(formula):
    y = np.random.default_rng(0).normal(size=len(TABLE))
    judged = smf.ols(f"y ~ {formula}", TABLE.assign(y=y)).fit().params
    np.testing.assert_allclose(np.sort(design_of(formula).model.weights @ y), np.sort(judged))


def test_a_description_counts_people_and_not_their_sessions():
    visits = [TABLE.assign(session=n).rename(f"{{}}_ses-{n}".format) for n in "ab"]
    table = pd.concat(visits)
    formula = read_formula("sex + session", table.columns)
    sex, session = make_design(formula, table, np.tile(range(40), 2)).descriptions
    assert sex == design_of("sex").descriptions[0]
    assert session.summary == "a (40) and b (40)"


Y = np.random.default_rng(0).normal(size=len(TABLE))


@pytest.mark.parametrize(
    "formula", ["age * sex", "sex * site", "(sex + diagnosis + age)**2", "age * sex * diagnosis"]
)
def test_a_main_effect_is_averaged_over_what_it_interacts_with(formula):
    judged = smf.ols(f"y ~ {formula.replace('site', 'C(site)')}", TABLE.assign(y=Y)).fit()
    grid = TABLE[["diagnosis"]].drop_duplicates().merge(pd.Series([1, 2, 10], name="site"), "cross")
    male, female = (judged.predict(grid.assign(sex=own, age=TABLE["age"].mean())) for own in "MF")
    design = design_of(formula)
    estimates = design.model.weights @ Y
    np.testing.assert_allclose(design.model.design @ estimates, judged.fittedvalues)
    np.testing.assert_allclose(estimates[design.terms["sex"]], (male - female).mean())
    np.testing.assert_allclose(design.means("sex")["F"] @ estimates, female.mean())


@pytest.mark.parametrize(
    ("formula", "contrast", "in_statsmodels"),
    [
        ("diagnosis + age", "(ADHD + ASD) / 2 - control", "0.5 * d[T.ASD] - d[T.control]"),
        ("C(diagnosis, 'control')", "diagnosis[ASD] - 'ADHD'", "d[T.ASD]"),
        ("site + sex", "2 * site[2] - site[1] - site[T.10]", "2 * s[T.2] - s[T.10]"),
        ("diagnosis * sex", "ASD:M - ADHD:M", "d[T.ASD] + d[T.ASD]:sex[T.M]"),
        ("diagnosis * sex", "(ASD - ADHD):(M - F)", "d[T.ASD]:sex[T.M]"),
        ("diagnosis * sex", "ASD - ADHD", "d[T.ASD] + 0.5 * d[T.ASD]:sex[T.M]"),
        ("age * sex", "10 * age:M", "10 * age + 10 * age:sex[T.M]"),
    ],
)
def test_contrasts_are_those_of_statsmodels(formula, contrast, in_statsmodels):
    renamed = re.sub(r"C\(diagnosis.*\)|diagnosis", "d", formula).replace("site", "s")
    data = TABLE.assign(y=Y, d=TABLE["diagnosis"], s=pd.Categorical(TABLE["site"]))
    judged = smf.ols(f"y ~ {renamed}", data).fit(cov_type="HC2").t_test(in_statsmodels)
    model = (design := design_of(formula)).model
    weights = design.contrast(contrast).weights @ model.weights
    leverages = np.square(model.basis).sum(axis=1)
    error = np.linalg.norm(weights * model.residuals(Y[:, None]).ravel() / np.sqrt(1 - leverages))
    np.testing.assert_allclose([weights @ Y, error], [judged.effect.item(), judged.sd.item()])


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ("ADHD + ASD - control", "add up to 1"),
        ("ASD - ASD", "0 whatever"),
        ("(ASD - ADHD):(M - F)", "needs an interaction"),
        ("ASD - 1", "a number alone"),
        ("ASD - Control", r"Control is no level.*diagnosis\[control\]"),
        ("ASD * ADHD", "by itself"),
        ("(ASD - ADHD) / 0", "cannot be read"),
        ("ASD - open('ran', 'w')", "is no level"),
        ("ASD.__class__", "is no level"),
    ],
)
def test_a_faulty_contrast_is_refused_and_never_run(contrast, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        design_of("diagnosis + sex").contrast(contrast)
    assert list(tmp_path.iterdir()) == []


def visits(n_returned):
    first, second = TABLE.assign(session="1"), TABLE[:n_returned].assign(session="2")
    second["age"] += np.linspace(1, 3, n_returned)
    return pd.concat([first.add_suffix("_ses-1", axis=0), second.add_suffix("_ses-2", axis=0)])


@pytest.mark.parametrize("n_returned", [20, 39, 40])
@pytest.mark.parametrize("formula", ["session + sex", "session * sex", "age + diagnosis"])
def test_what_varies_within_people_is_the_change_within_them(formula, n_returned):
    table = visits(n_returned).assign(person=lambda own: own.index.str[:7])
    design = make_design(read_formula(formula, table), table, pd.factorize(table["person"])[0])
    y, term = np.random.default_rng(0).normal(size=len(table)), formula.split()[0]
    by_sex = (table["session"] == "2") * np.where(table["sex"] == "M", 1, -1)
    judged = smf.ols(
        f"y ~ person + {term}" + (" + x" if "*" in formula else ""), table.assign(y=y, x=by_sex)
    ).fit()
    expected = judged.params["age" if term == "age" else "session[T.2]"]
    np.testing.assert_allclose(design.model.weights[design.terms[term]] @ y, expected)
    assert term in design.within and not {"sex", "diagnosis"} & set(design.within)
    lack = [f"{40 - n_returned} of 40 people lack a session" in own for own in design.warnings]
    assert lack == [True] * (n_returned < 40)


def test_a_persons_mean_compares_people():
    table = visits(40)
    design = make_design(read_formula("person_mean(age)", table), table, np.tile(range(40), 2))
    assert design.within == [] and design.label("person_mean(age)") == "mean age"


def test_codes_are_a_factor_unless_the_formula_says_otherwise():
    assert design_of("site").coefficients[1:] == [("site", "2", "1"), ("site", "10", "1")]
    assert design_of("I(site)").coefficients[1:] == [("I(site)", "", "")]


def test_terms_levels_and_columns_are_put_in_words():
    design = design_of("C(diagnosis, 'control') + scale(age) * sex + site + I(age**2)")
    assert list(map(design.label, design.terms)) == [
        "diagnosis",
        "age",
        "sex",
        "site",
        "age²",
        "age × sex",
    ]
    assert [design.describe(*design.coefficients[column]) for column in (1, 4, 5, -1)] == [
        "ADHD compared with control",
        "male compared with female",
        "site 2 compared with site 1",
        "per SD of age, in male compared with female",
    ]
    older = design_of("I(age > 40)")
    assert older.describe(*older.coefficients[1]) == "where age > 40, compared with the rest"
    assert str(design.descriptions[2]) == "'sex' is a factor: F (20) and M (20); missing for none."


def test_a_huge_interaction_is_counted_before_it_is_built():
    table = pd.DataFrame({"a": np.arange(4000) % 1000, "b": np.arange(4000) // 4})
    with pytest.raises(InputError, match="1,000,000 coefficients"):
        design_of("C(a) * C(b)", table)


def test_terms_and_levels_are_named_as_they_were_written():
    design = design_of("~ I(age**2) + C(site, 10) + sex:poly(age, 1) + sex")
    assert design.coefficients[1:] == [
        ("I(age**2)", "", ""),
        ("C(site, 10)", "1", "10"),
        ("C(site, 10)", "2", "10"),
        ("sex", "M", "F"),
        ("sex:poly(age, 1)", "F:degree 1", ""),
        ("sex:poly(age, 1)", "M:degree 1", ""),
    ]


@pytest.mark.parametrize(
    "name",
    ["age-group", "age at scan", "IQ.full", "2back", "class", "µV", "Age (years)", "C", "x0"],
)
def test_any_column_name_works_bare_quoted_and_transformed(name):
    table = TABLE.assign(**{name: np.random.default_rng(1).uniform(1, 2, len(TABLE))})
    for term in (name, f"`{name}`", f"log({name})", f"log(`{name}`)"):
        design = design_of(f"age + {term}", table)
        assert list(design.terms) == ["age", term]
        expected = np.log(table[name]) if term.startswith("log") else table[name]
        np.testing.assert_allclose(design.model.design[:, 2], expected)


@pytest.mark.parametrize("dtype", [object, "Float64"])
def test_numbers_are_numbers_whatever_their_dtype(dtype):
    design = design_of("age", TABLE.astype({"age": dtype}))
    np.testing.assert_array_equal(design.model.design[:, 1], TABLE["age"])


def test_a_categorical_column_keeps_its_order_without_unused_levels():
    diagnosis = pd.Categorical(TABLE["diagnosis"], ["none", "control", "ASD", "ADHD"])
    design = design_of("diagnosis", TABLE.assign(diagnosis=diagnosis))
    assert [own[1:] for own in design.coefficients[1:]] == [("ASD", "control"), ("ADHD", "control")]


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os')",
        "age + {open('ran', 'w')}",
        "I(open('ran', 'w'))",
        "log(age, out=open('ran', 'w'))",
        "C(sex, open('ran', 'w'))",
        "np.save('ran', age)",
        "age.to_csv('ran')",
        "I(age.__class__)",
        "I([age for age in age])",
        "I((lambda: age)())",
        "I(f'{age}')",
        "I(age[0])",
    ],
)
def test_code_is_refused_and_never_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="runs no code"):
        design_of(code)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Age + sex", "no column 'Age'.*Did you mean 'age'"),
        ("age - sx", "no column 'sx'"),
        ("TABLE", "no column 'TABLE'"),
        ("", "is text"),
        ("age +", "cannot be read"),
        ("age sex", "cannot be read"),
        ("1", "must name a column"),
        ("y ~ age", "after the ~"),
        ("age + (1 | site)", "no random effects"),
        ("age - 1", "intercept"),
        ("age + age**2", r"I\(age\*\*2\)"),
        ("I(age * 9**9**9)", "not a finite number"),
        ("log(age - 30)", "not a finite number for sub-"),
        ("log(sex)", "used as a number"),
        ("C(sex, 'X')", "no level 'X'. Choose from F, M"),
        ("age + months", "collinear: age and months"),
        ("age + same", "'same' is 1 for everyone"),
        ("name", "a factor with 40 levels"),
        ("hand", "hand rests on sub-000 alone"),
        ("sex * diagnosis * C(site) * poly(age, 2)", "too few for its 54 coefficients"),
        ("age + age:sex:site", "needs .* beside it"),
        ("empty", "no value for anyone"),
    ],
)
def test_a_mistake_gets_one_clear_error(formula, message):
    table = TABLE.assign(
        months=12 * TABLE["age"], same=1, name=TABLE.index, hand=["L"] + ["R"] * 39, empty=np.nan
    )
    with pytest.raises(InputError, match=message):
        design_of(formula, table)


def test_missing_values_leave_rows_out_by_name():
    table = TABLE.copy()
    table.loc["sub-003", "age"], table.loc["sub-005", "sex"] = np.nan, "n/a"
    design = design_of("age + sex", table)
    assert [own[-15:] for own in design.warnings] == ["'age': sub-003.", "'sex': sub-005."]
    assert set(range(40)) - set(design.rows) == {3, 5}


PIECES = [*TABLE, *"+-*:/()[]{}`'\",.~|^ 012", "**", "C(", "I(", "log(", "poly(", "%in%", "\n"]


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
@settings(max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map("".join) | st.text(max_size=8))
def test_any_text_gives_a_design_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert design_of(text).terms
