import os
import socket
from pathlib import Path

import pytest
from hypothesis import settings

from funfmc_neuro._atlas import download

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def test_data():
    folder = os.environ.get("FUNFMC_TEST_DATA")
    if not folder:
        pytest.skip("needs real data: set FUNFMC_TEST_DATA to its folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def _no_templateflow(tmp_path_factory):
    """Point TemplateFlow at an empty cache and a closed port, so that no test can download."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        patch.setattr(download, "SERVER", f"http://127.0.0.1:{closed.getsockname()[1]}")
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("templateflow")))
        yield
