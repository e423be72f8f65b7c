"""The report in headless Chromium."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import make_report
from tests.plotting.fits import DROPPED, MARKUP, NAMES, fitted, fitted_with_markup

CSS = "css selector"


@pytest.fixture(scope="module")
def report():
    return make_report(*fitted())


def visit(browser, report, folder, width=1280):
    report.save_as_html(folder / "report.html")
    browser.get("about:blank")
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get_log("browser")
    browser.get_log("performance")
    browser.get((folder / "report.html").as_uri())


def column(browser, table, position):
    return browser.execute_script(
        "return [...document.querySelectorAll(`#${arguments[0]} tbody tr`)]"
        ".filter(row => row.offsetHeight).map(row => row.cells[arguments[1]].textContent)",
        table,
        position,
    )


def heading(browser, title):
    return browser.find_element("xpath", f"//table[@id='parcel-table']//button[.='{title}']")


def test_it_opens_with_no_error_and_asks_for_nothing(browser, report, tmp_path):
    visit(browser, report, tmp_path)
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) >= 6
    assert min(widths) > 0
    browser.find_element(CSS, "nav a[href='#methods']").click()
    browser.find_element(CSS, "#copy").click()
    assert "arXiv:2607.13197" in browser.execute_script("return getSelection().toString()")
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    urls = {
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in urls if not url.startswith("data:")} == {browser.current_url}


def test_sorting_is_by_number_with_missing_values_last(browser, report, tmp_path):
    visit(browser, report, tmp_path)
    loadings = fitted()[0].loadings_[:, 1]
    for sign in (-1, 1):
        heading(browser, "Cluster 2").click()
        rows = [NAMES.index(name) for name in column(browser, "parcel-table", 1)]
        assert rows[-1] == DROPPED
        np.testing.assert_allclose(sign * loadings[rows], np.sort(sign * loadings), rtol=1e-5)
    heading(browser, "Parcel").click()
    names = column(browser, "parcel-table", 1)
    assert names[0] == "17Networks_LH_ContA_Cingm_1"
    assert names.index("17Networks_RH_SomMotA_10") == names.index("17Networks_RH_SomMotA_9") + 1


def test_search_keeps_the_rows_with_every_word(browser, report, tmp_path):
    visit(browser, report, tmp_path)
    box = browser.find_element(CSS, "#parcels input")
    box.send_keys("temppar RH_")
    assert column(browser, "parcel-table", 1) == [
        f"17Networks_RH_TempPar_{n}" for n in (1, 2, 3, 4)
    ]
    assert browser.find_element(CSS, "#parcels output").text == "4 of 200 rows"
    box.send_keys("\b" * 11)
    assert column(browser, "parcel-table", 1) == NAMES


def test_nothing_is_wider_than_a_phone(browser, report, tmp_path):
    visit(browser, report, tmp_path, width=360)
    page = "const page = document.documentElement; return [page.scrollWidth, page.clientWidth]"
    content, screen = browser.execute_script(page)
    assert content <= screen <= 360


def test_markup_is_text(browser, tmp_path):
    model, cohort = fitted_with_markup()
    exclusions = pd.DataFrame({"kind": "subject", "name": MARKUP, "reason": MARKUP})
    provenance = {"task": MARKUP[2], "source": "fMRIPrep", "notes": MARKUP}
    cohort = replace(cohort, exclusions=exclusions, provenance=provenance)
    visit(browser, make_report(model, cohort, warnings=MARKUP), tmp_path)
    assert column(browser, "parcel-table", 1)[:4] == MARKUP
    assert column(browser, "exclusion-table", 2) == MARKUP
    assert [item.text for item in browser.find_elements(CSS, "#warnings li")][-4:] == MARKUP
    assert len(browser.find_elements(CSS, "script")) == 1
    assert not browser.find_elements(CSS, "img[src=x]")
    assert browser.title == "2 clusters in 24 subjects"
    assert browser.get_log("browser") == []


def test_it_works_inside_a_notebooks_page(browser, report, tmp_path):
    page = tmp_path / "notebook.html"
    page.write_text(f"<meta charset=utf-8>{report._repr_html_()}", encoding="utf-8")
    browser.get(page.as_uri())
    browser.switch_to.frame(0)
    browser.find_element(CSS, "nav a[href='#parcels']").click()
    heading(browser, "Index").click()
    assert column(browser, "parcel-table", 1) == NAMES[::-1]
