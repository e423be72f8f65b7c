"""A planted cohort, written under any mix of habits, comes back or the cause is named."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from funfmc_neuro import FunFMCWarning, InputError, load_atlas
from tests.timeseries.planted import at, atlas_of, plant, read, write_ptseries

N_PEOPLE, N_TIMES, N_PARCELS = 4, 30, 14
LABELS = 3 + np.arange(N_PARCELS) ** 2
#: The names of files, with a field for the person and one for the run's part of the name.
LAYOUTS = [
    "sub-0{0}{1}",
    "sub-NDAR_INV{0}{1}",
    "10030{0}{1}",
    "Site_1_5{0}{1}_rois",
    "sub-0{0}/func/sub-0{0}_task-film{1}_series",
    "sub-0{0}/ses-a/func/sub-0{0}_ses-a_task-film{1}_atlas-Own_timeseries",
]
#: What tells a person's two files apart, and what is said where those are not two runs.
PAIRS = {
    ("",): None,
    ("_run-1", "_run-2"): None,
    ("_run2", "_run10"): None,
    ("_rfMRI_REST1_LR", "_rfMRI_REST1_RL"): None,
    ("_reg-a", "_reg-b"): "table of runs",
    ("_pre", "_post"): "table of runs",
}
HEADERS = {"none": None, "names": "parcel_{}", "numbers": "{}", "abide": "#{}", "afni": "Mean_{}"}
STRAYS = {
    "rp_scan1.txt": lambda values: values[:, :6],
    "conn1.txt": lambda values: np.corrcoef(values.T),
    "average.txt": lambda values: values,
}


class Habits(NamedTuple):
    layout: str
    pair: tuple[str, ...]
    extension: str
    header: str
    is_turned: bool
    has_index: bool
    strays: set[str]
    has_atlas: bool
    states_axis: bool
    seed: int


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return load_atlas(atlas_of(tmp_path_factory.mktemp("atlas") / "own.nii.gz", LABELS))


def write_run(path, values, habits, rng):
    """Write one run. Named columns each have an order of their own."""
    form = HEADERS[habits.header]
    order = rng.permutation(N_PARCELS) if form else np.arange(N_PARCELS)
    table = pd.DataFrame(values[:, order], columns=form and list(map(form.format, LABELS[order])))
    stored = table.T if habits.is_turned else table
    if habits.extension == "ptseries.nii":
        write_ptseries(path, table.to_numpy(), list(map(str, table.columns)))
    elif habits.extension == "npz":
        np.savez(path, timeseries=stored, **({"labels": list(table.columns)} if form else {}))
    else:
        named, counted = bool(form), habits.has_index
        header, index = (counted, named) if habits.is_turned else (named, counted)
        separator = {"csv": ",", "tsv": "\t", "1D": " "}[habits.extension]
        stored.to_csv(path, sep=separator, header=header, index=index, index_label="index")


@settings(max_examples=60)
@given(
    st.builds(
        Habits,
        st.sampled_from(LAYOUTS),
        st.sampled_from(list(PAIRS)),
        st.sampled_from(["csv", "tsv", "1D", "npz", "ptseries.nii"]),
        st.sampled_from(list(HEADERS)),
        st.booleans(),
        st.booleans(),
        st.sets(st.sampled_from(list(STRAYS))),
        st.booleans(),
        st.booleans(),
        st.integers(0, 99),
    )
)
def test_the_planted_series_come_back_or_the_cause_is_named(atlas, habits):
    rng = np.random.default_rng(habits.seed)
    planted = plant(N_PEOPLE, N_TIMES * len(habits.pair), N_PARCELS, habits.seed)
    axis = "columns" if habits.is_turned else "rows"
    options = {"atlas": atlas if habits.has_atlas else None}
    options["time_axis"] = axis if habits.states_axis else None
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FunFMCWarning)
        for person, series in enumerate(planted):
            for part, values in zip(habits.pair, np.split(series, len(habits.pair)), strict=True):
                path = Path(folder, f"{habits.layout.format(person, part)}.{habits.extension}")
                write_run(at(path), values, habits, rng)
        for name in habits.strays:
            np.savetxt(Path(folder, name), STRAYS[name](planted[0]))
        try:
            cohort, said = read(folder, **options), []
        except InputError as error:
            cohort, said = None, [str(error)]
    said += [str(own.message) for own in caught if "Left out, as" not in str(own.message)]

    causes = [cause] if (cause := PAIRS[habits.pair]) else []
    is_unsaid = habits.is_turned and not habits.states_axis and habits.extension != "ptseries.nii"
    if is_unsaid and (cohort is None or cohort.shape[2] != N_PARCELS):
        causes.append("--time-axis")
    if causes:
        assert any(cause in message for cause in causes for message in said)
        return
    assert said == []
    if form := HEADERS[habits.header]:
        names = [("parcel_{}" if habits.has_atlas else form).format(label) for label in LABELS]
        planted = planted[..., [names.index(label) for label in cohort.labels]]
    np.testing.assert_array_equal(cohort.timeseries, planted)
