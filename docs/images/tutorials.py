"""Run the tutorials, and draw their pictures from the results.

Run `python -m docs.images.tutorials` in the checkout. It needs Pillow, Playwright and Chromium.
"""

import contextlib
import io
import shutil
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image
from playwright.sync_api import Page, sync_playwright

from tests.examples import run_examples

HERE = Path(__file__).resolve().parent
WIDTH, MARGIN = 1000, 12
# For each picture: its tutorial, the run folder, and the elements of the report that it shows.
CROPS = {
    "segments-summary": ("customer-segments", "segments", "#findings"),
    "embeddings-cards": ("embeddings", "topics", "#cluster-1, #cluster-3, #cluster-11, #cluster-12"),
    "documents-cards": ("documents", "topics", "#clusters .card"),
    "raster-map": ("raster", "cover", "#raster"),
    "cluster-cards": ("cluster", "states", "#clusters .card"),
}
FOREST, BARE_SOIL = 1, 3


def crop(page: Page, report: Path, selector: str) -> Image.Image:
    """Return a picture of the part of a report that holds these elements."""
    page.goto(report.as_uri())
    boxes = [element.bounding_box() for element in page.locator(selector).all()]
    left, top = (min(box[key] for box in boxes) - MARGIN for key in "xy")
    right = max(box["x"] + box["width"] for box in boxes) + MARGIN
    bottom = max(box["y"] + box["height"] for box in boxes) + MARGIN
    clip = {"x": left, "y": top, "width": right - left, "height": bottom - top}
    return Image.open(io.BytesIO(page.screenshot(clip=clip, full_page=True)))


def forest_loss(folder: Path) -> Image.Image:
    """Return a map of the forest that remains, in green, and of the forest that was cleared, in orange."""
    old, new = (xr.load_dataset(folder / f"{time}-map.nc")["cluster"].values for time in ("before", "after"))
    pixels = np.full((*old.shape, 3), 232, np.uint8)
    pixels[new == FOREST] = 0, 110, 80
    pixels[(old == FOREST) & (new == BARE_SOIL)] = 240, 160, 0
    pixels[old == -1] = 255
    return Image.fromarray(pixels)


def draw(folder: Path) -> None:
    """Write all pictures, given a folder in which each tutorial has run in a subfolder of its name."""
    pictures = {"raster-loss": forest_loss(folder / "raster")}
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 800})
        for name, (tutorial, run, selector) in CROPS.items():
            pictures[name] = crop(page, folder / tutorial / run / "report.html", selector)
    for name, picture in pictures.items():
        small = picture.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        small.save(HERE / f"tutorial-{name}.png", optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for tutorial in sorted((HERE.parent / "tutorials").glob("*.md")):
            Path(scratch, tutorial.stem).mkdir()
            with contextlib.chdir(Path(scratch, tutorial.stem)):
                run_examples(tutorial)
        draw(Path(scratch))
