"""Each recipe for another layout lists the runs that it says, in a table that is accepted."""

import re
import shlex
import subprocess

import pytest

from funfmc_neuro._app import commands
from tests.install.offline import ROOT

HCP_RUN = "{0}/MNINonLinear/Results/rfMRI_{1}/rfMRI_{1}_Atlas_MSMAll_hp2000_{2}.dtseries.nii"
ABCD_STEMS = [f"sub-{{0}}/ses-{n}/func/sub-{{0}}_ses-{n}_task-rest" for n in ("baseline", "year2")]
BIOBANK_RUN = "{}_20227_{}_0/fMRI/rfMRI.ica/reg_standard/filtered_func_data_clean.nii.gz"
#: Each layout's images, and the files beside them.
LAYOUTS = {
    "HCP": (
        [
            HCP_RUN.format("{0}", "REST1_LR", "clean"),
            HCP_RUN.format("{0}", "REST1_RL", "clean_rclean_tclean"),
        ],
        [HCP_RUN.format("{0}", "REST1_RL", "clean")],
    ),
    "ABCD": (
        [f"{stem}_bold_desc-filtered_timeseries.dtseries.nii" for stem in ABCD_STEMS],
        [f"{stem}_desc-filtered_motion_mask.mat" for stem in ABCD_STEMS],
    ),
    "UK Biobank": ([BIOBANK_RUN.format("{0}", visit) for visit in (2, 3)], []),
    "SPM": (
        ["{}/func/wurest1.nii", "{}/func/wurest2.nii"],
        [
            f"{{}}/func/{name}"
            for name in ("rp_rest1.txt", "rp_rest2.txt", "swurest1.nii", "wmeanurest1.nii")
        ],
    ),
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
    if layout in ("ABCD", "UK Biobank"):  # whose visits are years apart
        assert "--split-sessions" in command and len({row["session"] for row in rows}) == 2
