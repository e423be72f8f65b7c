"""The report in headless Chromium. Every test ends with no console message and no request."""

import base64
import re
import shutil
import subprocess
from dataclasses import replace
from io import StringIO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import ndimage
from selenium.webdriver import Keys

from funfmc_neuro import make_report
from funfmc_neuro._drawing.brain import brain_of
from funfmc_neuro._support.files import format_tsv
from tests.plotting.fits import ATLAS, DROPPED, MARKUP, NAMES, fit, fitted_with_markup, make_cohort
from tests.report.page import Page
from tests.report.studies import CHANGED, analyse

pytestmark = pytest.mark.slow

PARCELS = ATLAS.parcels


@pytest.fixture(scope="module")
def model(analysed):
    return analysed[0]


@pytest.fixture(scope="module")
def report(analysed):
    model, cohort, extras = analysed
    return make_report(model, cohort, warnings=["Try `--fd-thresh 0.5`."], **extras)


@pytest.fixture(scope="module")
def saved(browser, report, tmp_path_factory):
    return Page(browser, report, tmp_path_factory.mktemp("report"))


@pytest.fixture
def page(saved):
    yield saved.open()
    assert saved.problems() == []


def place_of(row):
    """Find a parcel's deepest point from the views alone, as shares of the width and height."""
    layout = brain_of(ATLAS).layout(stacked=True)
    view, left, top = max(layout.panels, key=lambda panel: (panel.view.parcel == row).sum())
    depth = ndimage.distance_transform_cdt(view.parcel == row)
    y, x = np.unravel_index(depth.argmax(), depth.shape)
    return [float((left + x) / layout.width), float((top + y) / layout.height)]


def hue(colour):
    red, _, blue = colour
    return "grey" if abs(red - blue) < 4 else "red" if red > blue else "blue"


def written(value):
    return f"{value:z.2f}".replace("-", "−")


def test_pointing_and_selecting_join_the_brain_the_panel_and_the_table(page, model):
    row = NAMES.index("17Networks_RH_DefaultA_pCunPCC_1")
    page.point(place_of(row))
    assert page.texts("#panel h3") == ["Right precuneus and posterior cingulate"]
    tests = model.inference().query(f"index == {row + 1}")
    assert page.texts("#panel tbody td:nth-child(2)") == [written(a) for a in tests["loading"]]
    assert page.texts("#panel tbody td:nth-child(3)") == [
        f"{written(low)} to {written(high)}" for low, high in tests[["ci_low", "ci_high"]].values
    ]
    own = model.membership_table().iloc[row]
    assert (
        f"{own.effective_clusters:.1f} clusters (95% interval {own.effective_ci_low:.1f} to"
    ) in page.find("#panel .overlap").text
    assert page.indices(".pointed") == [row + 1]

    page.click_here()
    page.point(place_of(3))
    assert NAMES[3] in page.find("#panel").text
    page.point([0.01, 0.01])
    assert NAMES[row] in page.find("#panel").text
    assert page.indices("[aria-current]") == [row + 1]
    box, chosen = page.find("#parcels .scroll").rect, page.find("tr[aria-current]").rect
    assert box["y"] < chosen["y"] < box["y"] + box["height"]

    picture = "return document.querySelector('#brain canvas').toDataURL()"
    before = page.run(picture)
    page.click(f"tr[data-row='{DROPPED}'] th")
    assert "it was dropped" in page.find("#panel").text
    assert page.run(picture) != before


def test_search_takes_words_sides_indices_and_clusters(page, model):
    precuneus = PARCELS["name"].str.contains("pCun")
    for text, wanted in {
        "Precuneus": precuneus,
        "right  precuneus": precuneus & (PARCELS["hemisphere"] == "R"),
        "default a LH": (PARCELS["network"] == "DefaultA") & (PARCELS["hemisphere"] == "L"),
        "temppar RH_": PARCELS["name"].str.contains("RH_TempPar"),
        "7, 12 100-102": PARCELS["index"].isin([7, 12, 100, 101, 102]),
        "cluster 2": np.abs(model.loadings_[:, 1]) > 0.1,
        "pure cluster 3": model.loadings_table()["pure"] == 3,
        "constructor (": PARCELS["index"] < 0,
        "": PARCELS["index"] > 0,
    }.items():
        page.search(text)
        assert page.indices() == list(PARCELS["index"][wanted]), text

    member = int(
        np.nanargmax(np.where(np.abs(model.loadings_[:, 0]) < 0.9, model.loadings_[:, 0], 0))
    )
    before = page.colour(place_of(member))
    other = (member + 50) % 200 + 1
    page.show("#search").send_keys(str(other))
    assert page.find("#matches").text == "1 of 200 parcels"
    assert NAMES[other - 1] in page.find("#panel").text
    assert sum(page.colour(place_of(member))) > sum(before) + 50


def test_the_controls_recolour_the_brain_and_the_table(page, model, analysed):
    loadings = model.loadings_[:, 1]
    middling = np.where(np.abs(loadings) < 0.8, loadings, 0)
    up, down = place_of(middling.argmax()), place_of(middling.argmin())
    page.choose("map", "2")
    assert [hue(page.colour(up)), hue(page.colour(down))] == ["red", "blue"]
    card = "#clusters [data-map='2'] canvas"
    assert [hue(page.colour(up, card)), hue(page.colour(down, card))] == ["red", "blue"]

    tinted = "#parcel-table td:is(.up, .down)"
    assert len(page.texts(tinted)) == (np.abs(model.loadings_) > 0.1).sum()
    page.choose("significance", "clear")
    assert len(page.texts(tinted)) == model.membership_table()["n_supported"].sum()
    page.choose("significance", "0.001")
    n_passed = len(model.inference().query("q <= 0.001 and abs(loading) > 0.1"))
    assert len(page.texts(tinted)) == n_passed + sum(map(len, model.pure_sets_))
    page.show("[name=threshold]").send_keys(Keys.END)
    assert [hue(page.colour(up)), hue(page.colour(down))] == ["grey", "grey"]

    other = min(model.resolutions_)
    assert other < model.n_clusters_
    page.choose("k", str(other))
    assert "no intervals or tests" in page.find("#layer-note").text
    assert not page.find("[name=significance]").is_enabled()
    assert page.texts("tr[data-row='0'] td.n")[1:] == [
        written(a) for a in model.resolutions_[other][0]
    ]

    page.click("#regressions .cards a")
    assert page.browser.current_url.endswith("#parcels")
    effects = analysed[2]["regressions"].loadings.query("term == 'group'")
    assert len(page.texts(tinted)) == effects["significant"].sum() > 0
    page.search(str(CHANGED + 1))
    shown = [float(text.replace("−", "-")) for text in page.texts("#panel tbody td:nth-child(2)")]
    np.testing.assert_allclose(
        shown, effects.query(f"index == {CHANGED + 1}")["estimate"], atol=0.005
    )


def test_the_keyboard_reaches_sections_and_parcels(page):
    page.find("nav a[href='#parcels']").send_keys(Keys.ENTER)
    assert page.browser.current_url.endswith("#parcels")
    assert page.browser.switch_to.active_element == page.find("#parcels")
    page.press(Keys.TAB)
    assert page.browser.switch_to.active_element == page.find("[name=layer]")

    page.find("#brain canvas").send_keys(Keys.RIGHT, Keys.RIGHT)
    assert page.indices("[aria-current]") == [2]
    assert NAMES[1] in page.find("#spoken").get_attribute("textContent")
    page.find("#search").send_keys("rh temporoparietal", Keys.ENTER)
    page.press(Keys.DOWN)
    assert page.indices(":focus") == page.indices("[aria-current]") == page.indices()[1:2]
    page.press(Keys.END)
    assert page.indices(":focus") == page.indices()[-1:]
    page.press(Keys.ESCAPE)
    assert page.indices("[aria-current]") == []


def test_sorting_is_by_number_with_missing_values_last(page, model):
    loadings = model.loadings_[:, 1]
    for sign in (-1, 1):
        page.click("#parcel-table th:nth-last-child(2) button")
        rows = np.array(page.indices()) - 1
        assert rows[-1] == DROPPED
        np.testing.assert_allclose(sign * loadings[rows], np.sort(sign * loadings), rtol=1e-5)


def test_back_restores_a_search_with_its_rows(page):
    page.search("precuneus")
    page.search("sub-0003", "#run-table-search")
    found = page.indices()
    page.click("nav a[href='#methods']")
    page.browser.get("about:blank")
    page.browser.back()
    page.wait_until_ready()
    page.browser.refresh()
    page.wait_until_ready()
    assert page.find("#search").get_attribute("value") == "precuneus"
    assert page.indices() == found != []
    assert page.texts("#run-table tbody th") == ["sub-0003"]


def test_tables_figures_and_references_download(page, model, analysed):
    for name, table in {
        "inference": model.inference(),
        "memberships": model.membership_table(),
        "regression1_loadings": analysed[2]["regressions"].loadings,
    }.items():
        path = page.download(f"#downloads [data-tsv={name}]", f"{name}.tsv")
        ours, theirs = (pd.read_csv(own, sep="\t") for own in (path, StringIO(format_tsv(table))))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=0, check_dtype=False)
    offered = page.run(
        "return [...document.querySelectorAll('[data-tsv]')].map(b => b.dataset.tsv)"
    )
    assert {f"{name}.tsv" for name in offered} <= set(page.texts("#downloads button"))

    with Image.open(page.download("#clusters .save", "loadings_k3_cluster-1.png")) as image:
        assert image.width >= 2100  # seven inches at 300 to the inch
        assert len(image.getcolors(10**6)) > 1000
    chart = ElementTree.parse(page.download("#networks .save", "networks_cluster-1.svg"))
    assert "Default A" in [text.text for text in chart.findall(".//{*}text")]
    bibtex = page.download("#methods [data-bibtex]", "references.bib").read_text("utf-8")
    assert bibtex.count("@article{") == len(page.texts("#methods-text li"))
    page.click("#copy")
    assert "arXiv:2607.13197" in page.run("return getSelection().toString()")


def test_a_phone_keeps_names_beside_numbers_and_text_legible(page):
    page.open(width=390)
    assert page.run("return document.documentElement.scrollWidth") <= 390
    sizes = page.run(
        "return [...document.querySelectorAll('svg text')].map(text =>"
        "parseFloat(getComputedStyle(text).fontSize) * text.ownerSVGElement.getScreenCTM().a)"
    )
    assert len(sizes) > 100
    assert min(sizes) >= 11.5
    assert "more columns" in page.wait(lambda: page.find("#parcels .beyond").text)
    name = page.show("tr[data-row='0'] th")
    page.run("document.querySelector('#parcels .scroll').scrollLeft = 9999")
    last = page.find("tr[data-row='0'] td:last-child").rect
    assert (
        0 < name.rect["x"] < name.rect["x"] + name.rect["width"] <= last["x"] < 390 - last["width"]
    )
    assert page.find("#warnings li").text == "Try --fd-thresh 0.5."


def test_seventeen_clusters_show_and_print_whole(browser, tmp_path):
    model = fit(make_cohort(17, 30, 40), n_clusters=17)
    page = Page(browser, make_report(model), tmp_path).open()
    box, table = page.find("#clusters .scroll").rect, page.find("#cluster-table").rect
    assert table["height"] <= box["height"]
    assert "more column" in page.wait(lambda: page.find("#parcels .beyond").text)
    page.search("precuneus")
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext on the PATH")
    pdf = tmp_path / "report.pdf"
    pdf.write_bytes(base64.b64decode(browser.execute_cdp_cmd("Page.printToPDF", {})["data"]))
    text = subprocess.check_output(["pdftotext", "-layout", pdf, "-"], encoding="utf-8")
    last_row = r"\s+".join(written(loading) for loading in model.loadings_[-1])
    assert re.search(last_row, text)
    headings = r"\s+".join(map(str, range(1, 18)))
    assert len(re.findall(headings, text)) > 2  # on each page of the table
    assert all(f"Cluster {k}:" in text and f"Cluster {k} (" in text for k in range(1, 18))
    assert pdf.read_bytes().count(b"/Subtype /Image") >= 17
    assert page.problems() == []


def test_markup_is_text(browser, tmp_path):
    names = ["</script><b>\t=1", '=HYPERLINK("x")']
    model, cohort, extras = analyse(fitted_with_markup()[1], levels=MARKUP[::2], n_clusters=2)
    model.rename_clusters(names)
    exclusions = pd.DataFrame({"kind": "subject", "name": MARKUP, "reason": [*names, *names]})
    provenance = {"task": MARKUP[2], "source": "fMRIPrep", "notes": MARKUP}
    cohort = replace(cohort, exclusions=exclusions, provenance=provenance)
    page = Page(browser, make_report(model, cohort, warnings=MARKUP, **extras), tmp_path).open()
    assert page.texts("#parcel-table tbody th")[:4] == MARKUP
    assert page.texts("#exclusion-table tbody th") == MARKUP
    assert page.texts("#warnings li")[-4:] == MARKUP
    page.search("<script>document 7")
    assert page.texts("#panel h3") == MARKUP[:1]
    assert page.texts("#panel tbody th")[0] == "1. </script><b> =1"
    assert len(page.browser.find_elements("css selector", "script, img, b")) == 1
    assert browser.title == "2 clusters in 24 subjects"

    path = page.download("#quality [data-tsv=exclusions]", "exclusions.tsv")
    assert path.read_text("utf-8") == format_tsv(cohort.exclusions)
    chart = ElementTree.parse(page.download("#networks .save", "networks_cluster-1.svg"))
    assert MARKUP[2] in [text.text for text in chart.findall(".//{*}text")]
    assert page.problems() == []


def test_it_works_inside_a_notebooks_page(saved, report):
    notebook = saved.folder / "notebook.html"
    notebook.write_text(f"<meta charset=utf-8>{report._repr_html_()}", encoding="utf-8")
    saved.resize(1280)
    saved.browser.get(notebook.as_uri())
    saved.browser.switch_to.frame(0)
    saved.wait_until_ready()
    saved.find("nav a[href='#parcels']").click()
    assert saved.browser.switch_to.active_element == saved.find("#parcels")
    saved.search("200")
    assert NAMES[-1] in saved.find("#panel").text
    assert saved.browser.get_log("browser") == []
