"""Every example in the manual runs and prints what its page shows, and every link leads on."""

import re

import pytest

from tools.examples import BLOCK, PAGES, PICTURE, ROOT, run


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text(encoding="utf-8"))], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("ignore:No cover matches", "ignore:A later row of the same policy")
def test_examples_run_and_print_what_the_page_shows(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    assert run(page, tmp_path) == text, "The output is stale. Run: python -m tools.examples"
    assert [name for name in PICTURE.findall(text) if not (tmp_path / name).exists()] == []


def test_stale_output_is_seen(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(6 * 7)\n```\n\n```output\n41\n```\n")
    assert run(page, tmp_path) == page.read_text().replace("41", "42")


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_each_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
