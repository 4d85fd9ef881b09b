"""Reading a report as its reader would."""

import json
from html.parser import HTMLParser
from pathlib import Path


class _Text(HTMLParser):
    def __init__(self, wanted):
        super().__init__()
        self.wanted, self.is_inside, self.parts = wanted, wanted is None, []

    def handle_starttag(self, tag, attributes):
        if tag == "section" and self.wanted:
            self.is_inside = dict(attributes).get("id") == self.wanted

    def handle_data(self, data):
        if self.is_inside and self.lasttag != "style":
            self.parts.append(data)


def text_of(page, section=None):
    parser = _Text(section)
    parser.feed(page.read_text() if isinstance(page, Path) else page)
    return " ".join(" ".join(parser.parts).split())


def said(run, section=None):
    return text_of(Path(run, "report.html"), section)


def evidence_in(run):
    return json.loads(Path(run, "report.json").read_text())
