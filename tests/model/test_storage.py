import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, InputError, load_atlas, make_report
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro._model.storage import FORMAT_VERSION
from funfmc_neuro._report.methods import methods_text
from funfmc_neuro.plotting import plot_selection
from funfmc_neuro.simulation import make_scenario
from tests.model.conftest import quiet_fit

FIXTURES = Path(__file__).parent / "saved_models"
RELEASED = [*product(range(1, FORMAT_VERSION + 1), ["stable", "published"]), (3, "sparse")]
pytestmark = pytest.mark.filterwarnings("ignore:.*leave out the search")
TABLES = [
    "membership_table",
    "loadings_table",
    "cluster_table",
    "diagnostics_table",
    "inference",
    "network_inference",
]


def assert_round_trip(model, path):
    model.save(path)
    loaded = FunFMC.load(path)
    assert loaded.get_params() == model.get_params()
    assert set(vars(loaded)) == set(vars(model))
    pd.testing.assert_frame_equal(loaded.selection_curve_, model.selection_curve_)
    np.testing.assert_equal(loaded.resolutions_, model.resolutions_)
    for table in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(model, table)())
    return loaded


def test_a_cohorts_model_comes_back_whole(model, tmp_path):
    assert assert_round_trip(model, tmp_path / "model").atlas_.has_surface


def test_a_published_model_with_numpy_options_comes_back_whole(tmp_path):
    series = make_scenario("overlapping", 200).timeseries
    model = quiet_fit(series, np.arange(200) // 2, method="published", n_splits=np.int64(2))
    assert_round_trip(model, tmp_path / "model.npz")
    assert (tmp_path / "model.npz").stat().st_size < series.nbytes / 50


@pytest.mark.parametrize(("version", "method"), RELEASED)
def test_every_released_format_still_opens(version, method):
    model = FunFMC.load(FIXTURES / f"v{version}_{method}.npz")
    expected = pd.read_csv(FIXTURES / f"v{version}_{method}_inference.tsv", sep="\t")
    assert model.method == method
    pd.testing.assert_frame_equal(model.inference()[expected.columns], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_format_3_keeps_its_coarser_fits_and_its_people():
    model = FunFMC.load(FIXTURES / "v3_resolutions.npz")
    expected = pd.read_csv(FIXTURES / "v3_resolutions_inference.tsv", sep="\t")
    pd.testing.assert_frame_equal(model.at(5).inference()[expected.columns], expected, rtol=1e-6)
    assert model.subjects_ == [f"sub-{number:02}" for number in range(16)]


def rewrite(path, **arrays):
    with np.load(FIXTURES / "v1_stable.npz") as archive:
        np.savez(path, **(dict(archive) | arrays))
    return path


def test_a_newer_format_is_refused_by_name(tmp_path):
    header = json.dumps({"format": "funfmc-neuro model", "format_version": 99}).encode()
    path = rewrite(tmp_path / "future.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(InputError, match=r"future\.npz has model format version 99.*Upgrade"):
        FunFMC.load(path)


def test_other_files_are_refused_by_name(tmp_path):
    rewrite(tmp_path / "pickled.npz", loadings=np.array([{}]))
    rewrite(tmp_path / "misshapen.npz", loadings=np.ones((2, 2)))
    np.savez(tmp_path / "series.npz", timeseries=np.ones((2, 2, 2)))
    (tmp_path / "cut.npz").write_bytes((FIXTURES / "v1_stable.npz").read_bytes()[:2000])
    for path in [*tmp_path.iterdir(), tmp_path / "absent.npz"]:
        with pytest.raises(InputError, match=path.name):
            FunFMC.load(path)


def test_a_saved_model_keeps_its_subjects_and_the_source_of_its_atlas(cohort, tmp_path):
    bundled = replace(cohort, atlas=load_atlas(cohort.atlas.name, source="bundled"))
    loaded = assert_round_trip(quiet_fit(bundled, n_clusters=2), tmp_path / "model.npz")
    assert loaded.subjects_ == cohort.subjects
    assert loaded.atlas_.volume("MNI152NLin2009cAsym").source == "bundled"
    with pytest.raises(InputError, match="not the data"):
        loaded.noise_variance(replace(cohort, timeseries=2 * cohort.timeseries))


@pytest.mark.parametrize("method", ["stable", "sparse", "published"])
@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_a_model_holds_nothing_about_anyone_and_still_gives_its_tests(method, tmp_path):
    series = make_scenario("overlapping", 60, n_parcels=34).timeseries
    series[7] *= 50
    cohort = Cohort(series, [f"sub-PRIVATE{n}" for n in range(60)], [f"r{n}" for n in range(34)])
    options = {} if method == "published" else {"n_clusters": 3}
    model = quiet_fit(cohort, np.arange(60) // 3, method=method, accept="scales", **options)
    assert "PRIVATE7" in model.accepted_["scales"]
    general = "7 subjects are few."
    model._keep(replace(result_of(model), warnings=["sub-PRIVATE7 moved.", "X[3] too.", general]))
    loaded = assert_round_trip(model.set_params(accept=None), tmp_path / "model.npz")
    assert (loaded.warnings_, loaded.accepted_) == (model.warnings_, model.accepted_)

    (tmp_path / "model.people").unlink()
    with np.load(tmp_path / "model.npz") as saved:
        assert not any(b"PRIVATE" in array.tobytes() for array in saved.values())
        assert {"groups", "fingerprints"}.isdisjoint(saved)
        if method == "published":  # whose errors have a row for each family
            rows = saved["errors"].reshape(20, -1)
            np.testing.assert_allclose(np.triu(rows @ rows.T, 1), 0, atol=1e-9)
    alone = FunFMC.load(tmp_path / "model.npz")
    assert (alone.subjects_, alone.n_subjects_, alone.n_groups_) == (None, 60, 20)
    assert (alone.warnings_, list(alone.accepted_)) == ([general], ["scales"])
    pd.testing.assert_frame_equal(alone.inference(), model.inference())
    np.testing.assert_array_equal(alone.subject_loadings(cohort), model.subject_loadings(cohort))
    with pytest.raises(InputError, match=r"NAME\.people"):
        alone.bootstrap(cohort)


def test_the_people_of_another_model_are_not_taken_and_damaged_ones_are_named(model, tmp_path):
    model.save(tmp_path / "model.npz")
    FunFMC.load(FIXTURES / "v2_stable.npz").save(tmp_path / "other.npz")
    (tmp_path / "other.people").replace(tmp_path / "model.people")
    with pytest.warns(FunFMCWarning, match="people of another model"):
        assert FunFMC.load(tmp_path / "model.npz").subjects_ is None
    (tmp_path / "model.people").write_text("damaged")
    with pytest.raises(InputError, match=r"model\.people .*remove it"):
        FunFMC.load(tmp_path / "model.npz")


@pytest.mark.slow
def test_no_damaged_byte_gives_another_error_than_ours(tmp_path):
    whole = (FIXTURES / "v1_stable.npz").read_bytes()
    n_refused = 0
    for position in range(len(whole) - 700, len(whole)):
        damaged = bytearray(whole)
        damaged[position] ^= 64
        (tmp_path / "damaged.npz").write_bytes(damaged)
        try:
            FunFMC.load(tmp_path / "damaged.npz")
        except InputError:
            n_refused += 1
    assert n_refused > 100


@pytest.mark.parametrize(("version", "method"), RELEASED)
def test_a_model_of_any_format_knows_its_data(version, method):
    model = FunFMC.load(FIXTURES / f"v{version}_{method}.npz")
    series = make_scenario("overlapping", 100, n_parcels=34).timeseries
    assert np.isfinite(model.noise_variance(series)).all()
    with pytest.raises(InputError, match="not the data"):
        model.noise_variance(np.roll(series, 1, axis=0))


def test_a_model_of_the_first_release_warns_of_its_intervals_also_once_saved_again(tmp_path):
    with pytest.warns(FunFMCWarning, match="first release.*leave out the search"):
        model = FunFMC.load(FIXTURES / "v1_stable.npz")
    with pytest.warns(FunFMCWarning, match="leave out the search"):
        assert_round_trip(model, tmp_path / "again.npz").inference()


@pytest.mark.parametrize(
    ("version", "mark", "phrases"),
    [
        (1, 0.8, ["a median over 10 splits", "(the delta method)", "are conditional on the pure"]),
        (2, 0.85, ["a mean over 40 splits", "and include the search for the pure"]),
    ],
)
def test_a_saved_model_is_described_as_its_release_made_it(version, mark, phrases, tmp_path):
    FunFMC.load(FIXTURES / f"v{version}_stable.npz").save(tmp_path / "again.npz")
    model = FunFMC.load(tmp_path / "again.npz")
    text = methods_text(model)
    for phrase in [*phrases, f"reproducibility of at least {mark} and"]:
        assert phrase in text
    assert ("mean of those fits" in text) == (version > 1)
    assert f"Needed: {mark}" in [line.get_label() for line in plot_selection(model).axes[0].lines]
    assert ("Intervals include the search" in make_report(model)._repr_html_()) == (version == 1)
