import warnings

import numpy as np
import pytest

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, load_atlas
from funfmc_neuro.simulation import make_fmri_like

DROPPED = 40


@pytest.fixture(scope="session")
def planted():
    """A visual and a default cluster, which overlap in the left control network."""
    parcels = load_atlas("Schaefer100-7").parcels
    loadings = np.zeros((100, 2))
    loadings[parcels["network"] == "Vis", 0] = 1
    loadings[parcels["network"] == "Default", 1] = 1
    loadings[(parcels["network"] == "Cont") & (parcels["hemisphere"] == "L")] = 0.5, -0.4
    return make_fmri_like(40, 60, loadings=loadings, noise=0.6)


@pytest.fixture(scope="session")
def cohort(planted):
    """The planted series with a dropped parcel and censored volumes."""
    atlas = load_atlas("Schaefer100-7")
    timeseries = planted.timeseries.copy()
    timeseries[:, :, DROPPED] = timeseries[:, 0] = timeseries[3, 10:14] = np.nan
    subjects = [f"sub-{number:02}" for number in range(40)]
    return Cohort(timeseries, subjects, list(atlas.parcels["name"]), atlas)


@pytest.fixture(scope="session")
def model(cohort):
    return FunFMC(max_clusters=4).fit(cohort)


def quiet_fit(X, groups=None, **options):
    with warnings.catch_warnings(action="ignore", category=FunFMCWarning):
        return FunFMC(**options).fit(X, groups=groups)
