"""The reports in a real browser, driven through its DevTools pipe."""

import json
import os
import shutil
import socket
import subprocess

import pytest

import distcar

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
# Opens every fold, then lists the labels that stick out of their figure, and any sideways scrolling.
OVERFLOW = """
document.querySelectorAll('details').forEach(fold => fold.open = true);
[...document.querySelectorAll('svg text')].filter(text => {
    const inner = text.getBoundingClientRect(), outer = text.ownerSVGElement.getBoundingClientRect();
    return text.textContent && (inner.left < outer.left - 1 || inner.right > outer.right + 1
        || inner.top < outer.top - 1 || inner.bottom > outer.bottom + 1);
}).map(text => text.textContent).concat(document.documentElement.scrollWidth > innerWidth ? ['the page'] : [])
"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


class Browser:
    def __init__(self, pipe):
        self.pipe, self.unread, self.events, self.calls = pipe, b"", [], 0

    def receive(self):
        while b"\0" not in self.unread:
            received = self.pipe.recv(1 << 20)
            assert received, "the browser has gone"
            self.unread += received
        message, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, session=None, **params):
        self.calls += 1
        request = {"id": self.calls, "method": method, "params": params} | ({"sessionId": session} if session else {})
        self.pipe.sendall(json.dumps(request).encode() + b"\0")
        while (message := self.receive()).get("id") != self.calls:
            pass
        return message["result"]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def problems(self, path):
        tab = self.call("Target.createTarget", url="about:blank")["targetId"]
        session = self.call("Target.attachToTarget", targetId=tab, flatten=True)["sessionId"]
        for domain in ("Network", "Log", "Runtime", "Page"):
            self.call(f"{domain}.enable", session)
        self.events.clear()
        self.call("Page.navigate", session, url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()
        overflow = self.call("Runtime.evaluate", session, expression=OVERFLOW, returnByValue=True)["result"]["value"]
        urls = [request["request"]["url"] for request in self.seen("Network.requestWillBeSent")]
        assert path.as_uri() in urls
        found = {
            "requests": [url for url in urls if url != path.as_uri() and not url.startswith("data:")],
            "console": self.seen("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown"),
            "overflow": overflow,
        }
        self.call("Target.closeTarget", targetId=tab)
        return {kind: items for kind, items in found.items() if items}


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    flags = [*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('profile')}", *["--no-sandbox"] * (os.geteuid() == 0)]
    ours, theirs = socket.socketpair()
    ours.settimeout(120)
    # Chromium reads commands from descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4<&0 </dev/null', "sh", CHROMIUM, *flags]
    with ours, subprocess.Popen(command, stdin=theirs, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        theirs.close()
        try:
            yield Browser(ours)
        finally:
            process.terminate()


def test_the_browser_notices_a_faulty_page(browser, tmp_path):
    (tmp_path / "faulty.html").write_text('<img src="absent.png"><svg width="9"><text y="20">long label</text></svg>')
    assert set(browser.problems(tmp_path / "faulty.html")) == {"requests", "console", "overflow"}


@pytest.mark.parametrize("kind", ["predict", "compare", "erf"])
def test_a_report_opens_cleanly(browser, results, kind):
    assert browser.problems(results[kind].folder / "report.html") == {}


SCOTLAND = {"id": "dz", "geometry": "scotland_data_zones/zones.gpkg"}
COUNTS = {"kind": "erf", "exposure": "pm25", "method": "glmm"}
REAL_JOBS = {
    "scottish prices": SCOTLAND
    | {"kind": "predict", "table": "scotland_data_zones/prices_2018.csv.gz", "target": "price", "log": True}
    | {"model": "forest", "trees": 20, "exclude": ["sales", "iz"]},
    "scottish health": SCOTLAND
    | COUNTS
    | {"table": "scotland_data_zones/health_2022.csv.gz", "outcome": "limited_a_lot", "expected": "expected_crude"},
    "us counties": COUNTS
    | {"table": "us_counties/counties.csv", "id": "fips", "geometry": "us_counties/counties.gpkg"}
    | {"outcome": ["injury_deaths", "suicide_deaths"], "population": "population_2020", "censored_below": 10},
}


@pytest.mark.parametrize("name", REAL_JOBS)
def test_a_report_of_real_data_opens_cleanly(browser, reference_data, tmp_path, name):
    job = REAL_JOBS[name]
    distcar.run(job | {file: reference_data / job[file] for file in ("table", "geometry")}, tmp_path)
    assert browser.problems(tmp_path / "report.html") == {}
