import json
import re
import shlex
import subprocess
from pathlib import Path

from containers.describe import DESCRIPTOR, describe
from funfmc_neuro._app import commands
from funfmc_neuro._atlas import download
from funfmc_neuro._atlas.schaefer import ATLAS_NAMES
from funfmc_neuro._version import __version__
from tests.app.commands import program

ROOT = Path(__file__).parents[2]


def bosh(*args):
    run = subprocess.run(program("bosh", *args), capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def test_the_descriptor_is_in_step_with_the_parser():
    assert json.loads(DESCRIPTOR.read_text()) == describe(), "run python -m containers.describe"


def test_boutiques_accepts_the_descriptor_and_the_parser_its_command(tmp_path):
    assert bosh("validate", DESCRIPTOR).strip() == "OK"
    values = {"input_dir": "in", "output_dir": "out", "analysis_level": "group", "dry_run": True}
    values |= {"participant_label": ["01", "02"], "n_clusters": "auto", "fd_thresh": 0.5}
    (tmp_path / "invocation.json").write_text(json.dumps(values))
    line = bosh("exec", "simulate", DESCRIPTOR, "-i", tmp_path / "invocation.json")
    args = commands.bids_app_parser().parse_args(shlex.split(line.partition("funfmc-neuro ")[2]))
    assert (args.participants, args.fd_thresh, args.dry_run) == (["01", "02"], 0.5, True)


def test_the_image_fetches_every_atlas(monkeypatch):
    fetched = []
    monkeypatch.setattr(download, "locate_volume", lambda *key: fetched.append(key) or ROOT)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(ROOT))
    command = re.search(r"RUN funfmc (.*?)&&", (ROOT / "Dockerfile").read_text(), re.DOTALL)[1]
    assert commands.run_tools(command.replace("\\", "").split()) == 0
    spaces = download.SPACES
    published = [key for key in ATLAS_NAMES.values() if key[0] in download.SCALES]
    assert set(fetched) == {(space, *key) for space in spaces for key in published}


def test_the_citation_file_has_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
