import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from funfmc_neuro import FunFMC, match_clusters
from funfmc_neuro.simulation import make_fmri_like

pytestmark = [
    pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning"),
    pytest.mark.parametrize(
        "options",
        [{"max_clusters": 4}, {"method": "sparse", "max_clusters": 4}, {"method": "published"}],
        ids=str,
    ),
]
seeds = st.integers(0, 2**32)
quick = settings(max_examples=6)


def series(seed):
    loadings = make_fmri_like(1, 1, n_parcels=24, n_clusters=3, random_state=seed).loadings
    return make_fmri_like(40, 24, loadings=abs(loadings), noise=0.5, random_state=seed).timeseries


def fit(timeseries, options, **more):
    return FunFMC(n_splits=3, **options, **more).fit(timeseries)


@quick
@given(seeds, st.permutations(range(24)))
def test_the_order_of_the_parcels_does_not_matter(options, seed, order):
    expected = fit(series(seed), options).loadings_[order]
    shuffled = fit(series(seed)[:, :, order], options)
    assert shuffled.loadings_.shape == expected.shape
    np.testing.assert_allclose(match_clusters(expected, shuffled).loadings, expected, atol=1e-7)


@quick
@given(seeds, st.integers(-20, 20))
def test_units_and_a_shared_response_do_not_matter(options, seed, exponent):
    response = 100 * np.random.default_rng(seed).standard_normal((24, 24))
    expected = fit(series(seed), options)
    rescaled = fit((series(seed) + response) * 10.0**exponent, options)
    np.testing.assert_allclose(rescaled.loadings_, expected.loadings_, atol=1e-7)
    np.testing.assert_allclose(rescaled.inference()["se"], expected.inference()["se"], atol=1e-7)


def test_threads_and_repeats_give_the_same_bytes(options, tmp_path):
    timeseries = make_fmri_like(90, 300, n_parcels=90, n_clusters=3).timeseries.astype(np.float32)
    timeseries.flags.writeable = False
    for n_jobs in (1, 2, 3):
        fit(timeseries, options, n_jobs=n_jobs).save(tmp_path / f"{n_jobs}.npz")
    for ending in ("npz", "people"):
        assert len({path.read_bytes() for path in tmp_path.glob(f"*.{ending}")}) == 1


def test_series_mapped_from_disk_give_the_same_fit(options, tmp_path):
    np.save(tmp_path / "series.npy", series(0))
    mapped = np.load(tmp_path / "series.npy", mmap_mode="r")
    np.testing.assert_array_equal(fit(mapped, options).loadings_, fit(series(0), options).loadings_)
