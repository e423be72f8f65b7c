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
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select

from funfmc_neuro import make_report
from funfmc_neuro._drawing.brain import brain_of
from funfmc_neuro._support.files import format_tsv
from tests.plotting.fits import ATLAS, DROPPED, MARKUP, NAMES, fitted_with_markup, make_cohort
from tests.report.page import Page, as_number, written
from tests.report.studies import CHANGED, analyse, analyse_sessions

pytestmark = pytest.mark.slow

PARCELS = ATLAS.parcels
LETTERS = "ABCDEFGHIJKLMNOPQRST"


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


def test_pointing_and_selecting_join_the_brain_the_panel_and_the_table(page, model):
    row = NAMES.index("17Networks_RH_DefaultA_pCunPCC_1")
    page.point(place_of(row))
    assert page.texts("#panel h3") == ["Right precuneus and posterior cingulate"]
    tests = model.inference().query(f"index == {row + 1}")
    tests = tests.sort_values("loading", key=abs, ascending=False)
    assert page.texts("#panel tbody td:nth-child(2)") == [written(a) for a in tests["loading"]]
    assert page.texts("#panel tbody td:nth-child(3)") == [
        f"{written(low)} to {written(high)}" for low, high in tests[["ci_low", "ci_high"]].values
    ]
    own = model.membership_table().iloc[row]
    assert (
        f"{own.effective_clusters:.1f} clusters (95% interval {own.effective_ci_low:.1f} to"
    ) in page.find("#panel .overlap").text
    for listed, says in [(own.positive, "follows"), (own.negative, "moves against")]:
        found = re.search(rf"{says} clusters? ([\d, ]*\d)", page.find("#panel .overlap").text)
        assert (found and found[1]) == (None if pd.isna(listed) else listed)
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
    page.click(f"#parcel-table [data-row='{DROPPED}'] th")
    assert "it was dropped" in page.find("#panel").text
    assert page.run(picture) != before


def test_search_takes_words_sides_indices_and_clusters(page, model):
    name, network, is_left = PARCELS["name"], PARCELS["network"], PARCELS["hemisphere"] == "L"
    precuneus, clear = name.str.contains("pCun"), model.membership_table()
    for text, wanted in {
        "Precuneus": precuneus,
        "right  precuneus": precuneus & (PARCELS["hemisphere"] == "R"),
        "default a LH": (PARCELS["network"] == "DefaultA") & (PARCELS["hemisphere"] == "L"),
        "temppar RH_": PARCELS["name"].str.contains("RH_TempPar"),
        "7, 12 100-102": PARCELS["index"].isin([7, 12, 100, 101, 102]),
        "cluster 2": clear["positive"].str.contains("2", na=False),
        "DMN": network.str.startswith("Default"),
        "left default mode network": network.str.startswith("Default") & is_left,
        "frontoparietal": network.str.startswith("Cont"),
        "fronto-parietal B": network == "ContB",
        "sensorimotor": network.str.startswith("SomMot"),
        "somatomotor A": network == "SomMotA",
        "dlpfc": name.str.contains("_PFCld?_"),
        "TPJ": name.str.contains("TempPar|IPL"),
        "V1": name.str.contains("Stri"),
        "cuneus": name.str.contains("ExStrSup"),
        "pure cluster 3": model.loadings_[:, 2] == 1,
        "constructor (": PARCELS["index"] < 0,
        "": PARCELS["index"] > 0,
    }.items():
        page.search(text)
        assert page.indices() == list(PARCELS["index"][wanted]), text
    page.search("DMN")
    assert "“dmn” is read as default" in page.find("#matches").text
    page.search("")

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
    card = "#gallery [data-map='2'] canvas"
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

    page.click("#regressions .cards a")
    assert page.browser.current_url.endswith("#parcels")
    effects = analysed[2]["regressions"].loadings.query("term == 'group'")
    assert len(page.texts(tinted)) == effects["significant"].sum() > 0
    page.search(str(CHANGED + 1))
    shown = sorted(map(as_number, page.texts("#panel tbody td:nth-child(2)")))
    expected = sorted(effects.query(f"index == {CHANGED + 1}")["estimate"])
    np.testing.assert_allclose(shown, expected, atol=0.005)
    # An effect's scale ends at the largest value on its map.
    drawn = effects[effects["cluster"] == int(page.value("[name=map]"))].query("significant")
    largest = as_number(page.texts("#brain .ticks span")[-1])
    assert largest == pytest.approx(drawn["estimate"].abs().max(), abs=0.005)


def test_a_cluster_is_followed_to_another_k_with_its_filter(page, model):
    steps = model.resolution_table().query("next_n_clusters == 3")
    page.choose("significance", "0.01")
    for number in (1, 2, 3):
        page.choose("k", "3")
        page.choose("map", str(number))
        page.search(f"cluster {number}")
        page.choose("k", str(steps["n_clusters"].iloc[0]))
        own = steps[steps["next_cluster"] == number]
        step = own.loc[own["cosine"].abs().idxmax()]
        assert page.value("[name=map]") == str(step["cluster"])
        assert page.value("#search") == f"cluster {step['cluster']}"
        assert page.value("[name=significance]") == "0.01"
        note = page.find("#layer-note").text
        assert f"cosine of {written(step['cosine'])}" in note
        assert ("sign is flipped" in note) == (step["cosine"] < 0)

    page.click("#tree a")
    assert page.value("[name=k]") == str(min(model.resolutions_))
    assert len(page.texts("#tree path")) == len(model.resolution_table())


def test_the_explorers_buttons_save_what_it_shows(page, model, analysed):
    def check(stem, tests):
        values = page.read_download("#save-values", f"{stem}.tsv")
        assert list(values["index"]) == page.indices() != []
        columns = values.filter(like="cluster_")
        shown = [row[-columns.shape[1] :] for row in page.cells("#parcel-table")]
        np.testing.assert_allclose(np.vectorize(as_number)(shown), columns, atol=0.0051)
        saved = page.read_download("#save-tests", f"{stem}_tests.tsv")
        tests = tests.set_index("index").loc[
            [i for i in values["index"] if i in set(tests["index"])]
        ]
        assert list(saved["index"]) == list(tests.index)
        np.testing.assert_allclose(saved[["ci_low", "q"]], tests[["ci_low", "q"]], rtol=1e-6)

    page.search("left DMN")
    page.click("#parcel-table th:last-child button")
    check("loadings_k3_left-dmn", model.inference())
    page.choose("k", "2")
    check("loadings_k2_left-dmn", model.at(2).inference())
    page.choose("layer", page.value("[name=layer] option:nth-child(3)"))
    title = Select(page.find("[name=layer]")).first_selected_option.text
    assert "age" in title.lower()
    stem = f"regression1_{re.sub('[^a-z]+', '-', title.lower()).strip('-')}_k3_left-dmn"
    check(stem, analysed[2]["regressions"].loadings.query("term == 'age'"))


def test_a_saved_picture_keeps_the_selection_and_says_its_k(page):
    def count_selected(name):
        with Image.open(page.download("#brain .save", name)) as image:
            assert image.width >= 2100  # seven inches at 300 to the inch
            return (np.asarray(image.convert("RGB")) == (255, 214, 0)).all(axis=2).sum()

    page.choose("k", "2")
    page.choose("map", "1")
    page.run(
        "const pen = CanvasRenderingContext2D.prototype, write = pen.fillText; window.said = [];"
        "pen.fillText = function (...given) { said.push(given[0]); write.apply(this, given) }"
    )
    assert count_selected("loadings_k2_cluster-1.png") == 0
    page.click("#parcel-table [data-row='3'] th")
    assert count_selected(f"loadings_k2_cluster-1_{NAMES[3].lower()}.png") > 1000
    said = " ".join(page.run("return said"))
    assert "Loadings, at K = 2" in said
    assert "Selected: Left extrastriate cortex" in said
    with Image.open(page.download("#gallery .save:last-child", "loadings_k3.png")) as image:
        assert len(image.getcolors(10**6)) > 1000


def test_a_table_of_tests_is_searched_and_saved_beyond_the_rows_shown(page, analysed):
    table, tests = "#regression1-term1-loadings", analysed[2]["regressions"].loadings
    tests = tests[tests["term"] == "group"].sort_values("p", kind="stable")
    saved = page.save_table(table, "regression1_group-in-single-loadings.tsv")
    assert len(page.cells(table)) <= 50 < len(saved) == len(tests)
    assert set(saved["term"]) == {"group"}
    assert page.texts(f"{table} th")[3:6] == ["In control", "In patient", "Change"]
    np.testing.assert_allclose(
        [as_number(cell) for cell in page.cells(table)[0][3:6]],
        tests.iloc[0][["value_reference", "value_level", "estimate"]].to_numpy(float),
        atol=0.005,
    )

    weakest = tests.iloc[-1]
    page.search(weakest["name"], f"{table}-search")
    name = f"regression1_group-in-single-loadings_{weakest['name'].lower()}.tsv"
    assert list(page.save_table(table, name)["name"]) == [weakest["name"]] * 3
    assert len(page.cells(table)) == 3
    page.click(f"{table} tr:last-child a")
    assert page.indices("[aria-current]") == [weakest["index"]]
    assert page.value("[name=map]") == str(weakest["cluster"])
    assert "compared with" in page.find("#brain figcaption").text


def test_a_time_course_is_read_zoomed_and_saved(page, analysed):
    courses = analysed[2]["shared_response"].time_courses.query("cluster == 2")
    figure = "[data-chart=timecourse_cluster-2]"
    drawn = page.show(f"{figure} svg")
    drag = ActionChains(page.browser, duration=0).move_to_element_with_offset(drawn, -200, 0)
    drag.click_and_hold().move_by_offset(300, 0).release().move_by_offset(9, 0).perform()
    start, stop = (int(page.value(f"#zoom [name={end}]")) for end in ("from", "to"))
    assert 0 < start < stop < 59
    volume, mean = re.match(
        r"Volume (\d+): (\S+) \(95%", page.find(f"{figure} output").text
    ).groups()
    assert start <= int(volume) <= stop
    assert mean == written(courses["mean"].iloc[int(volume)])
    saved = page.read_download(f"{figure} .save", f"timecourse_cluster-2_{start}-to-{stop}.tsv")
    np.testing.assert_allclose(saved["mean"], courses["mean"].iloc[start : stop + 1], rtol=1e-6)


def test_a_person_is_shown_beside_the_group(browser, analysed, tmp_path):
    model, _, extras = analysed
    own = np.array(extras["subject_loadings"])
    row = np.nanargmax(model.loadings_[:, 1])
    own[7, row, 1] = -0.8
    report = make_report(model, subject_table=extras["subject_table"], subject_loadings=own)
    page = Page(browser, report, tmp_path).open()
    Select(page.show("#person-controls [name=cluster]")).select_by_value("2")
    page.unfold("#subject-table")
    page.click("#subject-table [data-row='7'] th")
    assert page.texts("#person figcaption")[1].startswith("sub-0007")
    cards = [f"#person figure:nth-child({at}) canvas" for at in (1, 2)]
    assert [hue(page.colour(place_of(row), card)) for card in cards] == ["red", "blue"]
    assert page.download("#person-controls .save", "sub-0007_loadings_k3_cluster-2.png").exists()
    assert page.problems() == []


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
    page.unfold("#run-table")
    assert page.texts("#run-table tbody th") == ["sub-0003"]


def test_back_restores_the_place(page):
    page.unfold("#network-table")
    page.show("#network-table a")
    place = page.run("return scrollY")
    page.click("#network-table a")
    assert page.value("#search") != ""
    assert abs(page.find("#parcels").location_once_scrolled_into_view["y"]) < 100
    page.browser.back()
    page.wait(lambda: page.value("#search") == "")
    assert page.run("return scrollY") == pytest.approx(place, abs=30)
    page.browser.refresh()
    page.wait_until_ready()
    assert abs(page.run("return scrollY") - place) < 30


def test_tables_figures_and_references_download(page, model, analysed):
    for name, table in {
        "inference": model.inference(),
        "memberships": model.membership_table(),
        "regression1_loadings": analysed[2]["regressions"].loadings,
    }.items():
        path = page.download(f"#downloads [data-tsv={name}]", f"{name}.tsv")
        ours, theirs = (pd.read_csv(own, sep="\t") for own in (path, StringIO(format_tsv(table))))
        pd.testing.assert_frame_equal(
            ours[theirs.columns], theirs, rtol=1e-6, atol=0, check_dtype=False
        )
    terms = page.save_table("#regression1-terms", "regression1-terms.tsv")
    assert list(terms) == page.texts("#regression1-terms thead th")
    np.testing.assert_allclose(terms["p, whole map"], analysed[2]["regressions"].omnibus["p"])
    overlapping = page.save_table("#overlap-table", "memberships_15-rows.tsv")
    assert list(overlapping["name"]) == page.texts("#overlap-table tbody small")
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
    name = page.show("#parcel-table [data-row='0'] th")
    page.run("document.querySelector('#parcels .scroll').scrollLeft = 9999")
    last = page.find("#parcel-table [data-row='0'] td:last-child").rect
    assert (
        0 < name.rect["x"] < name.rect["x"] + name.rect["width"] <= last["x"] < 390 - last["width"]
    )
    assert page.find("#warnings li").text == "Try --fd-thresh 0.5."


def test_twenty_clusters_and_four_terms_fit_the_first_screen_and_print_whole(browser, tmp_path):
    cohort = make_cohort(20, 30, 40)
    model, cohort, extras = analyse(cohort, n_resamples=2, method="stable", n_clusters=20)
    model.rename_clusters([f"Salience/ventral attention {letter}" for letter in LETTERS])
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), cohort.subjects, ["x", "y"])
    regressions = [extras["regressions"], model.regress(cohort, "x + y", data)]
    report = make_report(model, regressions=regressions, subject_table=extras["subject_table"])
    page = Page(browser, report, tmp_path).open()
    assert len(page.texts("#gallery canvas")) == 20
    assert len(page.texts("#findings li")) == 4
    assert (
        page.run("return document.querySelector('#findings').getBoundingClientRect().bottom") < 768
    )
    box, table = page.find("#clusters .scroll").rect, page.find("#cluster-table").rect
    assert table["height"] <= box["height"]

    page.open(width=390)
    assert "…" not in "".join(page.texts("svg text"))
    assert set(LETTERS) <= set(" ".join(page.texts("[data-chart=laterality] text")).split())
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext on the PATH")
    pdf = tmp_path / "report.pdf"
    pdf.write_bytes(base64.b64decode(browser.execute_cdp_cmd("Page.printToPDF", {})["data"]))
    text = subprocess.check_output(["pdftotext", "-layout", pdf, "-"], encoding="utf-8")
    last_row = r"\s+".join(written(loading) for loading in model.loadings_[-1])
    assert re.search(last_row, text)
    assert "Pure parcel" in text.partition("\f")[0]  # The key stays with its maps.
    assert text.count("sub-00") < 5
    assert pdf.read_bytes().count(b"/Subtype /Image") >= 20
    assert page.problems() == []


def test_markup_is_text(browser, tmp_path):
    names = ["</script><b>\t=1", '=HYPERLINK("x")']
    model, cohort, extras = analyse(
        fitted_with_markup()[1], levels=MARKUP[::2], method="stable", n_clusters=2
    )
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
    assert "1. </script><b> =1" in page.texts("#panel tbody th")
    assert len(page.browser.find_elements("css selector", "script, img, b")) == 1
    assert browser.title == "2 clusters in 24 people"

    path = page.download("#downloads [data-tsv=exclusions]", "exclusions.tsv")
    assert path.read_text("utf-8") == format_tsv(cohort.exclusions)
    chart = ElementTree.parse(page.download("#networks .save", "networks_cluster-1.svg"))
    assert MARKUP[2] in " ".join(text.text or "" for text in chart.findall(".//{*}text"))
    assert page.problems() == []


def test_a_study_of_sessions_with_motion_two_formulas_and_an_interaction(browser, tmp_path):
    model, cohort, extras = analyse_sessions()
    report = make_report(model, cohort, **extras)
    page = Page(browser, report, tmp_path).open()
    assert browser.title == f"{model.n_clusters_} clusters in 24 people in 47 sessions"
    assert "C(" not in " ".join(page.texts("#findings li, #regressions h4, [name=layer]"))
    assert page.texts("#findings a") == [
        *(f"{term} (formula 1)" for term in ("Session", "Age", "Head motion (within people)")),
        *(f"{term} (formula 2)" for term in ("Session", "Group", "Session × group")),
    ]
    assert page.texts("#gallery .ticks span")[0] == "0"  # Nothing is negative.
    assert "1 session moved much: sub-05_ses-post (0.90 mm)" in page.find("#quality .lead").text
    runs = page.save_table("#run-table", "quality.tsv")
    assert [row[:2] for row in page.cells("#run-table")] == runs[["subject", "run"]].values.tolist()
    assert len(runs) == 94
    assert runs["n_censored"].sum() == cohort.quality["n_censored"].sum() > 0
    assert len({tuple(row[:2]) for row in page.cells("#subject-table")}) == 47

    assert "no clear relation" in page.find("#regression1-term2").text
    assert not page.texts("[data-chart^=regression1-term2_loadings]")
    paired = page.find("[data-chart=regression1-term1_loadings_paired]").text
    assert "each of 23 people: post minus pre" in " ".join(paired.split())
    crossed = page.texts("[data-chart=regression2-term3_loadings] text")
    assert {"pre", "post", "control", "patient"} <= set(crossed)

    table = "#regression2-term3-networks"
    saved = page.save_table(table, "regression2_session-group-in-each-network.tsv")
    assert set(saved["term"]) == {extras["regressions"][1].omnibus["term"].iloc[2]}
    assert saved["network"][0] == "DefaultA"
    page.click(f"{table} a")
    assert "formula 2" in page.find("#brain figcaption").text
    assert set(PARCELS.set_index("index")["network"][page.indices()]) == {"DefaultA"}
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
