"""Draw report.png, the top of the report on scikit-learn's wines. It needs Playwright and Chromium."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright
from sklearn.datasets import load_wine

WIDTH = 1000


def write_report(folder: Path) -> Path:
    """Make the run that docs/guides/report.md shows, and return its page."""
    wines = load_wine(as_frame=True).frame.rename(columns={"target": "cultivar"})
    wines.to_csv(folder / "wines.csv", index=False)
    arguments = ["fit", "wines.csv", "--describe", "cultivar", "--categorical", "cultivar", "--out", "wines"]
    subprocess.run([sys.executable, "-m", "dclust", *arguments], cwd=folder, check=True)
    return folder / "wines" / "report.html"


def save_top(report: Path, picture: Path) -> None:
    """Save a picture of the page down to its second section."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-lcd-text"]
        )
        page = browser.new_page(viewport={"width": WIDTH, "height": 800})
        page.goto(report.as_uri())
        end = page.locator("h2").nth(1).bounding_box()["y"]
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": end - 8}
        page.screenshot(path=picture, clip=clip, full_page=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        save_top(write_report(Path(scratch)), Path(__file__).with_suffix(".png"))
