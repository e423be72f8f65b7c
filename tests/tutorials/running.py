"""Running a tutorial with no network, and holding it to what its text says."""

import nbformat
from nbclient import NotebookClient

from tests.install.offline import ROOT, offline_environment

NOTEBOOKS = {path.stem: path for path in sorted((ROOT / "tutorials").glob("*.ipynb"))}

# What each tutorial's text tells its reader, checked in its kernel after the last cell.
CLAIMS = {
    "1_overlapping_clusters": """
assert model.method_ == "sparse"
assert match.cosines.min() > 0.8
assert len(overlapping) > 35
assert (overlapping.index % 4 == 0).mean() > 0.8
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
    "6_what_a_film_drives": """
isc = shared.isc.set_index("cluster")["isc"]
assert min(isc[visual], isc[auditory]) > 0.2 and abs(isc[default]) < 0.02
assert match_clusters(driven, of_the_film).agreement > 0.95
found = responses.query("significant")
assert found[["cluster", "event"]].values.tolist() == [[auditory, "speech"]]
assert responses.set_index(["cluster", "event"]).loc[(visual, "speech"), "ci_high"] < 0
""",
    "7_change_with_age": """
assert list(found.omnibus["p"] < 0.01) == [True, False, False]
assert set(places["network"]) == {"TempPar"} and set(places["cluster"]) == {motor, default}
assert places["estimate"].abs().between(0.003, 0.007).all()
assert "head motion" in naive.warnings[0]
""",
    "8_between_sessions": """
assert list(found.omnibus.set_index("term")["p"] < 0.01)[::2] == [True, True]
assert set(places["network"]) == {"DorsAttnA"} and set(places["cluster"]) == {visual, motor}
assert ((places["estimate"] > 0) == (places["cluster"] == motor)).all()
assert found.omnibus["n_families"].iloc[0] == 30
""",
    "9_several_sites": """
assert len(cohort) == (people["mean_fd"] < 0.2).sum()
assert "DorsAttnA" in set(seeming["network"]) and "site" in naive.warnings[0]
assert set(places["network"]) == {"TempPar"} and default in set(places["cluster"])
assert found.omnibus.set_index("term")["p"]["patients"] < 0.01
assert len(found.robustness.query("term == 'patients'")) > 1
""",
}


def run_tutorial(name, folder):
    """Give the notebook with its outputs. Whatever it writes or looks for is in `folder`."""
    environment = offline_environment(folder / "attempts") | {
        "TEMPLATEFLOW_HOME": str(folder / "templateflow"),
        "TMPDIR": str(folder),
        # Tutorials run side by side, so more BLAS threads would only get in each other's way.
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    environment.pop("MPLBACKEND", None)

    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    client = NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}})
    client.execute(env=environment)
    notebook.cells.pop()

    figures = [each for each in notebook.cells[-1].outputs if "image/png" in each.get("data", {})]
    assert len(figures) == 1, f"{name} does not end in one figure."
    assert not (folder / "attempts").exists(), f"{name} tried the network."
    return notebook
