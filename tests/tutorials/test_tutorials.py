import nbformat
import pytest

from tests.tutorials.running import CLAIMS, NOTEBOOKS


@pytest.mark.parametrize("name", CLAIMS | NOTEBOOKS)
def test_tutorial_asks_a_question_and_is_stored_clean(name):
    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    nbformat.validate(notebook)
    assert CLAIMS[name].strip()
    assert notebook.cells[0].source.splitlines()[0].endswith("?")
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
