"""The page, as its user works it."""

import json
import re

from playwright.sync_api import expect

from bewley.example_specs import load_example


class Visitor:
    def __init__(self, tab, url):
        self.tab, self.errors, self.requests = tab, [], []
        tab.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        tab.on("pageerror", lambda error: self.errors.append(str(error)))
        tab.on("request", lambda request: self.requests.append(request.url))
        tab.goto(url)

    def __getitem__(self, selector):
        return self.tab.locator(selector)

    def pick(self, name):
        self["#example"].select_option(name)
        expect(self["#solve"]).to_be_enabled()
        assert json.loads(self["#spec"].input_value()) == load_example(name)

    def write(self, spec):
        self["#spec"].fill(spec if isinstance(spec, str) else json.dumps(spec, indent=1))

    def solve(self, outcome="Solved"):
        self["#solve"].click()
        self.wait_for(outcome)

    def wait_for(self, outcome):
        # Unlike `expect`, this does not slow its polling to once a second.
        self.tab.wait_for_function("() => !document.getElementById('solve').disabled", timeout=120_000)
        assert self["#status"].inner_text() == outcome, self["main"].inner_text()

    def plot(self, figure="#plot"):
        """The figure's image, once it is drawn."""
        self.tab.wait_for_function("name => document.querySelector(name).ariaBusy === 'false'", arg=figure)
        assert self[f"{figure} img"].count() == 1, self[figure].inner_text()
        assert self[f"{figure} img"].evaluate("image => image.naturalWidth") > 300
        return self[f"{figure} img"]

    def row(self, name, table=""):
        """The numbers in the first row of this name, each cell as its value and error."""
        heading = (
            self[f"#tables table[aria-label^='{table}'] tbody th" if table else "#tables tbody th"]
            .filter(has_text=re.compile(f"^{name}$"))
            .first
        )
        cells = heading.locator("~ td").all_inner_texts()
        return [[float(part) for part in cell.replace("\N{MINUS SIGN}", "-").split("±")] for cell in cells]

    def download(self, label):
        with self.tab.expect_download() as started:
            self.tab.get_by_role("button", name=label, exact=True).click()
        return started.value.path()

    def copy(self, language):
        self["#calls"].evaluate("details => details.open = true")
        self[f"[data-copy={language}]"].click()
        expect(self[f"[data-copy={language}]"]).to_have_text("Copied")
        return self.tab.evaluate("navigator.clipboard.readText()")

    def forgive(self, status):
        """The browser itself logs every reply with an error status."""
        self.errors[:] = [error for error in self.errors if f"status of {status}" not in error]
