import contextlib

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
        "center(age) * diagnosis",
        "sex + sex:center(age)",
        "C(site) + np.log(age) + I(age**2 / 100)",
        "C(diagnosis, Treatment('control')) + sex",
        "(sex + diagnosis + center(age))**2",
    ],
)
def test_coefficients_are_those_of_statsmodels(formula):
    y = np.random.default_rng(0).normal(size=len(TABLE))
    judged = smf.ols(f"y ~ {formula}", TABLE.assign(y=y)).fit().params
    np.testing.assert_allclose(np.sort(design_of(formula).model.weights @ y), np.sort(judged))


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
        ("log(sex)", "needs numbers"),
        ("C(sex, 'X')", "no level 'X'. Choose from F, M"),
        ("age + months", "collinear: age and months"),
        ("age + same", "'same' is 1 for everyone"),
        ("name", "a factor with 40 levels"),
        ("hand", "hand rests on sub-000 alone"),
        ("sex * diagnosis * C(site) * poly(age, 2)", "too few for its 54 coefficients"),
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


def test_an_effect_at_an_age_that_nobody_has_is_warned_of():
    (warning,) = design_of("age * sex").warnings
    assert "sex is the effect where age is 0" in warning and "center(age)" in warning


PIECES = [*TABLE, *"+-*:/()[]{}`'\",.~|^ 012", "**", "C(", "I(", "log(", "poly(", "%in%", "\n"]


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
@settings(max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map("".join) | st.text(max_size=8))
def test_any_text_gives_a_design_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert design_of(text).terms
