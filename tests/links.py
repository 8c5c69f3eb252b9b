"""Fails if a page links to a missing file or heading, or any file names a missing page."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
LINK = r"\]\((?!\w+:)([^)#\s]*)(?:#([^)\s]+))?\)"
PAGE = r"\bdocs/[\w/-]+\.md\b"


def prose(page: Path) -> str:
    """A page without its blocks of code, whose comments look like headings."""
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text())


def anchors(page: Path) -> set[str]:
    """The anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page: Path) -> Iterator[str]:
    for path, anchor in re.findall(LINK, prose(page)):
        target = page.parent / path if path else page
        if not target.exists():
            yield path
        elif anchor and anchor not in anchors(target):
            yield f"{path}#{anchor}"


def missing_pages(file: Path) -> Iterator[str]:
    """The pages that a comment, a message or a script names in vain."""
    named = re.findall(PAGE, file.read_text(errors="ignore"))
    return (page for page in named if not (ROOT / page).exists())


def main() -> None:
    listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    faults = []
    for name in listed.split("\0"):
        file = ROOT / name
        if file.is_file():
            check = broken_links if file.suffix == ".md" else missing_pages
            faults += [f"{name}: there is no {target}" for target in check(file)]
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
