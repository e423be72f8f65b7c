import fnmatch
import re
import shlex
import shutil
from pathlib import Path

import pytest

from funfmc_neuro._app import commands
from funfmc_neuro.simulation import make_fmriprep_dataset
from tests.app.commands import files, table

EVIDENCE = (Path(__file__).parents[2] / "docs/evidence.md").read_text(encoding="utf-8")
RECIPE = EVIDENCE.partition("## The paper's fMRI analysis\n")[2].partition("\n## ")[0]
COMMANDS = [
    shlex.split(line)
    for block in re.findall(r"```bash\n(.*?)```", RECIPE, re.DOTALL)
    for line in block.replace("\\\n", "").splitlines()
]


@pytest.mark.slow
def test_the_recipe_runs_on_the_files_that_its_download_selects(test_data, tmp_path, monkeypatch):
    derivatives = tmp_path / "bucket/derivatives/fmriprep"
    make_fmriprep_dataset(derivatives, n_subjects=16, n_times=120)
    simulated = {path.name for path in derivatives.glob("sub-0001/func/*")}
    listing = (test_data / "filenames/aomic_id1000_fmriprep_func.txt").read_text().split()
    real = {re.sub(r"sub-\w{4}", "sub-0001", name) for name in listing}
    assert len(real & simulated) == 3  # the image, the mask and the confounds
    for name in real - simulated:
        (derivatives / "sub-0001/func" / name).touch()

    download, *analyses = COMMANDS
    patterns = [download[i + 1] for i, word in enumerate(download) if word == "--include"]
    for name, path in files(tmp_path / "bucket").items():
        if any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            (tmp_path / "ds003097" / name).parent.mkdir(parents=True, exist_ok=True)
            path.rename(tmp_path / "ds003097" / name)
    assert {path.name for path in tmp_path.glob("ds003097/**/sub-0001/func/*")} == simulated

    cache = shutil.copytree(test_data / "templateflow", tmp_path / "templateflow")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(cache))
    monkeypatch.chdir(tmp_path)
    assert [commands.run_bids_app(words[1:]) for words in analyses] == [0, 0, 0]
    for pattern in re.findall(r"`(\*_[\w.-]+)`", RECIPE):
        assert files(tmp_path / "aomic", pattern), pattern
    assert (
        table(tmp_path / "aomic-default", "clusters")["leading_networks"].str.contains("Vis").any()
    )
