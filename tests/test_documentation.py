"""Run every example of the README and the manual."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import depthmodel as dm

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_the_page_says(page, capsys):
    """A comment ``# -> text`` promises that a line of the output starts with that text."""
    namespace = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
        lines = iter(capsys.readouterr().out.splitlines())
        for promised in re.findall(r"# -> (.*)", block):
            assert any(line.strip().startswith(promised) for line in lines), promised
    plt.close("all")


def test_the_manual_covers_the_public_names():
    api, catalogue = ((ROOT / "docs" / name).read_text() for name in ("api.md", "catalogue.md"))
    assert [name for name in dm.__all__ if not re.search(rf"\b{name}\b", api)] == []
    assert [name for name in dm.catalog.__all__ if f"catalog.{name}(" not in catalogue] == []
