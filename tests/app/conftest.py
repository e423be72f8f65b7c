import shutil

import numpy as np
import pytest

from funfmc_neuro.simulation import make_fmri_like, make_fmriprep_dataset
from tests.app.commands import app


@pytest.fixture(scope="session")
def fmriprep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmriprep")
    make_fmriprep_dataset(folder, n_subjects=12, n_times=100)
    return folder


@pytest.fixture
def own_fmriprep(fmriprep, tmp_path):
    """A copy for a test to damage."""
    return shutil.copytree(fmriprep, tmp_path / "fmriprep")


@pytest.fixture(scope="session")
def undisturbed(fmriprep, tmp_path_factory):
    """What the group level writes when nothing goes wrong."""
    folder = tmp_path_factory.mktemp("undisturbed")
    assert app(fmriprep, folder, "group") == 0
    return folder


@pytest.fixture(scope="session")
def simulation():
    return make_fmri_like(24, 60, n_parcels=20, n_clusters=2, n_pure=3)


@pytest.fixture
def series_file(simulation, tmp_path):
    path = tmp_path / "series.npz"
    subjects = [f"sub-{number:02}" for number in range(24)]
    np.savez(path, timeseries=simulation.timeseries, subjects=subjects)
    return path
