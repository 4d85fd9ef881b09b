"""Draw readme.png, from the report of the README's example. It needs Playwright and Chromium."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

README = Path(__file__).parents[2] / "README.md"
# The candidates in one row, each with only its title, picture and sizes.
STYLE = """
#method { padding: 0 12px 12px }
#method .cards { grid-template-columns: repeat(4, 1fr) }
#method :is(.quiet, .facts, .trait, .card p, .card pre) { display: none }
"""

if __name__ == "__main__":
    example = re.search(r"```sh\n(.*?)```", README.read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        subprocess.run(["sh", "-ec", example], cwd=scratch, check=True)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 800}, bypass_csp=True)
        page.goto(Path(scratch, "run", "report.html").as_uri())
        page.add_style_tag(content=STYLE)
        page.locator("#method").screenshot(path=Path(__file__).with_suffix(".png"))
