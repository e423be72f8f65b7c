"""Using a report as its reader would, in the one browser that the tests share."""

import json

import pandas as pd
from selenium.webdriver import ActionChains
from selenium.webdriver.support.ui import Select, WebDriverWait

CSS = "css selector"


def written(value):
    return f"{value:z.2f}".replace("-", "−")


def as_number(text):
    return float(text.replace("−", "-"))


class Page:
    def __init__(self, browser, report, folder):
        self.browser, self.folder, self.run = browser, folder, browser.execute_script
        report.save_as_html(folder / "report.html")
        self.address = (folder / "report.html").as_uri()

    def open(self, width=1366):
        self.browser.get("about:blank")
        self.resize(width)
        behaviour = {"behavior": "allow", "downloadPath": str(self.folder)}
        self.browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
        self.problems()
        self.browser.get(self.address)
        self.wait_until_ready()
        return self

    def resize(self, width):
        metrics = {"width": width, "height": 768, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def wait(self, condition, message=""):
        waiting = WebDriverWait(self.browser, 30, poll_frequency=0.03)
        return waiting.until(lambda _: condition(), message)

    def wait_until_ready(self):
        self.wait(lambda: self.run("return document.body?.classList.contains('ready')"))

    def problems(self):
        """Give what the console got, and what was requested, since the last call."""
        events = [json.loads(e["message"])["message"] for e in self.browser.get_log("performance")]
        sent = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
        urls = {own["request"]["url"] for own in sent} - {self.address, "data:,"}
        return [*self.browser.get_log("browser"), *urls]

    def find(self, selector):
        return self.browser.find_element(CSS, selector)

    def show(self, selector):
        self.run("arguments[0].scrollIntoView({block: 'center'})", element := self.find(selector))
        return element

    def click(self, selector):
        self.show(selector).click()

    def press(self, *keys):
        ActionChains(self.browser, duration=0).send_keys(*keys).perform()

    def choose(self, control, value):
        Select(self.show(f"#controls [name={control}]")).select_by_value(value)

    def search(self, text, box="#search"):
        self.run(
            "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('input'))",
            self.find(box),
            text,
        )

    def texts(self, selector):
        """Give the text of each element that is laid out."""
        return self.run(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter(own => own.getClientRects().length).map(own => own.textContent)",
            selector,
        )

    def indices(self, rows="tr"):
        return [int(text) for text in self.texts(f"#parcel-table tbody {rows} > :nth-child(2)")]

    def point(self, place):
        """Move the pointer to a place on the brain, given as shares of its width and height."""
        canvas = self.show("#brain canvas")
        x, y = (
            round((share - 0.5) * canvas.rect[side])
            for share, side in zip(place, ("width", "height"), strict=True)
        )
        ActionChains(self.browser, duration=0).move_to_element_with_offset(canvas, x, y).perform()

    def click_here(self):
        ActionChains(self.browser, duration=0).click().perform()

    def colour(self, place, canvas="#brain canvas"):
        return self.run(
            "const [canvas, [x, y]] = arguments;"
            "const pen = new OffscreenCanvas(1, 1).getContext('2d');"
            "pen.drawImage(canvas, -Math.round(x * canvas.width), -Math.round(y * canvas.height));"
            "return [...pen.getImageData(0, 0, 1, 1).data].slice(0, 3)",
            self.find(canvas),
            place,
        )

    def cells(self, table):
        """Give the text of each cell in the rows that a table shows."""
        return self.run(
            "return [...document.querySelectorAll(arguments[0] + ' tbody tr:not(.unmatched)')]"
            ".map(row => [...row.cells].map(cell => cell.textContent))",
            table,
        )

    def unfold(self, table):
        self.run("arguments[0].closest('details').open = true", self.find(table))

    def value(self, selector):
        return self.find(selector).get_attribute("value")

    def save_table(self, table, name):
        """Press a table's own button, and read what it saves."""
        self.unfold(table)
        return self.read_download(f"details:has({table}) [data-save]", name)

    def read_download(self, selector, name):
        return pd.read_csv(self.download(selector, name), sep="\t")

    def download(self, selector, name):
        path = self.folder / name
        path.unlink(missing_ok=True)
        self.click(selector)
        saved = f"{name} is not among the downloads in {self.folder}"
        self.wait(lambda: path.exists() and path.stat().st_size, saved)
        return path
