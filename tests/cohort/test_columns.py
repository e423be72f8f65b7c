import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import FunFMCWarning, InputError
from funfmc_neuro._cohort.columns import describe, describe_families, is_factor, tidied, typed
from funfmc_neuro._support.errors import accepting, overruled

AGES = [str(age) for age in range(20, 60)]
SEXES = ["F", "M"] * 20


def column(cells, name="x", sidecar=None):
    """Read cells as a file's. The last is sub-0's."""
    index = [f"sub-{row}" for row in reversed(range(len(cells)))]
    return pd.Series(typed(name, [str(cell) for cell in cells], sidecar), index, name=name)


@pytest.mark.parametrize(
    ("name", "cells", "values"),
    [
        ("x", ["２０．５", "20,5", "n/a"], [20.5, 20.5, np.nan]),
        ("x", ["812,5", "1.727", "955"], [812.5, 1727, 955]),
        ("x", ["812.5", "1,727", "-3"], [812.5, 1727, -3]),
        ("x", ["1.727", "2.345", "3"], [1.727, 2.345, 3]),
        ("x", ["0,095", "1,250"], [0.095, 1.25]),
        ("x", ["1d2", "3", "Zu\u0308rich"], ["1d2", "3", "Zürich"]),
        ("x", ["1", "2", "?"], [1, 2, "?"]),
        ("Age", ["20", "89+"], [20, 89]),
        ("sex", ["m.", "Male", "female", "O"], ["M", "M", "F", "O"]),
        ("sex", ["male", "female"], ["male", "female"]),
        ("handedness", ["R", "right", "left"], ["R", "R", "L"]),
    ],
)
def test_cells_are_read_as_they_are_meant(name, cells, values):
    np.testing.assert_equal(list(column(cells, name)), values)


def test_a_frames_column_is_read_as_a_files():
    assert list(tidied(pd.Series(["m", "MALE", "f", "n/a"], name="Sex")).dropna()) == list("MMF")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*AGES, -9999], r"code for a missing.*'-9999' \(sub-0\)"),
        ([*AGES, 777, 888, 999], "'777'.*'888'.*'999'"),
        ([*AGES, 99], "'99'"),
        ([*AGES, 0], "'0'"),
        ([*range(30), -1, -1, -1], "'-1'"),
        ([*range(100), -8, -9], "'-9'.*'-8'"),
        ([0.1, 0.25, 0.3, -1], "'-1'"),
        ([0, 1] * 9 + [9, 9], "'9'"),
        ([0, 1] * 9 + [-9], "'-9'"),
        ([*range(0, 60, 3), -9], "'-9'"),
        ([1, 2, 3, 4, 5] * 8 + [-1], "'-1'"),
        ([*range(1000, 90000, 3000), -9999], "'-9999'"),
        ([*SEXES, "not assessed"], "'not assessed'"),
        (["$20", "$35", "$50"], "units"),
        (["Zürich"] * 8 + ["Zurich", "Bern"], "two spellings"),
        ([*AGES, 255], r"slope alone.*'255' \(sub-0\)"),
        ([*AGES, 300, 310], "2 values so far"),
        ([*AGES, 1987, 1990], "two units.*'1987'.*'1990'"),
        ([*AGES, *range(240, 700, 30)], "two units.*'240'"),
        ([*range(150, 190), 1.62, 1.7, 1.75, 1.8], "two units.*'1.62'"),
        ([*AGES, *[-32768] * 9], "9 values so far"),
        ([*AGES, *[250] * 5], "5 values so far"),
        ([0, 1] * 9 + [8, 8], "'8'"),
        (["ASD", "TD"] * 5 + ["ASD?"], r"'ASD\?'"),
        (["site01", "site1", "site2"], "two spellings"),
        ([*range(150, 190), 1.75], "'1.75'"),
        ([*SEXES, "-", "-"], r"missing value.*'-' \(sub-0, sub-1\)"),
        ([*SEXES, "Unknown"], "'Unknown'"),
        ([*AGES, "#DIV/0!"], "#DIV/0!"),
        ([*AGES, "23 y"], "numbers and text.*'23 y'"),
        ([*AGES, "<18"], "'<18'"),
        ([*AGES, "22,23,23"], "list.*22,23,23"),
        (["ASD", "ADHD", "ASD; ADHD"], "list"),
        (["5 mg", "10 mg", "20 mg"], "units"),
        (["1,200", "900"], "decimals or thousands"),
        (["1.200", "900", "850"], "decimals or thousands"),
        (["1.200", "1131", "1265"], "decimals or thousands"),
        (["1,5", "1.250"], "decimals or thousands"),
        (["ASD", "asd", "TD"], "two spellings.*'ASD'.*'asd'"),
        (["site 1", "site_1", "site_2"], "two spellings"),
        (["01", "1", "2"], "two spellings"),
        (["Y", "yes", "no"], "two spellings"),
        (["control", "controls", "case"], "two spellings"),
        (["control", "ctrl", "case"], "two spellings.*'ctrl'.*'control'"),
        (["Placebo", "PLCB", "drug"], "two spellings.*'PLCB'"),
        (["patient", "Pat.", "control"], "two spellings.*'Pat.'"),
        (["control"] * 8 + ["contol", "contol", "case"], "'contol'"),
    ],
)
def test_what_is_no_measurement_is_refused_with_who_has_it(cells, message):
    with pytest.raises(InputError, match=f"^'x' holds.*{message}"):
        describe(column(cells), "plain")


@pytest.mark.parametrize(
    "levels",
    [
        ["+", "-"],
        ["MDD+", "MDD-"],
        ["1.5T", "3T"],
        ["22-25", "26-30", "36+"],
        ["none", "SSRI", "SNRI"],
        ["typical", "atypical"],
        ["ADHD-I", "ADHD-C", "TD"],
        ["A", "B", "AB", "O"],
        ["I", "II", "III"],
        ["C", "CHR", "SZ"],
        ["TD", "treated", "untreated"],
        ["CTL", "CTLR", "MDD"],
        ["low", "lower", "high"],
        ["hypertensive"] * 8 + ["hypotensive"],
        ["UM_1", "UM_2", "UCLA_1"],
        ["3/3", "3/4", "4/4"],
        ["Hispanic, white", "Asian"],
    ],
)
def test_ordinary_levels_pass(levels):
    assert describe(column(levels * 3), "plain").kind == "factor"


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.lognormal(0, 1, n),
        lambda rng, n: rng.exponential(12, n).round(),
        lambda rng, n: rng.poisson(1.5, n),
        lambda rng, n: rng.negative_binomial(1, 0.25, n),
        lambda rng, n: rng.exponential(20, n).round() * (rng.random(n) < 0.4),
        lambda rng, n: rng.normal(100, 15, n).round(),
        lambda rng, n: rng.integers(-100, 101, n),
        lambda rng, n: rng.normal(0, 4, n).round(),
        lambda rng, n: rng.normal(5, 3, n).round(),
        lambda rng, n: rng.normal(0, 1, n).round(1),
        lambda rng, n: rng.integers(60, 101, n) * np.where(rng.random(n) < 0.07, -1, 1),
        lambda rng, n: 100 - rng.exponential(8, n).round(),
        lambda rng, n: rng.choice([-1, 0, 1], n),
        lambda rng, n: np.r_[rng.integers(18, 23, n), rng.integers(65, 85, n // 2)],
        lambda rng, n: np.r_[np.zeros(n // 3), rng.normal(400, 20, n)],
        lambda rng, n: np.r_[rng.integers(0, 3, n), rng.integers(25, 45, n // 2)],
    ],
)
def test_ordinary_numbers_are_seldom_doubted(draw):
    rng, n_refused = np.random.default_rng(0), 0
    for n in [30, 100] * 50:
        try:
            describe(pd.Series(draw(rng, n), name="x"), "plain")
        except InputError:
            n_refused += 1
    assert n_refused <= 2


def test_an_old_person_and_a_scanners_strength_are_what_they_seem():
    assert describe(column([*range(55, 70), 88], "age"), "plain").kind == "number"
    assert describe(column(["1.5T", "3T", "7T"] * 3, "scanner"), "plain").kind == "factor"


def test_a_real_value_has_a_way_out_that_names_nobody():
    assert describe(column([*AGES, 255]), "rescaled").summary == "20 to 255, median 40"
    assert describe(column(["0", "1", "2+"]), "factor", 2) == (
        "x",
        "factor",
        "0 (1), 1 (1) and 2+ (1)",
        2,
    )
    with accepting("values"), pytest.warns(FunFMCWarning) as said:
        describe(column([*AGES, 99]), "plain")
        assert "sub-" not in f"{said[0].message} {overruled()['values']}"


@pytest.mark.parametrize(
    ("name", "sidecar", "expected"),
    [
        ("SITE_ID", None, True),
        ("scanSite", None, True),
        ("DX_GROUP", None, True),
        ("scanner_model", None, True),
        ("age_at_diagnosis", None, False),
        ("duration_of_study", None, False),
        ("score", None, False),
        ("score", {"Levels": {"3": "North", "5": "South", "6": "West"}}, True),
        ("score", {"Levels": {"3": "lowest"}}, False),
        ("dose", {"Levels": {"3": "low", "5": "middle", "6": "high"}, "Units": "mg"}, False),
    ],
)
def test_codes_are_told_from_amounts(name, sidecar, expected):
    assert is_factor(column([3, 5, 6, "n/a"], name, sidecar)) == expected


def test_a_level_that_the_sidecar_words_as_a_question_is_kept():
    levels = {"0": "No", "1": "Do you smoke daily?"}
    assert list(column([0, 1, 1], sidecar={"Levels": levels})) == [0, 1, 1]


def test_a_code_that_the_sidecar_calls_missing_is_missing():
    values = column([*AGES, 999], sidecar={"Levels": {"999": {"Description": "Not available"}}})
    assert list(values.dropna()) == list(range(20, 60))


@pytest.mark.parametrize(
    "odd", [[0] * 3, [9999] * 2, ["-"] * 2, ["none"] * 2, ["solo"] * 9, ["F1"]]
)
def test_a_label_that_joins_strangers_or_parts_relatives_is_refused(odd):
    twins = [f"f{number // 2}" for number in range(20)]
    with pytest.raises(InputError, match=f"'{odd[0]}' .sub-0"):
        describe_families(column([*twins, *odd], "family_id"))


def test_a_shared_word_among_numbered_families_may_mean_none():
    twins = [f"F{row // 2}" for row in range(40)]
    with pytest.raises(InputError, match=r"no family.*'solo'"):
        describe_families(column([*twins, "solo", "solo", "solo"], "family_id"))
    assert describe_families(column([*twins, "solo"], "family_id")).summary.startswith("21 among")


@pytest.mark.parametrize("largest", [1, 7, 8, 9])
def test_the_largest_of_many_numbered_families_may_have_one_digit(largest):
    codes = [*(1 + np.arange(60) // 2), largest]
    assert describe_families(column(codes, "family_id")).summary.endswith("the largest of 3")


def test_a_nine_that_follows_the_numbered_families_may_mean_none():
    with pytest.raises(InputError, match=r"no family.*'9'"):
        describe_families(column([*(1 + np.arange(12) // 2), 9, 9, 9], "family_id"))


def test_families_may_count_from_zero():
    described = describe_families(column(np.arange(200) // 2, "family"), 3)
    assert described.summary == "103 among 203 people, the largest of 2"
