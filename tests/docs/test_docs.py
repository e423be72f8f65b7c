"""The README, the manual and the docstrings say things that work."""

import doctest
import importlib
import pkgutil
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import funfmc_neuro
from funfmc_neuro.simulation import make_fmri_like, make_fmriprep_dataset
from tests.install.offline import ROOT, offline_environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
READ_IN_THE_REPOSITORY = ["README.md", "CHANGELOG.md", "atlases/README.md", "tutorials/README.md"]
PUBLIC_MODULES = ["", ".baselines", ".metrics", ".plotting", ".simulation"]
NEEDS_SLURM = "dask_jobqueue"


def python_of(page):
    """Join a page's snippets, since each goes on from the one before."""
    snippets = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return "\n".join(snippet for snippet in snippets if NEEDS_SLURM not in snippet)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The files that snippets take as given."""
    folder = tmp_path_factory.mktemp("study")
    make_fmriprep_dataset(folder / "derivatives" / "fmriprep", n_subjects=16)
    (folder / "fmriprep").symlink_to("derivatives/fmriprep")
    np.savez(folder / "series.npz", timeseries=make_fmri_like(20, 100).timeseries)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(python_of, PAGES)), ids=lambda page: page.name)
def test_python_snippets_run(page, study, test_data, tmp_path):
    shutil.copytree(study, tmp_path, symlinks=True, dirs_exist_ok=True)
    shutil.copytree(test_data / "templateflow", tmp_path / "templateflow")
    (tmp_path / "snippets.py").write_text(python_of(page))
    environment = offline_environment(tmp_path / "attempts")
    environment |= {"TEMPLATEFLOW_HOME": str(tmp_path / "templateflow"), "MPLBACKEND": "agg"}
    command = [sys.executable, "snippets.py"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_docstring_examples_run():
    modules = pkgutil.walk_packages(funfmc_neuro.__path__, "funfmc_neuro.")
    results = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("name", READ_IN_THE_REPOSITORY)
def test_links_outside_the_manual_lead_to_files(name):
    page = ROOT / name
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert targets
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_the_api_page_lists_every_public_name(module):
    public = set(importlib.import_module(f"funfmc_neuro{module}").__all__) - {"__version__"}
    assert public <= set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
