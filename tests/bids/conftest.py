from functools import partial

import pytest

from funfmc_neuro import load_bids
from tests.images.files import small_atlas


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
