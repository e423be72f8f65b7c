"""Each recipe for another layout lists the runs that it says, in a table that is accepted."""

import re
import shlex
import subprocess

import pytest

from funfmc_neuro._app import commands
from tests.install.offline import ROOT

HCP_RUN = "{0}/MNINonLinear/Results/rfMRI_{1}/rfMRI_{1}_Atlas_MSMAll_hp2000_clean.dtseries.nii"
ABCD_RUN = (
    "sub-{0}/ses-{1}/func/sub-{0}_ses-{1}_task-rest_bold_desc-filtered_timeseries.dtseries.nii"
)
#: Each layout's images, and the files beside them.
LAYOUTS = {
    "HCP": ([HCP_RUN.format("{0}", run) for run in ("REST1_LR", "REST1_RL")], []),
    "ABCD": ([ABCD_RUN.format("{0}", session) for session in ("baseline", "year2")], []),
    "UK Biobank": (
        ["{}_20227_2_0/fMRI/rfMRI.ica/reg_standard/filtered_func_data_clean.nii.gz"],
        [],
    ),
    "SPM": (["{}/func/wurest.nii"], ["{}/func/rp_rest.txt", "{}/func/swurest.nii"]),
    "FSL": (
        ["{}/rest.feat/standard_func.nii.gz"],
        ["{}/rest.feat/mc/prefiltered_func_data_mcf.par"],
    ),
    "AFNI": (["{}.results/errts.nii.gz"], []),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_recipe_finds_each_persons_runs(layout, tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "data.md").read_text()
    *script, command = re.search(rf"(?s)### {layout}\n.*?```bash\n(.*?)```", page)[1].splitlines()
    images, others = LAYOUTS[layout]
    for name in (name.format(person) for name in images + others for person in (101, 102)):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    subprocess.run(["bash", "-e", "-c", "\n".join(script)], check=True)

    assert commands.run_bids_app([*shlex.split(command)[1:], "--dry-run"]) == 0
    listing, log = capsys.readouterr()
    header, *rows = (line.split("\t") for line in listing.splitlines())
    rows = [dict(zip(header, row, strict=True)) for row in rows]
    used = {(row["subject"], row["path"]) for row in rows if row["used"].lower() == "true"}
    assert used == {(f"sub-{n}", str(tmp_path / i.format(n))) for i in images for n in (101, 102)}
    assert "Warning" not in log
