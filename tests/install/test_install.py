"""The package as users get it: built, installed elsewhere, and run on a locked-down node.

Installing needs a package index. Running does not.
"""

import os
import socket
import subprocess
import sys
import venv

import pytest

from tests.install.offline import ROOT, offline_environment

pytestmark = pytest.mark.slow

# Root ignores permission bits unless it gives up this capability.
OBEY_PERMISSIONS = (
    ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    if os.geteuid() == 0
    else []
)
CACHE_VARIABLES = ("XDG_", "MPLCONFIGDIR", "TEMPLATEFLOW_", "NILEARN_")


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    dist = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", dist, ROOT)
    return {
        "wheel": next(dist.glob("*.whl")),
        "sdist": next(dist.glob("*.tar.gz")),
        "git": f"git+{ROOT.as_uri()}",
    }


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    """One new environment for all sources, so that the dependencies are installed once."""
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, with_pip=True)
    return folder / "bin"


@pytest.fixture
def node(tmp_path):
    """Options for `subprocess.run`: no network, and a read-only home with no cache elsewhere."""
    (tmp_path / "home").mkdir(mode=0o555)
    variables = offline_environment(tmp_path / "attempts", uses_checkout=False)
    variables["HOME"] = str(tmp_path / "home")
    kept = {name: text for name, text in variables.items() if not name.startswith(CACHE_VARIABLES)}
    return {"env": kept, "cwd": tmp_path}


def test_the_wheel_stays_under_ten_megabytes(sources):
    assert sources["wheel"].stat().st_size < 10_000_000


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_demo_runs_offline_with_a_read_only_home(source, sources, scripts, node, tmp_path):
    run(scripts / "pip", "uninstall", "--yes", "funfmc-neuro", cwd=tmp_path)
    assert not (scripts / "funfmc").exists()
    run(scripts / "pip", "install", sources[source], cwd=tmp_path)
    where = "import funfmc_neuro; print(funfmc_neuro.__file__)"
    assert run(scripts / "python", "-c", where, **node).startswith(str(scripts.parent))

    run(*OBEY_PERMISSIONS, scripts / "funfmc", "demo", "out", **node)

    figures = list((tmp_path / "out").rglob("figures/*.png"))
    assert len(figures) >= 3
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)
    (report,) = (tmp_path / "out").rglob("*.html")
    assert all(part in report.read_text() for part in ("class Explorer", "@media print"))
    assert not (tmp_path / "attempts").exists()
    assert "participant" in run(*OBEY_PERMISSIONS, scripts / "funfmc-neuro", "--help", **node)


def test_the_node_cannot_write_to_its_home(node):
    write = "import pathlib; (pathlib.Path.home() / 'file').touch()"
    with pytest.raises(AssertionError, match="PermissionError"):
        run(*OBEY_PERMISSIONS, sys.executable, "-c", write, **node)


def test_the_node_cannot_connect(node, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        connect = f"import socket; socket.socket().connect({server.getsockname()})"
        with pytest.raises(AssertionError, match="switched off"):
            run(sys.executable, "-c", connect, **node)
    assert (tmp_path / "attempts").read_text() == "127.0.0.1\n"
