import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WHOLE_FITS = {"own-model.md": pytest.mark.long}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_readme_lists_every_page():
    listed = PAGES[0].read_text(encoding="utf-8")
    assert [page for page in PAGES[1:] if f"({name_of(page)})" not in listed] == []


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=name_of(page), marks=WHOLE_FITS.get(page.name, ())) for page in PAGES],
)
def test_examples_run(page, run):
    """A YAML block is saved under the name in its first comment. `console` blocks are run."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "yaml" and code.startswith("# "):
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        elif language == "console":
            for line in re.findall(r"^\$ alp-gym (.*)", code, re.MULTILINE):
                status, _, errors = run(line)
                assert status == 0, errors
