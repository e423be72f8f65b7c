"""A Sphinx extension that runs the tutorials, so that the manual shows today's figures."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from sphinx.application import Sphinx
from sphinx.util import logging

from tests.install.offline import ROOT
from tests.tutorials.running import NOTEBOOKS, run_tutorial

PAGES = ROOT / "docs" / "tutorials"

_PROGRESS_BAR = re.compile(r"\r([^\r\n]*(?=\r))?")
_WARNING_WITH_SOURCE = re.compile(r"^.+:\d+: (\w+Warning: .*\n)(  .*\n)?", re.MULTILINE)

logger = logging.getLogger(__name__)


def setup(app: Sphinx) -> None:
    """Write the pages before Sphinx looks for its sources."""
    app.connect("builder-inited", lambda _: write_pages())


def write_pages() -> None:
    """Run each tutorial whose page is older than it, or than the package."""
    PAGES.mkdir(exist_ok=True)
    code_changed = max(map(_changed, (ROOT / "funfmc_neuro").rglob("*.py")))
    stale = [
        source
        for source in NOTEBOOKS.values()
        if _changed(PAGES / source.name) < max(_changed(source), code_changed)
    ]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(_write_page, stale))


def _write_page(source: Path) -> None:
    logger.info("running %s", source.name)
    with TemporaryDirectory() as folder:
        notebook = run_tutorial(source.stem, Path(folder))
    for cell in notebook.cells:
        if cell.get("outputs"):
            cell.outputs = _tidied(cell.outputs)
    nbformat.write(notebook, PAGES / source.name)


def _tidied(outputs: list[nbformat.NotebookNode]) -> list[nbformat.NotebookNode]:
    """Put a cell's warnings first, without progress bars or the paths of the build."""
    text = "".join(each.text for each in outputs if each.get("name") == "stderr")
    text = _WARNING_WITH_SOURCE.sub(r"\1", _PROGRESS_BAR.sub("", text))
    warnings = [nbformat.v4.new_output("stream", name="stderr", text=text)] if text.strip() else []
    return warnings + [each for each in outputs if each.get("name") != "stderr"]


def _changed(path: Path) -> float:
    return path.stat().st_mtime if path.exists() else 0
