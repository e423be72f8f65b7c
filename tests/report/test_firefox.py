"""Loading and downloads in Firefox. Debian has no driver for it, so this speaks Marionette."""

import json
import shutil
import socket
import subprocess
import time
from io import StringIO
from xml.etree import ElementTree

import pandas as pd
import pytest
from PIL import Image

from funfmc_neuro import make_report
from funfmc_neuro._support.files import format_tsv

pytestmark = pytest.mark.slow

PREFERENCES = {
    "marionette.port": 0,  # Firefox chooses one, and writes it in the profile.
    "browser.download.folderList": 2,
    "browser.download.alwaysOpenPanel": False,
    "browser.download.viewableInternally.enabledTypes": "",
    # It resolves no name, and so stays off the network.
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
}


def wait_for(condition):
    for _ in range(1200):
        if found := condition():
            return found
        time.sleep(0.05)
    pytest.fail("Firefox did not get there.")


class Firefox:
    """Each message is its length, a colon, and that many bytes of JSON."""

    def __init__(self, stream, folder):
        self.stream, self.folder = stream, folder
        self.receive()
        self.send("NewSession")

    def receive(self):
        length = b"".join(iter(lambda: self.stream.read(1) or b":", b":"))
        return json.loads(self.stream.read(int(length)))

    def send(self, command, **parameters):
        message = json.dumps([0, 1, f"WebDriver:{command}", parameters]).encode()
        self.stream.write(b"%d:%s" % (len(message), message))
        self.stream.flush()
        _, _, error, answer = self.receive()
        assert error is None
        return answer.get("value")

    def run(self, script, *arguments):
        return self.send("ExecuteScript", script=script, args=arguments)

    def count(self, selector):
        return self.run("return document.querySelectorAll(arguments[0]).length", selector)

    def download(self, selector, name):
        (element,) = self.send("FindElement", using="css selector", value=selector).values()
        self.run("document.querySelector(arguments[0]).scrollIntoView({block: 'center'})", selector)
        self.send("ElementClick", id=element)
        path = self.folder / name
        wait_for(
            lambda: path.exists() and path.stat().st_size and not any(path.parent.glob("*.part"))
        )
        return path


@pytest.fixture
def firefox(tmp_path):
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    if not program:
        pytest.skip("needs Firefox on the PATH")
    (profile := tmp_path / "profile").mkdir()
    preferences = PREFERENCES | {"browser.download.dir": str(tmp_path)}
    lines = [f"user_pref({json.dumps(k)}, {json.dumps(v)});\n" for k, v in preferences.items()]
    (profile / "user.js").write_text("".join(lines))
    command = [program, "--headless", "--marionette", "--no-remote", "--profile", profile]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            port = profile / "MarionetteActivePort"
            address = "127.0.0.1", int(wait_for(lambda: port.exists() and port.read_text()))
            with socket.create_connection(address, 120) as link, link.makefile("rwb") as stream:
                yield Firefox(stream, tmp_path)
        finally:
            process.terminate()


def test_the_report_loads_and_its_downloads_are_whole(firefox, analysed, tmp_path):
    model, cohort, extras = analysed
    make_report(model, cohort, **extras).save_as_html(tmp_path / "report.html")
    firefox.send("Navigate", url=(tmp_path / "report.html").as_uri())
    wait_for(lambda: firefox.count("body.ready"))
    assert firefox.count("#gallery canvas") == 3
    assert firefox.count("#parcel-table tbody tr") == 200
    assert firefox.count("#person canvas") == 2
    assert firefox.count("#laterality-table tbody tr") >= 10
    assert firefox.count("[data-chart] svg") == firefox.count("[data-chart]") > 10

    theirs = pd.read_csv(StringIO(format_tsv(model.inference())), sep="\t")
    for button, name in [
        ("[data-tsv=inference]", "inference"),
        ("#save-tests", "loadings_k3_tests"),
    ]:
        ours = pd.read_csv(firefox.download(button, f"{name}.tsv"), sep="\t")
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=0, check_dtype=False)
    with Image.open(firefox.download("#brain .save", "loadings_k3_cluster-1.png")) as image:
        assert image.width >= 2100
        assert len(image.getcolors(10**6)) > 1000
    assert "@article" in firefox.download("[data-bibtex]", "references.bib").read_text("utf-8")
    chart = ElementTree.parse(firefox.download("#networks .save", "networks_cluster-1.svg"))
    assert "Default A" in [text.text for text in chart.findall(".//{*}text")]
