import shutil

import nbformat
import pytest

from tests.tutorials.development_fmri import simulate_download
from tests.tutorials.running import CLAIMS, NEEDS_DOWNLOAD, NOTEBOOKS, run_tutorial


@pytest.mark.parametrize("name", CLAIMS | NOTEBOOKS)
def test_tutorial_asks_a_question_and_is_stored_clean(name):
    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    nbformat.validate(notebook)
    assert CLAIMS[name].strip()
    assert notebook.cells[0].source.splitlines()[0].endswith("?")
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.slow
def test_the_tutorial_that_downloads_runs_on_simulated_files(tmp_path, test_data):
    shutil.copytree(test_data / "templateflow", tmp_path / "templateflow")
    simulate_download(tmp_path / "nilearn")
    run_tutorial(NEEDS_DOWNLOAD, tmp_path)
