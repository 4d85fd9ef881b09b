"""Build the manual as a site: `python -m docs.generator FOLDER`, or `make docs`.

The pages in docs/ are plain Markdown that reads well in the repository. This copies them, adds the menu and
the reference pages, and hands the copy to Sphinx. Any warning, such as a broken link, fails the build.
"""

import argparse
import os
import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from docs.generator import reference

HERE = Path(__file__).resolve().parent
DOCS, ROOT = HERE.parent, HERE.parents[1]
# Code is matched too, so that what looks like a link inside it is passed over.
CODE_OR_LINK = re.compile(
    r"^```.*?^```|`[^`\n]*`|\[(?P<text>[^]]*)\]\((?!\w+:)(?P<path>[^)#]+)(?P<anchor>[^)]*)\)",
    re.MULTILINE | re.DOTALL,
)


def place_of(file: Path) -> Path:
    """Return where a file of the repository goes among the site's sources."""
    if file.is_relative_to(DOCS):
        return file.relative_to(DOCS)
    return Path("repository", file.relative_to(ROOT))


def copy_page(page: Path, sources: Path) -> None:
    """Copy a page, and the files that it links to. A link to a folder becomes plain text."""
    copy = sources / place_of(page)

    def relinked(found: re.Match[str]) -> str:
        if not found["path"]:
            return found[0]
        target = (page.parent / found["path"]).resolve()
        if target.is_dir():
            return found["text"]
        place = sources / place_of(target)
        if target.is_file() and target.suffix != ".md":
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(target, place)
        return f"[{found['text']}]({Path(os.path.relpath(place, copy.parent)).as_posix()}{found['anchor']})"

    write(copy, CODE_OR_LINK.sub(relinked, page.read_text("utf-8")))


def write(file: Path, text: str) -> None:
    """Add text to the end of a file, which need not exist."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("a", encoding="utf-8") as stream:
        stream.write(text)


def add_menu(index: Path) -> None:
    """Make a menu of the index's lists: a group for each heading, with the page that starts each item."""
    for section in index.read_text("utf-8").split("\n## ")[1:]:
        pages = re.findall(r"^- \[([^]]*)\]\(([^)]*)\.md\)", section, re.MULTILINE)
        write(index, reference.menu((f"{title} <{page}>" for title, page in pages), section.splitlines()[0]))


def gather(sources: Path) -> None:
    """Write all sources of the site into an empty folder."""
    for page in [*DOCS.rglob("*.md"), ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]:
        copy_page(page, sources)
    add_menu(sources / "index.md")
    write(sources / "methods/index.md", reference.menu(["*"]))
    for name, text in reference.pages():
        write(sources / "reference" / name, text)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="its subfolders sources, doctrees and html are replaced")
    folder = parser.parse_args().folder
    sources, doctrees, html = (folder / name for name in ("sources", "doctrees", "html"))
    for each in (sources, doctrees, html):
        shutil.rmtree(each, ignore_errors=True)
    gather(sources)
    options = ["--quiet", "--fail-on-warning", "--conf-dir", HERE, "--doctree-dir", doctrees]
    status = build_main([str(each) for each in (*options, sources, html)])
    if status == 0:
        print(f"The manual is in {html / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
