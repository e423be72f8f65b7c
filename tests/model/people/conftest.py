import pytest

from funfmc_neuro import FunFMC

from .planted import N_CLUSTERS, cohort_of, series_of


@pytest.fixture(scope="package")
def cohort():
    return cohort_of(series_of(48))


@pytest.fixture(scope="package")
def model(cohort):
    return FunFMC("stable", n_clusters=N_CLUSTERS, n_jobs=1).fit(cohort)
