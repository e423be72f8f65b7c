import numpy as np
import pytest

from funfmc_neuro._readers.images import Parcellation
from tests.images.files import SHAPE, small_atlas


@pytest.fixture(scope="session")
def parcellation(tmp_path_factory):
    return Parcellation.from_atlas(small_atlas(tmp_path_factory.mktemp("atlas")), "T1w")


@pytest.fixture
def voxels():
    return np.random.default_rng(1).normal(100, 10, (*SHAPE, 9))
