"""The manual's links lead somewhere, and it names every session key and command."""

import re

import pytest
from tools import ROOT

from opmlive.cli import opmlive
from opmlive.session.schema import Tables

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert not broken
    assert page.name == "README.md" or page.relative_to(ROOT).as_posix() in PAGES[0].read_text(encoding="utf-8")


def test_every_key_and_command_is_in_the_manual():
    keys = (ROOT / "docs/session.md").read_text(encoding="utf-8")
    for table, field in Tables.model_fields.items():
        for key in getattr(field.annotation, "model_fields", ()):
            assert f"`{table}.{key}`" in keys or f"| `{key}` |" in keys
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in [*opmlive.commands, *opmlive.commands["ctl"].commands]:
        assert re.search(rf"(`|opmlive |ctl \S* ?){name}\b", manual), name
