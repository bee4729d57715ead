"""Run every example of the README and the manual."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import depthmodel as dm

ROOT = Path(__file__).parents[1]
ALL_PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in ALL_PAGES if "```python" in page.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_the_page_says(page, capsys):
    """A comment ``# -> text`` promises that a line of the output starts with that text."""
    namespace = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
        lines = iter(capsys.readouterr().out.splitlines())
        for promised in re.findall(r"# -> (.*)", block):
            assert any(line.strip().startswith(promised.strip()) for line in lines), promised
    plt.close("all")


def test_the_manual_covers_the_public_names():
    api, catalogue = ((ROOT / "docs" / name).read_text() for name in ("api.md", "catalogue.md"))
    assert [name for name in dm.__all__ if not re.search(rf"\b{name}\b", api)] == []
    assert [name for name in dm.catalog.__all__ if f"catalog.{name}(" not in catalogue] == []


def anchors(page):
    headings = re.findall(
        r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL), re.MULTILINE
    )
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_page_and_a_heading(page):
    for path, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
