"""A planted study's tables of people, as researchers type them, and the families that they name."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from funfmc_neuro import FunFMC, InputError
from funfmc_neuro._cohort.participants import Participants
from funfmc_neuro._cohort.subjects import visits_of
from tests.app.commands import fit, table

from .planted import cohort_of, ids, series_of, table_of

N = 48
FORMULA = "age + sex + diagnosis + site + volume"
CLEAN = table_of(N).assign(
    age=lambda table: table["age"].round(1),
    volume=np.random.default_rng(1).integers(850, 1400, N),
    family_id=[f"fam{row // 2}" for row in range(N)],
)
LACKING = {"age": [3, 20], "sex": [7], "diagnosis": [11, 30], "volume": [40], "family_id": [46, 47]}


@pytest.fixture(scope="module")
def cohort():
    return cohort_of(series_of(N, 30), CLEAN)


@pytest.fixture(scope="module")
def model(cohort):
    return FunFMC("stable", n_clusters=3, n_splits=1).fit(cohort)


def n_families(model, cohort, *data, **options):
    return model.regress(cohort, "age", *data, **options).omnibus["n_families"].item()


def test_a_column_of_families_is_used_unless_it_is_declined(model, cohort, caplog):
    with caplog.at_level(logging.INFO):
        assert model.n_groups_ == n_families(model, cohort) == N // 2
    assert "'family_id' gives families: 24 among 48 people" in caplog.text
    assert n_families(model, cohort, groups="none") == N
    declined = FunFMC("stable", n_clusters=3, n_splits=1).fit(cohort, groups="none")
    assert declined.n_groups_ == n_families(declined, cohort) == N


def test_families_that_the_fit_knew_nothing_of_are_used(cohort):
    bare = replace(cohort, participants=CLEAN[["age"]])
    model = FunFMC("stable", n_clusters=3, n_splits=1).fit(bare)
    renamed = CLEAN.rename(columns={"family_id": "Family ID"})
    assert n_families(model, bare) == N
    assert n_families(model, cohort) == n_families(model, bare, renamed) == N // 2


def test_what_is_no_family_is_refused(model, cohort):
    with pytest.raises(InputError, match=r"makes 2 families.*--family-column none"):
        n_families(model, cohort, CLEAN.assign(family_id=["yes", "no"] * (N // 2)))
    with pytest.raises(InputError, match=r"no family.*'\?' \(sub-000, sub-001\)"):
        n_families(model, cohort, groups=CLEAN["family_id"].replace("fam0", "?"))


#: Ways to spell a value. The first is right, and a column may mix two.
SPELLINGS = {
    "age": [str, lambda age: str(age).replace(".", ","), " {:.2f} ".format, "{} y".format],
    "sex": [str, str.lower, {"F": "female", "M": "male"}.get, "{}.".format],
    "diagnosis": [str, "{} ".format, str.upper, lambda level: f"{level}s"],
    "site": [str, "{}.0".format, "{:02}".format],
    "volume": [str, "{:,}".format, lambda volume: f"{volume:,}".replace(",", "."), "{}ml".format],
    "family_id": [str, str.upper],
}
BLANKS = ["n/a", "", "NA", "NaN", "#N/A"]
PLACEHOLDERS = ["-", "?", ".", "unknown", "-9999", "9999"]


@st.composite
def typed_tables(draw):
    """Give the files of a study, and the one column that may have been typed carelessly."""
    careless = draw(st.sampled_from([None, *SPELLINGS]))
    columns = {}
    for name, spellings in SPELLINGS.items():
        spell = [draw(st.sampled_from(spellings)) if name == careless else str for _ in range(2)]
        blank = draw(st.sampled_from(BLANKS + PLACEHOLDERS * (name == careless)))
        columns[name] = [
            blank if row in LACKING.get(name, ()) else spell[row % 3 == 0](value)
            for row, value in enumerate(CLEAN[name])
        ]
    name_of = draw(st.sampled_from(["sub-{:03}".format, "{:03}".format, str, "Sub-{:03}".format]))
    table = pd.DataFrame(columns, map(name_of, range(N))).assign(notes=["ok", "?", '"'] * (N // 3))
    table.loc["pilot"] = "-9999"
    table = table.sample(frac=1, random_state=draw(st.integers(0, 9)))
    table.index.name = draw(st.sampled_from(["participant_id", "Participant ID", "subject"]))
    files = {}
    if draw(st.booleans()):
        files["phenotype/scan.tsv"] = table.pop("volume").to_csv(sep="\t")
    if draw(st.booleans()):
        earlier = table.assign(age="1", session_id="ses-1")
        table = pd.concat([earlier, table.assign(session_id="ses-2")])
    files["participants.tsv"] = table.to_csv(sep=draw(st.sampled_from("\t;,")))
    return files, careless


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_a_typed_table_gives_the_clean_regression_or_names_its_fault(
    model, cohort, tmp_path_factory
):
    gaps = pd.DataFrame({name: np.isin(range(N), LACKING.get(name, ())) for name in CLEAN}, ids(N))
    truth = model.regress(cohort, FORMULA, CLEAN.mask(gaps)).loadings[["estimate", "se"]]
    visits = visits_of([(person, "2") for person in ids(N)], are_split=False)

    @settings(max_examples=60, deadline=None, derandomize=True, phases=[Phase.generate])
    @given(typed_tables())
    def check(typed):
        (files, careless), folder = typed, tmp_path_factory.mktemp("study")
        (folder / "phenotype").mkdir()
        for name, text in files.items():
            (folder / name).write_text(text)
        table = Participants(None, by_session=False, is_needed=True).about(visits, folder, [])
        try:
            found = model.regress(cohort, FORMULA, table).loadings
        except InputError as error:
            assert f"'{careless}'" in str(error) and "sub-0" in str(error)
        else:
            np.testing.assert_allclose(found[["estimate", "se"]], truth, atol=1e-9)

    check()


@pytest.mark.slow
def test_a_command_finds_the_families_and_publishes_nobodys_accepted_value(tmp_path, capsys):
    np.savez(tmp_path / "series.npz", timeseries=series_of(N, 30), subjects=ids(N))
    who = CLEAN.assign(volume=CLEAN["volume"].mask(CLEAN.index == "sub-005", 9999))
    who.to_csv(tmp_path / "who.csv", index_label="participant_id")
    words = [tmp_path / "series.npz", "-o", tmp_path / "out", "--method", "stable"]
    words += ["--n-clusters", 3, "--participants-file", tmp_path / "who.csv", "--formula", "volume"]
    assert fit(*words) == 1
    assert "'9999' (sub-005)" in capsys.readouterr().err
    assert fit(*words, "--accept", "values") == 0
    assert "'family_id' gives families" in capsys.readouterr().err
    assert table(tmp_path / "out", "omnibus")["n_families"].item() == N // 2
    sidecars = "".join(path.read_text() for path in tmp_path.glob("out/group/*.json"))
    assert "code for a missing value" in sidecars and "(sub-005)" not in sidecars
