import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from tests.install.offline import ROOT, offline_environment
from tests.tutorials.development_fmri import ADULTS, simulate_download

NOTEBOOKS = {path.stem: path for path in sorted((ROOT / "tutorials").glob("*.ipynb"))}

# What each tutorial's text tells its reader, checked in its kernel after the last cell.
CLAIMS = {
    "1_overlapping_clusters": """
assert match_clusters(planted, model).agreement > 0.95
assert (members["n_clusters"] > 1).sum() > 50
""",
    "2_from_fmriprep": """
assert match_clusters(planted, model).agreement > 0.95
assert match_clusters(planted, undenoised).agreement < 0.8
assert cohort.quality["n_censored"].sum() > 0
""",
    "3_trusting_clusters": """
assert model.n_clusters_ == 4
assert too_many.reproducibility_.min() < 0.8
assert match.agreement > 0.9
assert len(doubtful)
""",
    "4_testing_loadings": """
assert lateral[["cluster", "network"]].values.tolist() == [[default, "TempPar"]]
assert set(found["name"]) == set(atlas.parcels["name"][network == "DorsAttnA"])
""",
    "5_your_own_data": """
assert model.loadings_.shape == (34, 5)
""",
    "6_film_watching": f"""
assert cohort.subjects == {ADULTS}
assert cohort.provenance["atlas_source"] == "templateflow"
assert model.n_clusters_ == 5
""",
    "7_change_with_age": """
assert list(found.omnibus["p"] < 0.01) == [True, False, False]
assert set(places["network"]) == {"TempPar"} and set(places["cluster"]) == {default}
assert places["estimate"].between(0.004, 0.008).all()
assert "head motion" in naive.warnings[0]
""",
    "8_between_sessions": """
assert list(found.omnibus.set_index("term")["p"] < 0.01) == [False, False, True]
assert set(places["network"]) == {"DorsAttnA"} and set(places["cluster"]) == {motor}
assert found.omnibus["n_families"].iloc[0] == 30
""",
}


@pytest.mark.parametrize("name", CLAIMS | NOTEBOOKS)
def test_tutorial_asks_a_question_and_is_stored_clean(name):
    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    nbformat.validate(notebook)
    assert notebook.cells[0].source.splitlines()[0].endswith("?")
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_tutorial_runs_offline_and_ends_in_a_figure(name, tmp_path, request):
    environment = offline_environment(tmp_path / "attempts") | {
        "NILEARN_DATA": str(tmp_path / "nilearn"),
        "NILEARN_SHARED_DATA": str(tmp_path / "nilearn"),
        "TEMPLATEFLOW_HOME": str(tmp_path / "templateflow"),
        "TMPDIR": str(tmp_path),
    }
    environment.pop("MPLBACKEND", None)
    if name == "6_film_watching":
        test_data = request.getfixturevalue("test_data")
        shutil.copytree(test_data / "templateflow", tmp_path / "templateflow")
        simulate_download(tmp_path / "nilearn")

    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    client = NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}})
    try:
        client.execute(env=environment)
    finally:
        nbformat.write(notebook, tmp_path / "executed.ipynb")  # To look at after a failure.

    figures = [each for each in notebook.cells[-2].outputs if "image/png" in each.get("data", {})]
    assert len(figures) == 1
    assert not (tmp_path / "attempts").exists()
