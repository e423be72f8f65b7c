"""What every figure promises: legible vector text, its method, and no hidden state."""

import itertools
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from funfmc_neuro import FunFMCWarning, plotting
from funfmc_neuro._atlas.naming import spell_network
from funfmc_neuro._drawing.canvas import save_figure, shorten_apart, wrap_title
from tests.plotting.fits import ATLAS, MARKUP, fit, fitted, fitted_with_markup, make_cohort

ROOT = Path(__file__).parents[2]


def svg_texts(figure, folder):
    save_figure(figure, folder / "figure.svg")
    elements = ElementTree.parse(folder / "figure.svg").iter("{http://www.w3.org/2000/svg}text")
    return [element.text for element in elements]


@pytest.mark.parametrize(
    "name", ["overlap", "networks", "selection", "diagnostics", "kernels", "connectivity"]
)
def test_each_figure_names_its_method_in_vector_text(name, tmp_path):
    model, cohort = fitted(2, 5)
    arguments = (model, cohort) if name == "kernels" else (model,)
    figure = getattr(plotting, f"plot_{name}")(*arguments)
    assert "stable method, 5 people" in " ".join(svg_texts(figure, tmp_path))


def test_letters_that_the_font_lacks_bring_one_warning_with_a_remedy(tmp_path):
    values = pd.Series(np.ones(200), name="默认模式网络")
    figure = plotting.plot_surface(values, atlas=ATLAS)
    with pytest.warns(FunFMCWarning, match="font.family") as caught:
        figure.savefig(tmp_path / "figure.png", dpi=20)
    assert len(caught) == 1


def test_long_names_are_never_cut_so_that_two_look_alike():
    names = [f"Salience and ventral {word} attention network" for word in ("A", "B")] + ["x" * 50]
    assert shorten_apart(names, 20) == [*names[:2], "x" * 10 + "…" + "x" * 9]
    assert len({wrap_title(f"{names[0]} {end}", 0.5) for end in ("I", "II")}) == 2


def test_names_with_dollars_and_markup_stay_text(tmp_path):
    networks = svg_texts(plotting.plot_networks(fitted_with_markup()[0]), tmp_path)
    assert set(MARKUP[1:]) <= set(networks)
    values = pd.Series(np.ones(200), name=MARKUP[1])
    figure = plotting.plot_surface(values, atlas=ATLAS, figure=Figure(figsize=(2, 2)))
    assert MARKUP[1] in svg_texts(figure, tmp_path)


@pytest.mark.parametrize("plot", [plotting.plot_surface, plotting.plot_networks])
@pytest.mark.parametrize(
    "n_clusters", [1, 2, *(pytest.param(k, marks=pytest.mark.slow) for k in (17, 60))]
)
def test_labels_are_inside_the_page_and_clear_of_each_other(plot, n_clusters):
    figure = plot(fitted(n_clusters)[0])
    figure.draw_without_rendering()
    titles = [f"Cluster {number}" for number in range(1, n_clusters + 1)]
    networks = ATLAS.parcels["network"].map(spell_network)
    wanted = {*titles, *networks, "L", "R", "Loading", figure.get_supxlabel()}
    texts = [
        text
        for text in figure.findobj(Text)
        if text.get_visible() and {text.get_text(), text.get_text().partition(":")[0]} & wanted
    ]
    assert set(titles) <= {text.get_text().partition(":")[0] for text in texts}
    boxes = [text.get_window_extent().padded(-0.5) for text in texts]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert min(text.get_fontsize() for text in texts) >= 6.5
    if n_clusters <= 17:
        assert (figure.get_size_inches() <= (7.2, 9.5)).all()


@pytest.mark.parametrize("kind", ["png", "svg", "pdf"])
def test_the_same_figure_gives_the_same_bytes_and_leaves_no_settings(kind, tmp_path):
    model, before = fit(make_cohort(2, atlas=None), max_clusters=3), matplotlib.rcParams.copy()
    for name in "ab":
        save_figure(plotting.plot_selection(model), tmp_path / f"{name}.{kind}")
    first, second = (path.read_bytes() for path in tmp_path.iterdir())
    assert first == second
    assert b"Date" not in first
    assert matplotlib.rcParams.copy() == before


def test_figures_fit_into_the_users_subfigures():
    whole = Figure(figsize=(4, 6), layout="constrained")
    top, bottom = whole.subfigures(2, 1)
    assert plotting.plot_surface(fitted()[0], clusters=1, figure=top) is top
    assert plotting.plot_networks(fitted()[0], clusters=[1, 3], figure=bottom) is bottom
    whole.draw_without_rendering()
    assert [axes.get_title("left")[:9] for axes in bottom.axes] == ["Cluster 1", "Cluster 3"]


@pytest.mark.slow
def test_a_report_and_its_figures_never_import_pyplot():
    script = (
        "import sys; from funfmc_neuro import make_report; from tests.plotting.fits import fitted;"
        "make_report(*fitted()); sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.mark.slow
def test_a_notebook_shows_each_figure_once():
    import nbformat
    from nbclient import NotebookClient

    expected_pictures = {
        "from funfmc_neuro import make_report; from funfmc_neuro.plotting import *\n"
        "from tests.plotting.fits import fitted; model = fitted()[0]": 0,
        "plot_diagnostics(model)": 1,
        "plot_diagnostics(model); plot_networks(model); model.n_clusters_": 2,
        "make_report(model)": 0,
        "import matplotlib.pyplot as plt; plt.plot([1, 2]);": 1,
        "plot_networks(model)": 1,
        "plot_networks(model, clusters=1, axes=plt.gca());": 1,
    }
    cells = [nbformat.v4.new_code_cell(source) for source in expected_pictures]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()
    outputs = [[output.get("data", {}) for output in cell.outputs] for cell in notebook.cells]
    pictures = [sum("image/png" in data for data in cell) for cell in outputs]
    assert pictures == list(expected_pictures.values())
    assert outputs[3][-1]["text/html"].startswith("<iframe srcdoc=")


@pytest.mark.parametrize("style", [{}, {"savefig.bbox": "tight"}, {"savefig.transparent": True}])
def test_a_png_has_the_pixels_and_resolution_of_matplotlibs_own(tmp_path, style):
    figure = Figure((1.37, 0.91))
    figure.subplots().imshow(np.random.default_rng(0).random((5, 7, 4)))
    with matplotlib.rc_context(style):
        save_figure(figure, tmp_path / "ours.png")
        figure.savefig(tmp_path / "theirs.png", dpi=300)
    with Image.open(tmp_path / "ours.png") as ours, Image.open(tmp_path / "theirs.png") as theirs:
        assert ours.info["dpi"] == theirs.info["dpi"]
        assert np.array_equal(ours, theirs)
    with Image.open(tmp_path / "ours.png") as ours:
        ours.verify()
