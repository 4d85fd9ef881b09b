"""The `python` and `sh` examples of each page run, in order, in an empty folder."""

import re
from pathlib import Path

import pytest

from tests.examples import EXAMPLE, run_examples

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors_of(target), f"{name}#{anchor}"


def anchors_of(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", EXAMPLE.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_quotes_only_measured_figures():
    def figures(text):
        return set(re.findall(r"\d+(?:[.,]\d+)*", text))

    speed = (ROOT / "README.md").read_text().split("## Speed")[1].split("\n## ")[0]
    assert figures(speed) - figures((ROOT / "docs" / "measurements.md").read_text()) == set()
