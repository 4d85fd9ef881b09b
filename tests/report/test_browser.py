"""The page in headless Chromium."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dclust
from tests.report.test_noise import rings
from tests.report.test_segments import shoppers
from tests.support import blobs, mixed_frame

COLUMNS = ["<script>alert(1)</script>", "{{7*7}}", '"><img src=x onerror=alert(2)>', "{% raw %}&amp;"]
VALUES = ["</svg><script>alert(3)</script>", "{{7*7}}", "<img src=//127.0.0.1:9/a>"]
# Texts that lie on one another, stick out of the window, or are cut off by the box that holds them.
FAULTS = """() => {
  const texts = [], faults = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode, range = document.createRange(), holder = node.parentElement;
    if (!node.data.trim() || !holder.checkVisibility()) continue;
    range.selectNode(node);
    const frame = (holder.closest('svg, .card, .heat > *, .scroll') || document.body).getBoundingClientRect();
    for (const box of range.getClientRects()) {
      if (box.left < frame.left - 1 || box.right > frame.right + 1) faults.push(node.data);
      texts.push([{left: box.left, right: box.right, top: box.top, bottom: box.bottom}, node]);
    }
  }
  texts.sort(([a], [b]) => a.top - b.top);
  texts.forEach(([a, first], at) => texts.slice(Math.max(at - 100, 0), at).forEach(([b, second]) => {
    const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
    const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
    if (first !== second && across > 1 && down > 3) faults.push(first.data + ' / ' + second.data);
  }));
  return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        (pytest.fail if os.environ.get("DCLUST_NEEDS_BROWSER") else pytest.skip)("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def opened(browser, path):
    """The page, unfolded, and all that it did but show itself. Its policy is off, lest it hide a fault."""
    page, events = browser.new_page(viewport={"width": 1280, "height": 800}, bypass_csp=True), []
    url = Path(path).absolute().as_uri()
    page.route(lambda other: other != url, lambda route: route.abort())
    page.on("request", lambda request: request.url == url or events.append(request.url))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", lambda error: events.append(error.message))
    page.on("console", lambda message: events.append(message.text))
    page.goto(url)
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    return page, events


def test_the_checks_can_fail(browser, tmp_path):
    (tmp_path / "bad.html").write_text(
        '<img src="a.png"><script>nothing()</script><p>one</p><p style="margin-top:-32px">two</p>'
    )
    page, events = opened(browser, tmp_path / "bad.html")
    assert any("a.png" in event for event in events)
    assert any("nothing" in event for event in events)
    assert page.evaluate(FAULTS) == ["two / one"]


def test_a_users_text_stays_text_and_the_page_asks_for_nothing(browser, command):
    frame = mixed_frame(400, gaps=0.03)[0]
    frame["plan"] = frame.plan.map(dict(zip(["basic", "plus", "pro"], VALUES, strict=True)))
    frame = frame.set_axis(COLUMNS, axis=1)
    frame.assign(**{"<b>": 1}).to_parquet("<i>{{7*7}}.parquet")
    steps = {
        "a": {"use": "kmeans", "n_clusters": "2:5"},
        "b": {"use": "kprototypes", "n_clusters": 3},
        "c": {"use": "consensus", "of": ["a", "b"]},
    }
    with pytest.warns(dclust.DclustWarning, match="constant"):
        dclust.Pipeline({"input": "<i>{{7*7}}.parquet", "steps": steps}).run("run")
    model = dclust.load("run")
    Path("notebook.html").write_text(f"<meta charset=utf-8>{model._repr_html_()}{model.plot(frame).svg}")
    for path in ("notebook.html", "run/report.html"):
        page, events = opened(browser, path)
        text = page.inner_text("body")
        assert [each for each in (*COLUMNS, *VALUES) if each not in text] == []
        assert page.locator("script, img, [onerror]").count() == 0
        assert events == []
    assert page.title() == "3 clusters in <i>{{7*7}}.parquet"
    assert "'<b>'" in text
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(FAULTS) == []


def test_many_clusters_and_long_names_fit_a_laptop_and_a_phone(browser, command):
    rows = blobs(3000, 4, 40, spread=20)[0] * [1e6, 1e-4, 1, 1] + [0, 0, 1e9, 0]
    names = [
        "a_very_long_name_" * 6,
        "第二列の名前",
        "offset",
        "a name of several rather ordinary words (in units)",
    ]
    pd.DataFrame(rows, columns=names).to_parquet("rows.parquet")
    command("fit", "rows.parquet", "-k", 40, "--out", "run")
    page, events = opened(browser, "run/report.html")
    for width in (1280, 700, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(FAULTS) == []
        assert page.evaluate("document.documentElement.scrollWidth") == width
    assert events == []
    assert page.locator(".card").count() == 40


def test_segments_with_a_map_and_described_columns_fit_too(browser, command):
    frame, long = shoppers(), "average_monthly_spend_on_imported_sparkling_wine"
    frame = frame.assign(lat=40 + 10 * frame.churned + frame.index % 3, lon=frame.index % 7)
    frame.rename(columns={"wine": long}).to_parquet("rows.parquet")
    flags = "--prepare", "auto", "--describe", "revenue,joined,region"
    command("fit", "rows.parquet", "-k", 6, *flags, "--out", "run")
    command("name", "run", f"0={VALUES[0]}")
    page, events = opened(browser, "run/report.html")
    for width in (1280, 700, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(FAULTS) == []
        assert page.evaluate("document.documentElement.scrollWidth") == width
    assert events == []
    assert VALUES[0] in page.inner_text("#findings")
    lines = page.locator(".card th", has_text=long).first.evaluate(
        """cell => { const lines = {}, range = document.createRange();
        for (const node of cell.childNodes) for (let at = 0; at < (node.length || 0); at++) {
          range.setStart(node, at); range.setEnd(node, at + 1);
          const top = Math.round(range.getBoundingClientRect().top);
          lines[top] = (lines[top] || '') + node.data[at] }
        return Object.values(lines) }"""
    )
    assert len(lines) > 1
    assert all(line.endswith("_") for line in lines[:-1])


@pytest.mark.parametrize("method", [("hdbscan", "--param", "min_cluster_size=20"), ("auto",)])
def test_noise_and_candidates_fit_a_laptop_and_a_phone(browser, command, method):
    rings().to_csv("rings.csv", index=False)
    command("fit", "rings.csv", "--method", *method, "--ignore", "ring", "--describe", "cost", "--out", "run")
    page, events = opened(browser, "run/report.html")
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(FAULTS) == []
        assert page.evaluate("document.documentElement.scrollWidth") == width
    assert events == []


def test_pictures_are_drawn_the_right_way_up(browser, command):
    pictures = np.random.default_rng(0).random((200, 10, 10))
    pictures[:120, :3] += 9
    pictures[120:, :, :3] += 9
    np.save("rows.npy", pictures.reshape(200, -1))
    command("fit", "rows.npy", "-k", 2, "--out", "run")
    page, events = opened(browser, "run/report.html")
    shades = (
        page.locator(".card", has_text="120 rows")
        .locator("img")
        .first.evaluate(
            """image => { const pen = new OffscreenCanvas(10, 10).getContext('2d');
        pen.drawImage(image, 0, 0);
        return Array.from(pen.getImageData(0, 0, 10, 10).data.filter((_, at) => at % 4 == 0)) }"""
        )
    )
    np.testing.assert_array_equal(np.reshape(shades, (10, 10)) < 128, pictures[0] > 5)
    assert events == []
