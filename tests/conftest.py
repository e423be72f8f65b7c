import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def test_data():
    folder = os.environ.get("FUNFMC_TEST_DATA")
    if not folder:
        pytest.skip("needs real data: set FUNFMC_TEST_DATA to its folder")
    return Path(folder).resolve()
