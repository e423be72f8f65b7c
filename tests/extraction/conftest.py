from functools import partial

import numpy as np
import pytest

from funfmc_neuro import load_bids
from funfmc_neuro._extraction.parcel_means import Parcellation
from tests.extraction.images import SHAPE, small_atlas


@pytest.fixture(scope="session")
def atlas(tmp_path_factory):
    return small_atlas(tmp_path_factory.mktemp("atlas"))


@pytest.fixture
def root(tmp_path):
    (tmp_path / "fmriprep").mkdir()
    return tmp_path / "fmriprep"


@pytest.fixture
def load(root, atlas):
    return partial(load_bids, root, atlas=atlas)


@pytest.fixture
def load_raw(load):
    return partial(load, denoise_strategy="none", standardize="none")


@pytest.fixture(scope="session")
def parcellation(tmp_path_factory):
    return Parcellation.from_atlas(small_atlas(tmp_path_factory.mktemp("atlas")), "T1w")


@pytest.fixture
def voxels():
    return np.random.default_rng(1).normal(100, 10, (*SHAPE, 9))
